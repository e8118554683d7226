"""Recurrente's sales and subscriptions, as polling finds them."""

from datetime import timedelta

import pytest

from tests.platforms.recurrente.conftest import add_account
from tests.support import live
from tests.support.site import wait_until
from tests.support.truth_recurrente import differences

pytestmark = pytest.mark.databases("either")

READINGS = [
    {},
    {"order": "oldest", "includes_bounds": False, "shows_all_products": True},
    {"widest_window": timedelta(days=7), "lists_cancelled": False},
    {"widest_window": timedelta(days=30), "shortens_wide_windows": True, "page_cap": 7},
    {"states_totals": False, "lists_whole_sales": False},
    {"largest_page": 20},
]


def ago(site, **span):
    return site.clock.now() - timedelta(**span)


def asked(shop):
    return [request for request in shop.requests if not request.path.startswith("/products")]


@pytest.mark.parametrize("reading", READINGS, ids=lambda reading: "-".join(reading) or "default")
def test_the_tables_are_right_under_each_reading_of_the_api(site, shop, reading):
    vars(shop).update(reading)
    shop.add_sales(30, 100)
    shop.add_subscriptions(6)
    shop.add_outgoing_payment()
    shop.add_test_payment()
    transfer = shop.add_sale(ago(site, days=90), "pending", "bank_transfer")
    assert not site.sync().needs_attention
    site.clock.advance(hours=3)
    shop.set_status(transfer["id"], "succeeded")
    shop.cancel(next(iter(shop.subscriptions)))
    shop.add_sales(3, 0.1)
    assert not site.sync().needs_attention
    assert differences(site) == []


@pytest.mark.parametrize("order", ["newest", "oldest"])
def test_sales_made_during_paging_or_in_one_second_are_not_lost(lite, order):
    shop, second = add_account(lite, 3), ago(lite, minutes=5).replace(microsecond=0)
    shop.order, shop.page_cap = order, 10
    for _ in range(35):
        shop.add_sale(second)

    def sell(request):
        if request.path == "/intents" and len(shop.sales) < 41:
            shop.add_sale(second if len(shop.sales) % 2 else None)

    shop.intercept = sell
    lite.sync()
    lite.sync()
    assert len(shop.sales) == 41
    assert differences(lite) == []


def test_a_killed_load_resumes_and_then_an_idle_run_is_cheap(lite):
    shop = add_account(lite)
    shop.add_sales(2000, 25)
    shop.add_subscriptions(30)
    shop.intercept = lambda request: "stall" if request.path == "/intents" and lite.count("sales") > 500 else None
    process = lite.spawn("sync")
    wait_until(lambda: lite.count("sales") > 500)
    process.kill()
    process.wait()
    assert lite.count("sales") < 1500, "a batch must hold only a part of the account"
    shop.intercept, shop.requests = lambda request: None, []
    assert not lite.sync().needs_attention
    assert differences(lite) == []
    first = next(request for request in shop.requests if request.path == "/intents")
    assert first.query["from_time"] > ago(lite, days=25).isoformat()

    before, shop.requests = lite.snapshot(), []
    lite.clock.advance(days=1)
    assert not lite.sync().needs_attention
    assert len(asked(shop)) <= 20
    assert lite.snapshot() == before
    assert lite.one("SELECT sum(length(value)) FROM sync_state WHERE name LIKE 'sales:%'") < 400

    for key in [key for key, sale in shop.sales.items() if sale["status"] == "pending"]:
        shop.set_status(key, "succeeded")
    for _ in range(3):
        lite.sync()
    assert differences(lite) == []


def test_a_list_that_falls_short_of_its_total_is_reported_and_read_again(site, shop):
    shop.add_sales(5, 20)
    answer = shop.answer

    def drop_one(request):
        response = answer(request)
        response.body = response.body[1:] if request.path == "/intents" else response.body
        return response

    shop.answer = drop_one
    assert site.sync().needs_attention
    shop.answer = answer
    assert not site.sync().needs_attention
    assert differences(site) == []


def test_a_backfill_keeps_to_its_period(site, shop, cli):
    sales = [shop.add_sale(ago(site, days=days)) for days in (60, 40, 20)]
    since, until = (ago(site, days=days).date() for days in (50, 30))
    assert cli(site, "backfill", "sales", "--since", since, "--until", until).code == 0
    assert site.column("SELECT id FROM sales") == [sales[1]["id"]]


def test_verify_finds_a_changed_row(site, shop, cli):
    sale = shop.add_sale(ago(site, days=9))
    site.sync()
    assert cli(site, "verify").code == 0
    site.execute("UPDATE sales SET charge_amount_cents = 1")
    result = cli(site, "verify")
    assert result.code == 3
    assert sale["id"] in result.out


def test_a_key_that_may_not_read_sales_syncs_the_catalogue_and_says_so(site, shop, cli):
    shop.add_sales(3)
    shop.may_read_sales = False
    result = cli(site, "sync")
    assert result.code == 0
    assert "may not read sales" in " ".join((result.out + result.err).split())
    assert site.count("products") == 3
    shop.may_read_sales = True
    site.sync()
    assert differences(site) == []


def test_check_tells_which_reading_the_account_shows(lite, cli):
    shop = add_account(lite)
    shop.add_sales(5, 20)
    usual = " ".join(cli(lite, "check").out.split())
    shop.order, shop.includes_bounds, shop.lists_whole_sales = "oldest", False, False
    other = " ".join(cli(lite, "check").out.split())
    for one, another in [
        ("newest first", "oldest first"),
        ("includes the", "leaves out the"),
        ("have their", "lack their"),
    ]:
        assert one in usual
        assert another in other


def test_run_finds_a_new_sale_with_one_request(lite):
    shop = add_account(live.still(lite), 3)
    with live.running(lite) as running:
        sale, shop.requests = shop.add_sale(), []
        running.pass_time(10)
        assert lite.column("SELECT id FROM sales") == [sale["id"]]
        assert len(asked(shop)) == 1


def test_a_sale_of_several_products_is_one_sale(site, shop):
    shop.shows_all_products = True
    sale = shop.add_sale(ago(site, days=1), lines=2)
    site.sync()
    assert site.column("SELECT product_id FROM sale_items ORDER BY id") == [it["id"] for it in sale["products"]]
    assert differences(site) == []


def test_the_net_is_unknown_if_withheld_tax_may_be_in_another_currency(site, shop):
    sale = shop.add_sale(ago(site, days=1))
    sale["currency"], sale["details"]["vat_withheld"] = "USD", 300
    site.load(sale)
    assert site.one("SELECT net_amount_cents FROM sales") is None


def test_mrr_is_what_the_subscriber_pays_although_the_price_has_changed(site, shop):
    kept, canceled = shop.add_subscriptions(2)
    price = shop.products[kept["product"]["id"]]["prices"][0]
    paid = price["amount_in_cents"]
    price["amount_in_cents"] *= 2
    shop.cancel(canceled["id"])
    site.sync()
    assert site.one("SELECT sum(mrr) FROM bi_subscriptions") == paid / 100


@pytest.mark.parametrize(("status", "stored"), [("failed", "refused"), ("canceled", "canceled")])
def test_a_payment_that_the_api_later_shows_as_undone_is_not_revenue(lite, status, stored):
    shop = add_account(lite, days=5)
    sale = shop.add_sale(ago(lite, minutes=5))
    lite.load(*shop.deliveries(sale))
    lite.sync()
    lite.clock.advance(minutes=10)
    shop.set_status(sale["id"], status)
    for _ in range(2):
        lite.sync()
        assert lite.one("SELECT status FROM sales") == stored
    lite.run("replay")
    assert lite.one("SELECT status FROM sales") == stored
    assert not lite.one("SELECT sum(gross_amount) FROM bi_money_movements")
