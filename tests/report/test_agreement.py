"""The report, the views and the manual's queries give one value for one name."""

import re
from decimal import Decimal

import pytest

from tests.report.test_figures import page_of, sold, words
from tests.report.test_report import amounts
from tests.support.manual import QUESTIONS
from tests.support.seller import NOW, open_shop

AFFILIATE = {"affiliate_commission": {"email": "ana@example.com", "amount": 2000}, "net_amount": 7000}


def lines(page, figure):
    """Return the amount on each row of a table, by the row's title."""
    table = re.search(rf'data-figure="{figure}">(.*?)</table>', page, re.DOTALL)[1]
    found = re.findall(r'<th scope="row">([^<]*).*?(-?)R\$([\d,.]+)', table, re.DOTALL)
    return {words(title): Decimal(sign + amount.replace(",", "")) for title, sign, amount in found}


def cents(amount):
    return Decimal(f"{amount:.2f}")


def earned(site, role):
    return sum(cents(row[3]) for row in site.rows(QUESTIONS["4"]) if row[0] == role)


def assert_agreement(site, page):
    """Compare a report of an account's whole history with the manual's queries."""
    steps, net = lines(page, "deductions"), cents(site.one("SELECT sum(amount) FROM bi_money_movements"))
    assert steps.pop("Net after refunds") == net
    assert sum(steps.values()) == net
    assert -steps["Platform fees"] == cents(site.rows(QUESTIONS["2"])[0][1])
    assert -steps["Affiliates"] == earned(site, "affiliate")
    assert -steps["Co-producers"] == earned(site, "partner")
    assert sum(lines(page, "affiliates").values()) == earned(site, "affiliate")
    for figure in ("products", "campaigns", "ads") if site.one("SELECT count(utm_source) FROM sales") else ["products"]:
        assert sum(lines(page, figure).values()) == net
    bars = re.findall(r"<span>[^<]+: (-?)R\$([\d,.]+)</span>", page.split("From charged to net")[0])
    assert sum(Decimal(sign + amount.replace(",", "")) for sign, amount in bars) == net
    products = {row[0]: cents(row[2]) for row in site.rows(QUESTIONS["6"])}
    assert lines(page, "products").items() - products.items() <= {("Others", lines(page, "products").get("Others"))}


@pytest.mark.databases("either")
def test_the_demos_figures_agree_to_the_cent(site):
    open_shop(site)
    page = page_of(site, "2020-01-01", now=NOW)
    assert_agreement(site, page)
    for method, _, paid, lost in site.rows(QUESTIONS["14"]):
        assert re.search(rf"{method.capitalize()} [\d.]+% {paid:,} {lost:,} ", words(page))
    months = site.rows("SELECT sum(mrr) FROM bi_mrr_monthly WHERE month <= '2026-03-01' GROUP BY month")
    assert all(f"R${mrr:,.2f}" in page for (mrr,) in months)
    assert f"Card {site.one(QUESTIONS['13']):.1%}" in words(page)
    [(_, of_cards, of_all)] = site.rows(QUESTIONS["16"])
    february = words(page_of(site, "2026-02-01", "2026-02-28", NOW))
    assert f"Over card sales {of_cards:.2%}" in february
    assert f"Over all sales {of_all:.2%}" in february


@pytest.mark.parametrize("status", ["refunded", "chargedback"])
def test_fees_and_commissions_that_went_back_were_not_paid(site, status):
    site.load(sold("kept", **AFFILIATE), sold("returned", status=status, changed="02-10", **AFFILIATE))
    page = page_of(site)
    assert lines(page, "deductions")["Platform fees"] == -10
    assert lines(page, "deductions")["Affiliates"] == -20
    assert_agreement(site, page)


def test_a_later_refund_returns_its_fee_in_its_own_month(site):
    site.load(sold("s"))
    january = amounts(page_of(site, "2025-01-01", "2025-01-31"), "deductions")
    site.load(sold("s", status="refunded", changed="02-10"))
    assert amounts(page_of(site, "2025-01-01", "2025-01-31"), "deductions") == january
    february = page_of(site, "2025-02-01", "2025-02-28")
    assert lines(february, "deductions")["Refunded to buyers"] == -100
    assert lines(february, "deductions")["Platform fees"] == 10
    assert lines(february, "products") == {"Curso": -90}


def test_a_won_dispute_pays_its_fee_again(site):
    site.load(sold("s", status="chargedback", changed="02-10", **AFFILIATE))
    site.load(sold("s", changed="03-01", **AFFILIATE))
    assert_agreement(site, page_of(site))


@pytest.mark.parametrize("sale_type", ["affiliate", "coproducer"])
def test_the_producers_share_is_not_called_card_interest(site, sale_type):
    site.load(sold("theirs", sale_type=sale_type, net_amount=3000), sold("ours", sale_type="producer", net_amount=8500))
    steps = lines(page_of(site), "deductions")
    assert steps["The producer's share and the rest, of others' products"] == -60
    assert steps["Card interest, tax, shipping and the rest"] == -5


def test_a_fee_is_counted_also_if_a_partners_share_is_unknown(site):
    site.load(sold("s", net_amount=6000, revenue_partners=[{"account_id": "p", "net_amount_split": None}]))
    steps = lines(page_of(site), "deductions")
    assert steps["Platform fees"] == -10
    assert steps["Commissions and the rest, where not itemised"] == -30
