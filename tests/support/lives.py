"""A club's simulated subscribers, and how the stored MRR compares with their truth."""

from collections import Counter
from datetime import datetime, time, timedelta
from typing import NamedTuple
from zoneinfo import ZoneInfo

from kiwisync.engine.deliveries import intake
from kiwisync.model.records import Document
from kiwisync.platforms import PLATFORMS
from kiwisync.simulator import orders
from kiwisync.simulator.kiwify import Kiwify
from kiwisync.simulator.subscribers import Life
from tests.support.site import TOKEN
from tests.support.truth import plain

ZONE = ZoneInfo("America/Sao_Paulo")
MOVEMENTS = "new_mrr + expansion_mrr + contraction_mrr + churned_mrr + reactivation_mrr"


class Error(NamedTuple):
    buyer: int
    month: str
    stored: int
    true: int
    is_in_doubt: bool


class Population:
    def __init__(self, site, number, readings, seed, days=540):
        self.site, self.now = site, site.clock.now()
        first = (self.now - timedelta(days=days + 1)).date()
        self.kiwify = kiwify = site.add(Kiwify, 2, sales_since=str(first), webhook_token=TOKEN)
        kiwify.random.seed(seed)
        club = list(kiwify.products.values())[1]
        monthly = club["subscriptions"][0]
        club["subscriptions"] += [
            monthly | {"id": "plan-full", "name": "Completo", "price": monthly["price"] + 3000},
            monthly | {"id": "plan-short", "name": "Quatro meses", "qty_charges": 4},
        ]
        self._cart = orders.abandoned_cart(kiwify.random, club, kiwify.store_id, self.now, number)
        starts = (self.now - timedelta(days=kiwify.random.uniform(1, days)) for _ in range(number))
        self.lives = [Life(kiwify, club, buyer, start, readings) for buyer, start in enumerate(starts)]
        self.deliveries = [delivery for life in self.lives for delivery in life.deliveries]
        self.month_ends, month = {}, first.replace(day=1)
        while month <= self.now.date():
            following = (month + timedelta(days=31)).replace(day=1)
            self.month_ends[str(month)], month = min(datetime.combine(following, time(), ZONE), self.now), following

    def receive(self, timed):
        """As the receiver would have stored them when they were sent, but booked in this order."""
        self.site.load(self._cart)  # creates the account
        with self.site.database.write() as connection:
            for at, body in timed:
                arrival = intake.Arrival("kiwify", PLATFORMS["kiwify"], Document("webhook", body))
                intake.accept(connection, [arrival], True, at, is_live=True)
        self.site.load(self._cart)  # books whatever is waiting

    def errors(self):
        subscribers = dict(self.site.rows("SELECT sale_id, member FROM sync_subscription_charges"))
        moved = Counter()
        for subscriber, month, cents in self.site.rows("SELECT member, month, mrr_cents FROM sync_mrr_movements"):
            moved[subscriber, plain(month)] += cents
        found = []
        for buyer, life in enumerate(self.lives):
            own, stored = {subscribers.get(sale_id) for sale_id in life.sale_ids}, 0
            for month, end in self.month_ends.items():
                stored += sum(moved[subscriber, month] for subscriber in own)
                if stored != life.mrr_at(end):
                    is_in_doubt = any(since <= end <= until for since, until in life.doubts)
                    found.append(Error(buyer, month, stored, life.mrr_at(end), is_in_doubt))
        return found

    def true_by_month(self):
        totals = {month: sum(life.mrr_at(end) for life in self.lives) for month, end in self.month_ends.items()}
        return {month: cents for month, cents in totals.items() if cents}

    def stored_by_month(self):
        rows = self.site.rows("SELECT month, mrr FROM bi_mrr_monthly WHERE mrr > 0")
        return {plain(month): round(mrr * 100) for month, mrr in rows if plain(month) in self.month_ends}

    def unbalanced_months(self):
        rows = self.site.rows(f"SELECT month, mrr, {MOVEMENTS} FROM bi_mrr_monthly ORDER BY month")
        before = [0, *(mrr for _, mrr, _ in rows)]
        return [row[0] for row, last in zip(rows, before, strict=False) if round((last + row[2] - row[1]) * 100)]
