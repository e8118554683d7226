"""The optional headers of Chargefy, Recurrente and Selectwin, and the less usual forms of their replies."""

import json

import pytest

from kiwisync.errors import PlatformError
from kiwisync.simulator.chargefy import Chargefy
from kiwisync.simulator.recurrente import Recurrente
from kiwisync.simulator.selectwin import Selectwin
from kiwisync.simulator.upstream import Response
from tests.support.shops import first
from tests.support.truth import differences

BILLING = "type, billing_interval, billing_interval_count, trial_interval, trial_interval_count"


@pytest.fixture
def product(lite):
    """A Selectwin product with one variant: monthly, at a unit price, with a trial of seven days."""
    product = first(lite.add(Selectwin, 1))
    del product["variants"][1:]
    return product


@pytest.mark.parametrize("value", ["branch-42", None])
@pytest.mark.parametrize(
    ("kind", "setting", "header"),
    [
        (Chargefy, "organization", "organization"),
        (Recurrente, "public_key", "x-public-key"),
        (Selectwin, "account", "x-selectwin-account"),
    ],
)
def test_an_optional_header_goes_with_every_request_only_when_it_is_set(lite, cli, kind, setting, header, value):
    upstream = lite.add(kind, **({setting: value} if value else {}))
    assert cli(lite, "sync").code == 0
    assert {request.headers.get(header) for request in upstream.requests} == {value}


@pytest.mark.parametrize("status", [401, 404, 500])
def test_an_error_quotes_the_request_id_that_support_asks_for(lite, status):
    chargefy = lite.add(Chargefy)
    chargefy.fail(status, times=99)
    with pytest.raises(PlatformError) as raised:
        lite.sync(only="products")
    assert f"(request id req_{len(chargefy.requests)})" in str(raised.value)


def test_a_chargefy_price_without_recurring_is_a_one_time_price(lite):
    price = first(lite.add(Chargefy, 1))["prices"][1]
    del price["recurring"]
    assert not lite.sync(only="products").needs_attention
    stored = lite.one(f"SELECT amount_cents, {BILLING} FROM prices WHERE id = '{price['id']}'")
    assert stored == (price["unit_amount"], "one_time", None, None, None, None)


def test_repricing_at_chargefy_keeps_the_old_price_and_moves_the_product_to_the_new_one(lite):
    product = first(lite.add(Chargefy, 1))
    lite.sync(only="products")
    old = product["prices"][0]
    product["prices"].append(old | {"id": "price_raised", "unit_amount": 88800})
    product["default_price"], old["is_active"] = "price_raised", False
    assert (lite.sync(only="products").deleted, differences(lite, streams=["products"])) == (0, [])
    assert lite.one("SELECT default_price_id, price_cents FROM products") == ("price_raised", 88800)
    assert lite.one("SELECT id, amount_cents FROM prices WHERE NOT active") == (old["id"], old["unit_amount"])


@pytest.mark.parametrize("products", [3, 100, 130])
def test_recurrentes_list_is_complete_with_no_paging_headers_and_a_last_page_that_repeats(lite, products):
    recurrente = lite.add(Recurrente, products)

    def without_headers(request):
        response = recurrente.answer(request)
        return Response(response.status, response.body)

    recurrente.intercept = without_headers
    assert (lite.sync(only="products").needs_attention, differences(lite, streams=["products"])) == (False, [])


@pytest.mark.parametrize("link", ["https://tienda.example/s/curso", "http://tienda.example/s/curso"])
def test_a_storefront_link_that_has_its_scheme_is_stored_as_it_is(lite, link):
    first(lite.add(Recurrente, 1))["storefront_link"] = link
    lite.sync(only="products")
    assert lite.one("SELECT storefront_link FROM products") == link


@pytest.mark.parametrize("status", [401, 403, 500])
def test_recurrentes_single_error_text_reaches_the_message(lite, status):
    lite.add(Recurrente).fail(Response(status, {"error": "Cuenta en pausa"}), times=99)
    with pytest.raises(PlatformError, match=f"HTTP {status} Cuenta en pausa"):
        lite.sync(only="products")


@pytest.mark.parametrize(
    ("pricing", "billing"),
    [
        pytest.param({"type": "oneTime"}, ("one_time", None, None, None, None), id="one-time"),
        pytest.param(
            {"billingFrequency": "daily", "billingFrequencyCount": 15}, ("recurring", "day", 15, "day", 7), id="daily"
        ),
        pytest.param(
            {"trialInterval": "week", "trialIntervalCount": 2}, ("recurring", "month", 1, "week", 2), id="trial"
        ),
    ],
)
def test_selectwins_pricing_gets_the_same_billing_columns_as_other_platforms(lite, product, pricing, billing):
    product["variants"][0]["pricing"] |= pricing
    assert not lite.sync(only="products").needs_attention
    assert lite.one(f"SELECT {BILLING} FROM prices") == billing


def test_a_variant_known_only_in_the_older_shape_is_stored_and_prices_its_product(lite, product):
    (variant,) = product["variants"]
    del variant["slug"], variant["primary"], variant["checkoutUrl"]
    variant["pricing"] = {key: variant["pricing"][key] for key in ("type", "schema", "currency")} | {"unitPrice": 5150}
    assert not lite.sync(only="products").needs_attention
    assert lite.one("SELECT id, is_primary, checkout_url FROM variants") == (variant["id"], None, None)
    assert lite.one("SELECT id, amount_cents FROM prices") == (variant["id"], 5150)
    assert lite.one("SELECT price_cents, currency FROM products") == (5150, "BRL")


def test_selectwins_images_are_kept_whether_they_are_links_or_objects(lite, product):
    images = ["https://loja.example/frente.png", {"url": "https://loja.example/verso.png", "alt": "Verso"}]
    product["images"] = product["variants"][0]["images"] = images
    assert not lite.sync(only="products").needs_attention
    assert [json.loads(lite.one(f"SELECT images FROM {table}")) for table in ("products", "variants")] == [images] * 2


@pytest.mark.parametrize("given", ["pro_1", "prv_1"])
def test_backfill_takes_selectwins_other_id_prefixes(lite, cli, product, given):
    product["id"] = "pro_1"
    product["variants"][0] |= {"id": "prv_1", "productId": "pro_1"}
    lite.upstreams["selectwin"].products = {"pro_1": product}
    lite.add(Chargefy)  # whose ids begin with prod_
    assert cli(lite, "backfill", "products", given).code == 0
    assert lite.rows("SELECT product_id, id FROM variants") == [("pro_1", "prv_1")]


def test_variants_past_the_first_two_thousand_are_synced(lite):
    shop = lite.add(Selectwin, 1)
    shop.nests_disabled = False  # so that only the list of variants can bring them
    variants = first(shop)["variants"]
    variants += [variants[0] | {"id": f"var_{n:04}", "enabled": False, "primary": False} for n in range(2003)]
    assert (lite.sync(only="products").needs_attention, lite.count("variants"), lite.count("prices")) == (
        False,
        2005,
        2005,
    )
