"""The manual's queries on small accounts, where a missing row or amount would show."""

import pytest

from kiwisync.simulator.kiwify import Kiwify
from tests.store.test_checkouts import answer, order, table
from tests.support.manual import QUESTIONS, printed_queries

UNKNOWN = order("unknown", product="Livro", net_amount=None, payment=None, customer={"email": "rui@example.org"}) | {
    "tracking": {"utm_source": "ig", "utm_content": "video"}
}


@pytest.mark.parametrize(
    "sales", [[], [order("a")], [UNKNOWN], [order("a"), UNKNOWN]], ids=["empty", "one", "unknown", "both"]
)
def test_every_printed_query_runs(site, sales):
    site.add(Kiwify, 0)
    site.sync(only="products")
    if sales:
        site.load(*sales)
    queries = [query for query in printed_queries() if not (site.is_sqlite and "pg_" in query)]
    assert len(queries) > 2 * len(QUESTIONS)
    for query in queries:
        rows = site.dicts(query)
        if sales == [UNKNOWN]:
            amounts = [row[name] for row in rows for name in row.keys() & {"net", "total", "fees", "ticket", "amount"}]
            assert set(amounts) <= {None}, query


def test_an_unknown_net_ranks_last(site):
    site.load(UNKNOWN, order("a"))
    for number in ("6", "7", "10", "8"):
        assert [row["net"] for row in site.dicts(QUESTIONS[number])] == [90, None], number


def test_without_card_sales_there_is_no_approval_rate(site):
    site.load(order("a"))
    assert answer(site, "13") == {"approval_rate": None}


def test_a_checkout_with_an_unknown_charge_is_left_out_of_the_ticket(lite):
    lite.load(
        order("a"),
        order("b", price=40),
        order("c", type="bump", parent_order_id="b", payment={"charge_currency": "BRL"}),
    )
    assert answer(lite, "9") == {"charge_currency": "BRL", "ticket": 100, "from_bumps": 0, "unknown": 1}


def test_the_fee_and_commission_of_a_refunded_sale_were_not_paid(lite):
    costs = {"payment": {"fee": 1000, "fee_currency": "BRL"}, "affiliate_commission": {"name": "Bia", "amount": 3000}}
    lite.load(order("a", **costs), order("b", status="refunded", **costs))
    assert answer(lite, "2")["fees"] == 10
    assert answer(lite, "4")["earned"] == 30


def test_a_sale_counts_until_its_requested_refund_is_made(site):
    costs = {"payment": {"fee": 1000, "fee_currency": "BRL"}, "affiliate_commission": {"name": "Bia", "amount": 3000}}
    site.load(order("a", status="refund_requested", **costs))
    assert table(site, "SELECT sum(amount) FROM bi_money_movements") == [(90,)]
    for number in ("6", "7", "10", "8"):
        assert answer(site, number)["net"] == 90, number
    assert answer(site, "2")["fees"] == 10
    assert answer(site, "4")["earned"] == 30
    assert table(site, "SELECT earned FROM bi_earnings") == [(30,)]
    assert table(site, "SELECT net_revenue FROM bi_sales") == [(0,)]


def test_pix_does_not_thin_the_chargeback_rate_of_cards(site):
    cards = [order(f"card{n}", payment_method="credit_card") for n in range(25)]
    cards[0] |= {"status": "chargedback", "currency": "USD"}
    site.load(*cards, *(order(f"pix{n}") for n in range(75)))
    assert table(site, QUESTIONS["16"]) == [("kiwify", 0.04, 0.01)]
