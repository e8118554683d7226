"""With no quota: first loads, idle runs and queries."""

import statistics
import time
from datetime import timedelta

from benchmarks.harness import ENGINES, KIWISYNC, dlt, kiwisync, measure, median, row
from kiwisync.simulator import Simulator
from kiwisync.simulator.kiwify import Kiwify
from tests.support.site import DATA_TABLES

REPEATS = 3
SALES = ("sync", "--only", "sales")


def shop(simulator, products, sales=0):
    kiwify = simulator.add(Kiwify)
    kiwify.add_products(products)
    kiwify.add_sales(sales, days=3 * 365)
    kiwify.sales.query((simulator.clock.now(),) * 2, None)  # builds its index now, not during a measurement
    return kiwify


def counting_requests(kiwify, run):
    kiwify.requests.clear()
    return run(), sum(request.path == "/sales" for request in kiwify.requests)


def last_write(site):
    return [site.one(f"SELECT count(*), max(changed_at) FROM {table}") for table in [*DATA_TABLES, "sync_changes"]]


def start_up(bench):
    seconds = median(measure([KIWISYNC, "--help"]) for _ in range(9)).seconds
    row("`kiwisync --help`", f"{seconds:.2f} s", "under 0.3 s", seconds < 0.3)


def products(bench):
    with Simulator() as simulator, bench.site("PostgreSQL", simulator, kiwify=shop(simulator, 1000)) as site:
        runs = {"ours": lambda: kiwisync(site, "sync", "--only", "products"), "dlt": lambda: dlt(site, "products")}
        for run in runs.values():
            run()
        assert site.count("products") == site.count("dlt.products") == 1000
        before = last_write(site)
        ours, theirs = (median(run() for _ in range(5)).seconds for run in runs.values())
        measured = f"{ours:.2f} s; dlt {theirs:.2f} s ({ours / theirs:.0%})"
        met = ours <= theirs / 2 and last_write(site) == before
        row("1,000 products, nothing new", measured, "half of dlt's time; no data row written", met)


def sales(bench):
    costs, idle = {name: [] for name in (*ENGINES, "dlt")}, {"ours": [], "dlt": []}
    with Simulator() as simulator:
        kiwify = shop(simulator, 20, 100_000)
        for _ in range(REPEATS):
            with bench.site("PostgreSQL", simulator, kiwify=kiwify) as site:
                costs["dlt"].append(dlt(site, "sales"))
                assert site.count("dlt.sales") == 100_000
                idle["dlt"] += [dlt(site, "sales") for _ in range(2)]
            for engine in ENGINES:
                with bench.site(engine, simulator, kiwify=kiwify) as site:
                    cost, requests = counting_requests(kiwify, lambda: kiwisync(site, *SALES))
                    costs[engine].append(cost)
                    assert site.count("sales") == site.count("buyers") == 100_000
                    before = last_write(site)
                    for _ in range(2 * (engine == "PostgreSQL")):
                        cost, idle_requests = counting_requests(kiwify, lambda: kiwisync(site, *SALES))
                        idle["ours"].append(cost)
                    assert last_write(site) == before
    postgresql, sqlite, theirs = (median(found) for found in costs.values())
    bench.first_loads = {"PostgreSQL": postgresql, "SQLite": sqlite}
    ratio, work = theirs.seconds / postgresql.seconds, "First load, 100,000 sales"
    met = ratio >= 3 and postgresql.megabytes < 200
    row(
        f"{work}, PostgreSQL",
        f"{postgresql}; dlt {theirs} ({ratio:.1f} times)",
        "3 times faster than dlt; under 200 MB",
        met,
    )
    row(f"{work}, SQLite", sqlite, "no slower than PostgreSQL", sqlite.seconds <= postgresql.seconds)
    row(f"{work}, requests", f"{requests:,}", "at most 1,100", requests <= 1100)
    ours, theirs = (median(found).seconds for found in idle.values())
    row(
        "Sales, nothing new",
        f"{ours:.2f} s; dlt {theirs:.2f} s ({ours / theirs:.0%})",
        "half of dlt's time",
        ours <= theirs / 2,
    )
    row("Sales, nothing new, requests", idle_requests, "at most 35; no data row written", idle_requests <= 35)


def million(bench):
    if not bench.first_loads:
        sales(bench)
    with Simulator() as simulator:
        kiwify = shop(simulator, 20, 1_000_000)
        for engine in ENGINES:
            with bench.site(engine, simulator, kiwify=kiwify) as site:
                cost, tenth = kiwisync(site, *SALES), bench.first_loads[engine]
                assert site.count("sales") == 1_000_000
                ratio, work = cost.seconds / tenth.seconds, f"1,000,000 sales, {engine}"
                row(
                    f"{work}, first load",
                    f"{cost.seconds:.0f} s ({ratio:.1f} times)",
                    "at most 11 times 100,000",
                    ratio <= 11,
                )
                measured = f"{cost.megabytes:.0f} MB; {tenth.megabytes:.0f} MB at 100,000"
                flat = cost.megabytes < min(200, tenth.megabytes * 1.05)
                row(f"{work}, memory", measured, "under 200 MB, and no higher (within 5%)", flat)
                query = milliseconds_for_30_days(site)
                row(f"{work}, 30 days of `bi_daily_sales`", f"{query:.0f} ms", "under 200 ms", query < 200)


def milliseconds_for_30_days(site):
    today = site.clock.now().date()
    query = f"SELECT * FROM bi_daily_sales WHERE account = 'kiwify' AND sale_date > '{today - timedelta(days=30)}'"
    times = []
    for sql in (query, query.replace("account = 'kiwify' AND ", "")):
        each = []
        for _ in range(5):
            start = time.perf_counter()
            assert len(site.rows(sql)) >= 29
            each.append((time.perf_counter() - start) * 1000)
        times.append(statistics.median(each))
    return max(times)
