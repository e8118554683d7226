"""The report as Chromium lays it out."""

import shutil

import pytest
from axe_playwright_python.sync_playwright import Axe
from playwright.sync_api import expect, sync_playwright

from kiwisync.report import write_report
from tests.support.seller import NOW, open_shop

pytestmark = pytest.mark.system

FAULTS = """() => {
  const faults = [], boxes = [], texts = document.createTreeWalker(document.body, NodeFilter.SHOW_TEXT);
  document.querySelectorAll("details").forEach(folded => folded.open = true);
  document.querySelectorAll(".unfold").forEach(control => control.checked = true);
  if (document.documentElement.scrollWidth > innerWidth) faults.push("scrolls sideways");
  while (texts.nextNode()) {
    const node = texts.currentNode, range = new Range(), parent = node.parentElement;
    const card = !parent.closest(".many") && parent.closest(".card");  // A wide table scrolls within its card.
    for (const amount of node.data.matchAll(/(R\\$\\s?)?\\d[\\d.,]*[.,]\\d\\d\\b/g)) {
      range.setStart(node, amount.index);
      range.setEnd(node, amount.index + amount[0].length);
      const lines = [...range.getClientRects()], room = parent.closest("dl > div")?.getBoundingClientRect();
      if (new Set(lines.map(line => line.top)).size > 1) faults.push(`broken amount: ${node.data}`);
      if (room && lines.some(line => line.right > room.right + 1)) faults.push(`leaves its tile: ${node.data}`);
    }
    range.selectNode(node);
    for (const box of node.data.trim() ? range.getClientRects() : []) {
      if (card && box.right > card.getBoundingClientRect().right) faults.push(`leaves its card: ${node.data}`);
      for (const [other, text] of boxes) {
        const across = Math.min(box.right, other.right) - Math.max(box.left, other.left);
        const down = Math.min(box.bottom, other.bottom) - Math.max(box.top, other.top);
        if (across > 1 && down > 3) faults.push(`overlap: ${node.data} / ${text}`);
      }
      boxes.push([box, node.data]);
    }
  }
  return faults;
}"""


@pytest.fixture(scope="module")
def browser():
    chromium = shutil.which("chromium")
    assert chromium, "Install Debian's chromium."
    with sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=chromium, args=["--host-resolver-rules=MAP * ~NOTFOUND"])


def enlarge(site):
    """Over R$ 100 million in 30 days, and names that are long, with spaces and without."""
    times = "{0} = {0} * 4000".format
    site.execute(f"UPDATE sales SET {times('net_amount_cents')}, {times('charge_amount_cents')}, {times('fee_cents')}")
    kinds = ("", "late_", "new_", "churned_", "reactivation_", "expansion_", "contraction_")
    site.execute(f"UPDATE sync_mrr_movements SET {', '.join(times(f'{kind}mrr_cents') for kind in kinds)}")
    site.execute(f"UPDATE products SET name = name || '{' Formação Completa' * 20}'")
    site.execute(f"UPDATE sales SET utm_campaign = utm_campaign || '{'W' * 300}', utm_content = '{'x' * 300}'")
    assert site.one("SELECT sum(amount) FROM bi_money_movements WHERE movement_date > '2026-02-15'") > 100_000_000


@pytest.mark.parametrize("has_sales", [False, True])
def test_nothing_overlaps_or_scrolls_sideways_and_it_is_accessible(lite, browser, has_sales):
    if has_sales:
        open_shop(lite)
        enlarge(lite)
    page, file = browser.new_page(), lite.folder / "report.html"
    for language, scheme in (("en", "light"), ("pt-BR", "dark")):
        lite.general["language"] = language
        write_report(lite.settings, file, None, NOW)
        page.emulate_media(color_scheme=scheme)
        for width in (390, 1280):
            page.set_viewport_size({"width": width, "height": 900})
            page.goto(file.as_uri())
            assert page.evaluate(FAULTS) == [], (language, width)
            violations = Axe().run(page).response["violations"]
            assert [(it["id"], it["nodes"][0]["html"]) for it in violations] == [], (language, width)
    for width in (320, 681, 1001):  # Each layout is tightest at one of these.
        page.set_viewport_size({"width": width, "height": 900})
        assert page.evaluate(FAULTS) == [], width
    if has_sales:
        page.add_style_tag(content=".figure { width: 60px; overflow-wrap: anywhere }")
        assert any(fault.startswith("broken amount") for fault in page.evaluate(FAULTS))
        page.reload()
    page.add_style_tag(content="h1 { margin: 0 0 -25px; width: 2000px }")
    assert {fault.split(":")[0] for fault in page.evaluate(FAULTS)} == {"scrolls sideways", "overlap"}


def test_a_phone_can_read_the_charts_and_reach_every_section_and_print_shows_all(lite, browser):
    open_shop(lite)
    write_report(lite.settings, file := lite.folder / "report.html", None, NOW, "2026-03-01")
    page = browser.new_page(viewport={"width": 390, "height": 800}, has_touch=True, is_mobile=True)
    page.goto(file.as_uri())
    chart = page.locator(".chart").first
    reading = chart.locator(".reading:visible")
    assert reading.count() == 0
    chart.get_by_role("radio").first.tap()
    assert reading.inner_text().startswith("1 Mar 2026: R$")
    page.keyboard.press("ArrowRight")
    assert reading.inner_text().startswith("2 Mar 2026: R$")

    for name in ("Subscriptions", "Sales", "Catalogue", "Health"):
        link = page.locator("nav").get_by_role("link", name=name)
        expect(link).to_be_in_viewport(ratio=1)
        link.tap()
        expect(page.locator(f"#{name.lower()} h2").first).to_be_in_viewport()

    products = page.locator("[data-figure=catalogue]").first
    assert not products.is_visible()
    page.locator("#catalogue").get_by_role("checkbox", name="Show: Products").first.tap()
    assert products.is_visible()

    hidden = "[...document.querySelectorAll('table')].filter(table => !table.checkVisibility()).length"
    assert page.evaluate(hidden) > 0
    page.emulate_media(media="print")
    assert page.evaluate(hidden) == 0
