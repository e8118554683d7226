"""Set up a site, time a process, and print a row."""

import contextlib
import json
import os
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

from tests.support import postgres
from tests.support.site import PREFIXES, Site

ENGINES = ("PostgreSQL", "SQLite")
KIWISYNC = str(Path(sys.executable).with_name("kiwisync"))
DLT = [Path(__file__).parents[1] / ".venv-dlt/bin/python", Path(__file__).with_name("dlt_pipeline.py")]
# A child's peak memory starts at its parent's, so a small process stands between this one and the measured one.
STOPWATCH = """
import json, resource, subprocess, sys, time
start = time.perf_counter()
subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL)
peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
print(json.dumps([time.perf_counter() - start, peak / 1e6]))
"""


class Cost(NamedTuple):
    seconds: float
    megabytes: float

    def __str__(self):
        return f"{self.seconds:.2f} s, {self.megabytes:.0f} MB"


def median(costs):
    first, *others = costs
    return first._make(map(statistics.median, zip(first, *others, strict=True)))


def ratio(these, those):
    """Return the median ratio of paired runs, and a text that gives it with its range."""
    each = sorted(this.seconds / that.seconds for this, that in zip(these, those, strict=True))
    middle = statistics.median(each)
    return middle, f"{middle:.2f} ({each[0]:.2f} to {each[-1]:.2f})"


def measure(command, variables=None, folder=None):
    environment = {name: value for name, value in os.environ.items() if not name.startswith(PREFIXES)}
    environment.pop("PYTHONDONTWRITEBYTECODE", None)  # Otherwise only our code would be compiled on every run.
    output = subprocess.check_output(
        [sys.executable, "-c", STOPWATCH, *command], env=environment | (variables or {}), cwd=folder
    )
    return Cost(*json.loads(output))


def kiwisync(site, *arguments):
    return measure([KIWISYNC, *arguments, "--quiet"], site.environment(), site.folder)


def dlt(site, stream):
    return measure([*DLT, stream], site.environment(), site.folder)


def row(work, measured, target="", met=True):
    print(f"| {work} | {measured} | {target} | {target and ('met' if met else '**missed**')} |", flush=True)


class Bench:
    def __init__(self, server_url, scale=1):
        self.server_url, self.scale = server_url, scale

    def scaled(self, size):
        return round(size * self.scale)

    @contextlib.contextmanager
    def site(self, engine, simulator, **upstreams):
        """Yield a site with an empty database, so that the first run pays for its migrations too."""
        with contextlib.ExitStack() as stack:
            folder = stack.enter_context(tempfile.TemporaryDirectory())
            url = f"sqlite:///{folder}/bench.db"
            if engine == "PostgreSQL":
                url = stack.enter_context(postgres.new_database(self.server_url))
            site = stack.enter_context(contextlib.closing(Site(url, simulator, folder)))
            site.upstreams, site.options = upstreams, {name: {} for name in upstreams}
            os.sync()  # No run should pay for the writes of the one before.
            yield site
