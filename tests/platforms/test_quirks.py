"""Where Chargefy, Recurrente and Selectwin each go their own way."""

import pytest
import selectwin

from kiwisync.errors import PlatformError
from kiwisync.simulator.chargefy import Chargefy
from kiwisync.simulator.kiwify import Kiwify
from kiwisync.simulator.quotas import SlidingWindow
from kiwisync.simulator.recurrente import Recurrente
from kiwisync.simulator.selectwin import Selectwin
from kiwisync.simulator.upstream import Response
from tests.support.shops import first
from tests.support.truth import differences

pytestmark = pytest.mark.databases("either")

BILLING = "billing_interval, billing_interval_count, trial_interval, trial_interval_count"


@pytest.mark.parametrize(("kind", "requests"), [(Chargefy, 32), (Recurrente, 10), (Selectwin, 12)])
def test_a_complete_list_needs_no_details(lite, kind, requests):
    lite.add(kind, 1000)
    assert (lite.sync(only="products").runs[0].requests, lite.count("products")) == (requests, 1000)


@pytest.mark.parametrize("takes_all", [True, False])
def test_chargefys_inactive_and_unnested_prices_are_synced(site, takes_all):
    chargefy = site.add(Chargefy)
    site.sync(only="products")
    chargefy.takes_all, chargefy.nests_prices = takes_all, False
    first(chargefy)["is_active"] = first(chargefy)["prices"][1]["is_active"] = False
    assert (site.sync(only="products").deleted, differences(site, streams=["products"])) == (0, [])
    assert site.run("backfill_products", [first(chargefy)["id"]]).deleted == 0
    assert site.load(first(chargefy) | {"prices": []}).deleted == 0
    assert site.count("products", "price_cents IS NULL") == 0


def test_chargefys_default_pace_stays_inside_both_of_its_limits(lite):
    chargefy = lite.add(Chargefy, 50, requests_per_minute="")
    chargefy.quotas, chargefy.page_cap = [SlidingWindow(120), SlidingWindow(40, 10)], 1
    lite.sync(only="products")
    assert [request.status for request in chargefy.requests] == [200] * 152


@pytest.mark.parametrize("archived", [True, False])
def test_recurrentes_deleted_status_is_a_deletion(site, archived):
    recurrente = site.add(Recurrente)
    site.sync(only="products")
    product = first(recurrente)
    product["status"] = "deleted"
    recurrente.fail(404, times=not archived, path=product["id"])
    assert (site.sync(only="products").deleted, differences(site, streams=["products"])) == (4, [])


@pytest.mark.parametrize("kind", [Recurrente, Kiwify])
def test_importing_a_saved_copy_of_a_deleted_product_restores_it_only_if_it_does_not_say_deleted(site, kind):
    upstream = site.add(kind)
    site.sync(only="products")
    _, product = upstream.products.popitem()
    assert site.sync(only="products").deleted
    before = site.snapshot()
    assert (site.load(product | {"status": "deleted"}).updated, site.snapshot()) == (0, before)
    site.load(product)
    assert site.count("products", "deleted_at IS NULL") == 3


def test_recurrentes_detail_is_read_when_the_list_lacks_custom_fields(site):
    site.add(Recurrente).lists_custom_fields = False
    assert (site.sync(only="products").runs[0].requests, differences(site, streams=["products"])) == (4, [])


@pytest.mark.parametrize(
    ("fields", "billing"),
    [
        ({"charge_type": "one_time", "free_trial_interval": "string"}, (None, None, None, None)),
        ({"free_trial_interval": "string", "amount_in_cents": "500"}, ("month", 1, None, None)),
        ({"billing_interval": "fortnight"}, (None, None, "week", 1)),
        ({"billing_interval": "", "billing_interval_count": 0}, (None, None, "week", 1)),
    ],
)
def test_billing_is_null_where_it_is_unused_or_unknown(lite, fields, billing):
    product = first(lite.add(Recurrente, 1))
    assert not lite.load(product | {"prices": [product["prices"][0] | fields]}).needs_attention
    assert lite.one(f"SELECT {BILLING} FROM prices") == billing


def test_kiwifys_plans_get_the_same_billing_columns(lite):
    words = ["weekly", "bimonthly", "semiannual", "yearly", "lunar"]
    plans = [{"id": str(index), "frequency": word} for index, word in enumerate(words)]
    lite.load(first(lite.add(Kiwify, 1)) | {"subscriptions": plans})
    expected = [("week", 1), ("month", 2), ("month", 6), ("year", 1), (None, None)]
    assert lite.rows("SELECT billing_interval, billing_interval_count FROM subscriptions ORDER BY id") == expected


@pytest.mark.parametrize("listed", [True, False])
def test_a_disabled_variant_is_inactive_and_not_deleted(site, listed):
    shop = site.add(Selectwin)
    site.sync(only="products")
    shop.nests_disabled, shop.lists_disabled = False, listed
    first(shop)["variants"][1]["enabled"] = False
    assert (site.sync(only="products").deleted, differences(site, streams=["products"])) == (0, [])


def test_units_sold_are_updated_but_stay_out_of_the_history(site):
    shop = site.add(Selectwin)
    site.sync(only="products")
    first(shop)["salesQty"] = 9
    assert (
        site.sync(only="products").updated,
        differences(site, streams=["products"]),
        site.count("sync_changes"),
    ) == (1, [], 0)


def test_tiers_go_when_a_price_stops_being_tiered_but_not_when_they_are_left_out(site):
    shop = site.add(Selectwin, 1)
    site.sync(only="products")
    pricing = first(shop)["variants"][1]["pricing"]
    pricing["tiers"] = None
    assert site.sync(only="products").deleted == 0
    pricing |= {"schema": "package", "unitPrice": 100, "transformQuantity": {"divideBy": 12, "round": "up"}}
    assert site.sync(only="products").deleted == 2
    assert site.one("SELECT package_size, package_round FROM prices WHERE amount_cents = 100") == (12, "up")


@pytest.mark.parametrize(("kind", "children"), [(Selectwin, "variants"), (Chargefy, "prices")])
def test_a_lone_price_is_visible_until_a_sync_fills_its_product_in(site, kind, children):
    product = first(site.add(kind))
    site.load(product[children][0])
    assert site.one("SELECT product_id, product_name FROM bi_catalog") == (product["id"], None)
    site.sync(only="products")
    site.load(product[children][0])
    assert differences(site, streams=["products"]) == []


def test_backfill_takes_a_variant_id(site, cli):
    product = first(site.add(Selectwin))
    site.add(Kiwify)
    result = cli(site, "backfill", "products", product["variants"][1]["id"], "var_unknown")
    assert (result.code, site.column("SELECT id FROM products")) == (3, [product["id"]])
    assert "var_unknown" in result.err


def test_selectwins_wait_in_the_body_is_obeyed(lite):
    shop = lite.add(Selectwin)
    shop.fail(shop.too_many(120))
    lite.sync(only="products")
    assert max(lite.clock.sleeps) == 120
    shop.fail(shop.too_many(3600))
    with pytest.raises(PlatformError, match="wait 60 minutes"):
        lite.sync(only="products")


def test_the_official_selectwin_sdk_understands_the_simulator(lite):
    shop = lite.add(Selectwin, 25)
    variant = first(shop)["variants"][1]
    with selectwin.Selectwin(api_key=shop.options["api_key"], base_url=shop.base_url.removesuffix("/v1")) as client:
        assert [product.id for product in client.products.list(limit=10)] == list(shop.products)
        assert client.products.retrieve(first(shop)["id"]).variants[1].id == variant["id"]
        assert len(client.variants.list_all(limit=2000).first()) == 50
        with pytest.raises(selectwin.NotFoundError):
            client.products.retrieve("prd_unknown")


def test_a_backfill_by_id_also_stores_what_the_product_does_not_nest(site):
    shop, chargefy = site.add(Selectwin, 1), site.add(Chargefy, 1)
    shop.nests_disabled = shop.lists_disabled = chargefy.nests_prices = False
    variant = first(shop)["variants"][1]
    variant["enabled"] = False
    site.run("backfill_products", [variant["id"], first(chargefy)["id"]])
    assert differences(site, streams=["products"]) == []


def test_a_product_that_only_its_prices_name_is_read_by_id_and_may_fail_alone(lite):
    chargefy = lite.add(Chargefy)
    hidden, answer = first(chargefy)["id"], chargefy.answer

    def without_it(request):
        response = answer(request)
        if request.path == "/products":
            response.body["data"] = [item for item in response.body["data"] if item["id"] != hidden]
        return response

    chargefy.answer = without_it
    chargefy.fail(500, times=99, path=hidden)
    assert (lite.sync(only="products").needs_attention, lite.count("products")) == (True, 2)
    chargefy.heal()
    assert (lite.sync(only="products").needs_attention, differences(lite, streams=["products"])) == (False, [])


@pytest.mark.parametrize("taken_for", ["true", "false"])
def test_chargefy_may_misread_the_filter_for_all_rows(lite, taken_for):
    chargefy = lite.add(Chargefy)
    first(chargefy)["is_active"] = first(chargefy)["prices"][1]["is_active"] = False

    def misread(request):
        if request.query.get("is_active") == "all":
            request.query["is_active"] = taken_for

    chargefy.intercept = misread
    assert (lite.sync(only="products").needs_attention, differences(lite, streams=["products"])) == (False, [])


def test_chargefy_may_have_no_filter_at_all(lite):
    chargefy = lite.add(Chargefy)
    chargefy.intercept = lambda request: 400 if "is_active" in request.query else None
    assert (lite.sync(only="products").needs_attention, differences(lite, streams=["products"])) == (False, [])


def test_a_variant_listed_in_the_older_shape_keeps_what_its_nested_copy_has(site):
    shop = site.add(Selectwin, 1)
    newer = ("slug", "primary", "checkoutUrl", "tiers")

    def older(value):
        return {key: older(item) for key, item in value.items() if key not in newer} if type(value) is dict else value

    shop.fail(Response(200, [older(variant) for variant in first(shop)["variants"]]), times=9, path="/variants")
    assert (
        site.sync(only="products").needs_attention,
        site.count("price_tiers"),
        differences(site, streams=["products"]),
    ) == (False, 2, [])


@pytest.mark.parametrize("unsure", [{"custom_fields": None}, {"prices": None}])
def test_recurrentes_detail_is_read_when_a_list_item_has_nulls_for_its_lists(lite, unsure):
    recurrente = lite.add(Recurrente, 1)
    recurrente.fail(Response(200, [first(recurrente) | unsure], {"Total-Pages": "1"}))
    assert (lite.sync(only="products").needs_attention, differences(lite, streams=["products"])) == (False, [])


def test_recurrente_may_refuse_large_pages(lite):
    recurrente = lite.add(Recurrente, 25)
    recurrente.intercept = lambda request: 422 if int(request.query["items"]) > 20 else None
    assert (lite.sync(only="products").needs_attention, differences(lite, streams=["products"])) == (False, [])


def test_recurrentes_list_of_errors_reaches_the_message(lite):
    lite.add(Recurrente).fail(Response(403, {"errors": {"plan": ["vencido"]}}), path="/products")
    with pytest.raises(PlatformError, match="vencido"):
        lite.sync(only="products")


def test_a_kiwify_detail_without_a_currency_takes_the_lists_in_a_backfill_too(site, kiwify):
    for product in kiwify.products.values():
        product["currency"] = "USD"

    def without_currency(request):
        if product := kiwify.products.get(request.path.removeprefix("/products/")):
            return Response(200, {key: value for key, value in product.items() if key != "currency"})
        return None

    kiwify.intercept = without_currency
    site.sync(only="products")
    run = site.run("backfill_products", list(kiwify.products)).runs[0]
    assert (run.updated, run.requests, site.column("SELECT DISTINCT currency FROM products")) == (0, 8, ["USD"])


def test_a_kiwify_product_that_left_the_list_but_still_answers_is_kept_and_named(site, kiwify):
    site.sync(only="products")
    product_id, product = kiwify.products.popitem()
    kiwify.fail(Response(200, product), path=product_id)
    run = site.sync(only="products").runs[0]
    assert (run.outcome, run.deleted, product_id in run.messages[0]) == ("ok", 0, True)


def test_a_null_in_a_child_list_is_passed_over(site, kiwify):
    site.sync(only="products")
    product = first(kiwify)
    for offers in ([None], [None, *product["offers"]]):
        summary = site.load(product | {"offers": offers})
        assert (summary.needs_attention, summary.deleted, site.count("offers") > 0) == (False, 0, True)


def test_a_later_page_that_chargefy_refuses_fails_the_run(lite):
    chargefy = lite.add(Chargefy, 12)
    chargefy.page_cap = 3
    chargefy.intercept = lambda request: (
        400 if "is_active" in request.query and "starting_after" in request.query else None
    )
    with pytest.raises(PlatformError, match="refused"):
        lite.sync(only="products")
