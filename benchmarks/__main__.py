"""Run the benchmarks named on the command line, or all, and print a Markdown table."""

import os
import platform
import sys

from benchmarks import distance, everyday, exports, live, loads, million, quota, subscriptions, webhooks
from benchmarks.harness import Bench
from tests.support import postgres

BENCHMARKS = {
    "start": loads.start_up,
    "live": live.everything,  # early, because it reads this process's own peak of memory
    "everyday": everyday.seller,
    "products": loads.products,
    "sales": loads.sales,
    "distance": distance.sales,
    "exports": exports.sales,
    "quota": quota.one_account,
    "accounts": quota.many_accounts,
    "webhooks": webhooks.burst,
    "estimate": subscriptions.estimate,
    "million": million.seller,
}

if unknown := set(sys.argv[1:]) - BENCHMARKS.keys():
    sys.exit(f"Unknown benchmark {unknown.pop()}. Choose from: {' '.join(BENCHMARKS)}")
print(f"{os.cpu_count()} cores, {platform.system()} {platform.machine()}, Python {platform.python_version()}\n")
print("| Work | Measured | Target | Result |\n|---|---|---|---|", flush=True)
with postgres.Server(durable=True) as server:
    bench = Bench(server.url)
    for name in sys.argv[1:] or BENCHMARKS:
        BENCHMARKS[name](bench)
