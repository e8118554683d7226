"""Chargefy's deliveries, saved payloads, secrets and personal data."""

import json
import random
from urllib.parse import quote

import pytest

from kiwisync.commands.forget import forget_buyer
from kiwisync.model.records import Document
from kiwisync.platforms.chargefy import CHARGEFY
from kiwisync.simulator.chargefy import Chargefy
from tests.support.site import wait_until
from tests.support.truth_chargefy import differences

pytestmark = pytest.mark.databases("either")
SECRET = "whsec_c2ltdWxhdGVkLXNpZ25pbmcta2V5"
TABLES = ("sales", "buyers", "sale_items", "sale_refunds", "sale_returns")


def story(upstream):
    """Return the deliveries of three sales: one refunded in two parts, one in part, and one lost in a dispute."""
    whole, part, lost = (upstream.add_sale(method="credit_card", lines=lines)["id"] for lines in (2, 1, 1))
    events = upstream.decline(whole)
    for step in (
        lambda: upstream.pay(whole) + upstream.pay(part) + upstream.pay(lost),
        lambda: upstream.refund(whole, 700) + upstream.refund(part, 300) + upstream.dispute(lost),
        lambda: upstream.refund(whole) + upstream.close_dispute(lost, "lost"),
    ):
        upstream.clock.advance(days=1)
        events += step()
    return events


def test_repeats_and_any_order_give_the_same_tables(site, chargefy, new_site):
    events, snapshots = story(chargefy), []
    for order in (events, events[::-1], random.Random(1).sample(events * 2, 2 * len(events))):
        with new_site("sqlite") as other:
            other.upstreams, other.options = site.upstreams, site.options
            for start in range(0, len(order), 4):
                other.load(*order[start : start + 4])
            assert other.open_problems() == []
            assert differences(other) == []
            snapshots.append(other.snapshot(TABLES, audit=False))
    assert snapshots[1:] == snapshots[:-1]
    site.load(*events[::-1])
    site.sync()
    assert differences(site) == []
    assert "_secret_" not in site.everything()


def test_a_signed_delivery_is_stored_and_a_forged_one_is_not(lite):
    account = lite.add(Chargefy, webhook_secret=SECRET)
    sale = account.add_sale()
    body = json.dumps(account.pay(sale["id"])[1]).encode()
    client = lite.serve().client
    forged = client.post("/webhooks/chargefy", content=body, headers=account.sign("whsec_b3RoZXI=", body))
    assert forged.status_code == 401
    assert lite.count("sync_deliveries") == 0
    assert client.post("/webhooks/chargefy", content=body, headers=account.sign(SECRET, body)).status_code == 200
    wait_until(lambda: lite.count("sales", "status = 'paid'"))
    assert sale["client_secret"].lower() not in lite.everything() + (lite.folder / "serve.log").read_text().lower()


@pytest.mark.slow
def test_run_finds_a_new_payment_between_two_syncs(lite, account):
    lite.serve(command="run")
    wait_until(lambda: lite.count("sync_state", "name = 'sales:position'"))
    account.pay(account.add_sale()["id"])
    wait_until(lambda: lite.count("sales", "status = 'paid'"))
    assert differences(lite) == []


def test_saved_objects_make_whole_sales(lite, account):
    story(account)
    for objects in (account.charges, account.disputes, account.sales, account.invoices):
        lite.load(*objects.values())
    assert differences(lite) == []


@pytest.mark.parametrize(
    "payload",
    [
        {"a": [{"client_secret": "HIDDEN-1234"}], "note": "see https://x.example/pay/HIDDEN-1234"},
        {"url": "https://x.example/?payment_intent_client_secret=HIDDEN&a=1"},
        {"url": "https://x.example/?to=" + quote("https://y.example/?client_secret=HIDDEN", safe="")},
        {"url": "https://x.example/#pi_1_secret_HIDDEN"},
        {"object": "checkout.session", "client_secret": None, "url": "https://x.example/HIDDEN"},
        {"metadata": {"copy": json.dumps({"client_secret": "HIDDEN"})}},
        '{"client_secret": "HIDDEN", "cut',
    ],
    ids=str,
)
def test_the_client_secret_is_removed_wherever_it_stands(payload):
    assert "HIDDEN" not in str(CHARGEFY.without_secrets(Document("webhook", payload)).payload)


def details(customer):
    return [customer[key].lower() for key in ("name", "email", "phone", "document")]


def test_a_forgotten_buyer_stays_forgotten(site, chargefy):
    (subscription,) = chargefy.add_subscriptions(1)
    direct = chargefy.add_sale(lines=0)
    direct["customer"] = subscription["customer"]
    customer = chargefy.customers[subscription["customer"]]
    site.sync()
    site.load(*chargefy.events.values())
    assert all(detail in site.everything() for detail in details(customer))
    forget_buyer(site.database, customer["email"], site.clock.now())
    site.load(*chargefy.pay(chargefy.add_sale(of=subscription)["id"]), *chargefy.cancel(subscription["id"]))
    site.sync()
    site.run("backfill_sales")
    everything = site.everything()
    assert [detail for detail in details(customer) if detail in everything] == []
    assert site.count("sales") == len(chargefy.sales)


def test_without_personal_data_buyers_are_still_told_apart(lite, account):
    lite.general["personal_data"] = False
    account.add_subscriptions(2)
    account.add_sale(lines=0)
    lite.load(*account.events.values())
    lite.sync()
    assert sum(run.updated for run in lite.sync().runs) == 0
    everything = lite.everything()
    assert [it for customer in account.customers.values() for it in details(customer) if it in everything] == []
    assert lite.one("SELECT count(DISTINCT customer_key) FROM sales") == 3
    assert lite.one("SELECT count(DISTINCT customer_key) FROM listed_subscriptions") == 2
