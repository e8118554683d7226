"""The report's catalogue section, and the sections that an account does without."""

import html
import re
from dataclasses import replace

import pytest

from kiwisync.platforms import PLATFORMS
from kiwisync.report import write_report
from kiwisync.simulator.chargefy import Chargefy
from kiwisync.simulator.recurrente import Recurrente
from kiwisync.simulator.selectwin import Selectwin


def text_of(site, language="en"):
    site.general["language"] = language
    write_report(site.settings, file := site.folder / "r.html", None, site.clock.now())
    body = file.read_text(encoding="utf-8").partition("<body>")[2]
    return " ".join(html.unescape(re.sub(r"</?span[^>]*>", "", re.sub(r"<(?!/?span)[^>]+>", " ", body))).split())


def test_it_shows_problems_then_changes_then_products(site, kiwify):
    course, club = list(kiwify.products.values())[:2]
    offer = {"id": "black-friday", "name": "Black Friday", "price": 4990, "currency": "BRL", "active": True}
    course |= {"name": "Curso X", "status": "active", "offers": [offer]}
    club["subscriptions"][0] |= {"name": "Mensalidade", "price": 2990, "frequency": "monthly"}
    site.sync()
    assert "Nothing has changed" in text_of(site)

    site.clock.advance(minutes=5)
    offer["price"] = 3990
    for link in course["links"]:
        link["status"] = "inactive"
    kiwify.add_products(1)
    site.sync()
    text = text_of(site)
    in_order = (
        "Curso X: it has no active checkout link.",
        "Offer Black Friday, of Curso X: R$49.90 → R$39.90",
        "Offer · Black Friday R$39.90",
    )
    assert sorted(in_order, key=text.index) == list(in_order)
    assert f"{list(kiwify.products.values())[-1]['name']}: added" in text
    assert "Plan · Mensalidade R$29.90 / month" in text
    assert f"https://pay.kiwify.com.br/{club['links'][0]['id']}" in text
    assert "Oferta Black Friday (Curso X): R$ 49,90 → R$ 39,90" in text_of(site, "pt-BR")


@pytest.mark.databases("either")
@pytest.mark.parametrize("kind", [Chargefy, Recurrente, Selectwin])
def test_an_account_with_only_a_catalogue_gets_no_section_on_sales(site, kind, monkeypatch):
    monkeypatch.setitem(PLATFORMS, kind.platform, replace(PLATFORMS[kind.platform], streams=()))
    upstream = site.add(kind)
    site.sync()
    text = text_of(site)
    assert text.startswith("Catalogue report")
    assert [it["name"] for it in upstream.products.values() if it["name"] not in text] == []
    assert re.findall("Revenue|Subscriptions|Abandoned|Tickets|Kiwify", text) == []


@pytest.mark.databases("either")
def test_it_says_that_no_subscription_was_paid_only_once_the_sales_were_read(site, kiwify):
    site.sync(only="products")
    assert "No subscription" not in text_of(site)
    site.sync()
    assert "No subscription" in text_of(site)
