"""The HTML report."""

import re
from datetime import date, datetime, timedelta

import pytest

from kiwisync import report
from kiwisync.simulator import orders
from tests.support.seller import NOW, RETURNS, ZONE, Truth, day, instant, open_shop, reais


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
        text in page
        for text in ("Revenue in BRL", "R$1,235.56", "Revenue in USD", "$77.00", "&lt;script&gt;", 'class="up"')
    )
    assert not re.search(r'<script|src=|href=(?!"#)|url\(|@import', page)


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
    site.load(
        *(sale | {"net_amount": net, "approved_date": None} for sale, net in zip(sales, (123456, 100), strict=True))
    )
    assert 'data-figure="net">R$1,234.56<' in page_of(site, cli)


def test_the_report_counts_the_subscribers_that_the_mrr_leaves_out(site, kiwify, cli):
    club, now = list(kiwify.products.values())[1], site.clock.now()
    plan = club["subscriptions"][0]
    for key in "abc":
        state = orders.subscription(key, plan, now, now + timedelta(days=30), "active")
        site.load(orders.webhook(kiwify.add_sale(now, club, status="paid", plan=plan), kiwify.store_id, None, state))
    assert "MRR is too low" not in page_of(site, cli)
    but_one = "member > (SELECT min(member) FROM sync_mrr_movements)"
    site.execute(f"UPDATE sync_mrr_movements SET unpriced_subscribers = 1 WHERE {but_one}")
    assert "2 subscribers whose price or billing period is not known" in page_of(site, cli)


def amounts(page, figure):
    part = re.search(rf'<(\w+)[^>]* data-figure="{figure}">(.*?)</\1>', page, re.DOTALL)[2]
    return [float(text.replace("R$", "").replace(",", "")) for text in re.findall(r"-?R\$[\d,.]+", part)]


def net_up_to_now(truth, first, last):
    """Return the net from the day `first` until the present time of day on the day `last`."""
    moved = [(it["approved_date"], it["net_amount"]) for it in truth.ever_paid]
    moved += [
        (it["refunded_at"] or it["updated_at"], -it["net_amount"]) for it in truth.sales if it["status"] in RETURNS
    ]
    end = datetime.combine(date.fromisoformat(last), NOW.astimezone(ZONE).timetz())
    return sum(cents for at, cents in moved if first <= day(at) and instant(at) <= end) / 100


def test_its_totals_are_true_and_equal_the_views(site):
    truth, file = Truth(open_shop(site)), site.folder / "r.html"
    report.write_report(site.settings, file, None, NOW, "01/02/2026", "2026-02-28")
    page, february = file.read_text(encoding="utf-8"), "BETWEEN '2026-02-01' AND '2026-02-28'"
    days = ["03-17 03-17", "03-16 03-16", "03-11 03-17", "03-04 03-10"]
    days += ["02-16 03-17", "01-17 02-15", "03-01 03-17", "02-01 02-17"]
    assert amounts(page, "recent-net") == [net_up_to_now(truth, *(f"2026-{it}" for it in two.split())) for two in days]
    *steps, net = amounts(page, "deductions")
    assert [net] == amounts(page, "net") == [truth.net("2026-02-01", "2026-02-28")] == [round(sum(steps), 2)]
    assert net == float(
        site.one(f"SELECT round(sum(amount), 2) FROM bi_money_movements WHERE movement_date {february}")
    )
    assert [sum(amounts(page, name)) for name in ("products", "campaigns", "ads")] == pytest.approx([net] * 3)
    assert ">Others<" in page
    sold = [sale for sale in truth.ever_paid if day(sale["approved_date"]).startswith("2026-02")]
    returned = [it for it in truth.sales if it["status"] in RETURNS]
    returned = [it for it in returned if day(it["refunded_at"] or it["updated_at"]).startswith("2026-02")]
    charged, refunded, charged_back, fees, *_ = steps
    assert charged == reais(sold, "charge_amount")
    assert round(refunded + charged_back, 2) == -reais(returned, "charge_amount")
    assert fees == round(reais(returned, "fee") - reais(sold, "fee"), 2)
    assert amounts(page, "mrr")[0] == sum(end for _, end in dict(truth.month_ends())["2026-02-01"]) / 100


def test_portuguese_has_its_own_money_and_dates(lite, cli):
    lite.load(
        {"id": "s", "status": "paid", "created_at": "2025-03-01T12:00:00Z", "net_amount": 1234567, "currency": "BRL"}
    )
    lite.general["language"] = "pt-BR"
    assert all(text in page_of(lite, cli) for text in ('lang="pt-BR"', "01/03/2025: R$\xa012.345,67", "Líquido após"))
    cli(lite, "report", "--language", "en", "--since", "2025-04-01", "--until", "2025-04-02")
    assert "No sales in this period" in (lite.folder / "kiwisync-report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("arguments", "advice"),
    [
        ("--language fr", "en or pt-BR"),
        ("--since ontem", "not a date"),
        ("--since 2025-02-02 --until 2025-02-01", "earlier"),
    ],
)
def test_a_bad_option_names_the_next_step(lite, cli, arguments, advice):
    result = cli(lite, "report", *arguments.split())
    assert (result.code, advice in " ".join(result.err.split())) == (2, True)
