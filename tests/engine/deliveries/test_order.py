"""Deliveries give the same sale in whatever order they arrive, and beside whatever the API says."""

import copy

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from kiwisync.simulator import invent, orders
from kiwisync.simulator.kiwify import Kiwify
from tests.engine.deliveries.subscriber import MONTH, NOON, Subscriber
from tests.support.site import DATA_TABLES
from tests.support.truth import differences

pytestmark = pytest.mark.databases("either")


def test_the_api_replaces_a_webhooks_splits_without_counting_them_twice(site, kiwify):
    product = next(iter(kiwify.products.values()))
    site.load(orders.webhook(kiwify.add_sale(product=product, status="paid"), kiwify.store_id))
    total = site.one("SELECT sum(amount_cents) FROM sale_splits")
    site.sync()
    assert (site.one("SELECT sum(amount_cents) FROM sale_splits"), differences(site)) == (total, [])


@pytest.mark.parametrize("seconds", [25, 9000])
def test_a_late_paid_never_undoes_a_refund(site, subscriber, seconds):
    sale = subscriber.charge()
    refunded = subscriber.at(sale, "refunded", 22)
    for payload in (subscriber.hook(refunded), refunded):
        site.load(payload)
        site.load(
            subscriber.hook(subscriber.at(sale, "paid", seconds)),
            orders.normalized(subscriber.at(sale, "paid", seconds)),
        )
        assert site.one("SELECT status FROM sales") == "refunded"


@pytest.mark.parametrize("dated", [True, False])
def test_a_refund_in_the_same_minute_as_the_apis_paid_applies(site, subscriber, dated):
    sale = subscriber.at(subscriber.charge(), "paid", 50 if dated else 500)
    refund = subscriber.hook(subscriber.at(sale, "refunded", 55))
    site.load(sale)
    site.load(refund if dated else refund | {"updated_at": None, "refunded_at": None})
    site.load(sale)
    assert site.one("SELECT status FROM sales") == "refunded"


def test_only_the_api_can_say_that_a_dispute_was_won(site, subscriber):
    sale = subscriber.charge()
    site.load(subscriber.hook(subscriber.at(sale, "chargedback", 600)), subscriber.at(sale, "paid", 9000))
    assert site.one("SELECT status FROM sales") == "paid"


def test_a_normalised_event_does_not_overrule_the_currency_of_the_net(site, subscriber):
    sale = subscriber.charge() | {"currency": "USD", "net_amount": 500}
    site.load(sale, orders.normalized(subscriber.at(sale, "refunded", 900)))
    assert site.one("SELECT status, net_amount_cents, currency, charge_currency FROM sales") == (
        "refunded",
        500,
        "USD",
        "BRL",
    )


def story(subscriber):
    waiting = subscriber.charge(status="waiting_payment")
    paid = subscriber.at(waiting, "paid", 41)
    asked, refunded = subscriber.at(paid, "refund_requested", 44), subscriber.at(paid, "refunded", 58)
    failed, renewal = subscriber.charge(1, "refused"), subscriber.charge(2)
    anonymous = subscriber.hook(paid) | {"Customer": None, "TrackingParameters": {"src": "bio"}}
    short = {key: asked[key] for key in ("id", "status", "created_at", "updated_at", "net_amount", "currency")}
    partial = {"order_id": renewal["id"], "webhook_event_type": "subscription_canceled"}
    return [
        *(waiting, paid, short, renewal, anonymous),
        *(subscriber.hook(sale) for sale in (waiting, paid, refunded)),
        *(orders.normalized(sale, subscriber.state()) for sale in (paid, refunded, failed)),
        subscriber.hook(failed, "subscription_late", status="waiting_payment"),
        subscriber.hook(renewal, due=2) | {"store_id": "co-producer"},
        subscriber.hook(renewal, "subscription_renewed", due=3),
        partial | {"Subscription": {"next_payment": invent.iso(NOON + 3 * MONTH)}},
    ]


@settings(max_examples=8)
@given(data=st.data())
def test_any_order_and_repetition_gives_the_same_tables(new_site, engine, data):
    with new_site(engine) as one, new_site(engine) as other:
        kiwify = one.add(Kiwify, 2)
        other.upstreams, other.options = one.upstreams, one.options
        payloads = story(Subscriber(kiwify))
        left_out = data.draw(st.sets(st.integers(0, len(payloads) - 1), max_size=6))
        chosen = [payload for index, payload in enumerate(payloads) if index not in left_out]
        one.load(*chosen)
        repeats = data.draw(st.lists(st.sampled_from(chosen), max_size=4))
        for payload in data.draw(st.permutations(chosen + repeats)):
            other.load(copy.deepcopy(payload))
        assert other.snapshot(DATA_TABLES, audit=False) == one.snapshot(DATA_TABLES, audit=False)
        assert other.run("replay").updated == 0


def test_once_the_api_shows_the_same_status_its_amounts_win_over_a_later_delivery(site, subscriber):
    sale = subscriber.charge() | {"currency": "USD", "net_amount": 1650}
    theirs = subscriber.hook(subscriber.at(sale, "paid", 90) | {"currency": "BRL", "net_amount": 9000})
    site.load(sale, theirs | {"store_id": "co-producer"})
    assert site.one("SELECT net_amount_cents, currency, subscription_id FROM sales") == (1650, "USD", "sub-1")


def test_a_dispute_won_after_an_undated_chargeback_arrived_is_paid_again(site, subscriber):
    sale = subscriber.charge()
    site.load(sale, subscriber.hook(subscriber.at(sale, "chargedback", 600)) | {"updated_at": None})
    site.load(sale | {"updated_at": invent.iso(site.clock.now())})
    assert site.one("SELECT status FROM sales") == "chargedback"
    site.clock.advance(days=5)
    site.load(sale | {"updated_at": invent.iso(site.clock.now())})
    assert (site.one("SELECT status FROM sales"), site.run("replay").updated) == ("paid", 0)
    site.general["personal_data"] = False  # the delivery is stored anew, without its buyer
    for _ in range(2):
        site.run("replay")
        assert site.one("SELECT status FROM sales") == "paid"
