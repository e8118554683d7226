"""The report's figures on small ledgers, against answers worked out by hand."""

import html
import re
from dataclasses import replace
from datetime import UTC, datetime

import pytest

from kiwisync import report
from kiwisync.platforms import PLATFORMS
from tests.store.test_money_views import sale

PAYMENT = {"charge_amount": 10000, "charge_currency": "BRL", "fee": 1000, "fee_currency": "BRL"}
MORNING = datetime(2025, 3, 20, 12, tzinfo=UTC)


def sold(key, **more):
    """Return a sale of 100.00 with a fee of 10.00 and a net of 90.00."""
    return sale(key, **{"payment": PAYMENT} | more)


def page_of(site, since=None, until=None, now=MORNING):
    file = site.folder / "r.html"
    report.write_report(site.settings, file, None, now, since, until)
    return file.read_text(encoding="utf-8")


def words(page):
    return " ".join(html.unescape(re.sub(r"<[^>]+>", " ", page)).split())


def test_the_chargeback_rate_is_of_the_whole_account(lite):
    lite.load(*(sold(f"s{n}") for n in range(99)), sold("dollars", status="chargedback", currency="USD"))
    text = words(page_of(lite))
    assert text.count("Over all sales 1.00% 1 in 100") == 1
    assert "Above" not in text


@pytest.fixture
def mostly_pix(site):
    cards = [sold(f"card{n}") for n in range(24)]
    site.load(*cards, sold("lost", status="chargedback"), *(sold(f"pix{n}", payment_method="pix") for n in range(75)))
    return site


def test_pix_does_not_thin_the_chargeback_rate_of_cards(mostly_pix):
    expected = (
        "Over card sales 4.00% 1 in 25 sales Above Kiwify's limit of 1.5% Over all sales 1.00% 1 in 100 sales Kiwify's"
    )
    assert expected in words(page_of(mostly_pix))


def test_no_limit_is_named_for_a_platform_without_one(lite, monkeypatch):
    lite.load(sold("lost", status="chargedback"))
    monkeypatch.setitem(PLATFORMS, "kiwify", replace(PLATFORMS["kiwify"], chargeback_limit=None))
    text = words(page_of(lite))
    assert "Over card sales 100.00%" in text
    assert "limit" not in text


def test_a_pix_with_a_bump_is_one_pix(site):
    for key, status in (("paid", "paid"), ("lost", "waiting_payment")):
        pix = {"payment_method": "pix", "status": status}
        site.load(sold(key, **pix), sold(f"{key}-bump", type="bump", parent_order_id=key, **pix))
    assert "Pix 50.0% 1 1 0" in words(page_of(site))
