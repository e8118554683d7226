"""Measure what a seller sees, with the real quota, replies that take 0.3 s and a database 120 ms away."""

import time

from benchmarks.distance import ROUND_TRIP_SECONDS
from benchmarks.harness import dlt, kiwisync, row
from benchmarks.loads import shop
from benchmarks.quota import beside_dlt, refused
from kiwisync.simulator import Simulator
from kiwisync.simulator.quotas import SlidingWindow
from tests.support.relay import Relay

PRODUCTS, SALES = 50, 20_000
STREAMS = ("products", "sales")


def seller(bench):
    with Simulator() as simulator:
        kiwify = shop(simulator, PRODUCTS, SALES)
        with bench.site("PostgreSQL", simulator, kiwify=kiwify) as site, Relay(site.url, ROUND_TRIP_SECONDS) as relay:
            size = "SELECT pg_database_size(current_database())"
            empty, near = site.one(size), site.url

            def ours():
                site.url, kiwify.latency, before = relay.url, (0.3, 0.3), refused(kiwify)
                kiwify.quotas = [SlidingWindow(100)]
                return kiwisync(site, "sync").seconds, refused(kiwify) - before

            def report(work, seconds, too_many):
                kiwify.quotas = [SlidingWindow(100)]
                measured = f"{seconds:.1f} s, {too_many} refused; {beside_dlt(site, kiwify, *STREAMS)}"
                row(f"{PRODUCTS} products and {SALES:,} sales, {work}", measured, "no 429", not too_many)

            first, loaded_at, loaded = ours(), time.monotonic(), site.one(size)
            assert (site.count("products"), site.count("sales")) == (PRODUCTS, SALES)
            report("first load", *first)
            row("Space in PostgreSQL", f"{(loaded - empty) / SALES:,.0f} bytes a sale, {loaded / 1e6:.0f} MB in all")

            site.url, kiwify.quotas, kiwify.latency = near, [], (0, 0)
            for stream in STREAMS:  # dlt needs a finished load to go on from.
                dlt(site, stream)
            time.sleep(max(loaded_at + 61 - time.monotonic(), 0))  # The first load leaves the quota.
            report("nothing new", *ours())
