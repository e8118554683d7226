"""Single subscribers' stories, through the tables and the views."""

from datetime import timedelta

import pytest

from kiwisync.commands.forget import forget_buyer
from kiwisync.simulator import invent, orders
from tests.support.club import NO_ORDER, Club, on
from tests.support.site import wait_until
from tests.support.truth import plain

pytestmark = pytest.mark.databases("either")


@pytest.fixture
def club(site):
    return Club(site)


def test_the_api_alone_gives_estimated_subscribers_and_their_history(site, club):
    for buyer, plan, months in ((1, club.basic, (1, 2)), (2, club.full, (2, 3, 4))):
        for month in months:
            club.charge(on(month), plan=plan, buyer=buyer)
    club.today_is(on(4, 20))
    site.sync()
    assert club.standing("mrr, state, source, subscription_id, end_date") == [
        (0, "lapsed", "estimated", None, "2025-04-09"),
        (80, "active", "estimated", None, None),
    ]
    columns = "mrr, late_mrr, new_mrr, churned_mrr, subscribers, estimated_mrr"
    assert club.months(columns, until=4) == [
        (50, 0, 50, 0, 1, 50),
        (130, 0, 80, 0, 2, 130),
        (130, 50, 0, 0, 2, 130),
        (80, 0, 0, -50, 1, 80),
    ]


def test_time_alone_makes_a_subscriber_late_and_then_lapsed_but_only_as_far_as_a_sync_has_seen(site, club):
    site.load(club.hook(club.charge(on(1)), on(2)))
    assert club.standing() == [("active", 50)]
    for today, expected in ((on(2, 9), ("active", 50)), (on(2, 12), ("late", 50)), (on(11), ("lapsed", 0))):
        club.today_is(today)
        site.sync(only="sales")
        assert (club.standing(), site.one("SELECT status FROM customer_subscriptions")) == ([expected], expected[0])
    assert club.standing("end_date") == [("2025-03-12",)]
    assert site.column("SELECT new_value FROM sync_changes WHERE field = 'status' ORDER BY id") == ["late", "lapsed"]


def test_paid_renewals_in_the_api_end_a_webhooks_lateness(site, club):
    first, refused = club.charge(on(1)), club.charge(on(2), "refused")
    site.load(club.hook(first, on(2)), club.hook(refused, on(2), "subscription_late", "waiting_payment"))
    assert club.standing() == [("late", 50)]
    assert tuple(map(plain, site.one("SELECT mrr, late_mrr FROM bi_recurring_revenue"))) == (0, 50)
    club.charge(on(2, 12))
    club.charge(on(3))
    club.today_is(on(3, 20))
    site.sync()
    assert club.standing("state, mrr, source, paid_through") == [("active", 50, "webhook", "2025-04-10")]
    assert site.column("SELECT subscription_id FROM subscription_transactions") == ["sub-1"] * 4


def test_an_estimated_subscription_gives_way_to_the_real_one(site, club):
    club.charge(on(1))
    renewal = club.charge(on(2))
    club.today_is(on(2, 20))
    site.sync()
    before = club.months()
    site.load(club.hook(renewal, on(3), "subscription_renewed"))
    assert (club.standing("source, subscription_id, mrr"), club.months()) == ([("webhook", "sub-1", 50)], before)


def test_a_cancellation_that_repeats_the_last_paid_order_counts_and_ends_with_its_period(site, club):
    paid, refused = club.charge(on(1)), club.charge(on(2), "refused")
    late = club.hook(refused, on(2), "subscription_late", "waiting_payment")
    site.load(club.hook(paid, on(2), "subscription_canceled", "canceled"), late, club.hook(paid, on(2)))
    assert (club.standing("state, mrr, end_date"), club.months(until=2)) == ([("canceled", 0, "2025-02-10")], [50, 0])


def test_a_cancellation_with_no_time_of_its_own_is_dated_by_when_the_receiver_got_it(site, club):
    paid = club.charge(site.clock.now() - timedelta(days=9))
    receiver, due = site.serve(), site.clock.now() + timedelta(days=21)
    assert [receiver.post(club.hook(paid, due, event)) for event in (None, "subscription_canceled")] == [200, 200]
    wait_until(lambda: club.standing() == [("canceled", 0)])
    received = plain(site.one("SELECT max(received_at) FROM sync_deliveries")) - timedelta(hours=3)
    assert club.standing("end_date") == [(received.date().isoformat(),)]


def test_a_later_chargeback_does_not_move_the_churn_and_a_later_payment_is_a_reactivation(site, club):
    sales = [club.charge(on(month)) for month in (2, 3)]
    site.load(*(club.hook(sale, on(month)) for sale, month in zip(sales, (3, 4), strict=True)))
    site.load(club.hook(sales[1], on(4), "subscription_canceled", "canceled", at=on(3, 20)))
    site.load(club.hook(club.give_back(sales[1], "chargedback", on(5)), on(4), status="canceled"))
    assert club.standing("state, end_date") == [("canceled", "2025-03-20")]
    site.load(club.hook(club.charge(on(6)), on(7)))
    assert club.months("churned_mrr, reactivation_mrr") == [(0, 0), (-50, 0), (0, 0), (0, 0), (0, 50)]


@pytest.mark.parametrize(("status", "expected"), [("refunded", ("canceled", 0)), ("chargedback", ("late", 50))])
def test_a_charge_stops_covering_on_the_day_that_its_money_goes_back(site, club, status, expected):
    club.give_back(club.charge(on(1)), status, on(1, 15))
    club.today_is(on(1, 20))
    site.sync()
    assert club.standing("state, mrr, paid_through") == [(*expected, "2025-01-15")]


def test_a_trial_has_no_mrr_until_it_pays_and_is_no_churn(site, club):
    def trial(event, key, at):
        unsold = orders.sale(club.kiwify.random, club.product, on(1), on(1), buyer=len(key))
        return club.hook(unsold, on(1, 17), event, "trial", at=at, key=key, trial_end=invent.iso(on(1, 17))) | NO_ORDER

    started = [trial("subscription_trial_started", key, on(1)) for key in ("stays", "leaves")]
    assert not site.load(*started, trial("subscription_trial_canceled", "leaves", on(1, 12))).needs_attention
    assert (club.standing(), club.months(), site.count("sales")) == ([("canceled", 0), ("trial", 0)], [], 0)
    site.load(club.hook(club.charge(on(1, 17), buyer=5), on(2, 17), key="stays"))
    assert club.months("mrr, new_subscribers, churned_subscribers", until=1) == [(50, 1, 0)]


@pytest.mark.parametrize(("has_catalogue", "mrr"), [(True, 80), (False, 50)])
def test_a_paid_upgrade_is_revenue_once_and_takes_the_new_plans_price_if_that_is_known(site, club, has_catalogue, mrr):
    first, top_up = club.charge(on(1)), club.charge(on(1, 20), plan=club.full | {"price": 3000})
    changed = club.hook(top_up, on(2), "subscription_plan_changed", plan=club.full) | {
        "plan_change": {"status": "applied"}
    }
    site.load(club.hook(first, on(2)), orders.webhook(top_up, club.kiwify.store_id), changed, top_up)
    if has_catalogue:
        site.sync(only="products")
    assert club.standing("mrr, plan_id") == [(mrr, club.full["id"])]
    assert (site.one("SELECT sum(paid_sales) FROM bi_daily_sales"), site.count("subscription_transactions")) == (2, 1)


def test_a_change_without_a_charge_counts_when_it_is_applied(site, club):
    site.sync(only="products")
    first = club.charge(on(1), plan=club.full)
    site.load(club.hook(first, on(2), plan=club.full))
    for status, plan, day, mrr in (("scheduled", club.full, 15, 80), ("applied", club.basic, 25, 50)):
        change = club.hook(first, on(2), "subscription_plan_changed", plan=plan, at=on(1, day)) | NO_ORDER
        assert not site.load(change | {"plan_change": {"status": status}}).needs_attention
        assert club.standing() == [("active", mrr)]


def test_an_unpaid_order_for_another_plan_changes_nothing(site, club):
    yearly, pix = club.charge(on(1), plan=club.yearly), club.charge(on(3), "waiting_payment")
    site.load(
        club.hook(yearly, on(1).replace(year=2026), plan=club.yearly), club.hook(pix, on(4), status="waiting_payment")
    )
    assert club.standing("state, mrr, billing_interval") == [("active", 50, "year")]


def test_no_same_minute_or_stale_event_makes_a_paid_up_subscriber_late_or_shortens_access(site, club):
    def access(month):
        return {"customer_access": {"has_access": True, "access_until": invent.iso(on(month))}}

    first, paid = club.charge(on(1)), club.charge(on(2))
    refused = club.charge(on(2) + timedelta(seconds=40), "refused")
    site.load(club.hook(first, on(2), **access(2)), club.hook(paid, on(3), "subscription_renewed", **access(3)))
    site.load(club.hook(refused, on(2), "subscription_late", "waiting_payment", **access(2)))
    site.load(club.hook(paid, on(2), at=on(2, minute=1), **access(2)))
    assert club.standing() == [("active", 50)]
    assert list(map(plain, site.one("SELECT access_until, next_payment FROM customer_subscriptions"))) == [on(3)] * 2


def test_a_subscriber_older_than_the_receiver_churns_by_the_charges_that_an_event_lists(site, club):
    listed = [{"order_id": f"o{month}", "status": "paid", "created_at": invent.iso(on(month))} for month in (1, 2)]
    refused = club.charge(on(3), "refused")
    site.load(club.hook(refused, on(3), "subscription_canceled", "canceled", charges={"completed": listed}))
    assert club.months("mrr, churned_subscribers", until=3) == [(50, 0), (50, 0), (0, 1)]


def test_an_upgrade_under_a_new_id_is_expansion(site, club):
    old = club.charge(on(1))
    site.load(club.hook(old, on(2)), club.hook(old, on(2), "subscription_canceled", "canceled"))
    site.load(club.hook(club.charge(on(2, 3), plan=club.full), on(3, 3), plan=club.full, key="sub-2"))
    assert club.months("mrr, subscribers, new_mrr, expansion_mrr, churned_mrr", 2) == [
        (50, 1, 50, 0, 0),
        (80, 1, 0, 30, 0),
    ]


def test_a_fixed_term_is_completed_when_its_last_period_ends(site, club):
    club.basic["qty_charges"] = 2
    for month in (1, 2):
        club.charge(on(month))
    club.today_is(on(3, 12))
    site.sync()
    assert club.standing("state, end_date") == [("completed", "2025-03-10")]


def test_without_a_catalogue_the_period_is_the_plans_usual_gap_and_until_then_the_mrr_is_unknown(site, club):
    club.charge(on(4), buyer=1)
    club.today_is(on(4, 20))
    site.sync(only="sales")
    assert (club.standing(), club.months("mrr, unpriced_subscribers", 4)) == ([("active", None)], [(None, 1)])
    for month in (1, 4):
        club.charge(on(month), buyer=2)
    site.sync(only="sales")
    assert club.standing("mrr, billing_interval_count") == [(16.67, 3)] * 2


def test_forget_changes_no_total_even_as_the_buyer_goes_on_paying(site, club):
    sales = [club.charge(on(month)) for month in (1, 2)]
    club.today_is(on(2, 20))
    site.sync()
    before = club.months("*")
    forget_buyer(site.database, sales[0]["customer"]["email"], site.clock.now())
    site.run("replay")
    assert club.months("*") == before
    club.charge(on(3))
    club.today_is(on(3, 20))
    site.sync()
    assert (club.standing("state, mrr, customer_key"), club.months(until=3)) == ([("active", 50, None)], [50] * 3)


def test_an_unknown_event_is_kept_and_counted_and_books_nothing(site, club, cli):
    site.load(club.hook(club.charge(on(1)), on(2)))
    before = site.snapshot()
    assert not site.load(
        club.hook(club.charge(on(2)), on(3), "scheduled_installment_overdue", "canceled")
    ).needs_attention
    assert (site.snapshot(), club.standing()) == (before, [("active", 50)])
    assert "kept but not processed: scheduled_installment_overdue 1" in cli(site, "status").out
    assert cli(site, "status", "--json").json()["streams"][-1]["unknown_events"] == {"scheduled_installment_overdue": 1}


def test_a_new_charge_reworks_only_its_own_subscriber_and_replay_repairs_the_others(site, club):
    for buyer in (1, 2):
        club.charge(on(1), buyer=buyer)
    club.today_is(on(1, 20))
    site.sync()
    site.execute("UPDATE sync_subscriptions SET monthly_cents = 1")
    site.load(club.charge(on(1, 19), buyer=1))
    assert club.standing("mrr") == [(0.01,), (50,)]
    site.run("replay")
    assert club.standing("mrr") == [(50,), (50,)]


def test_a_removed_sale_is_no_charge(site, club, cli):
    sale = club.charge(on(1))
    site.load(sale)
    assert cli(site, "remove-sale", sale["id"]).code == 0
    assert (club.standing(), club.months()) == ([], [])
