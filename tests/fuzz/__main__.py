"""Fuzz each target in turn, and exit with 1 if any had a finding. `make fuzz` runs this.

The corpus, the log and one input for each kind of finding are kept in `.fuzz/TARGET`. To see a finding's traceback
again, run `python -m tests.fuzz TARGET --replay FILE`.
"""

import argparse
import importlib
import re
import shutil
import subprocess
import sys
import time
from pathlib import Path

from tests.fuzz import TARGETS


def fuzz(name, seconds):
    """Run one target for this long, starting it again whenever an input kills it. Return its findings."""
    folder = Path(".fuzz", name)
    findings, log = folder / "findings", folder / "log"
    shutil.rmtree(findings, ignore_errors=True)
    findings.mkdir(parents=True)
    began = time.monotonic()
    with log.open("w") as output:
        while (left := round(began + seconds - time.monotonic())) > 0:
            known = set(findings.glob("fatal-*"))
            command = [sys.executable, "-m", "tests.fuzz.worker", name, str(folder), str(left)]
            if subprocess.run(command, stderr=output).returncode and set(findings.glob("fatal-*")) == known:
                sys.exit(f"The fuzzer of {name} failed. See {log}.")
    executions = sum(map(int, re.findall(r"number_of_executed_units: (\d+)", log.read_text(errors="replace"))))
    found = sorted(path for path in findings.iterdir() if path.suffix != ".txt")
    print(f"{name}: {(time.monotonic() - began) / 60:.1f} minutes, {executions:,} executions, {len(found)} findings")
    for path in found:
        print(f"  {path}")
    return found


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("targets", nargs="*", default=TARGETS, help=f"any of {', '.join(TARGETS)}")
parser.add_argument("--minutes", type=float, default=10, help="how long each target runs")
parser.add_argument("--replay", type=Path, help="check this one input, without fuzzing")
options = parser.parse_args()
if options.replay:
    importlib.import_module(f"tests.fuzz.{options.targets[0]}").check(options.replay.read_bytes())
else:
    sys.exit(any([fuzz(name, options.minutes * 60) for name in options.targets]))  # noqa: C419
