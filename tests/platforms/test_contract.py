"""What holds on every platform."""

import json
from datetime import timedelta

import pytest

from kiwisync.errors import CredentialsError
from kiwisync.platforms import PLATFORMS
from kiwisync.simulator import orders
from kiwisync.simulator.chargefy import Chargefy
from kiwisync.simulator.kiwify import Kiwify
from kiwisync.simulator.recurrente import Recurrente
from kiwisync.simulator.selectwin import Selectwin
from tests.support.site import wait_until
from tests.support.truth import differences

pytestmark = pytest.mark.databases("either")

# Each platform's list of priced children, the object in a child that holds its price, that field, and the key.
CASES = {
    "kiwify": (Kiwify, "offers", None, "price", "client_secret"),
    "chargefy": (Chargefy, "prices", None, "unit_amount", "api_key"),
    "recurrente": (Recurrente, "prices", None, "amount_in_cents", "secret_key"),
    "selectwin": (Selectwin, "variants", "pricing", "unitPrice", "api_key"),
}


class Shop:
    def __init__(self, site, platform):
        kind, children, self._inner, self._field, self.secret = CASES[platform]
        self.site, self.upstream = site, site.add(kind, 5)
        self.product = next(iter(self.upstream.products.values()))
        self.children = self.product[children]

    def sync(self, **options):
        return self.site.sync(only="products", **options).runs[0]

    def reprice(self, amount):
        (self.children[0][self._inner] if self._inner else self.children[0])[self._field] = amount

    def differences(self):
        return differences(self.site, streams=["products"])


@pytest.fixture(params=PLATFORMS)
def shop(request, site):
    return Shop(site, request.param)


def test_a_first_load_stores_every_field_and_an_idle_run_writes_nothing(shop, site):
    loaded = shop.sync()
    assert (loaded.outcome, shop.differences(), site.count("products")) == ("ok", [], 5)
    before, idle = site.snapshot(), shop.sync()
    assert (idle.inserted, idle.updated, idle.deleted, idle.unchanged) == (0, 0, 0, loaded.inserted)
    assert site.snapshot() == before


def test_an_edit_shows_in_a_dry_run_and_then_in_the_history(shop, site):
    shop.sync()
    shop.reprice(777)
    assert "777" in [change.new for change in shop.sync(dry_run=True).changes]
    assert site.count("sync_changes") == 0
    shop.sync()
    assert shop.differences() == []
    assert site.count("sync_changes", f"row_id = '{shop.children[0]['id']}' AND new_value = '777'") == 1


def test_a_removed_child_is_deleted_and_restored(shop, site):
    shop.sync()
    child = shop.children.pop()
    assert (shop.sync().deleted > 0, shop.differences()) == (True, [])
    shop.children.append(child)
    shop.sync()
    assert shop.differences() == []
    assert set(site.column(f"SELECT action FROM sync_changes WHERE row_id = '{child['id']}'")) == {"delete", "restore"}


def test_a_deleted_product_takes_its_children_along_and_brings_them_back(shop, site):
    shop.sync()
    del shop.upstream.products[shop.product["id"]]
    deleted = shop.sync().deleted
    assert (deleted > 2, shop.differences(), site.count("products")) == (True, [], 5)
    shop.upstream.products[shop.product["id"]] = shop.product
    assert (shop.sync().updated, shop.differences()) == (deleted, [])


def test_a_bad_record_is_set_aside_and_its_stored_version_stays(shop, site):
    shop.sync()
    before = site.snapshot()
    shop.reprice("R$ 49,90")
    assert (shop.sync().outcome, site.open_problems()) == ("attention", ["set_aside"])
    assert site.snapshot() == before
    assert "R$ 49,90" in site.one("SELECT payload FROM sync_problems")
    assert site.run("replay").needs_attention
    shop.reprice(4990)
    assert (shop.sync().outcome, site.open_problems(), shop.differences()) == ("ok", [], [])


def test_a_429_is_waited_out(shop, site):
    shop.upstream.fail(429, times=2, path="/products")
    run = shop.sync()
    assert (run.outcome, run.retries, shop.differences()) == ("ok", 2, [])
    assert sum(site.clock.sleeps) >= 1.9


def test_a_wrong_key_fails_at_once_and_names_its_setting(shop, site):
    platform = shop.upstream.platform
    site.options[platform] = {shop.secret: "not-the-key"}
    with pytest.raises(CredentialsError, match=f"{platform}_{shop.secret}".upper()) as caught:
        shop.sync()
    assert len(shop.upstream.requests) == 1
    assert "not-the-key" not in str(caught.value) + site.everything()


def test_short_pages_lose_nothing(shop):
    shop.upstream.page_cap = 2
    assert (shop.sync().outcome, shop.differences()) == ("ok", [])


def test_backfill_import_and_replay_give_the_same_rows_as_a_sync(shop, site):
    site.run("backfill_products", [shop.product["id"]])
    assert site.count("products") == 1
    site.load(*shop.upstream.products.values(), platform=shop.upstream.platform)
    assert shop.differences() == []
    site.execute("DELETE FROM products")
    site.run("replay")
    assert shop.differences() == []
    run = shop.sync()
    assert (run.inserted, run.updated, site.run("replay").updated) == (0, 0, 0)


SECRET, WRONG_SECRET = "whsec_dGhlIHJpZ2h0IHNlY3JldA==", "whsec_YW5vdGhlciBzZWNyZXQ="


class Seller:
    """This is an account with sales, on a platform whose simulator has `refund`, `sign` and `may_read_sales`."""

    def __init__(self, site, platform):
        self.site, self.platform = site, PLATFORMS[platform]
        since = (site.clock.now() - timedelta(days=200)).date().isoformat()
        self.upstream = site.add(CASES[platform][0], sales_since=since)
        self.upstream.add_sales(12, 20)

    def a_paid_sale(self):
        return self.site.one("SELECT min(id) FROM sales WHERE status = 'paid'")

    def refund(self, sale_id):
        return self.upstream.refund(sale_id)

    def allow_sales(self, is_allowed):
        self.upstream.may_read_sales = is_allowed

    def signed(self, secret, body):
        return {"headers": self.upstream.sign(secret, body)}


class KiwifySeller(Seller):
    def refund(self, sale_id):
        return [orders.webhook(self.upstream.set_status(sale_id, "refunded"), self.upstream.store_id)]

    def allow_sales(self, is_allowed):
        self.upstream.scope = "products sales" if is_allowed else "products"

    def signed(self, secret, body):
        return {"params": {"signature": orders.signature(secret, body)}}


@pytest.fixture(params=PLATFORMS)
def seller(request, site):
    return (KiwifySeller if request.param == "kiwify" else Seller)(site, request.param)


def test_a_first_load_of_sales_equals_the_truth_and_an_idle_run_writes_nothing(seller, site):
    if "subscriptions" in seller.platform.stream_names:
        seller.upstream.add_subscriptions(6)
    assert {run.outcome for run in site.sync().runs} == {"ok"}
    assert site.count("sales") >= 12
    assert differences(site) == []
    before = site.snapshot()
    site.clock.advance(minutes=10)
    assert {run.inserted + run.updated + run.deleted for run in site.sync().runs} == {0}
    assert site.snapshot() == before


def test_a_refund_takes_back_what_the_buyer_paid_and_a_later_sync_leaves_it(seller, site):
    site.sync()
    sale_id = seller.a_paid_sale()
    site.clock.advance(minutes=10)
    deliveries = seller.refund(sale_id)
    if seller.platform.refunds_only_by_webhook:
        site.load(*deliveries)
    for _ in range(2):
        site.clock.advance(minutes=10)
        site.sync()
    assert site.one(f"SELECT status FROM sales WHERE id = '{sale_id}'") == "refunded"
    moved = dict(site.rows(f"SELECT movement, gross_amount FROM bi_money_movements WHERE sale_id = '{sale_id}'"))
    assert moved["sale"] == -moved["refund"] > 0
    assert differences(site) == []


def test_a_load_of_sales_that_was_stopped_goes_on_and_loses_none(seller, site):
    seller.upstream.add_sales(110, 20)
    seller.upstream.page_cap = 20
    site.sync(only="products")
    assert site.sync_until(seller.upstream, 4, only="sales").runs[0].outcome == "stopped"
    assert site.count("sales") < 122
    site.sync()
    assert differences(site) == []


def test_a_delivery_with_a_bad_signature_gets_401_and_stores_nothing(seller, site):
    name = seller.platform.name
    site.options[name][seller.platform.webhooks.routes[0].setting] = SECRET
    site.sync()
    body = json.dumps(seller.refund(seller.a_paid_sale())[-1]).encode()
    client = site.serve().client

    def post(secret):
        return client.post(f"/webhooks/{name}", content=body, **seller.signed(secret, body)).status_code

    assert post(WRONG_SECRET) == 401
    assert site.count("sync_deliveries") == 0
    assert post(SECRET) == 200
    wait_until(lambda: site.count("sync_deliveries", "state = 'booked'") == 1)


def test_a_key_without_sales_syncs_the_catalogue_and_loads_them_once_it_may(seller, site, cli):
    seller.allow_sales(False)
    result = cli(site, "sync")
    assert result.code == 0
    assert f"{seller.platform.name} sales: skipped" in result.out
    assert differences(site, streams=["products"]) == []
    assert f"{seller.platform.name} sales: left out" in cli(site, "status").out
    seller.allow_sales(True)
    site.sync()
    assert differences(site) == []
