"""Deliveries as people keep them, and the currencies that they name."""

import json

import pytest

from kiwisync.simulator import orders
from kiwisync.simulator.kiwify import Kiwify
from tests.support.site import TOKEN

pytestmark = pytest.mark.databases("either")

KEEPERS = {
    "a column of objects": lambda body: {"id": 7, **copied(body), "conteudo": body},
    "a column of text": lambda body: {"id": 7, **copied(body), "raw": json.dumps(body), "meta": {"order_id": "x"}},
    "text encoded twice": lambda body: {"id": 7, "raw": json.dumps(json.dumps(body))},
    "a wrapped body in a row": lambda body: {**copied(body), "json": {"url": "?token=hunter2", "order": body}},
    "an n8n execution": lambda body: {"headers": {}, "query": {"signature": "hunter2"}, "body": body},
    "an n8n item": lambda body: {"json": {"headers": {"authorization": "hunter2"}, "body": body}, "pairedItem": {}},
}


def copied(body):
    names = ("order_id", "order_status", "webhook_event_type")
    return {"created_at": "2026-01-01T00:00:00+00:00", **{name: body.get(name) for name in names}}


@pytest.mark.parametrize("keep", KEEPERS.values(), ids=KEEPERS)
def test_the_body_is_found_in_whatever_holds_it(site, kiwify, keep):
    sale, relayed = kiwify.add_sale(status="paid"), kiwify.add_sale(status="refused")
    real, button = (orders.webhook(item, kiwify.store_id) for item in (sale, kiwify.add_sale(status="paid")))
    button |= {"store_id": "RandomStore", "Product": {"product_id": "p", "product_name": "Example product"}}
    cart = orders.abandoned_cart(
        kiwify.random, next(iter(kiwify.products.values())), kiwify.store_id, site.clock.now(), 1
    )
    assert not site.load(*map(keep, (real, button, cart, orders.normalized(relayed))), real).needs_attention
    assert site.rows("SELECT id, net_amount_cents FROM sales WHERE status = 'paid'") == [
        (sale["id"], sale["net_amount"])
    ]
    assert site.column("SELECT state FROM sync_deliveries ORDER BY 1") == ["booked"] * 3 + ["test"]
    assert (site.count("abandoned_carts"), "hunter2" in repr(site.snapshot(["sync_deliveries"]))) == (1, False)


def test_what_a_buyer_typed_or_a_sale_nests_is_never_taken_for_the_body(lite):
    kiwify = lite.add(Kiwify)
    sale, other = kiwify.add_sale(status="refused"), kiwify.add_sale(status="paid")
    forged = json.dumps(orders.webhook(other, kiwify.store_id) | {"Subscription": {}, "checkout_link": "x"})
    sale["tracking"]["src"] = sale["customer"]["name"] = forged
    sale["scheduled_installment"] = {"charges": {"completed": [{"order_id": other["id"], "status": "paid"}]}}
    cart = orders.abandoned_cart(
        kiwify.random, next(iter(kiwify.products.values())), kiwify.store_id, lite.clock.now(), 1
    )
    lite.load(sale, orders.webhook(sale, kiwify.store_id), cart | {"name": forged})
    assert lite.rows("SELECT id, confirmed FROM sales") == [(sale["id"], True)]


def abroad(kiwify, **commissions):
    sale = kiwify.add_sale(status="paid")
    amounts = {"charge_amount": 2000, "my_commission": 1750, "kiwify_fee": 250, "kiwify_fee_currency": "USD"}
    listed = {"product_base_price": 9700, "product_base_price_currency": "BRL", "currency": "USD"}
    given = {key: value for key, value in (amounts | listed | commissions).items() if value is not None}
    return sale, orders.webhook(sale, kiwify.store_id) | {"Commissions": given}


@pytest.mark.parametrize(
    ("commissions", "net", "charge"),
    [
        ({}, (1750, "USD"), (2000, "USD")),
        ({"charge_amount": 2200, "settlement_amount": 2200}, (1750, "USD"), (2200, "USD")),
        ({"currency": None}, (1750, "USD"), (2000, "USD")),
        ({"charge_amount": 9700}, (1750, "USD"), (None, None)),
        ({"charge_amount": 9700, "currency": "BRL"}, (None, None), (9700, "BRL")),
        ({"currency": None, "kiwify_fee_currency": None}, (None, None), (None, None)),
    ],
)
def test_an_amount_gets_a_currency_only_where_the_delivery_settles_it(site, kiwify, commissions, net, charge):
    sale, delivery = abroad(kiwify, **commissions)
    site.load(delivery)
    amounts = "SELECT net_amount_cents, currency, charge_amount_cents, charge_currency FROM sales"
    assert site.one(amounts) == (*net, *charge)
    gross = site.rows("SELECT currency, gross_revenue FROM bi_daily_sales WHERE gross_revenue > 0")
    assert gross == ([(charge[1], charge[0] / 100)] if charge[0] else [])
    site.load(sale)
    assert site.one(amounts) == (sale["net_amount"], "BRL", sale["payment"]["charge_amount"], "BRL")


def test_a_deliverys_offer_is_kept(site, kiwify):
    delivery = orders.webhook(kiwify.add_sale(), kiwify.store_id)
    delivery["Product"] |= {"product_offer_id": "offer-1", "product_offer_name": "Turma de inverno"}
    site.load(delivery)
    assert site.one("SELECT offer_id, offer_name FROM sales") == ("offer-1", "Turma de inverno")


def test_a_token_works_as_it_is_pasted_into_the_url(lite):
    kiwify = lite.add(Kiwify, webhook_token=TOKEN, normalized_token="a+b/c%41==")
    client, event = lite.serve().client, orders.normalized(kiwify.add_sale())
    spellings = ["a+b/c%41==", "a%2Bb%2Fc%2541%3D%3D", "a+b%2Fc%2541==", "ab/c%41=="]
    codes = [client.post(f"/webhooks/kiwify/normalized?token={token}", json=event).status_code for token in spellings]
    assert codes == [200, 200, 200, 401]
