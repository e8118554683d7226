"""The report's own query of fees and commissions agrees with the views."""

from datetime import date
from decimal import Decimal

import pytest

from kiwisync.report.queries import DateRange, Selection, rows
from kiwisync.report.shares import read_shares
from kiwisync.simulator.kiwify import Kiwify
from kiwisync.store.database import Database
from tests.store.test_money_views import sale

IN_JANUARY = "account = 'a' AND paid_date BETWEEN '2025-01-01' AND '2025-01-31'"
AFFILIATE = {"affiliate_commission": {"email": "ana@example.com", "amount": 1200}}


def partners(*cents):
    return {"revenue_partners": [{"account_id": f"p{n}", "net_amount_split": it} for n, it in enumerate(cents)]}


@pytest.fixture
def connection(site):
    for name in "ab":
        site.add(Kiwify, 0, name)
    site.load(sale("duplicate", sale_type="producer"), account="b")
    site.load(
        sale("plain"),
        sale("plain-too"),
        sale("shared", **AFFILIATE, **partners(300, 300)),
        sale("refunded", status="refunded", changed="01-20", **AFFILIATE),
        sale("own-share", sale_type="coproducer", net_amount=2000, **partners(2000, 700)),
        sale("unknown-share", **AFFILIATE, **partners(None)),
        sale("no-details", payment=None),
        sale("other-currency", currency="USD", **AFFILIATE),
        sale("duplicate", sale_type="coproducer", **AFFILIATE),
        sale("unpaid", status="refused", **AFFILIATE),
        sale("later", made="02-01", **AFFILIATE),
        account="a",
    )
    with Database(site.url) as database, database.read() as opened:
        yield opened


def shares(connection):
    return read_shares(connection, Selection(("a",)), DateRange(date(2025, 1, 1), date(2025, 1, 31)))


def test_the_deductions_are_those_of_bi_sales(connection):
    sql = f"""SELECT sum(charge_amount) AS charged, sum(fee) AS fees, sum(affiliate_amount) AS affiliates,
            sum(partner_amount) AS partners, sum(other_deductions) AS other
        FROM bi_sales WHERE {IN_JANUARY} AND outcome = 'paid' AND currency = 'BRL'"""
    [expected], found = rows(connection, sql), shares(connection).deductions["BRL"]
    assert sum(found.gross.values()) == expected["charged"]
    assert found.fees == expected["fees"] == 50
    assert found.affiliates == expected["affiliates"] == 24
    assert found.partners == expected["partners"] == Decimal("13.00")
    assert found.rest["other"] == expected["other"]


def test_the_commissions_are_those_of_bi_earnings(connection):
    sql = f"""SELECT currency, payee_key AS affiliates, count(*) AS number, sum(amount) AS amount FROM bi_earnings
        WHERE {IN_JANUARY} AND outcome = 'paid' AND role = 'affiliate' GROUP BY 1, 2 ORDER BY 1"""
    found = sorted(shares(connection).affiliates, key=lambda row: row["currency"])
    assert found == rows(connection, sql)
    assert [row["amount"] for row in found] == [24, 12]
