"""Deliveries that are tests, are held for the API or are set aside."""

import pytest

from kiwisync.simulator import orders
from tests.engine.deliveries.subscriber import NOON, states

pytestmark = pytest.mark.databases("either")


@pytest.mark.parametrize("knows_its_store", [True, False])
def test_the_dashboards_test_deliveries_are_never_booked(site, subscriber, knows_its_store):
    sale = subscriber.charge()
    sale["product"]["name"] = "Example product"
    cart = orders.abandoned_cart(subscriber.kiwify.random, subscriber.club | sale["product"], "random", NOON, 1)
    tests = [subscriber.hook(sale) | {"store_id": "random"}, orders.normalized(sale, subscriber.state()), cart]
    if not knows_its_store:
        site.upstreams.clear()
    assert not site.load(*tests).needs_attention
    site.run("replay")
    assert (states(site), any(site.snapshot().values())) == (["test"] * 3, False)


def test_another_stores_delivery_waits_until_the_api_confirms_the_sale(site, subscriber):
    ours, theirs = subscriber.charge(), subscriber.charge(1)
    subscriber.kiwify.sales.remove(theirs["id"])
    site.load(*(subscriber.hook(sale) | {"store_id": "co-producer"} for sale in (ours, theirs)))
    assert (states(site), site.count("sales"), site.count("customer_subscriptions")) == (["held"] * 2, 0, 0)
    site.sync()
    assert sorted(states(site)) == ["booked", "held"]
    assert site.one("SELECT id, subscription_id FROM sales") == (ours["id"], "sub-1")


def test_an_unmappable_delivery_is_kept_and_can_be_replayed(site, subscriber):
    delivery = subscriber.hook(subscriber.charge())
    delivery["Commissions"]["my_commission"] = "muito"
    assert site.load(delivery).needs_attention
    assert (states(site), site.open_problems(), site.count("sales")) == (["set_aside"], ["set_aside"], 0)
    site.execute("""UPDATE sync_deliveries SET payload = replace(payload, '"muito"', '"900"')""")
    site.run("replay")
    assert (states(site), site.open_problems(), site.one("SELECT net_amount_cents FROM sales")) == (["booked"], [], 900)


def test_an_order_that_can_neither_create_nor_find_its_sale_is_reported_and_still_counts_later(site, subscriber):
    sale = subscriber.charge()
    refund = subscriber.hook(subscriber.at(sale, "refunded", 900)) | {"created_at": None}
    assert (site.load(refund).needs_attention, site.count("sales"), states(site)) == (True, 0, ["set_aside"])
    site.load(sale)
    assert site.one("SELECT status FROM sales") == "refunded"
    site.run("replay")
    assert (states(site), site.open_problems()) == (["booked"], [])


def test_a_held_order_is_stale_until_a_sync_has_looked_for_it(site, subscriber, cli):
    sale = subscriber.charge()
    subscriber.kiwify.sales.remove(sale["id"])
    site.clock.advance(days=-2)
    site.load(subscriber.hook(sale) | {"store_id": "producer"})
    site.clock.advance(days=2)
    for stale in (True, False):
        streams = cli(site, "status", "--max-age", "1d", "--json").json()["streams"]
        assert (streams[-1]["stream"], streams[-1]["stale"]) == ("webhooks", stale)
        site.sync()


def test_a_relayed_event_of_a_real_example_product_is_booked_once_the_api_shows_its_sale(site, subscriber):
    subscriber.club["name"] = "Example product"
    site.load(orders.normalized(subscriber.charge(), subscriber.state()))
    site.sync()
    assert states(site) == ["test"]
    site.run("replay")
    assert (states(site), site.count("customer_subscriptions")) == (["booked"], 1)
