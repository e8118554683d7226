"""A club with two monthly plans, at 50 and 80, and a yearly one at 600."""

from datetime import UTC, datetime

from kiwisync.simulator import invent, orders
from kiwisync.simulator.kiwify import Kiwify
from tests.support.site import TOKEN
from tests.support.truth import plain

NO_ORDER = dict.fromkeys(("order_id", "order_ref", "order_status", "approved_date", "Commissions"))


def on(month, day=10, hour=15, minute=0):
    return datetime(2025, month, day, hour, minute, tzinfo=UTC)


class Club:
    def __init__(self, site):
        self.site, self.kiwify = site, site.add(Kiwify, 2, sales_since="2025-01-01", webhook_token=TOKEN)
        self.product = list(self.kiwify.products.values())[1]
        plans = self.product["subscriptions"]
        for plan, price, frequency in zip(plans, (5000, 8000, 60000), ("monthly", "monthly", "annually"), strict=True):
            plan |= {"price": price, "frequency": frequency, "qty_charges": 0}
        self.basic, self.full, self.yearly = plans

    def today_is(self, moment):
        self.site.clock.advance(seconds=(moment - self.site.clock.now()).total_seconds())

    def charge(self, at, status="paid", plan=None, buyer=7):
        sale = orders.sale(
            self.kiwify.random, self.product, at, at, status=status, plan=plan or self.basic, buyer=buyer
        )
        return self.kiwify.sales.put(sale)

    def give_back(self, sale, status, at):
        times = {"updated_at": invent.iso(at), "refunded_at": invent.iso(at) if status == "refunded" else None}
        return self.kiwify.sales.put(sale | times | {"status": status})

    def win_dispute(self, sale, at):
        return self.kiwify.sales.put(sale | {"status": "paid", "updated_at": invent.iso(at), "refunded_at": None})

    def sync_on(self, moment):
        self.today_is(moment)
        self.site.sync()

    def hook(self, sale, due, event=None, status="active", plan=None, at=None, key="sub-1", **more):
        state = orders.subscription(key, plan or self.basic, on(1), due, status) | more
        timed = sale | {"updated_at": invent.iso(at)} if at else sale
        return orders.webhook(timed, self.kiwify.store_id, event, state)

    def standing(self, columns="state, mrr"):
        return [tuple(map(plain, row)) for row in self.site.rows(f"SELECT {columns} FROM bi_subscriptions ORDER BY 1")]

    def months(self, columns="mrr", until=6):
        query = f"SELECT {columns} FROM bi_mrr_monthly WHERE month <= '2025-{until:02}-01' ORDER BY month"
        return [tuple(map(plain, row)) if len(row) > 1 else plain(row[0]) for row in self.site.rows(query)]
