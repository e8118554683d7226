"""Many accounts under a low limit on open files."""

import subprocess
import sys

import pytest

from kiwisync.simulator.kiwify import Kiwify

pytestmark = pytest.mark.databases("either")


def limit(soft, hard):
    return f"import resource; resource.setrlimit(resource.RLIMIT_NOFILE, ({soft}, {hard}))"


@pytest.mark.parametrize(("files", "accounts", "take_turns"), [(256, 50, False), (64, 30, True)])
@pytest.mark.slow
def test_slow_accounts_all_sync_under_a_low_hard_limit(site, files, accounts, take_turns):
    products = 1 if take_turns else 8
    for number in range(accounts):
        site.add(Kiwify, products, name=f"shop{number}").latency = (0.1, 0.1) if take_turns else (1, 1)
    site.general["max_attempts"] = 1
    process = site.spawn("sync", "--quiet", "--only", "products", prelude=limit(files, files))
    output = process.communicate(timeout=120)[0]
    assert (process.returncode, site.count("products")) == (0, accounts * products), output
    assert ("ulimit -n" in output) == take_turns


def test_the_command_line_raises_its_soft_limit():
    report = "import atexit; atexit.register(lambda: print(resource.getrlimit(resource.RLIMIT_NOFILE)))"
    code = f"{limit(256, 512)}; {report}; from kiwisync.cli import main; main()"
    assert "(512, 512)" in subprocess.check_output([sys.executable, "-c", code, "--version"], text=True)
