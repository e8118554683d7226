"""A clock that was wrong for a while leaves no wrong or missing row once it is right again."""

from contextlib import closing
from datetime import datetime, timedelta
from types import SimpleNamespace

import pytest

from kiwisync.commands.sync import sync
from kiwisync.engine.job import Runtime
from kiwisync.engine.runner import open_session
from kiwisync.http.client import Client
from kiwisync.platforms.kiwify.sales_stream.fetcher import SalesFetcher
from kiwisync.platforms.kiwify.sales_stream.plan.questions import Query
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


@pytest.mark.parametrize("days", [100, -3])
def test_a_clock_that_jumps_in_mid_run_does_not_move_the_end_of_kiwifys_update_filter(lite, days):
    kiwify = lite.add(Kiwify, sales_since=str(lite.clock.now().date() - timedelta(days=5)))
    kiwify.add_sales(3, days=2)
    clock = FastClock()
    reading = SimpleNamespace(client=None, since=lite.clock.now() - timedelta(days=5), dry_run=False, map=lambda _: [])
    with closing(open_session(lite.settings.accounts[0], lite.settings, Runtime(clock, lite.halt))) as session:
        reading.client = Client(session, lite.halt)
        fetcher = SalesFetcher(reading)
        clock.now = lambda: lite.clock.now() + timedelta(days=days)
        page, _ = fetcher.fetch(Query((fetcher.first, fetcher.limits.horizon), 1, 100, changed_since=fetcher.first))
    assert page.total == 3


def test_selectwins_events_during_a_long_load_whose_clock_was_ahead_are_not_skipped(lite):
    since = str(lite.clock.now().date() - timedelta(days=5))
    selectwin = lite.add(Selectwin, sales_since=since, requests_per_minute=1)
    selectwin.add_sales(30, days=2)
    ahead, began_at = FastClock(), lite.clock.now()
    ahead.now = lambda: lite.clock.now() + timedelta(days=3)
    ahead.monotonic, ahead.sleep = lite.clock.monotonic, lite.clock.sleep
    sync(lite.settings, Runtime(ahead, lite.halt), only="sales")
    assert lite.clock.now() > began_at + timedelta(minutes=20)
    lite.sync(only="sales")
    query = next(request.query for request in selectwin.requests if request.path.endswith(EVENTS))
    assert min(plain(value) for value in query.values() if isinstance(plain(value), datetime)) < began_at
