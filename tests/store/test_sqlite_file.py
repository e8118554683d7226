"""Who may open the SQLite file, and what is said when one is made."""

import errno
import os
import shutil
import stat

import pytest

from kiwisync.simulator.kiwify import Kiwify
from tests.support import postgres


def test_a_new_database_is_announced_once_even_when_quiet(empty_site, cli):
    empty_site.add(Kiwify)
    first, second = (cli(empty_site, "sync", "--quiet", "--only", "products").err for _ in range(2))
    where = str(empty_site.folder / "kiwisync.db") if empty_site.is_sqlite else "PostgreSQL 127.0.0.1/kiwisync_test"
    assert (f"Created a new kiwisync database: {where}" in first, second) == (True, "")


def test_a_new_file_is_private_and_rights_that_the_user_gave_stay(new_site):
    with new_site("sqlite", migrated=False) as site:
        site.add(Kiwify)
        site.sync(only="products")
        site.count("products")
        assert {stat.S_IMODE(file.stat().st_mode) for file in site.folder.glob("*.db*") if file.is_file()} == {0o600}
        site.database.path.chmod(0o640)
        site.sync(only="products")
        assert stat.S_IMODE(site.database.path.stat().st_mode) == 0o640


def test_too_many_open_files_is_not_blamed_on_the_folder(lite):
    advice = str(lite.database.backend.cannot_lock(OSError(errno.EMFILE, "Too many open files")))
    assert ("ulimit -n" in advice, "folder" in advice) == (True, False)


@pytest.mark.system
def test_a_run_as_root_does_not_lock_out_the_service_user_and_check_finds_one_that_did(new_site):
    with new_site("sqlite", migrated=False) as site:
        site.folder = postgres.scratch_folder()
        site.url = f"sqlite:///{site.folder}/kiwisync.db"
        site.add(Kiwify)
        # The checkout may be closed to other users, so a first run loads what the second needs.
        as_user = (
            "import os, sys, contextlib; from kiwisync.cli import main\n"
            "sys.argv += ['-q', '--database-url', 'sqlite:///warm.db']\n"
            "with contextlib.suppress(SystemExit): main()\n"
            "del sys.argv[-2:]; os.setgid({group}); os.setuid({user})"
        ).format(**postgres.AS_USER)
        assert site.spawn("sync").wait(60) == 0
        assert site.spawn("sync", prelude=as_user).wait(60) == 0
        os.chown(site.folder / "kiwisync.db.locks/kiwify.lock", 0, 0)
        for command in ("check", "sync"):
            process = site.spawn(command, prelude=as_user)
            assert "kiwify.lock" in process.communicate(timeout=60)[0]
            assert process.returncode == 1
        shutil.rmtree(site.folder)


@pytest.mark.parametrize(("setting", "said"), [(True, "data is stored"), (False, "data is not stored")])
def test_check_says_whether_personal_data_is_stored(lite, cli, setting, said):
    lite.add(Kiwify)
    lite.general["personal_data"] = setting
    assert said in cli(lite, "check").out
