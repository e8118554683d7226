"""Selectwin's webhooks, and its official SDK as an independent check of the simulator."""

import itertools
import json
from datetime import timedelta

import pytest
import selectwin
from selectwin.webhooks import construct_event

from kiwisync.platforms.selectwin.webhooks import is_signed
from kiwisync.platforms.webhooks import Request
from kiwisync.simulator.selectwin import Selectwin
from tests.support.site import wait_until
from tests.support.truth_selectwin import differences

SECRET = "whsec_c2ltdWxhdGVk"


def test_the_official_sdk_reads_the_simulated_sales_and_subscriptions(lite):
    upstream = lite.add(Selectwin)
    upstream.add_sales(30, days=10)
    upstream.add_subscriptions(6)
    upstream.refund(upstream.add_sale()["id"], 100)
    with selectwin.Selectwin(upstream.credentials["api_key"], base_url=upstream.base_url.removesuffix("/v1")) as sdk:
        amounts = {row.id: sdk.transactions.retrieve(row.id).amount for row in sdk.transactions.list(limit=20)}
        subscriptions = {it.id for it in sdk.subscriptions.list()}
    assert amounts == {key: sale["amount"] for key, sale in upstream.sales.items()}
    assert subscriptions == upstream.subscriptions.keys()


@pytest.mark.parametrize("header", ["X-Selectwin-Signature", "X-Selectwin-Signature-v1"])
def test_a_signature_that_the_sdk_accepts_holds_only_for_its_body_and_secret(lite, header):
    body = b'{"id": "wbh_1", "type": "webhook.ping"}'
    signed = lite.add(Selectwin).sign(SECRET, body)
    construct_event(body, signed["X-Selectwin-Signature"], SECRET, signature_v1=signed["X-Selectwin-Signature-v1"])
    request = Request(body, {header.lower(): signed[header]}, {}, lite.clock.now())
    assert is_signed(request, SECRET)
    assert not is_signed(request, "whsec_other")
    assert not is_signed(request._replace(body=body + b" "), SECRET)


def test_the_receiver_stores_a_signed_sale_and_nothing_of_a_badly_signed_one(lite):
    upstream = lite.add(Selectwin, webhook_secret=SECRET)
    body = json.dumps(upstream.delivery("transaction.approved", upstream.add_sale())).encode()
    client = lite.serve().client
    for headers in (upstream.sign("whsec_other", body), {}, {"X-Selectwin-Signature-v1": "nonsense"}):
        assert client.post("/webhooks/selectwin", content=body, headers=headers).status_code == 401
    assert lite.count("sync_deliveries") == 0
    assert client.post("/webhooks/selectwin", content=body, headers=upstream.sign(SECRET, body)).status_code == 200
    wait_until(lambda: lite.count("sales"))
    assert differences(lite, "selectwin") == []


@pytest.mark.parametrize("moves", [True, False])
def test_repeats_and_any_order_of_deliveries_give_the_same_tables(lite, new_site, moves):
    upstream = lite.add(Selectwin)
    upstream.partial_refund_moves_update_time = moves
    sale = upstream.add_sale(lite.clock.now() - timedelta(days=9))
    deliveries = [upstream.delivery("transaction.approved", sale)]
    for cents in (100, 200):
        lite.clock.advance(days=1)
        deliveries += upstream.refund(sale["id"], cents)
    tables = []
    for order in itertools.permutations(deliveries):
        with new_site("sqlite") as site:
            site.add(Selectwin).sales = upstream.sales
            for delivery in (*order, order[0]):
                site.load(delivery)
            assert differences(site, "selectwin") == []
            tables.append(site.snapshot(("sales", "sale_items", "sale_refunds", "sale_splits", "buyers"), audit=False))
    assert all(it == tables[0] for it in tables)


def test_a_delivery_about_a_subscription_has_it_read_again(lite):
    upstream = lite.add(Selectwin)
    (subscription,) = upstream.add_subscriptions(1)
    lite.load(*upstream.cancel(subscription["id"]))
    lite.sync()
    assert f"/subscriptions/{subscription['id']}" in [request.path for request in upstream.requests]
