"""Recurrente's deliveries, which are the only news of its refunds."""

import json
import random
from datetime import timedelta

import pytest

from tests.platforms.recurrente.conftest import SECRET, add_account
from tests.support.site import wait_until
from tests.support.truth_recurrente import differences

pytestmark = pytest.mark.databases("either")


def old_sale(site, shop, *arguments):
    return shop.add_sale(site.clock.now() - timedelta(days=5), *arguments)


def test_only_a_signed_delivery_is_stored_and_only_once(lite):
    shop = add_account(lite)
    body, receiver = json.dumps(shop.deliveries(shop.add_sale())[0]).encode(), lite.serve()

    def post(secret):
        return receiver.client.post("/webhooks/recurrente", content=body, headers=shop.sign(secret, body)).status_code

    assert post("whsec_b3Rybw==") == 401
    assert lite.count("sync_deliveries") == 0
    assert [post(SECRET), post(SECRET)] == [200, 200]
    wait_until(lambda: lite.count("sales"))
    assert lite.count("sync_deliveries") == 1
    assert differences(lite) == []


@pytest.mark.parametrize("is_shown", [False, True])
def test_a_refund_waits_for_its_sale_and_no_poll_undoes_it(site, shop, cli, is_shown):
    shop.shows_refunds_in_raw_status = is_shown
    sale = old_sale(site, shop)
    assert not site.load(*shop.refund(sale["id"], 500)).needs_attention
    site.sync()
    assert site.one("SELECT refunded_cents FROM sales WHERE status = 'paid'") == 500
    site.load(*shop.refund(sale["id"]))
    assert cli(site, "backfill", "sales").code == 0
    assert site.one("SELECT status FROM sales") == "refunded"
    assert differences(site) == []
    assert site.open_problems() == []


def test_repeats_and_any_order_give_the_same_tables(new_site, lite):
    shop = add_account(lite)
    transfer, card = old_sale(lite, shop, "pending", "bank_transfer"), old_sale(lite, shop)
    deliveries = shop.deliveries(transfer) + shop.set_status(transfer["id"], "succeeded") + shop.deliveries(card)
    deliveries += shop.refund(card["id"], 400) + shop.refund(card["id"])
    deliveries += shop.deliveries(shop.add_outgoing_payment()) + shop.deliveries(shop.add_test_payment())
    tables = ("sales", "buyers", "sale_items", "sale_refunds", "sale_returns")
    lite.load(*deliveries)
    assert differences(lite) == []
    assert lite.count("sync_deliveries", "state = 'unknown'") == 0
    for order in (deliveries[::-1], random.Random(1).sample(deliveries, len(deliveries)) + deliveries[:3]):
        with new_site("sqlite") as other:
            for delivery in order:
                other.load(delivery)
            assert other.snapshot(tables, audit=False) == lite.snapshot(tables, audit=False)


def test_a_dispute_is_kept_and_reported(site, shop):
    assert site.load({"event_type": "dispute.create", "id": "di_1"}).needs_attention
    assert "dispute" in site.one("SELECT message FROM sync_problems")
    assert site.one("SELECT event FROM sync_deliveries") == "dispute.create"


def test_a_subscription_is_read_again_when_a_delivery_names_it(site, shop):
    (subscription,) = shop.add_subscriptions(1)
    site.load(*shop.cancel(subscription["id"]))
    site.sync()
    assert f"/subscriptions/{subscription['id']}" in [request.path for request in shop.requests]
    assert site.one("SELECT status FROM listed_subscriptions") == "canceled"


@pytest.mark.parametrize("how", ["forget", "store none"])
def test_a_buyer_leaves_no_trace(site, shop, cli, how):
    site.general["personal_data"] = how == "forget"
    (subscription,) = shop.add_subscriptions(1)
    buyer, sale = subscription["subscriber"], next(iter(shop.sales.values()))
    site.sync()
    site.load(*shop.deliveries(sale), *shop.refund(sale["id"], 100), *shop.cancel(subscription["id"]))
    if how == "forget":
        assert buyer["email"] in site.everything()
        assert cli(site, "forget", buyer["email"]).code == 0
    assert cli(site, "backfill", "sales").code == 0
    site.sync()
    stored = site.everything()
    assert [value for value in buyer.values() if value.lower() in stored] == []
    assert site.count("sales") == len(shop.sales)
