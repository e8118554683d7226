"""Measure the catalogue's views on 1,000 products with a year of daily edits."""

import statistics
import time
from datetime import timedelta

import sqlalchemy as sa

from benchmarks.harness import ENGINES, row
from kiwisync.simulator import Simulator
from kiwisync.store.schema import metadata
from kiwisync.store.schema.history import HISTORIES
from tests.support import postgres

PRODUCTS, DAYS, CHECKOUTS = 1000, 365, 5000
EDITS = {
    "products": ("price_cents", 100),
    "offers": ("price_cents", 25),
    "revenue_partners": ("percentage", 100),
    "event_batches": ("sold_tickets", 1),
}
"""In each of these tables, one column of every row changes once in so many days."""
VIEWS = (
    *("bi_catalog", "bi_price_history", "bi_catalog_changes", "bi_catalog_problems"),
    *("bi_bumps", "bi_partner_history", "bi_ticket_availability"),
)


def product(number):
    """Return a product with a link, an offer, a bump and a partner. Every twentieth is an event with two batches."""
    offered, batch = (number + 1) % PRODUCTS, {"price": 14700, "available_tickets": 50, "sold_tickets": 400}
    return {
        "id": f"p{number}",
        "name": f"Product {number}",
        "status": "inactive" if number % 50 == 7 else "active",
        "price": 9700,
        "links": [{"id": f"l{number}", "status": "active"}],
        "offers": [{"id": f"o{number}", "name": "Offer", "price": 4990, "active": True}],
        "bumps": [{"id": f"b{number}", "link": {"id": f"l{offered}", "product_id": f"p{offered}"}}],
        "revenue_partners": [{"account_id": "partner", "status": "active", "percentage": 20}],
        "event_batches": [] if number % 20 else [batch | {"id": name, "name": name} for name in ("1", "2")],
    }


def sales(now):
    """Yield a year of paid checkouts. Every third has a bump."""
    for number in range(CHECKOUTS):
        created = (now - timedelta(days=number % DAYS)).isoformat()
        sale = {"created_at": created, "status": "paid", "net_amount": 5000, "currency": "BRL"}
        yield sale | {"id": f"s{number}", "product": {"id": f"p{number % PRODUCTS}"}}
        if number % 3 == 0:
            bump = {"id": f"t{number}", "type": "bump", "parent_order_id": f"s{number}"}
            yield sale | bump | {"product": {"id": f"p{(number + 1) % PRODUCTS}"}}


def backdate(site):
    """Make the catalogue a year old, and write its past versions. The products take turns, so each day has edits."""
    days = [site.clock.now() - timedelta(days=DAYS - day) for day in range(DAYS)]
    with site.database.write() as connection:
        connection.execute(metadata.tables["sync_accounts"].update().values(catalogue_loaded_at=days[0]))
        for name, history in HISTORIES.items():
            connection.execute(metadata.tables[name].update().values(first_seen_at=days[0]))
            connection.execute(history.update().values(valid_from=days[0]))
        for name, (column, every) in EDITS.items():
            history = HISTORIES[name]
            turn = sa.cast(sa.func.substr(history.c.get("product_id", history.c.id), 2), sa.Integer) % every
            for day in range(1, DAYS):
                due = (history.c.valid_to.is_(None), turn == day % every)
                past = {it.name: it for it in history.c}
                past[column] = history.c[column] - (DAYS - day) // every - 1
                past["valid_to"] = sa.literal(days[day], history.c.valid_to.type)
                past["valid_from"] = sa.literal(days[max(day - every, 0)], history.c.valid_from.type)
                connection.execute(history.update().where(*due).values(valid_from=days[day]))
                connection.execute(history.insert().from_select(list(past), sa.select(*past.values()).where(*due)))
    if site.is_sqlite:
        site.execute("ANALYZE")
    else:
        with postgres.connect(site.url) as connection:
            connection.execute("VACUUM ANALYZE")  # Over a real year, autovacuum would have done this.


def seconds(site, view):
    """Return the median time of five reads of a whole view, and its number of rows."""
    each = []
    for _ in range(5):
        start = time.perf_counter()
        rows = site.rows(f"SELECT * FROM {view}")
        each.append(time.perf_counter() - start)
    return statistics.median(each), len(rows)


def views(bench):
    for engine in ENGINES:
        with Simulator() as simulator, bench.site(engine, simulator) as site:
            site.load(*map(product, range(PRODUCTS)), *sales(site.clock.now()))
            backdate(site)
            versions = sum(site.count(history.name) for history in HISTORIES.values())
            for view in VIEWS:
                took, rows = seconds(site, view)
                assert rows
                work = f"{PRODUCTS:,} products in {versions:,} versions, {engine}: all of `{view}`"
                row(work, f"{took * 1000:.0f} ms, {rows:,} rows", "under 1 s", took < 1)
