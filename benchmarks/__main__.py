"""Run the benchmarks named on the command line, or all, and print a Markdown table."""

import argparse
import os
import platform
from functools import partial

from benchmarks import (
    baseline,
    catalogue,
    chargefy,
    distance,
    everyday,
    exports,
    live,
    loads,
    million,
    quota,
    subscriptions,
    webhooks,
)
from benchmarks.harness import Bench
from tests.support import postgres

BENCHMARKS = {
    "start": loads.start_up,
    "live": live.everything,
    "everyday": everyday.seller,
    "products": loads.products,
    "sales": loads.sales,
    "chargefy": chargefy.sales,
    "first-load": baseline.first_load,
    "import": baseline.csv_import,
    "distance": distance.sales,
    "exports": exports.sales,
    "quota": quota.one_account,
    "accounts": quota.many_accounts,
    "webhooks": webhooks.burst,
    "catalogue": catalogue.views,
    "estimate": subscriptions.estimate,
    "million": partial(million.seller, engine="PostgreSQL"),
    "million-sqlite": partial(million.seller, engine="SQLite"),
}
PARTS = {"report": million.report_alone, "quarter": live.quarter}
"""These repeat part of another benchmark, so they run only when they are named."""
CHOICES = BENCHMARKS | PARTS

parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
parser.add_argument("names", nargs="*", help=f"any of: {' '.join(CHOICES)}")
parser.add_argument("--scale", type=float, default=1, help="scales the sales of the larger benchmarks")
arguments = parser.parse_args()
if unknown := set(arguments.names) - CHOICES.keys():
    parser.error(f"There is no benchmark {unknown.pop()}. Choose from: {' '.join(CHOICES)}")
print(f"{os.cpu_count()} cores, {platform.system()} {platform.machine()}, Python {platform.python_version()}\n")
print("| Work | Measured | Target | Result |\n|---|---|---|---|", flush=True)
with postgres.Server(durable=True) as server:
    bench = Bench(server.url, arguments.scale)
    for name in arguments.names or BENCHMARKS:
        CHOICES[name](bench)
