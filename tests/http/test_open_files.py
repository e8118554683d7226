"""Many accounts under a low limit on open files."""

import subprocess
import sys

import pytest

from kiwisync.simulator.kiwify import Kiwify

pytestmark = pytest.mark.databases("either")


def limit(soft, hard):
    return f"import resource; resource.setrlimit(resource.RLIMIT_NOFILE, ({soft}, {hard}))"


def test_running_out_of_files_fails_the_run_and_names_the_remedy(lite):
    for number in range(6):
        lite.add(Kiwify, 12, name=f"shop{number}").latency = (0.5, 0.5)
    lite.general["max_attempts"] = 1
    process = lite.spawn("sync", "--quiet", "--only", "products", prelude=limit(48, 48))
    output = process.communicate(timeout=120)[0]
    assert process.returncode == 1, output
    assert "ulimit -n" in output
    assert "Traceback" not in output


def test_the_command_line_raises_its_soft_limit():
    report = "import atexit; atexit.register(lambda: print(resource.getrlimit(resource.RLIMIT_NOFILE)))"
    code = f"{limit(256, 512)}; {report}; from kiwisync.cli import main; main()"
    assert "(512, 512)" in subprocess.check_output([sys.executable, "-c", code, "--version"], text=True)
