"""The less usual forms of Kiwify's tokens, products, sales and webhooks."""

from collections import Counter
from datetime import UTC, datetime

import pytest

from kiwisync.errors import PlatformError, ScopeError
from kiwisync.simulator import orders
from kiwisync.simulator.kiwify import Kiwify
from kiwisync.simulator.upstream import Response
from tests.support.shops import first, shop
from tests.support.truth import differences, plain

CNPJ = "00000000000353"


@pytest.fixture
def api(lite):
    return shop(lite)


@pytest.fixture
def sale(api):
    return api.add_sale(product=first(api), status="paid")


def issue_tokens(api, **fields):
    """The token replies carry these fields, and no others beside the token."""

    def token(request):
        if request.path != "/oauth/token":
            return None
        return Response(200, {"access_token": api.answer(request).body["access_token"], **fields})

    api.intercept = token


def test_a_token_whose_lifetime_is_a_number_is_renewed_before_it_expires(lite, api):
    api.token_seconds = 200
    issue_tokens(api, expires_in=200, scope=api.scope)
    api.fail(Response(429, {}, {"Retry-After": "300"}), path="/products")
    lite.sync(only="products")
    refusals = [request.status for request in api.requests if request.status != 200]
    assert (len(api.tokens), refusals, lite.count("products")) == (2, [429], 5)


def test_a_token_that_names_no_scope_syncs_products_and_sales(lite, api, sale):
    issue_tokens(api, expires_in=86400)
    assert ([run.outcome for run in lite.sync().runs], differences(lite)) == (["ok", "ok"], [])


def test_sales_are_skipped_when_a_token_that_names_no_scope_is_refused_them(lite, api):
    api.scope = "products"
    issue_tokens(api, expires_in=86400)
    products, sales = lite.sync().runs
    assert (products.outcome, sales.outcome, lite.count("products")) == ("ok", "skipped", 5)
    assert "lacks the `sales` scope" in sales.messages[0]


def test_the_missing_scope_is_named_when_a_token_that_names_none_is_refused_the_products(lite, api):
    api.scope = "sales"
    issue_tokens(api, expires_in=86400)
    with pytest.raises(ScopeError, match="lacks the `products` scope"):
        lite.sync(only="products")


@pytest.mark.parametrize("seconds_gone", [0, 45])
def test_the_default_pace_gets_no_429_from_a_quota_that_resets_each_minute(lite, seconds_gone):
    api = lite.add(Kiwify, 250, requests_per_minute="")
    api.page_cap = 1  # the list is read by one thread, so no other moves the fast clock under a request
    opened, used = lite.clock.monotonic() - seconds_gone, Counter()

    def fixed_window(request):
        minute = (request.at - opened) // 60
        used[minute] += 1
        return 429 if used[minute] > 100 else None

    api.intercept = fixed_window
    lite.sync_until(api, 220, only="products")
    assert [request.status for request in api.requests] == [200] * 220


def test_a_gateways_html_error_page_is_retried_and_reported_by_its_status(lite, api):
    page = Response(502, b"<html><title>Upstream is away</title></html>", {"Content-Type": "text/html"})
    api.fail(page, times=2, path="/products")
    run = lite.sync(only="products").runs[0]
    assert (run.outcome, run.retries, differences(lite)) == ("ok", 2, [])
    api.fail(page, times=99, path="/products")
    with pytest.raises(PlatformError, match=r"last with HTTP 502\. "):
        lite.sync(only="products")


@pytest.mark.parametrize("has_detail", [True, False])
def test_a_product_listed_as_deleted_is_kept_with_that_status(lite, api, has_detail):
    lite.sync(only="products")
    product = first(api)
    product["status"] = "deleted"
    api.fail(404, times=not has_detail, path=product["id"])
    summary = lite.sync(only="products")
    assert (summary.needs_attention, summary.deleted) == (False, 0)
    assert lite.column("SELECT id FROM products WHERE status = 'deleted'") == [product["id"]]


def test_an_unlisted_product_whose_detail_says_deleted_is_deleted(lite, api):
    lite.sync(only="products")
    product_id, product = api.products.popitem()
    api.fail(Response(200, product | {"status": "deleted"}), path=product_id)
    assert (lite.sync(only="products").needs_attention, differences(lite)) == (False, [])
    assert lite.column("SELECT id FROM products WHERE deleted_at IS NOT NULL") == [product_id]


def test_a_bump_without_properties_keeps_its_link(lite, api):
    (bump,) = [bump for product in api.products.values() for bump in product["bumps"]]
    del bump["properties"]
    assert not lite.sync(only="products").needs_attention
    assert lite.one("SELECT id, link_id, oto_headline FROM bumps") == (bump["id"], bump["link"]["id"], None)


def test_link_ids_that_differ_only_in_case_are_two_checkouts(lite):
    product = first(lite.add(Kiwify, 1))
    product["links"] = [product["links"][0] | {"id": link_id} for link_id in ("Qx7mTzA", "qx7mtza")]
    lite.sync(only="products")
    urls = sorted(lite.column("SELECT url FROM links"))
    assert urls == ["https://pay.kiwify.com.br/Qx7mTzA", "https://pay.kiwify.com.br/qx7mtza"]


def test_no_product_is_missed_when_the_list_order_changes_between_pages(lite):
    api = lite.add(Kiwify, 12)
    api.page_cap = 5

    def reverse_after_the_first_page(request):
        if sum(seen.path == "/products" for seen in api.requests) == 2 and request.path == "/products":
            api.products = dict(reversed(api.products.items()))

    api.intercept = reverse_after_the_first_page
    assert (lite.sync(only="products").needs_attention, differences(lite)) == (False, [])


@pytest.mark.parametrize("kind", ["bump", "product"])
def test_a_sale_with_a_parent_order_names_it_and_counts_on_its_own(lite, api, sale, kind):
    child = api.sales.put(api.add_sale(status="paid") | {"type": kind, "parent_order_id": sale["id"]})
    lite.sync(only="sales")
    stored = {row[0]: row[1:] for row in lite.rows("SELECT id, type, parent_order_id FROM sales")}
    assert stored == {sale["id"]: ("product", None), child["id"]: (kind, sale["id"])}
    assert lite.one("SELECT sum(paid_sales) FROM bi_daily_sales") == 2


@pytest.mark.parametrize("status", ["pending", "processing", "authorized"])
def test_a_sale_on_its_way_to_payment_is_stored_and_is_no_revenue(lite, api, sale, status):
    waiting = api.sales.put(api.add_sale(status="waiting_payment") | {"status": status, "net_amount": 12345})
    lite.sync(only="sales")
    assert lite.one(f"SELECT status, net_amount_cents FROM sales WHERE id = '{waiting['id']}'") == (status, 12345)
    totals = lite.one(
        "SELECT sum(paid_sales), sum(waiting_sales), sum(net_revenue), sum(gross_revenue) FROM bi_daily_sales"
    )
    assert totals == pytest.approx((1, 1, sale["net_amount"] / 100, sale["payment"]["charge_amount"] / 100))


def test_a_boletos_expiry_without_a_time_is_that_day_in_brasilia(lite, api):
    hook = orders.webhook(api.add_sale(status="waiting_payment"), api.store_id, "billet_created")
    assert not lite.load(hook | {"boleto_expiry_date": "04/09/2025"}).needs_attention
    assert plain(lite.one("SELECT boleto_expiry_date FROM sales")) == datetime(2025, 9, 4, 3, tzinfo=UTC)


def test_a_company_buyers_cnpj_is_stored_from_a_webhook(lite, api, sale):
    hook = orders.webhook(sale, api.store_id)
    del hook["Customer"]["CPF"]
    hook["Customer"]["cnpj"] = CNPJ
    lite.load(hook)
    assert lite.one("SELECT cpf, cnpj FROM buyers") == (None, CNPJ)


@pytest.mark.parametrize(
    ("document", "column"),
    [(CNPJ, "cnpj"), ("00.000.000/0003-53", "cnpj"), ("00000000434", "cpf"), ("000.000.004-34", "cpf")],
)
def test_a_normalised_events_document_is_told_to_be_a_cnpj_or_a_cpf(lite, sale, document, column):
    event = orders.normalized(sale)
    event["customer"]["document"] = document
    lite.load(event)
    assert lite.dicts("SELECT cpf, cnpj FROM buyers") == [{"cpf": None, "cnpj": None, column: document}]


def test_a_webhook_without_a_currency_has_its_net_in_that_of_the_fee(lite, api, sale):
    hook = orders.webhook(sale, api.store_id)
    del hook["Commissions"]["currency"]
    lite.load(hook)
    assert lite.one("SELECT currency, net_amount_cents FROM sales") == ("BRL", sale["net_amount"])


def test_a_later_webhook_without_a_currency_leaves_the_apis_net_and_currency_alone(lite, api, sale):
    api.sales.put(sale | {"currency": "USD", "net_amount": 777})
    lite.sync(only="sales")
    lite.clock.advance(hours=1)
    refund = orders.webhook(api.set_status(sale["id"], "refunded") | {"net_amount": 4100}, api.store_id)
    del refund["Commissions"]["currency"]
    lite.load(refund)
    assert lite.one("SELECT status, currency, net_amount_cents FROM sales") == ("refunded", "USD", 777)


@pytest.mark.parametrize("status", ["paid", "waiting_payment", "refused", "refunded", "chargedback"])
def test_a_normalised_event_without_a_raw_status_gets_kiwifys_word_for_it(lite, api, status):
    event = orders.normalized(api.add_sale(status=status))
    del event["order"]["raw_status"]
    assert not lite.load(event).needs_attention
    assert lite.one("SELECT status, normalized_status FROM sales") == (status, event["order"]["status"])


def test_your_own_product_named_like_the_test_buttons_is_booked(lite, api, sale):
    sale["product"]["name"] = "Example product"
    lite.load(orders.webhook(sale, api.store_id))
    assert lite.one("SELECT state FROM sync_deliveries") == "booked"
    assert lite.one("SELECT product_name, paid_sales FROM bi_product_sales") == ("Example product", 1)
