"""Who has access. The view reads the database's clock, so every story is told in days before now."""

import random
from datetime import UTC, datetime, timedelta

import pytest

from kiwisync.commands.forget import forget_buyer
from kiwisync.simulator import exports, invent, orders
from kiwisync.simulator.chargefy import Chargefy
from kiwisync.simulator.recurrente import Recurrente
from kiwisync.simulator.selectwin import Selectwin
from tests.support.club import NO_ORDER, Club
from tests.support.sheets import bring, sales_rows
from tests.support.truth import plain

NOW = datetime.now(UTC).replace(second=0, microsecond=0)


def ago(days):
    return NOW - timedelta(days=days)


def address(buyer):
    return f"cliente{buyer:06}@example.com"


class Shop(Club):
    """A club with a weekly plan, so that periods have one length, and a course that is bought once."""

    def __init__(self, site):
        super().__init__(site)
        site.options["kiwify"]["sales_since"] = str(ago(70).date())
        self.course = next(iter(self.kiwify.products.values()))
        self.basic["frequency"] = "weekly"
        self.full |= {"frequency": "weekly", "qty_charges": 1}
        self.hooks = []

    def buy(self, buyer, days=3, status="paid", **changes):
        sale = orders.sale(self.kiwify.random, self.course, ago(days), ago(days), status=status, buyer=buyer)
        return self.kiwify.sales.put(sale | changes)

    def instalment(self, buyer, number, days, due, status="active"):
        schedule = {"id": f"plan-{buyer}", "status": status, "installment_number": number, "installment_quantity": 3}
        return self.buy(buyer, days, scheduled_installment=schedule | {"next_charge_date": str(ago(due).date())})

    def pay(self, buyer, days, **options):
        sale = self.charge(ago(days), buyer=buyer, **options)
        paid_at = sale["approved_date"] and sale["created_at"]
        return self.kiwify.sales.put(sale | {"approved_date": paid_at, "updated_at": sale["created_at"]})

    def tell(self, sale, due, event=None, status="active", **more):
        more = {"key": f"sub-{sale['customer']['id']}", "start_date": sale["created_at"]} | more
        self.hooks.append(self.hook(sale, ago(due), event, status, **more))

    def start_trial(self, buyer, days, ends):
        sale = orders.sale(self.kiwify.random, self.product, ago(days), ago(days), plan=self.basic, buyer=buyer)
        self.tell(sale, ends, "subscription_trial_started", "trialing", trial_end=invent.iso(ago(ends)))
        self.hooks[-1] |= NO_ORDER

    def access(self):
        rows = self.site.dicts("SELECT * FROM customer_access")
        assert len({row["email"] for row in rows}) == len(rows)
        return {row["email"]: (row["reason"], bool(row["has_access"]), plain(row["access_until"])) for row in rows}


def tell_stories(shop):
    """Return the reason, the access and its end that each buyer should have."""
    shop.buy(1)
    shop.buy(2, type="bump")
    shop.buy(3, status="refund_requested")
    shop.give_back(shop.buy(4), "refunded", ago(1))
    shop.give_back(shop.buy(5), "chargedback", ago(1))
    shop.buy(6, days=9)
    shop.give_back(shop.buy(6), "refunded", ago(1))
    shop.buy(7, customer=shop.buy(7, status="refused")["customer"] | {"email": address(7).title()})
    shop.pay(10, 9)
    shop.pay(10, 2)
    shop.pay(11, 9)
    shop.pay(12, 13)
    shop.pay(13, 60)
    for buyer, days in ((14, 3), (15, 8)):
        shop.tell(sale := shop.pay(buyer, days), days - 7)
        shop.tell(sale, days - 7, "subscription_canceled", "canceled", at=ago(2))
    shop.pay(16, 3, plan=shop.full)
    shop.pay(17, 8, plan=shop.full)
    shop.give_back(shop.pay(18, 3), "refunded", ago(1))
    shop.give_back(shop.pay(19, 3), "chargedback", ago(1))
    shop.give_back(shop.pay(20, 9), "refunded", ago(1))
    shop.pay(20, 2)
    shop.start_trial(21, 2, ends=-5)
    shop.start_trial(22, 9, ends=2)
    shop.pay(23, 9)
    free = shop.pay(23, 2)
    shop.kiwify.sales.put(free | {"payment": free["payment"] | {"charge_amount": 0}})
    shop.buy(30, status="waiting_payment")
    shop.buy(31, sale_type="affiliate")
    shop.kiwify.sales.put(shop.pay(32, 2) | {"sale_type": "affiliate"})
    shop.pay(33, 2, status="refused")
    return {
        **dict.fromkeys((1, 2, 3, 6, 7), ("purchase", True, None)),
        **dict.fromkeys((4, 18), ("refunded", False, ago(1))),
        **dict.fromkeys((5, 19), ("chargedback", False, ago(1))),
        **dict.fromkeys((10, 20, 23), ("subscription", True, ago(-5))),
        11: ("late", True, ago(-3)),
        12: ("lapsed", False, ago(1)),
        13: ("lapsed", False, ago(48)),
        14: ("canceled", True, ago(-4)),
        15: ("canceled", False, ago(1)),
        16: ("completed", True, ago(-4)),
        17: ("completed", False, ago(1)),
        21: ("trial", True, ago(-5)),
        22: ("lapsed", False, ago(2)),
    }


@pytest.fixture
def shop(site):
    return Shop(site)


def test_each_story_gives_its_reason_its_access_and_its_end(site, shop):
    expected = tell_stories(shop)
    site.sync()
    site.load(*shop.hooks)
    assert shop.access() == {address(buyer): access for buyer, access in expected.items()}


def test_an_overdue_instalment_keeps_access_for_five_days(site, shop):
    shop.instalment(1, 1, days=40, due=10)
    shop.instalment(1, 2, days=10, due=-20)
    shop.instalment(2, 1, days=33, due=3)
    shop.instalment(3, 1, days=38, due=8)
    shop.instalment(4, 3, days=60, due=30)
    shop.instalment(5, 1, days=10, due=-20, status="cancelled")
    shop.instalment(6, 1, days=33, due=3, status="cancelled")
    shop.instalment(7, 1, days=40, due=10)
    shop.give_back(shop.instalment(7, 2, days=10, due=-20), "refunded", ago(1))
    site.sync()
    assert [access[:2] for _, access in sorted(shop.access().items())] == [
        *[("purchase", True), ("late", True), ("lapsed", False), ("purchase", True)],
        *[("canceled", True), ("canceled", False), ("refunded", False)],
    ]


def test_a_known_end_passes_in_an_outage_but_a_missing_payment_waits_for_a_sync(site, shop):
    shop.pay(1, 22)
    shop.pay(2, 29)
    shop.pay(3, 22, plan=shop.full)
    shop.tell(shop.pay(4, 22), 15, "subscription_canceled", "canceled", at=ago(21))
    shop.instalment(5, 1, days=40, due=10)
    shop.today_is(ago(20))
    site.load(*shop.hooks)
    site.sync()
    assert [access for _, access in sorted(shop.access().items())] == [
        *[("subscription", True, None), ("late", True, None)],
        *[("completed", False, ago(15)), ("canceled", False, ago(15)), ("purchase", True, None)],
    ]
    shop.sync_on(ago(16))
    assert shop.access()[address(2)] == ("lapsed", False, ago(17))
    shop.sync_on(NOW)
    assert site.count("customer_access", "has_access") == 0


@pytest.mark.databases("either")
def test_the_subscriptions_export_alone_gives_access_until_the_buyer_is_forgotten(site, shop):
    bring(site, [exports.subscription([shop.pay(1, 2)], ago(-5))])
    shop.start_trial(2, 2, ends=-5)
    site.load(*shop.hooks)
    assert site.column("SELECT email FROM customer_access WHERE has_access ORDER BY 1") == [address(1), address(2)]
    for buyer in (1, 2):
        forget_buyer(site.database, address(buyer), NOW)
    assert shop.access() == {}


@pytest.mark.databases("either")
def test_without_personal_data_there_is_no_row(site, shop):
    site.general["personal_data"] = False
    shop.buy(1)
    shop.start_trial(2, 2, ends=-5)
    bring(site, [exports.subscription([shop.pay(3, 2)], ago(-5))])
    site.load(*shop.hooks)
    site.sync()
    assert site.count("bi_subscriptions") == 2
    assert shop.access() == {}


@pytest.mark.databases("either")
def test_a_sale_that_a_co_producer_holds_too_gives_one_row(site, shop):
    partner = site.add(type(shop.kiwify), 0, name="a_partner", sales_since=str(ago(9).date()))
    for sale in (shop.buy(1), shop.pay(2, 2)):
        partner.sales.put(sale | {"sale_type": "coproducer"})
    site.sync()
    assert site.count("sales") == 4
    assert site.column("SELECT account FROM customer_access") == ["kiwify"] * 2


@pytest.mark.databases("either")
@pytest.mark.parametrize("seed", range(2))
def test_the_same_sales_deliveries_and_exports_give_the_same_access_in_any_order(site, shop, seed):
    expected, rng = tell_stories(shop), random.Random(seed)
    rows = [exports.subscription([shop.pay(40, 10), shop.pay(40, 3)], ago(-4), canceled_at=ago(1))]
    expected[40] = ("canceled", True, ago(-4))
    sales = map(shop.kiwify.sales.get, shop.kiwify.sales.entries)
    hooks = shop.hooks + [orders.webhook(it, shop.kiwify.store_id) for it in sales if "plan_id" not in it["product"]]
    rng.shuffle(hooks)
    steps = [site.sync, lambda: bring(site, rows), lambda: bring(site, sales_rows(shop.kiwify))]
    steps += [lambda part=part: site.load(*hooks[part::3]) for part in range(3)]
    for step in rng.sample(steps, len(steps)):
        step()
    assert shop.access() == {address(buyer): access for buyer, access in expected.items()}


def test_a_lookup_by_email_reads_no_table_whole(site, shop):
    shop.kiwify.add_sales(300, days=20)
    shop.instalment(1, 1, days=10, due=-20)
    site.sync(only="sales")
    lookup = f"SELECT * FROM customer_access WHERE email = '{address(1)}'"
    with site.database.read() as connection:
        if not site.is_sqlite:
            connection.exec_driver_sql("SET LOCAL enable_seqscan = off")
        explain = "EXPLAIN QUERY PLAN" if site.is_sqlite else "EXPLAIN"
        plan = "\n".join(row[-1] for row in connection.exec_driver_sql(f"{explain} {lookup}"))
    assert "SCAN b\n" not in plan
    assert "buyers_by_email" in plan
    assert plan.count("subscriptions_by_email") == 3


@pytest.mark.databases("either")
@pytest.mark.parametrize("kind", [Chargefy, Recurrente, Selectwin])
def test_every_paid_product_of_another_platform_gives_access(site, kind):
    site.add(kind, sales_since=str(ago(9).date())).add_sales(30, days=5)
    site.sync()
    paid = """SELECT lower(b.email), coalesce(i.product_id, s.product_id) FROM sales s JOIN buyers b ON b.sale_id = s.id
        LEFT JOIN sale_items i ON i.sale_id = s.id WHERE s.status = 'paid' AND s.subscription_id IS NULL"""
    found = set(site.rows("SELECT email, product_id FROM customer_access WHERE reason = 'purchase'"))
    assert set() < set(site.rows(paid)) <= found
