"""Measure a seller with 1,000,000 sales and about 50,000 subscriptions, beside one of a tenth of that size."""

import json
import statistics
import time
from datetime import timedelta

from benchmarks.harness import kiwisync, median, row
from benchmarks.loads import settle, shop
from benchmarks.webhooks import send, slowest_processing
from kiwisync.simulator import Simulator
from kiwisync.simulator.subscribers import Life, Readings
from tests.support.site import TOKEN, wait_until


def crowd(simulator, sales):
    """Return an account with this many sales, and the newest delivery of up to 500 of its subscribers."""
    kiwify, now, told = shop(simulator, 20), simulator.clock.now(), []
    clubs = [product for product in kiwify.products.values() if product["subscriptions"]]
    for buyer in range(sales // 20):
        start = now - timedelta(days=kiwify.random.uniform(1, 730))
        life = Life(kiwify, kiwify.random.choice(clubs), buyer, start, Readings())
        told += [json.dumps(body).encode() for _, body in life.deliveries[-1:] if len(told) < 500]
    kiwify.add_sales(sales - len(kiwify.sales.entries), days=3 * 365)
    settle(kiwify)
    return kiwify, told


def milliseconds(site, sql, rows=1):
    """Return the median time of five runs of a query, which must give at least `rows` rows."""
    each = []
    for _ in range(5):
        start = time.perf_counter()
        assert len(site.rows(sql)) >= rows
        each.append((time.perf_counter() - start) * 1000)
    return statistics.median(each)


def questions(site, work):
    since = site.clock.now().date() - timedelta(days=30)
    days = f"SELECT * FROM bi_daily_sales WHERE sale_date > '{since}'"
    took = max(milliseconds(site, sql, rows=29) for sql in (days, f"{days} AND account = 'kiwify'"))
    row(f"{work}: 30 days of `bi_daily_sales`", f"{took:.0f} ms", "under 200 ms", took < 200)
    took = milliseconds(site, "SELECT * FROM bi_mrr_monthly")
    row(f"{work}: `bi_mrr_monthly`", f"{took:.0f} ms", "under 1 s", took < 1000)
    for view, day, amount in (
        ("bi_sales", "paid_date", "net_amount"),
        ("bi_money_movements", "movement_date", "amount"),
    ):
        query = f"SELECT product_name, currency, sum({amount}) FROM {view} WHERE {day} > '{since}' GROUP BY 1, 2"
        took = milliseconds(site, query, rows=20)
        row(f"{work}: 30 days of `{view}` by product", f"{took:.0f} ms", "under 300 ms", took < 300)
    lookups(site, work)


def lookups(site, work):
    """Time what an app asks on each login, for a buyer with the most paid sales and for a subscriber."""
    most = "SELECT max(id) FROM sales WHERE paid_date IS NOT NULL GROUP BY customer_key ORDER BY count(*) DESC LIMIT 1"
    subscribed = "SELECT max(last_sale_id) FROM sync_subscriptions WHERE state = 'active'"
    emails = site.column(f"SELECT lower(email) FROM buyers WHERE sale_id IN (({most}), ({subscribed}))")
    took = max(milliseconds(site, f"SELECT * FROM customer_access WHERE email = '{email}'") for email in emails)
    row(f"{work}: `customer_access` by e-mail", f"{took:.1f} ms", "under 20 ms", took < 20)


def report(site, work):
    seconds = median(kiwisync(site, "report") for _ in range(3)).seconds
    row(f"{work}: the report", f"{seconds:.1f} s", "at most 3 s", seconds <= 3)


def deliveries(site, work, told):
    site.options["kiwify"] = {"webhook_token": TOKEN}
    send(site.serve().port, told, per_second=50)
    wait_until(lambda: site.count("sync_deliveries", "state = 'pending'") == 0)
    assert site.count("sync_deliveries", "state = 'booked'") == len(told)
    lag = slowest_processing(site)
    row(f"{work}: 50 deliveries a second", f"all processed within {lag:.2f} s", "within 2 s", lag < 2)


def describe(site, engine):
    return f"{site.count('sales'):,} sales and {site.count('bi_subscriptions'):,} subscriptions, {engine}"


def report_alone(bench):
    with Simulator() as simulator:
        kiwify = crowd(simulator, bench.scaled(1_000_000))[0]
        with bench.site("PostgreSQL", simulator, kiwify=kiwify) as site:
            kiwisync(site, "sync")
            report(site, describe(site, "PostgreSQL"))


def seller(bench, engine):
    size, costs = bench.scaled(100_000), []
    with Simulator() as simulator:
        small, (large, told) = crowd(simulator, size)[0], crowd(simulator, 10 * size)
        # A shared machine's speed drifts, so a small load stands on each side of the large one.
        for kiwify in (small, large, small):
            with bench.site(engine, simulator, kiwify=kiwify) as site:
                costs.append(kiwisync(site, "sync"))
                assert site.count("sales") == len(kiwify.sales.entries)
                if kiwify is large:
                    work = describe(site, engine)
                    questions(site, work)
                    report(site, work)
                    deliveries(site, work, told)
    cost, tenth = costs.pop(1), median(costs)
    times = cost.seconds / tenth.seconds
    measured = f"{cost.seconds:.0f} s: {times:.1f} times the {tenth.seconds:.1f} s of {size:,}"
    row(f"{work}: first load", measured, "at most 11 times", times <= 11)
    measured = f"{cost.megabytes:.0f} MB; {tenth.megabytes:.0f} MB at {size:,}"
    flat = cost.megabytes < min(200, tenth.megabytes * 1.05)
    row(f"{work}: memory", measured, "under 200 MB, and no higher (within 5%)", flat)
