"""A clock that was wrong for one sync leaves no wrong or missing row once it is right again."""

from datetime import datetime, timedelta

import pytest

from kiwisync.commands.sync import sync
from kiwisync.engine.job import Runtime
from kiwisync.platforms.selectwin.transactions import EVENTS
from kiwisync.simulator.kiwify import Kiwify
from kiwisync.simulator.selectwin import Selectwin
from tests.support.shops import fill_store
from tests.support.site import FastClock
from tests.support.truth import plain


def sync_with_a_wrong_clock(site, stream, days):
    clock = FastClock()
    clock.advance(days=days, seconds=site.clock.offset)
    sync(site.settings, Runtime(clock, site.halt), only=stream)


@pytest.mark.parametrize("days", [3, -3])
def test_a_balance_is_stored_under_the_day_of_the_api(lite, days):
    fill_store(lite.add(Kiwify))
    lite.sync(only="balances")
    today = set(lite.column("SELECT balance_date FROM balances"))
    sync_with_a_wrong_clock(lite, "balances", days)
    assert set(lite.column("SELECT balance_date FROM balances")) == today != set()


def test_selectwins_events_since_a_sync_whose_clock_was_ahead_are_not_skipped(lite):
    selectwin = lite.add(Selectwin, sales_since=str(lite.clock.now().date() - timedelta(days=5)))
    selectwin.add_sales(3, days=2)
    sync_with_a_wrong_clock(lite, "sales", days=3)
    synced_at = lite.clock.now()
    lite.clock.advance(days=2)
    lite.sync(only="sales")
    query = next(request.query for request in selectwin.requests if request.path.endswith(EVENTS))
    assert min(plain(value) for value in query.values() if isinstance(plain(value), datetime)) < synced_at
