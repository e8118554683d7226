"""Measure `kiwisync run`: how soon a sale shows, what idling costs, and whether its use of resources grows."""

import json
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta

import httpx

from benchmarks import probe
from benchmarks.harness import kiwisync, row
from benchmarks.loads import shop
from benchmarks.webhooks import send
from kiwisync.simulator import Simulator, orders
from kiwisync.simulator.quotas import SlidingWindow
from tests.support.live import monitor, running, still
from tests.support.relay import Relay
from tests.support.site import TOKEN, wait_until

DAYS = (5, 30, 60, 90)


def first_load(bench):
    """This runs in real time, with the real quota and a distant database."""
    with Simulator() as simulator:
        kiwify = shop(simulator, 50, 30_000)
        kiwify.quotas, kiwify.latency, waits = [SlidingWindow(100)], (0.1, 1), []
        with bench.site("PostgreSQL", simulator, kiwify=kiwify) as site, Relay(site.url, 0.12) as relay:
            kiwisync(site, "migrate")
            assert site.database
            site.url = relay.url
            site.serve(command="run")
            for _ in range(10):
                with kiwify.lock:
                    sale, made = kiwify.add_sale(), time.monotonic()
                wait_until(lambda sale=sale: time.sleep(0.1) or site.count("sales", f"id = '{sale['id']}'"))
                waits.append(time.monotonic() - made)
            assert site.count("sales") < 30_000
    refused = sum(request.status == 429 for request in kiwify.requests)
    work = "`run`: a new sale during a first load at the quota, database 120 ms away"
    row(work, f"at most {max(waits):.1f} s of 10; {refused} refused", "within 15 s", max(waits) <= 15 and not refused)


def idle(bench):
    """Simulate one hour in which nothing is sold."""
    with Simulator() as simulator, bench.site("PostgreSQL", simulator) as site:
        still(site)
        kiwify = site.upstreams["kiwify"] = shop(simulator, 50, 2000)
        site.options["kiwify"] = {}
        assert site.database
        with Relay(site.url) as relay, monitor() as (site.general["ping_url"], _):
            site.url = relay.url
            with running(site) as live:
                relay.reset()
                kiwify.requests.clear()
                live.pass_time(3600)
                requests, gigabytes = len(kiwify.requests) / 60, relay.bytes_received * 24 * 30 / 1e9
                measured = f"{requests:.0f} requests a minute; {gigabytes:.2f} GB a month from the database"
                row("`run`, idle, 50 products", measured, "under 25; under 2 GB", requests < 25 and gigabytes < 2)


def quarter(bench):
    """Take a real `run` process through 90 simulated days, and see whether it grows. The simulator stays in this one.

    Each day has three sales with their deliveries and polls, one sync of each stream, and one view of the report.
    """
    with Simulator() as simulator, bench.site("PostgreSQL", simulator) as site:
        clock, levels = still(site).clock, {}
        kiwify = site.upstreams["kiwify"] = shop(simulator, 10, 2000)
        site.options["kiwify"], site.general["report_password"] = {"webhook_token": TOKEN}, "secret"
        with monitor() as (site.general["ping_url"], _), probe.serving(site) as (receiver, ask):

            def pass_time(seconds):
                clock.advance(seconds=seconds)
                ask(seconds)

            for day in range(1, DAYS[-1] + 1):
                for _ in range(3):
                    assert receiver.post(orders.webhook(kiwify.add_sale(), kiwify.store_id)) == 200
                    pass_time(10)
                pass_time(24 * 3600 - 30)
                period = {"since": f"{clock.now() - timedelta(days=30):%Y-%m-%d}"}
                assert receiver.client.get("/report", params=period, auth=("x", "secret")).status_code == 200
                kiwify.requests.clear()
                if day in DAYS:
                    connections = site.count("pg_stat_activity", "datname = current_database()") - 1
                    levels[day] = ask("measure") | {"connections": connections}
        assert site.count("sales") == 2000 + 3 * DAYS[-1]
    for name in levels[DAYS[0]]:
        figures = [levels[day][name] for day in DAYS]
        measured = ", ".join(f"{figure:,}" for figure in figures)
        # Caches and pools fill in the first weeks. Threads and connections come and go, one or two at a time.
        is_level = figures[-1] <= figures[1] * 1.02 + 2
        row(f"`run` on days {', '.join(map(str, DAYS))}: {name}", measured, "level from day 30", is_level)


def busy_report(bench):
    with Simulator() as simulator:
        kiwify = shop(simulator, 20, 50_000)
        with bench.site("PostgreSQL", simulator, kiwify=kiwify) as site, ThreadPoolExecutor(20) as pool:
            site.options["kiwify"], site.general["report_password"] = {"webhook_token": TOKEN}, "secret"
            kiwisync(site, "sync")
            bodies = [json.dumps(orders.webhook(kiwify.add_sale(), kiwify.store_id)).encode() for _ in range(400)]
            port, done = site.serve(command="run").port, threading.Event()

            def browse(number):
                with httpx.Client(auth=("x", "secret"), trust_env=False, timeout=120) as client:
                    url, pages = f"http://127.0.0.1:{port}/report?since=2025-01-{number + 1:02}", 0
                    while not done.wait(0.05):
                        pages += client.get(url).status_code == 200
                    return pages

            pages = pool.map(browse, range(20))
            slowest = max(send(port, bodies, per_second=20))
            done.set()
            assert sum(pages)
    row(
        "`run`: 20 deliveries a second while 20 readers reload the report",
        f"slowest reply {slowest:.2f} s",
        "under 1 s",
        slowest < 1,
    )


def everything(bench):
    for work in (idle, quarter, first_load, busy_report):
        work(bench)
