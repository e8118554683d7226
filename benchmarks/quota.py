"""Measure syncs under Kiwify's real quota of 100 requests in any minute."""

import statistics
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor, wait

from benchmarks.harness import dlt, kiwisync, row
from kiwisync.simulator import Simulator
from kiwisync.simulator.kiwify import Kiwify
from kiwisync.simulator.quotas import SlidingWindow
from tests.support import postgres

PRODUCTS = ("sync", "--only", "products")


def shop(simulator, products, latency, seed=1):
    kiwify = simulator.add(Kiwify, seed)
    kiwify.add_products(products)
    kiwify.quotas, kiwify.latency = [SlidingWindow(100)], latency
    return kiwify


def refused(*upstreams):
    return sum(request.status == 429 for upstream in upstreams for request in upstream.requests)


def beside_dlt(site, kiwify, *streams):
    """dlt keeps to no quota: it retries a 429 a few times, and then fails."""
    before = refused(kiwify)
    try:
        result = f"{sum(dlt(site, stream).seconds for stream in streams):.1f} s"
    except subprocess.CalledProcessError:
        result = "failed"
    return f"dlt {result}, {refused(kiwify) - before} refused"


def idle(bench):
    with Simulator() as simulator:
        kiwify = shop(simulator, 50, (0, 0))
        kiwify.add_sales(2000, days=3 * 365)
        kiwify.quotas = []
        with bench.site("PostgreSQL", simulator, kiwify=kiwify) as site:
            kiwisync(site, "sync")
            loaded = time.monotonic()
            for stream in ("products", "sales"):
                dlt(site, stream)
            time.sleep(max(loaded + 61 - time.monotonic(), 0))  # The first load leaves the quota.
            kiwify.quotas, kiwify.latency, before = [SlidingWindow(100)], (0.3, 0.3), len(kiwify.requests)
            seconds = kiwisync(site, "sync").seconds
            requests, too_many = len(kiwify.requests) - before, refused(kiwify)
            kiwify.quotas = [SlidingWindow(100)]
            theirs = beside_dlt(site, kiwify, "products", "sales")
    measured, met = (
        f"{seconds:.1f} s, {requests} requests, {too_many} refused; {theirs}",
        seconds <= 10 and not too_many,
    )
    row("50 products and sales at the quota, nothing new, replies of 0.3 s", measured, "at most 10 s; no 429", met)


def products(bench):
    with Simulator() as simulator:
        kiwify = shop(simulator, 150, (1.5, 1.5))
        with bench.site("PostgreSQL", simulator, kiwify=kiwify) as site:
            seconds, too_many = kiwisync(site, *PRODUCTS).seconds, refused(kiwify)
            assert site.count("products") == 150
            kiwify.quotas = [SlidingWindow(100)]
            theirs = beside_dlt(site, kiwify, "products")
    measured, met = f"{seconds:.1f} s, {too_many} refused; {theirs}", seconds <= 80 and not too_many
    row("150 products at the quota, replies of 1.5 s", measured, "at most 80 s; no 429", met)


def share(bench):
    """Measure how much of the quota is used: 60 s, divided by the mean time that a hundred requests took."""
    with Simulator() as simulator:
        kiwify = shop(simulator, 200, (0.1, 2))
        kiwify.add_sales(5000, days=3 * 365)
        with bench.site("PostgreSQL", simulator, kiwify=kiwify) as site:
            kiwisync(site, "sync")
            assert (site.count("products"), site.count("sales")) == (200, 5000)
        times = [request.at for request in kiwify.requests]
        used = 60 / statistics.mean(later - earlier for earlier, later in zip(times, times[100:], strict=False))
        measured, met = f"{used:.1%} of the quota, {refused(kiwify)} refused", used >= 0.95 and not refused(kiwify)
        row("Products and sales at the quota, replies of 0.1 to 2 s", measured, "at least 95%; no 429", met)


def one_account(bench):
    for work in (idle, products, share):
        work(bench)


def many_accounts(bench):
    """Each account has more products than a minute's quota, because otherwise no request could be refused."""
    seconds, peak = {}, 0
    for number in (1, 50):
        with Simulator() as simulator, postgres.connect(bench.server_url) as admin, ThreadPoolExecutor(1) as pool:
            shops = {f"shop{seed}": shop(simulator, 110, (0.1, 2), seed) for seed in range(number)}
            with bench.site("PostgreSQL", simulator, **shops) as site:
                running = pool.submit(kiwisync, site, *PRODUCTS)
                while wait([running], timeout=0.1).not_done:
                    sessions = "SELECT count(*) FROM pg_stat_activity WHERE application_name = 'kiwisync'"
                    peak = max(peak, admin.execute(sessions).fetchone()[0])
                seconds[number] = running.result().seconds
                assert site.count("products") == 110 * number
    ratio, too_many = seconds[50] / seconds[1], refused(*shops.values())
    measured = f"{seconds[50]:.1f} s ({ratio:.2f} times one), {peak} connections, {too_many} refused"
    met = ratio <= 1.2 and peak <= 20 and not too_many
    row("50 accounts of 110 products, each at its quota", measured, "at most 1.2 times; 20 connections", met)
