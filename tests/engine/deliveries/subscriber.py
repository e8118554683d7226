"""The subscriber whose deliveries these tests load."""

from datetime import UTC, datetime, timedelta

from kiwisync.simulator import invent, orders

NOON = datetime(2025, 3, 10, 15, 0, tzinfo=UTC)
MONTH = timedelta(days=30)


class Subscriber:
    """One subscriber, and the sales and deliveries that tell their story."""

    def __init__(self, kiwify):
        self.kiwify, self.club = kiwify, list(kiwify.products.values())[1]
        self.plan = self.club["subscriptions"][0]

    def charge(self, month=0, status="paid"):
        sale = self.kiwify.add_sale(NOON + month * MONTH, self.club, status=status, plan=self.plan, buyer=7)
        return self.at(sale, status, month * MONTH.total_seconds() + 20.5)

    def at(self, sale, status, seconds):
        moment = invent.iso(NOON + timedelta(seconds=seconds))
        times = {"paid": {"approved_date": moment}, "refunded": {"refunded_at": moment}}.get(status, {})
        return self.kiwify.sales.put(sale | {"status": status, "updated_at": moment} | times)

    def state(self, status="active", due=1):
        return orders.subscription("sub-1", self.plan, NOON, NOON + due * MONTH, status)

    def hook(self, sale, event=None, **state):
        return orders.webhook(sale, self.kiwify.store_id, event, self.state(**state))


def states(site):
    return site.column("SELECT state FROM sync_deliveries ORDER BY id")
