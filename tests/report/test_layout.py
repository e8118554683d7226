"""What the report puts first, what it folds away, and where its links lead."""

import re
from dataclasses import replace

import pytest

from kiwisync.platforms import PLATFORMS
from kiwisync.simulator.kiwify import Kiwify
from tests.report.test_figures import page_of, sold, words
from tests.store.test_catalogue_views import batch


def attention(page):
    """Return the text of each item that needs attention, by the id that it links to."""
    found = {target: words(text) for target, text in re.findall(r'<li><a href="#([^"]+)">(.*?)</a>', page, re.DOTALL)}
    assert [target for target in found if f'id="{target}"' not in page] == []
    return found


def test_when_all_is_well_nothing_asks_for_attention(lite):
    lite.add(Kiwify, 1)
    lite.sync()
    page = page_of(lite, now=lite.clock.now())
    assert "Needs attention" not in page
    assert "<summary>All is well. The last sync was on" in page


def test_a_late_sync_and_a_product_that_cannot_be_bought_come_before_the_figures(lite):
    (product,) = lite.add(Kiwify, 1).products.values()
    for link in product["links"]:
        link["status"] = "inactive"
    lite.sync()
    lite.clock.advance(days=2)
    page = page_of(lite, now=lite.clock.now())
    found = attention(page)
    assert "more than a day behind" in found["health"]
    assert found["problems-kiwify"].endswith("1 problem in the catalogue is losing you sales.")
    assert page.index("Needs attention") < page.index('id="sales"')
    assert "All is well" not in page


@pytest.mark.parametrize(("sales", "expected"), [(50, ["above"]), (80, ["near"]), (100, [])])
def test_a_chargeback_rate_asks_for_attention_as_it_nears_the_limit(lite, sales, expected):
    lite.load(*(sold(f"s{n}") for n in range(sales - 1)), sold("lost", status="chargedback"))
    assert re.findall(r"(\w+) Kiwify's limit", " ".join(attention(page_of(lite)).values())) == expected


def test_the_navigation_lists_only_the_sections_that_exist(lite):
    lite.add(Kiwify, 1)
    lite.sync(only="products")
    nav = re.search("<nav>.*?</nav>", page_of(lite, now=lite.clock.now()))[0]
    assert words(nav) == "Sales Catalogue Health"


def test_a_ticket_batch_shows_its_pace_and_the_day_it_sells_out(site):
    (event,) = site.add(Kiwify, 1).products.values()
    for days, taken in ((0, 10), (6, 25), (1, 31)):
        site.clock.advance(days=days)
        event["event_batches"] = [batch("b", left=100 - taken, sold=taken)]
        site.sync(only="products")
    text = words(page_of(site, now=site.clock.now()))
    assert re.search(r"Sold in the last 7 days: 21\. At that pace, it sells out on \d+ \w+ \d{4}\.", text)


@pytest.mark.parametrize("warns", [False, True])
def test_a_card_folds_on_a_phone_unless_it_holds_a_warning(lite, monkeypatch, warns):
    lite.load(sold("s"))
    monkeypatch.setitem(PLATFORMS, "kiwify", replace(PLATFORMS["kiwify"], refunds_only_by_webhook=warns))
    assert ('aria-label="Show: Refunds and chargebacks"' in page_of(lite)) != warns
