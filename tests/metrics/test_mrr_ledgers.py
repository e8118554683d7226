"""Small ledgers of subscribers, each with an MRR that was worked out by hand."""

from datetime import timedelta

import pytest

from kiwisync.commands.forget import forget_buyer
from kiwisync.simulator import exports
from tests.support.club import NO_ORDER, Club, on
from tests.support.sheets import bring

pytestmark = pytest.mark.databases("either")


@pytest.fixture
def club(site):
    return Club(site)


def test_a_change_of_plan_keeps_the_price_of_its_day(site, club):
    club.yearly["price"] = 96000
    first = club.charge(on(1))
    club.sync_on(on(1, 15))
    change = club.hook(first, on(1).replace(year=2026), "subscription_plan_changed", plan=club.yearly, at=on(1, 20))
    site.load(club.hook(first, on(2)), change | NO_ORDER | {"plan_change": {"status": "applied"}})
    club.yearly["price"] = 144000
    club.sync_on(on(4, 20))
    assert site.count("subscriptions", "price_cents = 144000") == 1
    assert club.months(until=4) == [80] * 4


def test_a_won_dispute_is_a_reactivation_and_the_churn_stays(club):
    sale = club.give_back(club.charge(on(1), plan=club.yearly), "chargedback", on(2))
    club.sync_on(on(4))
    club.win_dispute(sale, on(5))
    club.sync_on(on(5, 20))
    assert club.months("mrr, churned_mrr, reactivation_mrr", 5) == [
        *[(50, 0, 0)] * 2,
        (0, -50, 0),
        (0, 0, 0),
        (50, 0, 50),
    ]


@pytest.mark.parametrize(("canceled_at", "state"), [(on(1, 20), "canceled"), (on(2), "active"), (on(3), "canceled")])
def test_a_won_dispute_undoes_only_the_cancellation_that_came_with_the_chargeback(site, club, canceled_at, state):
    paid = club.charge(on(1), plan=club.yearly)
    site.load(club.hook(paid, on(12), "subscription_canceled", "canceled", plan=club.yearly, at=canceled_at))
    club.give_back(paid, "chargedback", on(2))
    club.sync_on(on(4))
    club.win_dispute(paid, on(5))
    club.sync_on(on(5, 20))
    assert club.standing("state") == [(state,)]


@pytest.mark.parametrize("named", [None, 0, -1])
def test_two_plans_side_by_side_add_up(site, club, named):
    basic = [club.charge(on(month)) for month in (1, 2, 3)]
    for month in (1, 2, 3):
        club.charge(on(month, 15), plan=club.full)
    if named is not None:
        site.load(club.hook(basic[named], on((2, 3, 4)[named])))
    club.sync_on(on(3, 20))
    assert club.months("mrr, subscribers", 3) == [(130, 1)] * 3


def test_a_plan_that_is_not_charged_again_is_replaced(club):
    club.charge(on(1))
    club.charge(on(2, 3), plan=club.full)
    club.sync_on(on(2, 25))
    assert club.months(until=2) == [50, 80]


def test_a_paid_year_is_not_lost_to_one_month_of_another_plan(club):
    club.charge(on(1), plan=club.yearly)
    club.charge(on(2))
    club.sync_on(on(6, 20))
    assert club.months() == [50, 100, 100, 50, 50, 50]


def test_an_upgrade_under_a_new_id_stays_in_its_cohort(site, club):
    old = club.charge(on(1))
    site.load(club.hook(old, on(2)), club.hook(old, on(2), "subscription_canceled", "canceled"))
    site.load(club.hook(club.charge(on(2, 3), plan=club.full), on(3, 3), plan=club.full, key="sub-2"))
    assert club.standing("cohort_date, subscriber_key") == [("2025-01-10", "kiwify:sub-1")] * 2


def test_a_subscriber_who_was_only_referred_is_not_in_the_mrr(site, club):
    club.charge(on(1), buyer=1)
    referred = club.kiwify.sales.put(club.charge(on(1), plan=club.full) | {"sale_type": "affiliate"})
    club.sync_on(on(1, 20))
    site.load(club.hook(referred, on(2), plan=club.full))
    bring(site, [exports.subscription([club.charge(on(1), buyer=2) | {"sale_type": "affiliate"}], on(2))])
    assert club.standing() == [("active", 50)]
    assert club.months(until=1) == [50]
    assert site.one("SELECT sum(mrr) FROM bi_recurring_revenue") == 50


@pytest.mark.parametrize("first_price", [14900, 5000])
def test_a_joining_fee_is_not_mrr(club, first_price):
    club.basic |= {"setup_fee": 9900, "setup_fee_enabled": True}
    club.charge(on(1), plan=club.basic | {"price": first_price})
    club.charge(on(2))
    club.sync_on(on(2, 20))
    assert club.months("mrr, contraction_mrr", 2) == [(50, 0)] * 2


@pytest.mark.parametrize("files_before", [1, 2, 3])
def test_forget_changes_no_mrr_where_exports_are_the_only_source(site, club, files_before):
    club.today_is(on(3, 20))
    sales = [club.charge(on(1)), club.charge(on(2)), club.charge(on(3), plan=club.basic | {"price": 6000})]
    rows = [exports.sale(sale, on(3, 20) - timedelta(days=1)) for sale in sales]
    for number, file in enumerate([rows[:2], [exports.subscription(sales, on(4))], rows[2:]], 1):
        bring(site, file)
        if number == files_before:
            forget_buyer(site.database, sales[0]["customer"]["email"], site.clock.now())
    assert club.months(until=3) == [50, 50, 60]
    site.run("replay")
    assert club.months(until=3) == [50, 50, 60]
