"""`recovery_list` says whom to chase, and never names someone who has since paid."""

from datetime import timedelta

import pytest

from kiwisync.commands.forget import forget_buyer
from kiwisync.simulator import orders
from kiwisync.simulator.chargefy import Chargefy
from kiwisync.simulator.kiwify import Kiwify
from kiwisync.simulator.recurrente import Recurrente
from kiwisync.simulator.selectwin import Selectwin


class Shop:
    """This is a Kiwify account whose buyers are known by number."""

    def __init__(self, site):
        self.site, self.now = site, site.clock.now()
        self.kiwify = site.add(Kiwify, 3, sales_since=f"{self.now - timedelta(days=45):%Y-%m-%d}")
        self.course, self.club, self.other = self.kiwify.products.values()

    def sale(self, buyer, status, days_ago, method="credit_card", product=None, plan=None, **changes):
        at = self.now - timedelta(days=days_ago)
        sale = self.kiwify.add_sale(at, product or self.course, status=status, buyer=buyer, plan=plan)
        boleto = "https://boleto.example/1" if method == "boleto" else None
        return self.kiwify.sales.put(sale | {"payment_method": method, "boleto_url": boleto} | changes)

    def cart(self, buyer, days_ago):
        at = self.now - timedelta(days=days_ago)
        self.site.load(orders.abandoned_cart(self.kiwify.random, self.course, self.kiwify.store_id, at, buyer))

    def pix(self, buyer, days_left):
        body = orders.webhook(self.sale(buyer, "waiting_payment", 3, "pix"), self.kiwify.store_id)
        expiry = f"{self.now + timedelta(days=days_left):%Y-%m-%d %H:%M}"
        self.site.load(body | {"pix_code": f"code-{buyer}", "pix_expiration": expiry})

    def charge(self, buyer, status, days_ago):
        return self.sale(buyer, status, days_ago, product=self.club, plan=self.club["subscriptions"][0])

    def listed(self):
        rows = self.site.dicts("SELECT * FROM recovery_list")
        by_buyer = {int(row["email"][7:13]): row for row in rows}
        assert len(by_buyer) == len(rows)
        return by_buyer

    def reasons(self):
        return {buyer: row["reason"] for buyer, row in self.listed().items()}


@pytest.fixture
def shop(site):
    return Shop(site)


def test_each_reason_comes_with_a_way_to_pay(shop):
    shop.cart(1, days_ago=1)
    shop.pix(2, days_left=1)
    shop.sale(3, "waiting_payment", 2, "boleto")
    refused = shop.sale(4, "refused", 2)
    shop.cart(4, days_ago=3)
    shop.charge(5, "paid", 33)
    shop.pix(6, days_left=-1)
    shop.charge(7, "paid", 33)
    shop.charge(7, "refused", 1)
    shop.site.sync()
    assert shop.reasons() == {1: "cart", 2: "pix", 3: "boleto", 4: "refused", 5: "late", 6: "pix", 7: "late"}
    rows = shop.listed()
    assert rows[1]["link"].endswith(shop.course["links"][0]["id"])
    assert rows[2]["link"] == "code-2"
    assert rows[3]["link"] == "https://boleto.example/1"
    assert rows[5]["link"] is None
    assert rows[6]["link"] != "code-6"
    assert float(rows[4]["amount"]) == refused["payment"]["charge_amount"] / 100
    assert [row["phone"] for row in rows.values()] == [f"+5500900{buyer:06}" for buyer in rows]


def test_paying_takes_the_row_away(shop):
    for buyer in (1, 2, 3):
        shop.sale(buyer, "refused", 3)
    shop.cart(4, days_ago=3)
    shop.charge(5, "paid", 33)
    shop.site.sync()
    assert shop.reasons().keys() == {1, 2, 3, 4, 5}
    shop.sale(1, "paid", 0.02, customer={"email": "Cliente000001@Example.com"})
    shop.sale(2, "refunded", 0.02)
    shop.sale(3, "paid", 0.02, product=shop.other)
    shop.sale(4, "paid", 0.02)
    shop.charge(5, "paid", 0.02)
    shop.site.sync()
    assert shop.reasons() == {3: "refused"}


def test_who_is_left_out(shop):
    shop.sale(1, "refused", 7.1)
    shop.cart(1, days_ago=7.1)
    shop.sale(2, "paid", 20)
    shop.sale(2, "refused", 1)
    shop.sale(3, "refused", 1, sale_type="affiliate")
    shop.sale(4, "refused", 1)
    shop.cart(4, days_ago=2)
    shop.sale(5, "processing", 1)
    shop.sale(6, "refunded", 20)
    shared = shop.sale(6, "refused", 6.9)
    partner = shop.site.add(Kiwify, 0, name="a_partner", sales_since=f"{shop.now - timedelta(days=9):%Y-%m-%d}")
    partner.sales.put(shared | {"sale_type": "coproducer"})
    shop.site.sync()
    forget_buyer(shop.site.database, "cliente000004@example.com", shop.now)
    assert shop.reasons() == {6: "refused"}
    assert shop.listed()[6]["account"] == "kiwify"


def test_the_other_platforms_list_each_line_of_an_unpaid_sale(site):
    at = site.clock.now() - timedelta(days=1)
    since = f"{at - timedelta(days=2):%Y-%m-%d}"
    site.add(Chargefy, 2, sales_since=since).add_sale(at, "pix", lines=2)
    site.add(Recurrente, 1, sales_since=since).add_sale(at, "failed")
    site.add(Selectwin, 1, sales_since=since).add_sale(at, "pending", "billet")
    site.sync()
    listed = site.rows("SELECT account, reason, count(product_id) FROM recovery_list GROUP BY 1, 2 ORDER BY 1")
    assert listed == [("chargefy", "pix", 2), ("recurrente", "refused", 1), ("selectwin", "boleto", 1)]
    cents = site.one("SELECT round(sum(amount) * 100) FROM recovery_list WHERE account = 'chargefy'")
    assert cents == site.one("SELECT charge_amount_cents FROM sales WHERE account = 'chargefy'")
