"""The views, against figures worked out from a small ledger."""

import itertools
from datetime import UTC, datetime, timedelta

import pytest

from kiwisync.simulator import invent, orders
from kiwisync.simulator.chargefy import Chargefy
from kiwisync.simulator.kiwify import Kiwify
from kiwisync.simulator.recurrente import Recurrente
from kiwisync.simulator.selectwin import Selectwin
from kiwisync.store.private import VIEWS as PERSONAL_VIEWS
from kiwisync.store.schema import metadata
from kiwisync.store.views import files
from tests.support.shops import fill_store, first
from tests.support.truth import plain

# Created (UTC), product, buyer, campaign, status, net, its currency, charge in BRL, fee, its currency.
LEDGER = [
    ("03-01T12:00", "A", 1, "verão", "paid", 8000, "BRL", 11000, 1000, "BRL"),
    ("03-02T02:59", "A", 2, "verão", "approved", 4001, "BRL", 5000, 500, "BRL"),  # still 1 March in Brazil
    ("03-01T13:00", "B", 1, None, "paid", 1500, "USD", 9000, 200, "USD"),
    ("03-01T14:00", "A", 3, "verão", "refused", 8000, "BRL", 10000, 1000, "BRL"),
    ("03-01T15:00", "A", 3, "verão", "waiting_payment", 8000, "BRL", 10000, 1000, "BRL"),
    ("03-01T16:00", "B", 4, None, "refunded", 700, "BRL", 1000, 100, "BRL"),
    ("03-01T17:00", "B", 4, None, "chargedback", 900, "BRL", 1200, 100, "BRL"),
    ("03-01T18:00", "B", 4, None, "refund_requested", 300, "BRL", 500, 50, "BRL"),
    ("03-02T03:00", "A", 1, "outono", "paid", 2000, "BRL", 2500, 300, "BRL"),
    ("03-02T04:00", "A", 5, "deleted", "paid", 99999, "BRL", 99999, 9, "BRL"),
]


def table(site, sql):
    return [tuple(map(plain, row)) for row in site.rows(sql)]


@pytest.fixture
def ledger(site):
    sales = [
        {
            "id": f"s{index}",
            "created_at": f"2025-{created}:00Z",
            "status": status,
            "net_amount": net,
            "currency": currency,
            "product": {"id": product, "name": f"Old {product}"},
            "customer": {"email": f"b{buyer}@example.com"},
            "tracking": {"utm_campaign": campaign},
            "payment": {"charge_amount": charge, "charge_currency": "BRL", "fee": fee, "fee_currency": fee_currency},
            "revenue_partners": [
                {"account_id": "x", "net_amount_split": 1},
                {"account_id": "y", "net_amount_split": 2},
            ],
        }
        for index, (created, product, buyer, campaign, status, net, currency, charge, fee, fee_currency) in enumerate(
            LEDGER
        )
    ]
    site.load(*sales, {"id": "A", "name": "Curso A", "offers": [{"id": "1"}, {"id": "2"}]})
    site.execute("UPDATE sales SET deleted_at = changed_at WHERE utm_campaign = 'deleted'")
    return site


def test_daily_sales(ledger):
    money = "sale_date, currency, paid_sales, net_revenue, gross_revenue, fees"
    assert table(ledger, f"SELECT {money} FROM bi_daily_sales ORDER BY 1, 2") == [
        ("2025-03-01", "BRL", 2, 120.01, 250.0, 15.0),  # the sale settled in dollars was charged in reais
        ("2025-03-01", "USD", 1, 15.0, 0, 2.0),
        ("2025-03-02", "BRL", 1, 20.0, 25.0, 3.0),
    ]
    rest = "orders, refused_sales, waiting_sales, refund_requests, refunds, refunded_amount, chargebacks"
    first_day = f"SELECT {rest}, chargeback_amount, approval_rate FROM bi_daily_sales ORDER BY sale_date, currency"
    assert table(ledger, first_day)[0] == (7, 1, 1, 1, 1, 7.0, 1, 9.0, 0.8333)


def test_a_plain_sum_of_net_revenue_has_only_the_paid_sales(ledger):
    sums = table(ledger, "SELECT currency, round(sum(net_revenue), 2) FROM bi_sales GROUP BY 1 ORDER BY 1")
    assert sums == [("BRL", 140.01), ("USD", 15.0)]


def test_product_sales(ledger):
    query = "SELECT product_name, sale_date, currency, paid_sales, net_revenue FROM bi_product_sales ORDER BY 1, 2, 3"
    assert table(ledger, query) == [
        ("Curso A", "2025-03-01", "BRL", 2, 120.01),
        ("Curso A", "2025-03-02", "BRL", 1, 20.0),
        ("Old B", "2025-03-01", "BRL", 0, 0),
        ("Old B", "2025-03-01", "USD", 1, 15.0),
    ]


def test_campaign_sales(ledger):
    query = "SELECT coalesce(utm_campaign, 'a'), currency, orders, net_revenue FROM bi_campaign_sales ORDER BY 1, 2"
    expected = [("a", "BRL", 3, 0), ("a", "USD", 1, 15.0), ("outono", "BRL", 1, 20.0), ("verão", "BRL", 4, 120.01)]
    assert table(ledger, query) == expected


def test_customers(ledger):
    key = ledger.one("SELECT customer_key FROM sales WHERE id = 's0'")
    columns = "currency, paid_sales, net_revenue, gross_revenue, first_purchase, last_purchase"
    assert table(ledger, f"SELECT {columns} FROM bi_customers WHERE customer_key = '{key}' ORDER BY 1") == [
        ("BRL", 2, 100.0, 225.0, "2025-03-01", "2025-03-02"),
        ("USD", 1, 15.0, 0, "2025-03-01", "2025-03-01"),
    ]
    assert ledger.one("SELECT count(DISTINCT customer_key) FROM bi_customers") == 4


def test_catalog_has_one_row_per_live_price_with_its_monthly_equivalent(site):
    periods = {"weekly": 1000, "monthly": 2990, "quarterly": 10000, "yearly": 29990, "lunar": 500}
    plans = [{"id": word, "price": price, "frequency": word} for word, price in periods.items()]
    offers = [{"id": "off", "price": 700, "active": False}]
    course = {"id": "c", "name": "C", "status": "active", "price": 900, "offers": [*offers, {"id": "gone", "price": 1}]}
    site.load({"id": "k", "name": "K", "price": None, "subscriptions": plans}, course)
    site.load(course | {"offers": offers})
    query = "SELECT kind, price_id, active, amount, currency, monthly_amount FROM bi_catalog ORDER BY 1, 2"
    assert table(site, query) == [
        ("base", "c", True, 9.0, "BRL", None),
        ("offer", "off", False, 7.0, "BRL", None),
        ("plan", "lunar", True, 5.0, "BRL", None),
        ("plan", "monthly", True, 29.9, "BRL", 29.9),
        ("plan", "quarterly", True, 100.0, "BRL", 33.33),
        ("plan", "weekly", True, 10.0, "BRL", 43.33),
        ("plan", "yearly", True, 299.9, "BRL", 24.99),
    ]


def test_catalog_and_links_span_the_platforms(site, kiwify):
    for kind in (Chargefy, Recurrente, Selectwin):
        site.add(kind, 1)
    site.sync(only="products")
    assert table(site, "SELECT platform, kind, count(*) FROM bi_catalog GROUP BY 1, 2 ORDER BY 1, 2") == [
        *[("chargefy", "price", 2), ("kiwify", "base", 3), ("kiwify", "batch", 2)],
        *[("kiwify", "offer", 4), ("kiwify", "plan", 3)],
        *[("recurrente", "price", 2), ("selectwin", "variant", 2)],
    ]
    links = "SELECT platform, kind, count(*) FROM bi_checkout_links WHERE active AND url LIKE 'https://%'"
    assert table(site, f"{links} GROUP BY 1, 2 ORDER BY 1, 2") == [
        *[("kiwify", "checkout", 5), ("kiwify", "sales_page", 5), ("recurrente", "checkout", 1)],
        *[("selectwin", "checkout", 2), ("selectwin", "sales_page", 1)],
    ]


def test_price_history_says_what_it_cost_on_any_day(site):
    start = site.clock.now()
    for name, price, currency in [
        ("a", 10, "BRL"),
        ("b", 10, "BRL"),
        ("b", 20, "BRL"),
        ("b", 0, "BRL"),
        ("b", 30, "USD"),
    ]:
        offers = [{"id": "o", "name": name, "price": price * 100}] if price else []
        site.load({"id": "p", "name": "P", "currency": currency, "offers": offers})
        site.clock.advance(days=1)
    periods = table(site, "SELECT amount, currency, valid_from, valid_to FROM bi_price_history ORDER BY valid_from")
    days = [(amount, unit, (since - start).days, to and (to - start).days) for amount, unit, since, to in periods]
    assert days == [(10, "BRL", 0, 2), (20, "BRL", 2, 3), (30, "USD", 4, None)]


def test_tickets_and_revenue_splits(site):
    batch = {"id": "b", "name": "1º", "price": 4550, "max_tickets": 80, "available_tickets": 50, "sold_tickets": 28}
    partner = {"account_id": "x", "status": "active", "percentage": 33.33, "start_date": "2020-01-01T00:00:00Z"}
    ended = partner | {"percentage": "10", "start_date": "2019-01-01T00:00:00Z", "end_date": "2020-01-01T00:00:00Z"}
    event = {"address": {"administrative_area_level_2": "Recife"}}
    site.load({"id": "e", "event_batches": [batch], "event_settings": event, "revenue_partners": [partner, ended]})
    query = "SELECT batch_name, amount, available_tickets, sold_tickets, city FROM bi_ticket_availability"
    assert table(site, query) == [("1º", 45.5, 50, 28, "Recife")]
    assert table(site, "SELECT percentage, is_current FROM bi_revenue_splits ORDER BY 1") == [
        (10, False),
        (33.33, True),
    ]


def test_recurring_revenue(site, kiwify):
    club, january = list(kiwify.products.values())[1], datetime(2025, 2, 1, 2, tzinfo=UTC)  # 31 January in Brazil
    monthly, _, yearly = (
        plan | {"price": price} for plan, price in zip(club["subscriptions"], (3000, 0, 10000), strict=True)
    )
    members = [
        (monthly, "paid", None),
        (monthly, "paid", None),
        (monthly, "paid", "subscription_late"),
        (monthly, "paid", "subscription_canceled"),
        (monthly, "waiting_payment", None),  # never paid
        (yearly, "paid", None),
        (yearly, "paid", None),
    ]
    for number, (plan, status, event) in enumerate(members):
        sale = kiwify.add_sale(january, club, status=status, plan=plan)
        state = orders.subscription(f"m{number}", plan, january, january + timedelta(days=30), "active")
        at = january + timedelta(days=29)
        later = sale | {"updated_at": invent.iso(at)}
        if event == "subscription_late":
            later = kiwify.add_sale(at, club, status="refused", plan=plan) | {"customer": sale["customer"]}
        site.load(orders.webhook(sale, kiwify.store_id, None, state))
        if event:
            site.load(orders.webhook(later, kiwify.store_id, event, state))
    columns = "plan_name, month, active_subscribers, late_subscribers, mrr, new_subscribers, canceled_subscribers"
    assert table(site, f"SELECT {columns} FROM bi_recurring_revenue ORDER BY 1, 2") == [
        ("Anual", "2025-01-01", 2, 0, 16.66, 2, 0),  # each is 8.33, as in bi_subscriptions
        ("Mensal", "2025-01-01", 2, 1, 60.0, 4, 0),
        ("Mensal", "2025-03-01", 0, 0, 0, 0, 1),
    ]


def test_only_the_views_declared_personal_show_personal_data(site, kiwify):
    fill_store(kiwify)
    club, now = list(kiwify.products.values())[1], site.clock.now()
    sale = kiwify.add_sale(product=club, status="paid", plan=club["subscriptions"][0])
    state = orders.subscription("sub-1", club["subscriptions"][0], now, now, "active")
    site.load(orders.webhook(sale, kiwify.store_id, None, state))
    site.load(orders.abandoned_cart(kiwify.random, club, kiwify.store_id, now, 1))
    kiwify.add_sales(20, days=5)
    site.sync()
    first(kiwify).update(price=1, links=[])
    site.sync()
    private = {*metadata.tables["buyers"].c.keys(), "legal_name", "document_id"} - {"account", "id", "sale_id", "city"}
    private.remove("changed_at")
    for view in set(files.names()) - set(PERSONAL_VIEWS):
        rows = site.dicts(f"SELECT * FROM {view}")
        # A subscription's state is no address.
        assert private & rows[0].keys() == ({"state"} if view == "bi_subscriptions" else set())
        assert "Fictíci" not in repr(rows)


@pytest.mark.parametrize("sales", [300, 3000])
def test_on_sqlite_a_filter_on_the_day_reaches_an_index(lite, sales):
    lite.add(Kiwify, 2).add_sales(sales, days=90)
    lite.sync()
    for view, account, days in itertools.product(
        ["bi_daily_sales", "bi_product_sales", "bi_campaign_sales"],
        ["", "account = 'kiwify' AND"],
        ["= '2026-03-01'", ">= '2026-03-01'", "< '2026-03-01'", "BETWEEN '2026-03-01' AND '2026-03-31'"],
    ):
        query = f"SELECT * FROM {view} WHERE {account} sale_date {days}"
        plan = lite.rows(f"EXPLAIN QUERY PLAN {query}")
        assert [step for *_, step in plan if step.startswith("SEARCH sales") and "sale_date" in step], query
