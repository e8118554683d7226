"""Measure first loads and idle runs without a quota."""

import gc

from benchmarks.harness import ENGINES, KIWISYNC, dlt, kiwisync, measure, median, ratio, row
from kiwisync.simulator import Simulator
from kiwisync.simulator.kiwify import Kiwify
from tests.support.site import DATA_TABLES

REPEATS = 5
SALES = ("sync", "--only", "sales")


def shop(simulator, products, sales=0):
    kiwify = simulator.add(Kiwify)
    kiwify.add_products(products)
    kiwify.add_sales(sales, days=3 * 365)
    settle(kiwify)
    return kiwify


def settle(kiwify):
    gc.freeze()  # Otherwise the garbage collector would walk over every simulated sale during a measurement.
    kiwify.sales.query((kiwify.clock.now(),) * 2, None)  # This builds the index before any measurement.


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
        ours, theirs = zip(*([run() for run in runs.values()] for _ in range(9)), strict=True)
        share, spread = ratio(ours, theirs)
        measured = f"{median(ours).seconds:.2f} s; dlt {median(theirs).seconds:.2f} s: {spread} of it"
        met = share <= 0.5 and last_write(site) == before
        row("1,000 products, nothing new", measured, "half of dlt's time; no data row written", met)


def sales(bench):
    costs, idle = ({name: [] for name in (*ENGINES, "dlt")} for _ in range(2))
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
                    for _ in range(2):
                        cost, idle_requests = counting_requests(kiwify, lambda: kiwisync(site, *SALES))
                        idle[engine].append(cost)
                    assert last_write(site) == before
    postgresql, sqlite, theirs = costs.values()
    work, (lead, spread) = "First load, 100,000 sales", ratio(theirs, postgresql)
    measured = f"{median(postgresql)}; dlt {median(theirs)}: {spread} times faster"
    met = lead >= 2 and median(postgresql).megabytes < 200
    row(f"{work}, PostgreSQL", measured, "2 times faster than dlt; under 200 MB", met)
    share, spread = ratio(sqlite, postgresql)
    row(f"{work}, SQLite", f"{median(sqlite)}: {spread} times PostgreSQL", "no slower than PostgreSQL", share <= 1)
    row(f"{work}, requests", f"{requests:,}", "at most 1,100", requests <= 1100)
    ours, on_sqlite, theirs = idle.values()
    share, spread = ratio(ours, theirs)
    measured = f"{median(ours).seconds:.2f} s; dlt {median(theirs).seconds:.2f} s: {spread} of it"
    row(
        "Sales, nothing new",
        f"{measured}. SQLite: {median(on_sqlite).seconds:.2f} s",
        "half of dlt's time",
        share <= 0.5,
    )
    row("Sales, nothing new, requests", idle_requests, "at most 40; no data row written", idle_requests <= 40)
