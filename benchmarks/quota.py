"""With Kiwify's real quota: 100 requests in any minute."""

from concurrent.futures import ThreadPoolExecutor, wait

from benchmarks.harness import kiwisync, row
from kiwisync.simulator import Simulator
from kiwisync.simulator.kiwify import Kiwify
from tests.support import postgres

PRODUCTS = ("sync", "--only", "products")


def shop(simulator, products, latency, seed=1):
    kiwify = simulator.add(Kiwify, seed)
    kiwify.add_products(products)
    kiwify.quotas, kiwify.latency = [(100, 60)], latency
    return kiwify


def refused(*upstreams):
    return sum(request.status == 429 for upstream in upstreams for request in upstream.requests)


def one_account(bench):
    with Simulator() as simulator:
        kiwify = shop(simulator, 150, (1.5, 1.5))
        with bench.site("PostgreSQL", simulator, kiwify=kiwify) as site:
            seconds = kiwisync(site, *PRODUCTS).seconds
            assert site.count("products") == 150
        measured, met = f"{seconds:.1f} s, {refused(kiwify)} refused", seconds <= 100 and not refused(kiwify)
        row("150 products at the quota, replies of 1.5 s", measured, "at most 100 s; no 429", met)

        kiwify = shop(simulator, 200, (0.1, 2))
        kiwify.add_sales(5000, days=3 * 365)
        with bench.site("PostgreSQL", simulator, kiwify=kiwify) as site:
            kiwisync(site, "sync")
            assert (site.count("products"), site.count("sales")) == (200, 5000)
        share = (len(kiwify.requests) - 1) / (kiwify.requests[-1].at - kiwify.requests[0].at) * 60 / 100
        measured, met = f"{share:.1%} of the quota, {refused(kiwify)} refused", share >= 0.95 and not refused(kiwify)
        row("Products and sales at the quota, replies of 0.1 to 2 s", measured, "at least 95%; no 429", met)


def many_accounts(bench):
    """Each has more products than a minute's quota, or none could be refused."""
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
