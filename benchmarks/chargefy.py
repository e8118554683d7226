"""Measure a first load of Chargefy's sales and an idle run, without a quota."""

import gc

from benchmarks.harness import ENGINES, kiwisync, row
from benchmarks.loads import SALES, last_write
from kiwisync.simulator import Simulator
from kiwisync.simulator.chargefy import Chargefy


def sales(bench):
    number = bench.scaled(100_000)
    with Simulator() as simulator:
        chargefy = simulator.add(Chargefy)
        chargefy.add_products(20)
        chargefy.add_sales(number, days=3 * 365)
        gc.freeze()  # Otherwise the garbage collector would walk over every simulated sale during a measurement.

        def sync(site):
            chargefy.requests.clear()
            return kiwisync(site, *SALES), len(chargefy.requests)

        for engine in ENGINES:
            with bench.site(engine, simulator, chargefy=chargefy) as site:
                cost, requests = sync(site)
                assert site.count("sales") == site.count("buyers") == number
                work = f"First load, {number:,} Chargefy sales, {engine}"
                row(work, f"{cost}, {requests:,} requests", "under 200 MB", cost.megabytes < 200)
                before = last_write(site)
                cost, requests = sync(site)
                met = requests <= 20 and last_write(site) == before
                target = "at most 20 requests; no data row written"
                row(f"Chargefy sales, nothing new, {engine}", f"{cost}, {requests} requests", target, met)
