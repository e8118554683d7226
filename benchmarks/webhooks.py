"""Measure the receiver under a steady load, alone and beside a backfill."""

import http.client
import json
import time
from concurrent.futures import ThreadPoolExecutor

from benchmarks.harness import ENGINES, row
from benchmarks.loads import shop
from kiwisync.simulator import Simulator, orders
from tests.support.site import TOKEN, wait_until
from tests.support.truth import plain

CONNECTIONS = 50


def send(port, bodies, per_second):
    """Each wait counts from when the delivery was due, so a slow receiver cannot hide by slowing the sender."""
    start = time.monotonic() + 0.5

    def sender(first):
        connection, waits = http.client.HTTPConnection("127.0.0.1", port, timeout=30), []
        for index in range(first, len(bodies), CONNECTIONS):
            due = start + index / per_second
            time.sleep(max(due - time.monotonic(), 0))
            connection.request(
                "POST", f"/webhooks/kiwify?signature={orders.signature(TOKEN, bodies[index])}", bodies[index]
            )
            reply = connection.getresponse()
            reply.read()
            waits.append(time.monotonic() - due if reply.status == 200 else float("inf"))
        connection.close()
        return waits

    with ThreadPoolExecutor(CONNECTIONS) as pool:
        return sorted(wait for waits in pool.map(sender, range(CONNECTIONS)) for wait in waits)


def deliveries(kiwify, number):
    now, products = kiwify.clock.now(), list(kiwify.products.values())
    sales = (orders.sale(kiwify.random, kiwify.random.choice(products), now, now, status="paid") for _ in range(number))
    return [json.dumps(orders.webhook(sale, kiwify.store_id)).encode() for sale in sales]


def slowest_processing(site):
    times = site.rows("SELECT received_at, processed_at FROM sync_deliveries")
    return max((plain(processed) - plain(received)).total_seconds() for received, processed in times)


def burst(bench):
    with Simulator() as simulator:
        kiwify = shop(simulator, 20, 300_000)
        for engine in ENGINES:
            with bench.site(engine, simulator, kiwify=kiwify) as site:
                site.options["kiwify"] = {"webhook_token": TOKEN}
                port = site.serve().port
                waits = send(port, deliveries(kiwify, 9000), per_second=300)
                wait_until(lambda: site.count("sync_deliveries", "state = 'pending'") == 0)
                p99, lost, lag = waits[len(waits) * 99 // 100], 9000 - site.count("sales"), slowest_processing(site)
                measured = f"p99 {p99 * 1000:.0f} ms, {lost} lost, all processed within {lag:.2f} s"
                met = p99 < 1 and not lost and lag < 2
                row(
                    f"300 deliveries a second for 30 s, {engine}", measured, "p99 under 1 s; none lost; within 2 s", met
                )

                site.execute("DELETE FROM sync_deliveries")
                bodies, backfill = deliveries(kiwify, 1000), site.spawn("backfill", "sales", "--quiet")
                wait_until(lambda: site.count("sales") > 9000)
                slowest = send(port, bodies, per_second=100)[-1]
                assert backfill.poll() is None, "the backfill ended before the deliveries did"
                assert backfill.wait() == 0
                wait_until(lambda: site.count("sales") == 310_000)
                measured = f"slowest reply {slowest:.2f} s, all processed within {slowest_processing(site):.2f} s"
                row(f"100 deliveries a second beside a backfill, {engine}", measured, "none waits 5 s", slowest < 5)
