"""Compare a first load with that of the first release, and a CSV import with a first load of the same sales."""

import compileall
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

from benchmarks.exports import save
from benchmarks.harness import kiwisync, measure, median, ratio, row
from benchmarks.loads import SALES, shop
from kiwisync.simulator import Simulator
from tests.support.sheets import sales_rows

FIRST_RELEASE = "c691652"
REPEATS = 3


def in_turns(bench, simulator, kiwify, *loads):
    """Run each load on an empty PostgreSQL, in turns so that a drift of the machine's speed affects all alike."""
    costs = [[] for _ in loads]
    for _ in range(REPEATS):
        for load, own in zip(loads, costs, strict=True):
            with bench.site("PostgreSQL", simulator, kiwify=kiwify) as site:
                own.append(load(site))
                assert site.count("sales") == len(kiwify.sales.entries)
    return costs


def sync(site):
    return kiwisync(site, *SALES)


def sync_from(checkout, site):
    command = [sys.executable, "-m", "kiwisync", *SALES, "--quiet"]
    return measure(command, site.environment() | {"PYTHONPATH": checkout}, site.folder)


def first_load(bench):
    size = bench.scaled(100_000)
    with Simulator() as simulator, tempfile.TemporaryDirectory() as checkout:
        archive = subprocess.check_output(["git", "archive", FIRST_RELEASE], cwd=Path(__file__).parents[1])
        subprocess.run(["tar", "-x", "-C", checkout], input=archive, check=True)
        compileall.compile_dir(checkout, quiet=1)
        now, then = in_turns(bench, simulator, shop(simulator, 20, size), sync, partial(sync_from, checkout))
    times, spread = ratio(now, then)
    measured = f"{median(now)}; `{FIRST_RELEASE}` {median(then)}: {spread} times"
    met = times <= 1.2 and median(now).megabytes < 200
    row(f"First load of {size:,} sales, PostgreSQL", measured, "at most 1.2 times, in under 200 MB", met)


def csv_import(bench):
    size = bench.scaled(100_000)
    with Simulator() as simulator, tempfile.TemporaryDirectory() as folder:
        kiwify, file = shop(simulator, 20, size), Path(folder, "sales.csv")
        save(sales_rows(kiwify), file)
        imported, synced = in_turns(bench, simulator, kiwify, lambda site: kiwisync(site, "import", file), sync)
    times, spread = ratio(imported, synced)
    measured = f"{median(imported)}; from the API {median(synced)}: {spread} times"
    row(f"Import of {size:,} rows of CSV, PostgreSQL", measured, "no slower than the load from the API", times <= 1)
