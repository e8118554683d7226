"""The report of one product, and the totals of several accounts, on ledgers that are small enough to add up here."""

from dataclasses import replace
from datetime import timedelta

import pytest

from kiwisync import report
from kiwisync.errors import UsageError
from kiwisync.platforms import PLATFORMS
from kiwisync.report import recurring, sales
from kiwisync.report.queries import DateRange, Selection
from kiwisync.simulator import orders
from kiwisync.simulator.kiwify import Kiwify
from tests.report.test_agreement import AFFILIATE, lines
from tests.report.test_figures import MORNING, page_of, sold, words
from tests.report.test_report import amounts
from tests.report.test_top import tile
from tests.support.shops import fill_store

EBOOK = {"product": {"id": "B", "name": "E-book"}}


def page_for(site, names=None, product=None):
    return report.render(site.database, site.settings, names, MORNING, None, None, product=product)


def test_every_figure_is_limited_to_the_product(site):
    site.load(
        sold("kept", **EBOOK),
        sold("by-pix", payment_method="pix", **EBOOK),
        sold("refunded", status="refunded", changed="02-10", **EBOOK),
        sold("other", tracking={"utm_source": "google"}, **AFFILIATE),
        sold("other-refused", status="refused"),
        sold("other-refunded", status="refunded", changed="02-10"),
        sold("other-lost", status="chargedback", changed="02-10"),
        sold("other-dollars", currency="USD"),
    )
    page = page_for(site, product=" e-BOOK")
    steps, text = lines(page, "deductions"), words(page.partition("<body>")[2])
    assert amounts(page, "net") == [180]
    assert steps["Charged to buyers"] == 300
    assert steps["Refunded to buyers"] == -100
    assert steps["Platform fees"] == -20
    assert "Card 100.0% 2 0 0" in text
    assert "Refunds 1 33.3%" in text
    assert "Only the product E-book." in text
    assert [it for it in ("google", "Affiliate 1", "USD", "Over card sales", "Curso") if it in text] == []


def test_a_product_has_only_its_own_catalogue_and_no_balance(lite):
    kiwify = fill_store(lite.add(Kiwify, 5, "shop", sales_since="2025-01-01"))
    lite.sync()
    chosen, *others = kiwify.products.values()
    text = words(page_for(lite, ["shop"], chosen["id"]))
    assert "Available at" in words(page_for(lite, ["shop"]))
    assert "Available at" not in text
    assert "Products: 1" in text
    assert [it["name"] for it in others if f"{it['name']} Price" in text] == []


def test_an_unclear_product_is_refused_with_the_candidates(lite):
    lite.load(sold("a"), sold("b", **EBOOK), sold("c", product={"id": "C", "name": "curso"}))
    with pytest.raises(UsageError, match=r"2 products are named 'Curso'.*'Curso' \(id A, .*'curso' \(id C, "):
        page_for(lite, product="Curso")
    with pytest.raises(UsageError, match=r"No product has the id or name 'book'.*: 'E-book' \(id B, in \w+\)\.$"):
        page_for(lite, product="book")


def test_the_command_takes_a_product(lite, cli):
    lite.load(sold("a"), sold("b", net_amount=500, **EBOOK))
    assert cli(lite, "report", "--product", "B").code == 0
    assert amounts((lite.folder / "kiwisync-report.html").read_text(encoding="utf-8"), "net") == [5]


@pytest.fixture
def partners(site):
    """Three accounts share two sales of 100.00, of which one is refunded. `b` also has a sale of its own."""
    for name, role, net in (("a", "producer", 5000), ("b", "coproducer", 3000), ("c", "coproducer", 1000)):
        site.add(Kiwify, 0, name)
        splits = [{"account_id": it, "net_amount_split": cents} for it, cents in (("b", 3000), ("c", 1000))]
        shared = {"sale_type": role, "net_amount": net, "revenue_partners": splits}
        site.load(sold("kept", **shared), sold("back", status="refunded", changed="02-10", **shared), account=name)
    site.load(sold("own", **EBOOK), account="b")
    return site


def test_a_shared_sale_counts_once_and_each_net_adds_up(partners):
    page = page_for(partners)
    steps, text = lines(page, "deductions"), words(page)
    assert amounts(page, "net") == [180]
    assert "a 2 R$50.00 b 1 R$120.00 c 0 R$10.00 Total 3 R$180.00" in text
    assert steps["Charged to buyers"] == 300
    assert steps["Platform fees"] == -20
    assert steps["Your share of sales that are counted in another of your accounts"] == 40
    assert steps.pop("Net after refunds") == sum(steps.values())
    assert "Curso 1 R$90.00 E-book 1 R$90.00" in text
    assert "Refunds 1 33.3%" in text


def test_a_shared_sale_counts_once_without_its_producer(partners):
    assert "b 3 R$120.00 c 0 R$10.00 Total 3 R$130.00" in words(page_for(partners, ["b", "c"]))


@pytest.mark.parametrize(("names", "number"), [(None, 3), (["a"], 2), (["b"], 3), (["c"], 2), (["b", "c"], 3)])
def test_the_summary_and_the_cards_count_the_same_shared_sales(partners, names, number):
    page = page_for(partners, names)
    assert tile(page, "sales") == f"Sales {number}"
    assert f"R${amounts(page, 'net')[0]:.2f}" in tile(page, "net")
    assert f"Card 100.0% {number} 0 0" in words(page)


@pytest.mark.databases("either")
def test_a_refund_whose_gross_the_views_withhold_is_said_to_be_unknown(partners, monkeypatch):
    monkeypatch.setitem(PLATFORMS, "kiwify", replace(PLATFORMS["kiwify"], gives_net=False))
    assert "1 unknown amount is left out." in tile(page_for(partners, ["c"]), "gross")
    assert "unknown" not in tile(page_for(partners), "gross")


@pytest.mark.databases("either")
def test_gross_is_never_added_to_net(partners):
    kiwify, period = PLATFORMS["kiwify"], DateRange(MORNING.date() - timedelta(days=90), MORNING.date())
    platforms = {"a": replace(kiwify, gives_net=False), "b": kiwify}
    with partners.database.read() as connection:
        found = sales.sections(connection, Selection(("a", "b")), platforms, period)
    assert {it.account: it.sum("amount") for it in found} == {"b": 120, "a": 100}


def test_the_mrr_adds_up_accounts_and_counts_a_shared_subscriber_once(site):
    now, shops = site.clock.now(), {name: site.add(Kiwify, 2, name) for name in "ab"}
    shop = shops["a"]
    club = list(shop.products.values())[1]
    plan = club["subscriptions"][0]
    for key, product, accounts in (("x", club, "ab"), ("y", club, "a"), ("z", club | {"id": "other"}, "b")):
        sale = shop.add_sale(now, product, status="paid", plan=plan)
        state = orders.subscription(key, plan, now, now + timedelta(days=30), "active")
        for name in accounts:
            site.load(orders.webhook(sale, shops[name].store_id, None, state), account=name)
    with site.database.read() as connection:
        [found] = recurring.mrr_by_currency(connection, Selection(("a", "b")), now.date())
        [other] = recurring.mrr_by_currency(connection, Selection(("a", "b"), "other"), now.date())
    assert found.months[-1]["mrr"] * 100 == 3 * plan["price"]
    assert {name: it["subscribers"] for name, it in found.accounts.items()} == {"a": 2, "b": 1}
    assert other.months[-1]["subscribers"] == 1


def test_what_nobody_tracks_has_no_card_and_no_hash_is_shown(lite):
    lite.load(sold("s", tracking={"utm_source": "google"}, **AFFILIATE), sold("untracked"))
    page = page_of(lite)
    assert lines(page, "campaigns") == {"No campaign": 90, "google": 70}
    assert "No ad" not in page
    assert lines(page, "affiliates") == {"Affiliate 1": 20}


def test_every_payment_method_has_a_conversion(site):
    site.load(*(sold(status, status=status, payment_method="paypal") for status in ("paid", "refused")))
    assert "50.0% 1 1 0" in words(page_of(site))
