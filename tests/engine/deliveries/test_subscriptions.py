"""What deliveries say about subscriptions."""

import pytest

from kiwisync.simulator import invent
from tests.engine.deliveries.subscriber import MONTH, NOON, states
from tests.support.truth import plain

pytestmark = pytest.mark.databases("either")


def test_a_renewals_two_events_count_once_and_keep_the_later_next_payment(site, subscriber):
    first, renewal = subscriber.charge(), subscriber.charge(1)
    site.load(subscriber.hook(first), subscriber.hook(renewal, "subscription_renewed", due=2))
    site.load(subscriber.hook(subscriber.at(renewal, "paid", MONTH.total_seconds() + 90), due=1))
    assert site.one("SELECT sum(paid_sales) FROM bi_daily_sales") == 2
    assert plain(site.one("SELECT next_payment FROM customer_subscriptions")) == NOON + 2 * MONTH


def test_a_subscription_goes_from_active_to_late_to_active_to_cancelled(site, subscriber):
    paid, failed, again = subscriber.charge(), subscriber.charge(1, "refused"), subscriber.charge(2)
    for payload, status in (
        (subscriber.hook(paid), "active"),
        (subscriber.hook(failed, "subscription_late", status="waiting_payment"), "late"),
        (subscriber.hook(again, due=3), "active"),
        (subscriber.hook(again, "subscription_canceled", status="canceled", due=3), "canceled"),
        (subscriber.hook(again, "subscription_renewed", due=3), "canceled"),
    ):
        site.load(payload)
        assert site.one("SELECT status FROM customer_subscriptions") == status


def test_a_cancellation_without_an_update_time_still_comes_after_its_order(site, subscriber):
    sale = subscriber.at(subscriber.charge(), "paid", 200)
    cancelled = subscriber.hook(sale, "subscription_canceled", status="canceled") | {
        "updated_at": None,
        "approved_date": None,
    }
    site.load(subscriber.hook(sale), cancelled)
    assert site.one("SELECT status FROM customer_subscriptions") == "canceled"


def test_waiting_for_a_first_payment_is_not_being_late(site, subscriber):
    first = subscriber.charge(0, "waiting_payment")
    site.load(subscriber.hook(first, status="waiting_payment"))
    assert site.one("SELECT status FROM customer_subscriptions") == "waiting_payment"
    renewal = subscriber.hook(subscriber.charge(1, "waiting_payment"), status="waiting_payment")
    site.load(subscriber.hook(subscriber.at(first, "paid", 200)), renewal)
    assert site.one("SELECT status FROM customer_subscriptions") == "late"


def test_a_file_that_holds_both_an_order_and_its_bare_cancellation_needs_no_attention(site, subscriber):
    sale = subscriber.charge()
    bare = {"order_id": sale["id"], "webhook_event_type": "subscription_canceled", "updated_at": "2025-03-20 10:00"}
    assert (site.load(bare, subscriber.hook(sale)).needs_attention, states(site)) == (False, ["booked"] * 2)


def test_a_cancellation_is_not_a_payment(site, subscriber):
    sale = subscriber.charge()
    site.load(subscriber.hook(sale, "subscription_canceled", status="canceled"))
    assert (site.count("sales"), site.one("SELECT status FROM customer_subscriptions")) == (0, "canceled")
    site.load(sale)
    assert site.one("SELECT subscription_id FROM sales") == "sub-1"


def test_a_cancellation_that_names_only_its_order_waits_for_that_order(site, subscriber):
    sale, until = subscriber.charge(), invent.iso(NOON + MONTH)
    state = {
        "status": "canceled",
        "next_payment": until,
        "customer_access": {"has_access": True, "access_until": until},
    }
    partial = {"order_id": sale["id"], "webhook_event_type": "subscription_canceled", "Subscription": state}
    assert site.load({"order": partial}).needs_attention
    assert (states(site), site.open_problems(), site.count("sales")) == (["unlinked"], ["set_aside"], 0)
    site.load(subscriber.hook(sale))
    status, access = site.one("SELECT status, access_until FROM customer_subscriptions")
    assert (status, plain(access), site.open_problems()) == ("canceled", NOON + MONTH, [])
    assert site.one("SELECT status FROM sales") == "paid"


def test_an_unreadable_field_of_a_cancellation_is_noted(site, subscriber):
    delivery = subscriber.hook(subscriber.charge(), "subscription_canceled", status="canceled")
    delivery["Subscription"]["customer_access"] = {"access_until": "em breve"}
    site.load(delivery)
    assert site.open_problems() == ["unreadable_field"]
