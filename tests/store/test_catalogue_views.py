"""The views of the catalogue's prices, problems, bumps and tickets, against values worked out by hand."""

from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

import pytest

from kiwisync.simulator.chargefy import Chargefy
from kiwisync.simulator.kiwify import Kiwify
from kiwisync.simulator.recurrente import Recurrente
from kiwisync.simulator.selectwin import Selectwin
from kiwisync.store.state.run_log import prune_idle_syncs
from tests.support.truth import plain

PAST, FUTURE = "2020-01-01T00:00:00Z", "2090-01-01T00:00:00Z"


def table(site, sql):
    return [tuple(map(plain, row)) for row in site.rows(sql)]


def product(key, **fields):
    links = [{"id": f"{key}-link", "status": "active", "is_sales_page": False}]
    return {"id": key, "name": key.title(), "status": "active", "price": 9700, "links": links} | fields


def batch(key, price=14700, left=10, sold=0):
    return {"id": key, "name": key, "price": price, "available_tickets": left, "sold_tickets": sold}


def bump(offered, status="active"):
    return {"id": f"to-{offered}", "link": {"id": f"{offered}-link", "product_id": offered, "status": status}}


def share(partner, percentage, **fields):
    return {"account_id": partner, "status": "active", "percentage": percentage, "start_date": PAST} | fields


def load_daily(site, *payloads):
    """Load one payload a day, and return a function that runs a query and gives its times as days from the first."""
    start = site.clock.now()
    for payload in payloads:
        site.load(payload)
        site.clock.advance(days=1)
    return lambda sql: [
        tuple((it - start).days if isinstance(it, datetime) else it for it in row) for row in table(site, sql)
    ]


def test_an_event_is_listed_at_its_batches_prices_and_not_at_its_base_price(site):
    site.load(
        product("show", event_batches=[batch("first", left=0), batch("second", 19700)]),
        product("over", event_batches=[batch("late", 5000)], event_settings={"sale_end_at": PAST}),
    )
    assert table(site, "SELECT kind, price_name, amount, active FROM bi_catalog ORDER BY amount") == [
        ("batch", "late", 50, False),
        ("batch", "first", 147, False),
        ("batch", "second", 197, True),
    ]


def test_the_base_price_has_periods_only_while_there_is_no_batch(site):
    days = [[], [batch("b")], [batch("b", sold=5)], [batch("b", 19700, sold=5)], []]
    ask = load_daily(site, *(product("show", event_batches=batches) for batches in days))
    assert ask("SELECT kind, amount, valid_from, valid_to FROM bi_price_history ORDER BY valid_from") == [
        ("base", 97, 0, 1),
        ("batch", 147, 1, 3),
        ("batch", 197, 3, 4),
        ("base", 97, 4, None),
    ]


def test_a_partners_period_ends_only_when_the_terms_change(site):
    days = [[share("x", 10)], [share("x", 10, legal_name="New")], [share("x", 12.5)], [], [share("x", 12.5)]]
    ask = load_daily(site, *(product("course", revenue_partners=partners) for partners in days))
    assert ask("SELECT partner_account_id, percentage, valid_from, valid_to FROM bi_partner_history ORDER BY 3") == [
        ("x", 10, 0, 2),
        ("x", 12.5, 2, 3),
        ("x", 12.5, 4, None),
    ]


def test_each_problem_is_found_and_its_lookalikes_are_not(site):
    bumps = [bump("fine"), bump("off"), bump("unlinked"), bump("foreign"), bump("closed", "inactive")]
    site.load(product("unlinked"))
    site.load(
        product("fine", revenue_partners=[share("x", 33.3), share("y", 66.7), share("z", 5, end_date=PAST)]),
        product("off", status="inactive", links=[], price=None),
        product("unlinked", links=[{"id": "page", "status": "active", "is_sales_page": True}]),
        product("bumpy", bumps=bumps),
        product("unpriced", price=None, offers=[{"id": "o", "price": 100, "active": False}]),
        product("full", event_batches=[batch("a", left=0)], event_settings={"sale_end_at": FUTURE}),
        product("half", event_batches=[batch("a", left=0), batch("b")]),
        product("uncounted", event_batches=[batch("a", left=0), batch("b", left=None)]),
        product("over", event_batches=[batch("a", left=0)], event_settings={"sale_end_at": PAST}),
        product("generous", revenue_partners=[share("x", 60), share("y", 40.01)]),
        {"id": "listed", "name": "Listed", "status": "active", "type": "membership", "payment_type": "recurring"},
    )
    assert site.count("products") == 11
    assert table(site, "SELECT problem, product_id, item_id FROM bi_catalog_problems ORDER BY 1, 2, 3") == [
        ("dead_bump", "bumpy", "to-closed"),
        ("dead_bump", "bumpy", "to-off"),
        ("dead_bump", "bumpy", "to-unlinked"),
        ("no_checkout", "unlinked", None),
        ("no_price", "unpriced", None),
        ("shares_over_100", "generous", None),
        ("sold_out", "full", None),
    ]


def test_the_other_platforms_need_a_price_and_no_link(site):
    for kind in (Chargefy, Recurrente, Selectwin):
        site.add(kind, 1)
    site.sync(only="products")
    site.execute("UPDATE products SET storefront_link = NULL, has_dynamic_pricing = FALSE")
    assert site.count("bi_catalog_problems") == 0
    site.execute("UPDATE prices SET active = FALSE")
    assert table(site, "SELECT account, problem FROM bi_catalog_problems ORDER BY 1") == [
        ("chargefy", "no_price"),
        ("recurrente", "no_price"),
        ("selectwin", "no_price"),
    ]


def test_take_rate_of_bumps(site):
    def sale(key, month, sold="course", net=5000, **fields):
        row = {"id": key, "created_at": f"2025-{month}-10T12:00:00Z", "status": "paid", "currency": "BRL"}
        return row | {"net_amount": net, "product": {"id": sold, "name": sold}} | fields

    def taken(key, month, parent, net, **fields):
        return sale(key, month, "book", net, type="bump", parent_order_id=parent, **fields)

    site.load(
        product("course", bumps=[bump("book"), bump("mug")]),
        product("book"),
        product("mug", created_at="2025-04-02T12:00:00Z"),
        *(sale(key, "03") for key in "abc"),
        sale("unpaid", "03", status="refused"),
        sale("d", "04"),
        taken("a2", "03", "a", 1010),
        taken("b2", "03", "b", 2020),
        taken("c2", "03", "c", 999, status="refunded"),
        taken("d2", "04", "d", None),
    )
    columns = "bump_product_name, checkouts, taken, take_rate, net_amount, taken_without_net"
    assert table(site, f"SELECT {columns} FROM bi_bumps ORDER BY month, 1") == [
        ("Book", 3, 2, 0.6667, 30.3, 0),  # March
        ("Book", 1, 1, 1, None, 1),  # April
        ("Mug", 1, 0, 0, 0, 0),
        ("Book", 0, 0, None, 0, 0),  # this month
        ("Mug", 0, 0, None, 0, 0),
    ]


def test_the_pace_of_ticket_sales(site):
    kiwify = site.add(Kiwify, 1)
    (event,) = kiwify.products.values()

    def pace_after(days, sold):
        site.clock.advance(days=days)
        event["event_batches"] = [batch("b", left=100 - sold, sold=sold)]
        site.sync(only="products")
        return table(site, "SELECT sold_last_7_days, sells_out_on FROM bi_ticket_availability")[0]

    assert pace_after(0, sold=10) == (None, None)
    assert pace_after(6, sold=25) == (None, None)
    pace = pace_after(1, sold=31)
    today = site.clock.now().astimezone(ZoneInfo("America/Sao_Paulo")).date()
    assert pace == (21, str(today + timedelta(days=23)))  # 69 are left, and 3 go a day
    for days, expected in [(24, pace), (22, (21, None))]:
        event["event_settings"] = {"sale_end_at": (site.clock.now() + timedelta(days=days)).isoformat()}
        assert pace_after(0, sold=31) == expected
    assert pace_after(8, sold=31) == (0, None)
    assert pace_after(30, sold=90) == (None, None)  # Nothing tells in which of the 30 days they were sold.


@pytest.mark.parametrize(("idle_days", "expected"), [([], None), ([12, 1], 30)])
def test_the_pace_under_run_tells_a_quiet_time_from_an_outage(site, idle_days, expected):
    (event,) = site.add(Kiwify, 1).products.values()
    for days, sold in [(0, 10), *((it, 10) for it in idle_days), (16 - sum(idle_days), 40), (1, 40)]:
        site.clock.advance(days=days)
        event["event_batches"] = [batch("b", sold=sold)]
        site.sync(only="products")
    site.execute("UPDATE sync_runs SET alive_at = started_at")
    account = site.one("SELECT account FROM sync_accounts")
    with site.database.write() as connection:
        prune_idle_syncs(connection, account, "products")
    assert site.one("SELECT sold_last_7_days FROM bi_ticket_availability") == expected
