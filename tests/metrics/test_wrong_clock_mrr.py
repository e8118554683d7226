"""A clock that was wrong for a while dates no change of a subscription in the future, or in a closed month."""

from datetime import timedelta

import pytest

from kiwisync.commands.sync import sync
from kiwisync.engine.deliveries import intake, processing
from kiwisync.engine.job import Runtime, open_job
from kiwisync.engine.runner import run_offline
from kiwisync.model.records import Document
from kiwisync.platforms import PLATFORMS
from kiwisync.simulator.selectwin import Selectwin
from kiwisync.store.subscriptions import queue
from tests.support.club import Club
from tests.support.site import FastClock
from tests.support.truth import plain

pytestmark = pytest.mark.databases("either")


def off_by(site, days):
    clock = FastClock()
    clock.advance(days=days, seconds=site.clock.offset)
    return Runtime(clock)


def receive(site, runtime, body):
    """Store and process a delivery as `serve` does, which hears no API."""
    with open_job("serve", site.settings, runtime) as job:
        with job.database.write() as connection:
            arrival = intake.Arrival("kiwify", PLATFORMS["kiwify"], Document("webhook", body))
            intake.accept(connection, [arrival], True, runtime.clock.now(), is_live=True)
        run_offline(job, "webhooks", [(site.settings.accounts[0], processing.process_pending)])


def months_with_churn(site):
    return [str(it) for it in site.column("SELECT month FROM bi_mrr_monthly WHERE churned_mrr < 0")]


def this_month(site):
    return str(site.one("SELECT max(month) FROM bi_mrr_monthly WHERE is_this_month"))


@pytest.fixture
def selectwin(site):
    upstream = site.add(Selectwin, 1, sales_since=str(site.clock.now().date()))
    upstream.add_subscriptions(1)
    return upstream


@pytest.mark.parametrize("days", [45, -45])
def test_a_listed_cancellation_is_churn_of_the_month_in_which_it_happened(site, selectwin, days):
    sync(site.settings, off_by(site, days), only="subscriptions")
    site.clock.advance(minutes=1)
    selectwin.cancel(*selectwin.subscriptions)
    sync(site.settings, off_by(site, days), only="subscriptions")
    assert months_with_churn(site) == [this_month(site)]


def test_a_sync_corrects_the_listings_and_months_that_were_stored_in_the_future(site, selectwin):
    site.sync(only="subscriptions")
    site.execute("UPDATE listed_subscription_history SET seen_at = '2099-01-01 00:00:00.000000'")
    site.execute("UPDATE sync_mrr_movements SET month = '2099-01-01' WHERE new_subscribers = 1")
    site.sync(only="subscriptions")
    assert str(site.one("SELECT max(month) FROM bi_mrr_monthly")) == this_month(site)


def test_a_cancellation_stands_although_it_was_read_at_an_earlier_time_than_the_listing_before(site, selectwin):
    site.sync(only="subscriptions")
    selectwin.cancel(*selectwin.subscriptions)
    site.sync(only="subscriptions")
    site.execute("UPDATE listed_subscription_history SET seen_at = '2020-01-01 00:00:00.000000' WHERE version = 2")
    with site.database.write() as connection:
        queue.add(connection, "selectwin", [queue.Item("", queue.SUBSCRIPTION, *selectwin.subscriptions)])
    site.sync(only="subscriptions")
    assert site.one("SELECT state FROM bi_subscriptions") == "canceled"


def test_a_sync_whose_clock_is_ahead_lets_no_subscription_lapse(site):
    club = Club(site)
    club.charge(site.clock.now() - timedelta(days=9))
    sync(site.settings, off_by(site, 100))
    assert club.standing("state") == [("active",)]


def test_a_list_is_not_recorded_as_read_in_the_future(site, selectwin):
    sync(site.settings, off_by(site, 45), only="subscriptions")
    as_of = site.one("SELECT value FROM sync_state WHERE name = 'subscriptions:as_of'")
    assert plain(as_of.strip('"')) <= site.clock.now()


@pytest.mark.parametrize("days", [45, -45])
def test_a_cancellation_that_a_receiver_dated_by_a_wrong_clock_ends_up_on_its_day(site, days):
    club, now = Club(site), site.clock.now()
    paid = club.charge(now - timedelta(days=9))
    site.sync()
    receive(site, off_by(site, days), club.hook(paid, now + timedelta(days=21), "subscription_canceled"))
    site.sync(only="sales")
    [(ended,)] = club.standing("end_date")
    assert ended in {str((at - timedelta(hours=3)).date()) for at in (now, site.clock.now())}
