"""Measure syncs with a distant database. A relay on loopback delays PostgreSQL's traffic and counts it."""

from typing import NamedTuple

import msgspec

from benchmarks.harness import dlt, kiwisync, median, ratio, row
from benchmarks.loads import SALES, shop
from kiwisync.simulator import Simulator
from tests.support.relay import Relay

ROUND_TRIP_SECONDS = 0.12


class Traffic(NamedTuple):
    seconds: float
    round_trips: int
    database_kb: float
    api_kb: float
    requests: int


def watch(site, kiwify, run, delay=0.0):
    direct, respond, sizes = site.url, kiwify.respond, []

    def counting(request):
        response = respond(request)
        sizes.append(len(msgspec.json.encode(response.body)))
        return response

    with Relay(direct, delay) as relay:
        site.url, kiwify.respond = relay.url, counting
        seconds = run().seconds
        site.url, kiwify.respond = direct, respond
        return Traffic(seconds, relay.round_trips, relay.bytes_received / 1000, sum(sizes) / 1000, len(sizes))


def sales(bench):
    with Simulator() as simulator:
        kiwify = shop(simulator, 20, 20_000)
        with bench.site("PostgreSQL", simulator, kiwify=kiwify) as site:
            kiwisync(site, "migrate")

            def both(delay=0.0):
                runs = (lambda: kiwisync(site, *SALES), lambda: dlt(site, "sales"))
                return [watch(site, kiwify, run, delay) for run in runs]

            def trips(work, ours, theirs, most):
                measured = f"{ours.round_trips}; dlt {theirs.round_trips}"
                row(f"{work}: round trips to the database", measured, f"at most {most}", ours.round_trips <= most)

            trips("First load, 20,000 sales", *both(), 300)
            assert site.count("sales") == site.count("dlt.sales") == 20_000
            ours, theirs = zip(*(both(ROUND_TRIP_SECONDS) for _ in range(5)), strict=True)
            (share, spread), work = ratio(ours, theirs), "20,000 sales, nothing new"
            ours, theirs = median(ours), median(theirs)
            measured = f"{ours.seconds:.1f} s; dlt {theirs.seconds:.1f} s: {spread} of it"
            row(f"{work}, database 120 ms away", measured, "no slower than dlt", share <= 1)
            trips(work, ours, theirs, 40)
            measured = "; dlt ".join(f"{it.database_kb:.0f} KB and {it.api_kb:.0f} KB" for it in (ours, theirs))
            met = ours.database_kb <= 100 and ours.api_kb <= 400
            row(f"{work}: bytes from the database and the API", measured, "100 KB and 400 KB", met)
            row(f"{work}: requests", f"{ours.requests}; dlt {theirs.requests}", "at most 40", ours.requests <= 40)

            paid = kiwify.sales.get(site.one("SELECT min(id) FROM sales WHERE status = 'paid'"))
            kiwify.set_status(paid["id"], "refunded")
            kiwify.add_sale()
            trips("One new sale and one refund", *both(), 80)
            assert (site.count("sales"), site.count("sync_changes", "field = 'status'")) == (20_001, 1)
