"""Single sales, and when their money moved."""

from datetime import timedelta

import pytest

from kiwisync.simulator.kiwify import Kiwify
from tests.support.truth import plain

PAYMENT = {"charge_amount": 12000, "charge_currency": "BRL", "fee": 1000, "fee_currency": "BRL"}


def at(day):
    return f"2025-{day}T15:00:00Z"


def sale(key="s", made="01-10", status="paid", changed=None, **more):
    times = {"created_at": at(made), "updated_at": at(changed or made)}
    usual = {"net_amount": 9000, "currency": "BRL", "payment": PAYMENT, "payment_method": "credit_card"}
    return {"id": key, "status": status, "product": {"id": "A", "name": "Curso"}, **times, **usual, **more}


def table(site, sql):
    return [tuple(map(plain, row)) for row in site.rows(sql)]


def movements(site):
    return table(site, "SELECT movement_date, movement, amount FROM bi_money_movements ORDER BY 1")


def test_a_closed_month_never_changes(site):
    site.load(sale(made="01-30", changed="02-02", approved_date=at("02-02"), payment_method="boleto"))
    expected = [("2025-02-02", "sale", 90)]
    for status, changed, added in (
        ("refund_requested", "03-01", []),
        ("chargedback", "04-01", [("2025-04-01", "chargeback", -90)]),
        ("chargedback", "05-01", []),  # an edit moves the update time
        ("paid", "06-01", [("2025-06-01", "reversal", 90)]),
        ("refunded", "07-01", [("2025-07-01", "refund", -90)]),
    ):
        site.load(sale("s", "01-30", status, changed, approved_date=at("02-02")))
        expected += added
        assert movements(site) == expected
        site.run("replay")
        assert movements(site) == expected


def test_the_money_of_a_request_for_a_refund_has_a_column(site):
    site.load(sale(status="refund_requested"))
    assert table(site, "SELECT net_revenue, refund_requested_amount FROM bi_daily_sales") == [(0, 90)]


def test_paid_pix_says_nothing_of_cards(site):
    site.load(sale("a"), sale("b", status="refused"), *(sale(f"p{n}", payment_method="pix") for n in range(8)))
    assert table(site, "SELECT approval_rate, card_approval_rate FROM bi_daily_sales") == [(0.9, 0.5)]


def test_an_unknown_amount_is_null_and_is_counted(site):
    site.load(sale(payment=None))
    assert table(site, "SELECT gross_revenue, fees, paid_sales_without_gross FROM bi_daily_sales") == [(None, None, 1)]
    assert table(site, "SELECT charge_amount, affiliate_amount, other_deductions FROM bi_sales") == [(None,) * 3]


def test_the_charge_is_explained_to_the_cent_unless_the_currencies_differ(site):
    shares = {
        "affiliate_commission": {"amount": 1200},
        "revenue_partners": [{"account_id": "x", "net_amount_split": 300}],
    }
    site.load(sale("a", **shares), sale("b", currency="USD"))
    query = "SELECT affiliate_amount, partner_amount, other_deductions FROM bi_sales ORDER BY id"
    assert table(site, query) == [(12, 3, 5), (0, 0, None)]


def test_a_sale_that_two_accounts_hold_counts_for_the_producer_and_each_has_its_net(site):
    for name, role, net in (("a", "coproducer", 2000), ("b", "producer", 9000)):
        site.add(Kiwify, 0, name)
        site.load(sale(sale_type=role, net_amount=net), account=name)
    query = "SELECT is_duplicate, charge_amount, fee, net_amount FROM bi_sales ORDER BY account"
    assert table(site, query) == [(True, None, None, 20), (False, 120, 10, 90)]


@pytest.mark.parametrize("order", [1, -1])
def test_a_renamed_product_has_one_name_and_blank_text_is_null(site, order):
    renamed = sale("b", "02-10", product={"id": "A", "name": "Curso novo"}, tracking={"utm_source": " "})
    for each in [sale("a"), renamed][::order]:
        site.load(each)
    assert table(site, "SELECT DISTINCT product_name, utm_source FROM bi_sales") == [("Curso novo", None)]
    site.load({"id": "A", "name": "No catálogo", "offers": []})
    assert site.column("SELECT DISTINCT product_name FROM bi_product_sales") == ["No catálogo"]


def test_an_unpaid_sale_expires_after_seven_days(site, kiwify):
    for days in (8, 6):
        kiwify.add_sale(site.clock.now() - timedelta(days=days), status="waiting_payment")
    site.sync(only="sales")
    assert site.column("SELECT outcome FROM bi_sales ORDER BY created_at") == ["expired", "waiting"]


def test_freshness_is_the_age_of_the_last_success(site, kiwify):
    site.clock.advance(hours=-5)
    site.sync()
    rows = site.rows("SELECT stream, last_outcome, age_minutes / 60, is_filling FROM bi_freshness ORDER BY stream")
    assert [(*row[:2], row[2] in (4, 5), bool(row[3])) for row in rows] == [
        (stream, "ok", True, False) for stream in ("products", "sales")
    ]


@pytest.mark.parametrize(("view", "day"), [("bi_sales", "paid_date"), ("bi_money_movements", "movement_date")])
def test_sqlite_reads_only_the_days_asked_of_one_account(lite, view, day):
    query = f"SELECT currency FROM {view} WHERE account = 'kiwify' AND {day} BETWEEN '2025-01-01' AND '2025-01-31'"
    assert "(account=? AND paid_date>? AND paid_date<?)" in repr(lite.rows(f"EXPLAIN QUERY PLAN {query}"))
