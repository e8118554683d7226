"""With unchanged mappers, neither a replay nor an upgrade changes anything, whatever was imported."""

import random
from datetime import UTC, datetime, timedelta

import pytest

from kiwisync.commands.remap import remap_accounts
from kiwisync.engine.job import Runtime
from kiwisync.simulator import exports, invent, orders
from kiwisync.simulator.kiwify import Kiwify
from tests.support.sheets import bring
from tests.support.site import DATA_TABLES

pytestmark = pytest.mark.databases("either")

NOW, MONTH = datetime(2026, 3, 20, 15, tzinfo=UTC), timedelta(days=30)
TIMELINES = ("sync_subscriptions", "sync_subscription_charges", "sync_mrr_movements")
STATUSES = ("active", "active", "canceled", "waiting_payment", "paused")


class Mix:
    """A few buyers' orders, and random tellings of them by every source."""

    def __init__(self, site, seed):
        site.clock.now = lambda: NOW
        self.site, self.random = site, random.Random(seed)
        self.kiwify = site.add(Kiwify, 2, sales_since="2025-12-01")
        self.product = list(self.kiwify.products.values())[1]
        self.plan = self.product["subscriptions"][0]
        self.plan |= {"price": 5000, "frequency": "monthly", "qty_charges": 0}
        self.histories = [self._history(buyer) for buyer in range(3)]

    def _history(self, buyer):
        start = NOW - timedelta(days=self.random.randint(65, 90), seconds=self.random.randint(0, 9999))
        days = [start + MONTH * number for number in range(self.random.randint(1, 3))]
        return [self.kiwify.add_sale(day, self.product, status="paid", plan=self.plan, buyer=buyer) for day in days]

    def _pick(self):
        """Return a buyer's first orders, of which the last is in some state and under some name of its product."""
        history = self.random.choice(self.histories)
        *earlier, sale = history[: self.random.randint(1, len(history))]
        later = invent.iso(datetime.fromisoformat(sale["updated_at"]) + timedelta(days=self.random.randint(0, 3)))
        changes = [{}, {}, {"status": "refunded", "refunded_at": later}, {"status": "chargedback"}, {"status": "novo"}]
        name = self.random.choice([self.product["name"], self.product["name"], "Outro nome"])
        sale = sale | self.random.choice(changes) | {"updated_at": later, "product": sale["product"] | {"name": name}}
        return [*earlier, sale]

    def _some(self, make, damage):
        items = [make(self._pick()) for _ in range(self.random.randint(1, 4))]
        items += self.random.choices(items, k=self.random.randint(0, 2))
        return [item | damage if self.random.random() < 0.15 else item for item in items]

    def _subscription_row(self, charges):
        last, status = datetime.fromisoformat(charges[-1]["created_at"]), self.random.choice(STATUSES)
        canceled_at = last + timedelta(days=1) if status == "canceled" else None
        return exports.subscription(charges, last + MONTH, canceled_at) | {"Status": status}

    def _delivery(self, charges):
        start, last = (datetime.fromisoformat(charges[place]["created_at"]) for place in (0, -1))
        status = self.random.choice(STATUSES)
        state = orders.subscription(f"sub-{charges[0]['id']}", self.plan, start, last + MONTH, status)
        if self.random.random() < 0.3:
            return orders.normalized(charges[-1], state)
        event = self.random.choice([None, None, "subscription_canceled", "subscription_late"])
        return orders.webhook(charges[-1], self.kiwify.store_id, event, state)

    def tell(self):
        site = self.site
        steps = [
            lambda: bring(site, self._some(self._subscription_row, {"Status": ""})),
            lambda: bring(site, self._some(lambda it: exports.sale(it[-1], NOW), {"Valor líquido": "muito"})),
            lambda: site.load(*self._some(lambda it: it[-1], {"net_amount": "muito"})),
            lambda: site.load(*self._some(self._delivery, {"created_at": "ontem"})),
        ]
        for step in self.random.choices([*steps, *steps, site.sync], k=6):
            step()


def contents(site):
    found = site.snapshot((*DATA_TABLES, *TIMELINES, "sync_changes"))
    return found | {"problems": site.rows("SELECT id FROM sync_problems WHERE resolved_at IS NULL ORDER BY id")}


def upgrade(site):
    site.execute("UPDATE sync_accounts SET filled_to = 0")
    remap_accounts(site.settings, Runtime(site.clock))


@pytest.mark.parametrize("seed", range(6))
def test_mapping_again_changes_nothing(site, seed):
    Mix(site, seed).tell()
    before = contents(site)
    for again in (upgrade, lambda site: site.run("replay"))[:: 1 if seed % 2 else -1]:
        again(site)
        assert contents(site) == before


def test_a_cancelled_double_that_was_set_aside_stays_aside(site):
    charges = Mix(site, 0).histories[0][:1]
    start = datetime.fromisoformat(charges[0]["created_at"])
    active, double = (exports.subscription(charges, start + MONTH, at) for at in (None, start + timedelta(days=1)))
    bring(site, [double, active, double])
    site.run("replay")
    upgrade(site)
    assert site.column("SELECT state FROM bi_subscriptions") == ["active"]
    assert site.open_problems() == ["set_aside"]
