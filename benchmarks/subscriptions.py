"""How close the MRR from charges alone comes, and how fast a large seller's figures are."""

import json
import statistics
from datetime import timedelta

from benchmarks.harness import ENGINES, kiwisync, median, row
from benchmarks.loads import milliseconds, shop
from benchmarks.webhooks import send, slowest_booking
from kiwisync.simulator import Simulator
from kiwisync.simulator.subscribers import Life, Readings
from tests.support.lives import Population
from tests.support.site import TOKEN, wait_until


def estimate(bench):
    with Simulator() as simulator, bench.site("SQLite", simulator) as site:
        people = Population(site, 3000, Readings(top_up_has_plan=True), seed=1, days=730)
        site.sync()
        stored, true = people.stored_by_month(), people.true_by_month()
        errors = sorted(stored[month] / true[month] - 1 for month in sorted(true)[-12:])
    measured = f"{statistics.median(errors):+.1%} ({errors[0]:+.1%} to {errors[-1]:+.1%}) against the truth"
    print(f"| MRR from the API alone, 3,000 subscribers, 12 month ends | {measured} | | |", flush=True)


def crowd(simulator, subscribers=50_000, sales=1_000_000):
    """Also returns the newest delivery of some of the subscribers."""
    kiwify, now, told = shop(simulator, 20), simulator.clock.now(), []
    clubs = [product for product in kiwify.products.values() if product["subscriptions"]]
    for buyer in range(subscribers):
        start = now - timedelta(days=kiwify.random.uniform(1, 730))
        life = Life(kiwify, kiwify.random.choice(clubs), buyer, start, Readings())
        told += [json.dumps(body).encode() for _, body in life.deliveries[-1:] if len(told) < 500]
    kiwify.add_sales(sales - len(kiwify.sales.entries), days=3 * 365)
    return kiwify, told


def questions(site, work):
    since = site.clock.now().date() - timedelta(days=30)
    for view, day, amount in (
        ("bi_sales", "paid_date", "net_amount"),
        ("bi_money_movements", "movement_date", "amount"),
    ):
        query = f"SELECT product_name, currency, sum({amount}) FROM {view} WHERE {day} > '{since}' GROUP BY 1, 2"
        took = milliseconds(site, query, rows=20)
        row(f"{work}: 30 days of `{view}` by product", f"{took:.0f} ms", "under 300 ms", took < 300)
    seconds = median(kiwisync(site, "report") for _ in range(3)).seconds
    row(f"{work}: the report", f"{seconds:.1f} s", "under 3 s", seconds < 3)


def at_scale(bench):
    with Simulator() as simulator:
        kiwify, told = crowd(simulator)
        for engine in ENGINES:
            with bench.site(engine, simulator, kiwify=kiwify) as site:
                site.options["kiwify"] = {"webhook_token": TOKEN}
                cost = kiwisync(site, "sync")
                work = f"{site.count('bi_subscriptions'):,} subscriptions among {site.count('sales'):,} sales, {engine}"
                row(f"{work}: first load", cost, "under 200 MB", cost.megabytes < 200)
                took = milliseconds(site, "SELECT * FROM bi_mrr_monthly")
                row(f"{work}: `bi_mrr_monthly`", f"{took:.0f} ms", "under 1 s", took < 1000)
                questions(site, work)
                send(site.serve().port, told, per_second=50)
                wait_until(lambda: site.count("sync_deliveries", "state = 'pending'") == 0)
                assert site.count("sync_deliveries", "state = 'booked'") == len(told)
                lag = slowest_booking(site)
                row(f"{work}: 50 deliveries a second", f"all booked within {lag:.2f} s", "within 2 s", lag < 2)
