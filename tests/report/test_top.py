"""The summary at the top of the report, on small ledgers whose answers can be worked out on paper."""

import re
from dataclasses import replace
from datetime import date, datetime, timedelta
from zoneinfo import ZoneInfo

import pytest

from kiwisync import report
from kiwisync.platforms import PLATFORMS
from kiwisync.report import periods
from kiwisync.report.controls import Form
from kiwisync.report.queries import DateRange
from kiwisync.simulator.chargefy import Chargefy
from kiwisync.simulator.kiwify import Kiwify
from tests.report.test_figures import MORNING, PAYMENT, page_of, sold, words
from tests.store.test_money_views import at

WEEK = "2025-03-14"
"""The week up to the morning of 20 March begins on this day."""
PLAN = {"id": "A", "name": "Clube", "plan_id": "P", "plan_name": "Mensal"}
CLUB = {
    "id": "A",
    "name": "Clube",
    "subscriptions": [{"id": "P", "name": "Mensal", "price": 10000, "frequency": "monthly"}],
}


def tile(page, name):
    return words(re.search(rf'data-figure="top-{name}">(.*?)</div>', page, re.DOTALL)[1])


def days(text):
    return DateRange(*map(date.fromisoformat, text.split()))


def charged(cents):
    return PAYMENT | {"charge_amount": cents}


@pytest.mark.parametrize(
    ("name", "today", "period", "earlier"),
    [
        ("today", "2025-03-01", "2025-03-01 2025-03-01", "2025-02-28 2025-02-28"),
        ("7d", "2025-03-07", "2025-03-01 2025-03-07", "2025-02-22 2025-02-28"),
        ("30d", "2025-03-20", "2025-02-19 2025-03-20", "2025-01-20 2025-02-18"),
        ("month", "2025-03-07", "2025-03-01 2025-03-07", "2025-02-01 2025-02-07"),
        ("month", "2025-01-31", "2025-01-01 2025-01-31", "2024-12-01 2024-12-31"),
        ("last-month", "2025-03-20", "2025-02-01 2025-02-28", "2025-01-01 2025-01-31"),
        ("last-month", "2025-01-01", "2024-12-01 2024-12-31", "2024-11-01 2024-11-30"),
        ("year", "2025-03-20", "2025-01-01 2025-03-20", "2024-01-01 2024-03-20"),
    ],
)
def test_each_preset_has_its_days_and_its_period_before(name, today, period, earlier):
    now = datetime.fromisoformat(f"{today}T09:00").replace(tzinfo=ZoneInfo("America/Sao_Paulo"))
    compared = periods.compare(periods.preset(name, now.date()), now, name in periods.ROLLING)
    assert compared.period == days(period)
    assert compared.earlier == days(earlier)


def test_a_week_stands_against_the_week_before_up_to_the_same_hour(site):
    site.load(
        sold("first"),
        sold("before", made="03-08", payment=charged(8000)),
        sold("after-nine", made="03-13"),
        sold("a", made="03-15"),
        sold("a-bump", made="03-15", type="bump", parent_order_id="a", net_amount=2700, payment=charged(3000)),
        sold("b", made="03-16", product={"id": "B", "name": "Livro"}),
        sold("back", made="03-16", status="refunded", changed="03-17"),
    )
    page = page_of(site, WEEK)
    assert "Compared with 7 Mar 2025 \N{EN DASH} 13 Mar 2025, up to 09:00." in words(page)
    assert "R$207.00 ▲ Up 130% Before: R$90.00" in tile(page, "net")
    assert "4 ▲ Up 300% Before: 1" in tile(page, "sales")
    assert "R$115.00 ▲ Up 44% Before: R$80.00" in tile(page, "ticket")


def test_a_steady_seller_is_level_with_every_earlier_stretch_in_the_morning(site):
    dates = [f"{month:02}-{day:02}" for month, last in ((1, 31), (2, 28), (3, 20)) for day in range(1, last + 1)]
    times = [it for day in dates for hour in (11, 23) if (it := f"2025-{day}T{hour}:00:00Z") < MORNING.isoformat()]
    site.load(*(sold(f"s{n}", created_at=it, updated_at=it) for n, it in enumerate(times)))
    level = "Today R$90.00 No change 7 days R$1,170.00 No change 30 days R$5,310.00 No change This month R$3,510.00 No"
    assert level in words(page_of(site))


@pytest.mark.parametrize(("hour", "yesterday"), [(14, "R$0.00"), (16, "-R$90.00")])
def test_yesterdays_refund_is_compared_once_its_hour_has_come(site, hour, yesterday):
    site.load(sold("s", status="refunded", changed="03-19"))
    assert tile(page_of(site, "2025-03-20", now=MORNING.replace(hour=hour)), "net").endswith(f"Before: {yesterday}")


def test_a_month_has_no_percentage_against_a_shorter_one(lite):
    lite.load(sold("first"), sold("february", made="02-28"), sold("a", made="03-05"), sold("b", made="03-06"))
    assert tile(page_of(lite, "2025-03-01", now=MORNING.replace(day=31)), "net").endswith("R$180.00 Before: R$90.00")


def test_nothing_is_compared_with_days_before_the_data_begins(lite):
    lite.load(sold("first", made="03-10"), sold("s", made="03-15"))
    page = page_of(lite, WEEK)
    assert tile(page, "net").endswith("refunds R$90.00")
    assert "The data begins on 10 Mar 2025" in page


def test_an_unknown_net_is_said_and_gives_no_percentage(lite):
    lite.load(sold("first"), sold("before", made="03-08"), sold("s", made="03-15", net_amount=None))
    assert tile(page_of(lite, WEEK), "net").endswith("unknown Before: R$90.00 1 unknown amount is left out.")


def test_waiting_money_is_what_could_be_paid_at_each_moment(site):
    unpaid = {"payment_method": "pix", "status": "waiting_payment"}
    site.load(
        sold("expired-long-ago", **unpaid),
        sold("expired-since", made="03-10", **unpaid),
        sold("paid-since", made="03-12", changed="03-14", approved_date=at("03-14"), payment_method="boleto"),
        sold("paid-at-once", made="03-12", approved_date=at("03-12"), payment_method="pix"),
        sold("open", made="03-19", **unpaid),
        sold("open-bump", made="03-19", type="bump", parent_order_id="open", payment=charged(5000), **unpaid),
        sold("card", made="03-19", status="waiting_payment"),
    )
    expected = "R$150.00 ▼ Down 25% It was R$200.00 on 13 Mar 2025, 09:00. 1 order is unpaid."
    assert expected in tile(page_of(site, WEEK), "waiting")


def test_a_shared_sale_and_its_subscriber_count_once_while_the_nets_add(site):
    for name, role, net in (("a", "coproducer", 2000), ("b", "producer", 7000)):
        site.add(Kiwify, 0, name)
        paid = [("ana", "01-20"), ("ana", "02-20"), ("bia", "02-21")]
        more = {"sale_type": role, "net_amount": net, "product": PLAN}
        more["payment"] = PAYMENT | {"product_base_price": 10000, "product_base_currency": "BRL"}
        sales = [sold(who + day, made=day, customer={"email": f"{who}@example.com"}, **more) for who, day in paid]
        site.load(CLUB, sold("first", made="01-01"), *sales, account=name)
    page = page_of(site, "2025-02-01", "2025-02-28")
    assert "R$180.00" in tile(page, "net")
    assert tile(page, "sales").startswith("Sales 2 ")
    assert "R$200.00 ▲ Up 100% It was R$100.00 on 31 Jan 2025. As of 28 Feb 2025." in tile(page, "mrr")
    for names in (["a", "b"], ["a"], ["b"]):
        page = report.render(site.database, site.settings, names, MORNING, "2025-02-01", "2025-02-28")
        assert "(MRR) R$200.00" in tile(page, "mrr")
        assert "2025 R$200.00 2 subscribers" in words(page)


def test_gross_revenue_is_not_added_to_net(lite, monkeypatch):
    lite.add(Kiwify, 0)
    lite.add(Kiwify, 0, "other")
    lite.load(sold("a", made="03-15"), account="kiwify")
    lite.load(sold("b", made="03-15"), account="other")
    with lite.database.write() as connection:
        connection.exec_driver_sql("UPDATE sync_accounts SET platform = 'chargefy' WHERE account = 'other'")
    lite.add(Chargefy, 0, "other")
    monkeypatch.setitem(PLATFORMS, "chargefy", replace(PLATFORMS["chargefy"], gives_net=False))
    page = page_of(lite, WEEK)
    assert tile(page, "net").endswith("R$90.00")
    assert "R$100.00 What buyers paid to other" in tile(page, "gross")


def test_an_account_whose_earlier_days_were_never_read_is_named(lite):
    for name, made in (("old", ("01-10", "03-08", "03-15")), ("new", ("03-15",))):
        lite.add(Kiwify, 0, name)
        lite.load(*(sold(name + day, made=day) for day in made), account=name)
    page = page_of(lite, WEEK)
    assert "The data of new begins on 15 Mar 2025" in page
    assert tile(page, "net").endswith("refunds R$180.00")


@pytest.mark.parametrize(("read_days", "is_compared"), [(20, True), (10, False)])
def test_a_new_account_is_compared_if_a_sync_found_its_earlier_days_empty(lite, read_days, is_compared):
    now = lite.clock.now()
    for name, since, ages in (("old", 20, (18, 10, 2)), ("new", read_days, (2,))):
        shop = lite.add(Kiwify, 1, name, sales_since=f"{now - timedelta(days=since):%Y-%m-%d}")
        for age in ages:
            shop.add_sale(now - timedelta(days=age), status="paid")
    lite.sync()
    page = page_of(lite, f"{now - timedelta(days=6):%Y-%m-%d}", now=now)
    assert ("Before: 1" in tile(page, "sales")) == is_compared
    assert ("The data of new begins on" in page) != is_compared


def test_the_hours_since_the_last_sync_are_not_shown_as_a_fall(lite):
    now = lite.clock.now()
    shop = lite.add(Kiwify, 1, sales_since=f"{now - timedelta(days=30):%Y-%m-%d}")
    for ago in range(1, 20):
        shop.add_sale(now - timedelta(days=ago, minutes=1), status="paid")
    lite.sync()
    fresh, stale = (page_of(lite, now=now + timedelta(days=ago)) for ago in (0, 2))
    recent = r"Today .*? 7 days (.*?) 30 days"
    assert "last read" not in fresh
    assert re.search("Up|Down|No change", re.search(recent, words(fresh))[1])
    assert "The sales were last read on" in stale
    assert not re.search("Up|Down|No change", re.search(recent, words(stale))[1])


def subscribe(site, *paid):
    more = {"product": PLAN, "payment": PAYMENT | {"product_base_price": 10000, "product_base_currency": "BRL"}}
    site.load(CLUB, *(sold(who + day, made=day, customer={"email": f"{who}@example.com"}, **more) for who, day in paid))


def test_a_period_that_ends_within_a_month_has_one_mrr(lite):
    subscribe(lite, ("ana", "01-20"), ("ana", "02-20"), ("bia", "02-10"))
    page = page_of(lite, "2025-02-05", "2025-02-15")
    assert "(MRR) R$200.00" in tile(page, "mrr")
    assert "2025 R$200.00 2 subscribers" in words(page)


def test_mrr_is_not_compared_with_a_day_by_which_few_subscribers_had_been_seen(lite):
    subscribe(lite, ("ana", "01-30"), ("ana", "02-28"), ("bia", "02-10"))
    assert tile(page_of(lite, "2025-02-01", "2025-02-28"), "mrr").endswith("R$200.00 As of 28 Feb 2025.")


def test_in_january_this_year_is_compared_with_last_january(lite):
    lite.load(sold("first", made="01-01"), sold("december", made="12-02"))
    form, now = Form(None, None, None, "en", (), "year"), MORNING.replace(year=2026, month=1, day=5)
    page = report.render(lite.database, lite.settings, None, now, None, None, form)
    assert "Compared with 1 Jan 2025 \N{EN DASH} 5 Jan 2025" in words(page)
