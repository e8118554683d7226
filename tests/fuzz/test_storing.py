"""Import fuzzed inputs into both databases, and read every view.

`make fuzz` sets FUZZED to the folder in which the fuzzer has left its inputs. Without it, some seeds are imported.
"""

import os
import random
from contextlib import suppress
from pathlib import Path

import pytest

from kiwisync.errors import UsageError
from kiwisync.store.views import files
from tests.fuzz import exports, payloads

pytestmark = pytest.mark.slow

FUZZED = os.environ.get("FUZZED") and Path(os.environ["FUZZED"]).absolute()
INPUTS_AN_ACCOUNT = 4
"""Most inputs share their ids, so in one account the newest would keep the others from being written."""


def inputs(name, target):
    return [path.read_bytes() for path in sorted(FUZZED.glob(f"{name}/corpus/*"))] if FUZZED else target.seeds()


def import_all(site, contents, platform):
    for number, content in enumerate(contents if FUZZED else contents[:: len(contents) // 20 + 1]):
        (file := site.folder / "input").write_bytes(content)
        account = f"{platform}{number // INPUTS_AN_ACCOUNT}"
        with suppress(UsageError):
            summary = site.run("import_files", [file], platform=platform, account=account)
            assert all(run.outcome in ("ok", "attention") for run in summary.runs), content


def assert_all_was_stored_or_refused(site):
    assert site.count("sales") > 0
    assert site.column("SELECT message FROM sync_problems WHERE message LIKE '%please report%'") == []
    for view in files.names():
        site.rows(f"SELECT * FROM {view}")


def test_fuzzed_exports_are_stored_or_refused(site):
    import_all(site, inputs("exports", exports), "kiwify")
    assert_all_was_stored_or_refused(site)


@pytest.mark.parametrize("name", payloads.PLATFORMS)
def test_fuzzed_payloads_are_stored_or_refused(site, name):
    found = map(payloads.split, inputs("payloads", payloads))
    import_all(site, [body for platform, body in found if platform.name == name], name)
    assert_all_was_stored_or_refused(site)


@pytest.mark.parametrize("name", payloads.PLATFORMS)
def test_extreme_times_and_counts_are_stored_or_refused(site, name):
    rng = random.Random(1)
    found = (payloads.split(payloads.with_extremes(seed, rng)) for seed in payloads.seeds() * (3 if FUZZED else 1))
    import_all(site, [body for platform, body in found if platform.name == name], name)
    assert_all_was_stored_or_refused(site)
