"""Full disks, and files that are damaged or read-only."""

import contextlib
import os
import subprocess

import pytest

from kiwisync.simulator import Simulator
from kiwisync.simulator.kiwify import Kiwify
from tests.support import postgres
from tests.support.limits import failure, limit
from tests.support.site import Site
from tests.support.truth import differences


def test_a_limit_on_file_size_fails_the_run_and_the_next_one_completes_it(lite):
    lite.add(Kiwify).add_sales(2000, days=300)
    code, output = failure(lite.spawn("sync", prelude=limit("FSIZE", 4_000_000)))
    assert (code, "space" in output, lite.count("sales") < 2000) == (1, True, True)
    lite.sync()
    assert (differences(lite), lite.one("PRAGMA integrity_check")) == ([], "ok")


@pytest.fixture
def small_disk():
    """A folder on a file system of its own, and a function that resizes it."""
    folder = postgres.scratch_folder()
    owner = f"uid={folder.stat().st_uid},mode=700"
    subprocess.run(["mount", "-t", "tmpfs", "-o", f"size=14m,{owner}", "tmpfs", folder], check=True)
    yield folder, lambda size: subprocess.run(["mount", "-o", f"remount,size={size}", folder], check=True)
    subprocess.run(["umount", folder], check=True)
    folder.rmdir()


@pytest.mark.system
def test_a_full_disk_fails_the_run_and_the_next_one_completes_it(engine, small_disk, tmp_path):
    folder, resize = small_disk
    with contextlib.ExitStack() as stack:
        url = f"sqlite:///{folder}/kiwisync.db"
        if engine == "postgresql":
            url = stack.enter_context(postgres.Server()).url
            with postgres.connect(url) as admin:
                admin.execute(f"CREATE TABLESPACE small LOCATION '{folder}'")
                admin.execute("ALTER ROLE postgres SET default_tablespace = small")
        site = stack.enter_context(contextlib.closing(Site(url, stack.enter_context(Simulator()), tmp_path)))
        site.add(Kiwify).add_sales(9000, days=600)  # a batch fits, and all of them do not
        code, output = failure(site.spawn("sync"))
        assert (code, "Free some space" in output) == (1, True)
        resize("256m")
        assert 0 < site.count("sales") < 9000
        assert (site.sync().needs_attention, differences(site)) == (False, [])


def test_a_read_only_file_is_named(lite):
    lite.add(Kiwify)
    (lite.folder / "kiwisync.db").chmod(0o444)
    # Root writes to anything unless it gives up its capabilities, here by leaving the first user namespace.
    prelude = "import ctypes; assert ctypes.CDLL(None).unshare(0x10000000) == 0" if os.geteuid() == 0 else ""
    code, output = failure(lite.spawn("sync", prelude=prelude))
    assert (code, "Make the file and its folder writable" in output) == (1, True)


@pytest.mark.parametrize("offset", [0, 200])
def test_a_corrupt_file_is_named_and_left_as_it_is(lite, cli, offset):
    lite.add(Kiwify)
    file = lite.folder / "kiwisync.db"
    damaged = file.read_bytes()[:offset].ljust(file.stat().st_size, b"x")
    file.write_bytes(damaged)
    for command in ("sync", "status"):
        result = cli(lite, command)
        assert (result.code, "from a backup" in result.err, file.read_bytes() == damaged) == (1, True, True)
