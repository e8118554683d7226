"""The HTML report."""

import re
from datetime import timedelta

import pytest

from kiwisync.simulator import orders


def page_of(site, cli):
    assert cli(site, "report").code == 0
    return (site.folder / "kiwisync-report.html").read_text(encoding="utf-8")


def test_the_report_never_overwrites_the_database(lite, cli):
    assert (cli(lite, "report", "--output", "kiwisync.db").code, lite.count("sales")) == (2, 0)


def test_the_report_escapes_text_keeps_currencies_apart_and_needs_no_network(site, kiwify, cli):
    product = next(iter(kiwify.products.values()))
    product["name"] = "<script>alert(1)</script>"
    for net, currency in ((123456, "BRL"), (100, "BRL"), (7700, "USD")):
        sale = kiwify.add_sale(site.clock.now() - timedelta(days=1), product, status="paid")
        kiwify.sales.put(sale | {"net_amount": net, "currency": currency})
    site.sync()
    assert cli(site, "report", "--output", "r.html").code == 0
    page = (site.folder / "r.html").read_text(encoding="utf-8")
    assert all(
        text in page for text in ("Revenue in BRL", "1,235.56", "Revenue in USD", "77.00", "&lt;script&gt;", "<svg")
    )
    assert not re.search(r"<script|src=|href=|url\(|@import", page)


def test_the_report_reads_well_with_nothing_in_it(site, cli):
    cli(site, "report")
    assert "No sales yet" in (site.folder / "kiwisync-report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize("hours", [2, 30])
def test_the_report_warns_of_data_that_is_more_than_a_day_behind(site, kiwify, cli, hours):
    site.clock.advance(hours=-hours)
    site.sync()
    assert ("more than a day behind" in page_of(site, cli)) == (hours > 24)


def test_a_sale_dated_in_the_future_does_not_move_the_reports_period(site, kiwify, cli):
    sales = [kiwify.add_sale(site.clock.now() + timedelta(days=days), status="paid") for days in (-1, 120)]
    site.load(*(sale | {"net_amount": net} for sale, net in zip(sales, (123456, 100), strict=True)))
    assert "<dt>Net revenue</dt><dd>1,234.56</dd>" in page_of(site, cli)


def test_the_report_counts_the_subscribers_that_the_mrr_leaves_out(site, kiwify, cli):
    club, now = list(kiwify.products.values())[1], site.clock.now()
    plan = club["subscriptions"][0]
    for key in "abc":
        state = orders.subscription(key, plan, now, now + timedelta(days=30), "active")
        site.load(orders.webhook(kiwify.add_sale(now, club, status="paid", plan=plan), kiwify.store_id, None, state))
    assert "MRR is too low" not in page_of(site, cli)
    site.execute("UPDATE sync_subscriptions SET monthly_cents = NULL WHERE key <> 'a'")
    assert "of 2 subscribers is not known, so the MRR is too low" in page_of(site, cli)
