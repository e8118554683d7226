"""The demo's seller on a fixed day, and what is true of them, worked out from the simulator without the product."""

import os
import pickle
import sqlite3
from collections import defaultdict
from contextlib import closing
from datetime import UTC, date, datetime, time, timedelta
from zoneinfo import ZoneInfo

from kiwisync.simulator.story import Story
from kiwisync.store.schema import metadata
from tests.support import postgres

NOW = datetime(2026, 3, 17, 22, tzinfo=UTC)
ZONE = ZoneInfo("America/Sao_Paulo")
RETURNS = {"refunded": "refund", "chargedback": "chargeback"}
COPIES = None
"""The tests' workers share this folder. It has the shop's database for each engine, because its syncs are slow."""


def open_shop(*sites):
    """Give each new site the seller's accounts, and a database that has followed them for a year."""
    clocks = [site.clock for site in sites]
    _set(clocks, NOW)
    story = Story(sites[0].simulator)
    for site in sites:
        site.upstreams = {upstream.platform: upstream for upstream in story.upstreams}
        site.options = {name: {} for name in site.upstreams}
        save, restore = (_save_sqlite, _restore_sqlite) if site.is_sqlite else (_save_postgresql, _restore_postgresql)
        copy = COPIES / f"shop-{site.database.url.get_backend_name()}"
        if copy.exists():
            restore(site, pickle.loads(copy.read_bytes()))
            continue
        for at, platforms in story.relive():
            _set(clocks, at)
            site.sync(accounts=platforms, only="products")
        _set(clocks, NOW)
        site.sync()
        site.load(*story.deliveries)
        draft = copy.with_suffix(f".{os.getpid()}")
        draft.write_bytes(pickle.dumps(save(site)))
        draft.replace(copy)
    return story


def _set(clocks, moment):
    for clock in clocks:
        clock.now = lambda: moment


def _save_sqlite(site):
    with closing(sqlite3.connect(site.database.path)) as source, closing(sqlite3.connect(":memory:")) as copy:
        source.backup(copy)
        return copy.serialize()


def _restore_sqlite(site, saved):
    site.database.path.write_bytes(saved)


def _save_postgresql(site):
    saved = {}
    with postgres.connect(site.url) as connection:
        for table in metadata.sorted_tables:
            with connection.cursor().copy(f"COPY {table.name} TO STDOUT") as copy:
                saved[table.name] = b"".join(copy)
        counters = "SELECT sequencename, last_value FROM pg_sequences WHERE last_value IS NOT NULL"
        return saved, connection.execute(counters).fetchall()


def _restore_postgresql(site, saved):
    tables, counters = saved
    with postgres.connect(site.url) as connection:
        for name, rows in tables.items():
            with connection.cursor().copy(f"COPY {name} FROM STDIN") as copy:
                copy.write(rows)
        for counter in counters:
            connection.execute("SELECT setval(%s, %s)", counter)
        connection.execute("ANALYZE")


def instant(text):
    return datetime.fromisoformat(text)


def day(text):
    return str(instant(text).astimezone(ZONE).date())


def grouped(items, key):
    groups = defaultdict(list)
    for item in items:
        groups[key(item)].append(item)
    return groups.items()


def reais(sales, name="net_amount"):
    return sum(sale["payment"][name] for sale in sales) / 100


class Truth:
    def __init__(self, story):
        ledger, self.store = story.upstreams[0].sales, story.upstreams[0].store
        self.lives, self.sales = story.lives, [ledger.get(key) for key in ledger.entries]
        self.paid = [sale for sale in self.sales if sale["status"] == "paid"]
        self.ever_paid = [sale for sale in self.sales if sale["approved_date"]]
        self.carts = [body for body in story.deliveries if body.get("status") == "abandoned"]
        self.bought = [sale for sale in self.paid if not sale["product"].get("plan_id") or self.is_first(sale)]
        self.bought = [sale for sale in self.bought if not any(sale["id"] in life.top_ups for life in self.lives)]

    def is_first(self, sale):
        """Whether its buyer was not subscribing until then."""
        (life,) = (life for life in self.lives if sale["id"] in life.sale_ids)
        return life.mrr_at(instant(sale["created_at"]) - timedelta(seconds=1)) == 0

    def movements(self, first, last):
        moved = [("sale", day(it["approved_date"]), it["net_amount"]) for it in self.ever_paid]
        moved += [
            (RETURNS[it["status"]], day(it["refunded_at"] or it["updated_at"]), -it["net_amount"])
            for it in self.sales
            if it["status"] in RETURNS
        ]
        return [(kind, cents) for kind, on, cents in moved if first <= on <= last]

    def net(self, first, last):
        return sum(cents for _, cents in self.movements(first, last)) / 100

    def month_ends(self):
        """For each month: its first day, and every life's MRR at its start and at its end."""
        month = date(2025, 3, 1)
        while month <= NOW.date():
            following = (month + timedelta(days=31)).replace(day=1)
            start, end = (min(datetime.combine(it, time(), ZONE), NOW) for it in (month, following))
            yield str(month), [(life.mrr_at(start), life.mrr_at(end)) for life in self.lives]
            month = following
