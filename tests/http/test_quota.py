"""Bursts within the quota, from one run to the next, and the even pace after a 429."""

import json
import logging
import signal
from itertools import pairwise

import pytest
from hypothesis import given
from hypothesis import strategies as st

from kiwisync.clock import Halt
from kiwisync.commands import check, sync
from kiwisync.engine.job import Runtime
from kiwisync.http import session
from kiwisync.http.pacer import Pacer
from kiwisync.http.window import Limit
from kiwisync.simulator.chargefy import Chargefy
from kiwisync.simulator.kiwify import Kiwify
from kiwisync.simulator.quotas import FixedWindow, SlidingWindow, TokenBucket
from tests.support.site import FastClock, wait_until

pytestmark = pytest.mark.databases("either")


def shop(site, products, quota=None, **options):
    api = site.add(Kiwify, products, **options)
    api.quotas = [quota or SlidingWindow(100)]
    return api


def run(site, api, **options):
    """The 429s of one sync, and the seconds that it slept."""
    seen, slept = len(api.requests), len(site.clock.sleeps)
    assert site.sync(only="products", **options).runs[0].outcome == "ok"
    return sum(request.status == 429 for request in api.requests[seen:]), sum(site.clock.sleeps[slept:])


def still_clock():
    clock = FastClock()
    clock.monotonic = lambda: clock.offset
    clock.advance = lambda seconds: setattr(clock, "offset", clock.offset + seconds)  # with no rounding
    return clock


def departures(pacer, clock, number):
    times = []
    for _ in range(number):
        with pacer.turn(Halt()):
            times.append(clock.offset)
    return times


def saved(site):
    return site.one("SELECT value FROM sync_state WHERE name = 'quota'")


@given(
    st.sampled_from([0.5, 1, 2.5, 7]),
    st.lists(st.tuples(st.sampled_from([0, 0.1, 20]), st.sampled_from([0, 0.1, 9])), min_size=20, max_size=40),
)
def test_no_delay_on_the_way_there_or_back_lets_the_server_see_more_than_the_quota(per_minute, delays):
    clock, server = still_clock(), SlidingWindow(max(int(per_minute), 1), 60 / min(per_minute, 1))
    pacer = Pacer("shop", [Limit(per_minute, 60)], clock)
    for there, back in delays:
        with pacer.turn(Halt()):
            clock.advance(seconds=there)
            assert server.left(clock.offset) > 0
            server.spend(clock.offset)
            clock.advance(seconds=back)


def test_a_request_under_way_counts_however_long_it_takes():
    clock = still_clock()
    pacer = Pacer("shop", [Limit(3, 60)], clock)
    with pacer.turn(Halt()):
        assert departures(pacer, clock, 6) == pytest.approx([0, 0, 60, 60, 120, 120], abs=1)


def test_the_even_pace_fills_the_quota_and_idle_time_does_not_turn_into_a_burst():
    clock = still_clock()
    pacer = Pacer("shop", [Limit(100, 60)], clock)
    pacer.throttled(0)
    for _ in range(2):
        assert all(0.6 < later - earlier < 0.6 / 0.97 for earlier, later in pairwise(departures(pacer, clock, 301)))
        clock.advance(seconds=3600)


def test_429s_at_the_even_pace_slow_it_once():
    clock = still_clock()
    pacer = Pacer("shop", [Limit(100, 60)], clock)
    pacer.resume([], is_even=True)
    for _ in range(5):
        pacer.throttled(0)
    pacer.pause(30)
    assert departures(pacer, clock, 2) == pytest.approx([30, 30.8], abs=0.05)


def test_a_run_within_the_quota_never_waits(site):
    assert run(site, shop(site, 98)) == (0, 0)


@pytest.mark.parametrize("headers", [False, True])
@pytest.mark.parametrize("seconds_gone", [None, 0, 55])
def test_a_sliding_or_fixed_window_refuses_nothing(lite, seconds_gone, headers, caplog):
    caplog.set_level(logging.INFO)
    api = shop(lite, 210, None if seconds_gone is None else FixedWindow(100, 60, lite.clock.monotonic() - seconds_gone))
    api.rate_headers = headers
    assert run(lite, api)[0] == 0
    assert "until the API's quota allows" in caplog.text


@pytest.mark.parametrize(("setting", "minute", "burst"), [("", 120, 40), ("60", 60, 20), ("240", 240, 80)])
def test_the_setting_scales_chargefys_shorter_limit(lite, setting, minute, burst):
    api = lite.add(Chargefy, 45, requests_per_minute=setting)
    api.quotas, api.page_cap = [SlidingWindow(minute), SlidingWindow(burst, 10)], 1
    before_a_wait = []
    api.intercept = lambda request: None if lite.clock.sleeps else before_a_wait.append(request)
    assert (run(lite, api)[0], len(before_a_wait), run(lite, api)[0]) == (0, burst, 0)


@pytest.mark.parametrize("dry_run", [False, True])
def test_a_run_counts_what_the_one_before_spent(site, dry_run):
    api = shop(site, 70)
    assert run(site, api) == (0, 0)
    refused, slept = run(site, api, dry_run=dry_run)
    assert (refused, 0 < slept < 125) == (0, True)


def test_what_was_spent_lapses_after_a_minute(lite):
    api = shop(lite, 70)
    run(lite, api)
    lite.clock.advance(seconds=62)
    assert run(lite, api) == (0, 0)


def test_check_counts_what_a_sync_spent(lite):
    api = shop(lite, 98)
    run(lite, api)
    assert "failed" not in {it.result for it in check.check(lite.settings, Runtime(lite.clock), None)}
    assert {request.status for request in api.requests} == {200}


def test_check_outlasts_a_quota_that_a_dry_run_used_up(lite):
    run(lite, shop(lite, 98), dry_run=True)
    assert "failed" not in {it.result for it in check.check(lite.settings, Runtime(lite.clock), None)}


@pytest.mark.parametrize("hours", [-3, 3])
def test_hosts_whose_clocks_differ_share_the_quota(new_site, hours):
    with new_site("postgresql") as site:
        api, other = shop(site, 70), FastClock()
        other.advance(hours=hours)
        other.sleep = lambda seconds, halt: [clock.advance(seconds=seconds) for clock in (other, site.clock)]
        sync.sync(site.settings, Runtime(other), only="products")
        refused, slept = run(site, api)
        assert (refused, 0 < slept < 125) == (0, True)


def test_a_clock_that_was_set_back_costs_one_window_at_most(lite):
    api = shop(lite, 70)
    run(lite, api)
    lite.clock.now = lambda now=lite.clock.now: now().replace(year=now().year - 4)
    assert 0 < run(lite, api)[1] < 125


@pytest.mark.databases("both")
def test_a_killed_run_is_taken_to_have_spent_the_quota(site):
    api = shop(site, 70)
    api.fail("stall", path=next(iter(api.products)))
    process = site.spawn("sync", "--only", "products")
    wait_until(lambda: len(api.requests) == 72)
    process.kill()
    process.wait()
    refused, slept = run(site, api)
    assert (refused, slept) == (0, pytest.approx(60, abs=5))


def test_a_run_that_was_killed_long_ago_costs_no_wait(lite):
    api = shop(lite, 5)
    api.fail("stall")
    process = lite.spawn("sync", "--only", "products")
    wait_until(lambda: api.requests)
    process.kill()
    process.wait()
    lite.clock.advance(minutes=5)
    assert run(lite, api) == (0, 0)


def test_a_long_run_keeps_saying_that_it_is_alive(lite):
    api, marks = shop(lite, 450), []
    api.intercept = lambda request: marks.append(saved(lite)) if len(api.requests) in (1, 450) else None
    run(lite, api)
    first, last = (json.loads(text)["running_at"] for text in marks)
    assert last > first + 60


def test_sigterm_ends_the_wait_for_quota(lite):
    api = shop(lite, 10, SlidingWindow(2, 1200), requests_per_minute="0.1")
    process = lite.spawn("sync", "--only", "products")
    assert any("until the API's quota allows" in line for line in process.stdout)
    process.send_signal(signal.SIGTERM)
    assert (process.wait(30), len(api.requests), json.loads(saved(lite))["running_at"]) == (0, 1, None)


def test_a_cap_on_bursts_is_remembered_for_an_hour(lite, caplog, monkeypatch):
    # With several requests in flight, the clock would jump under them, and they would arrive together.
    monkeypatch.setattr(session, "MAX_IN_FLIGHT", 1)
    api = shop(lite, 30, TokenBucket(100, size=5))
    assert run(lite, api)[0] > 0
    lite.clock.advance(minutes=50)
    assert run(lite, api)[0] == 0
    assert caplog.text.count("paced evenly for the next hour") == 1
    lite.clock.advance(minutes=11)
    assert run(lite, api)[0] > 0


def test_a_stored_even_pace_of_a_week_is_obeyed_for_an_hour(lite):
    api = shop(lite, 10)
    run(lite, api)
    stored = json.dumps({"spent": [], "running_at": None, "even_until": lite.clock.now().timestamp() + 7 * 86400})
    lite.execute(f"UPDATE sync_state SET value = '{stored}' WHERE name = 'quota'")
    assert run(lite, api)[1] > 0
    lite.clock.advance(minutes=61)
    assert run(lite, api)[1] == 0


def test_a_429_after_a_dry_run_does_not_end_bursts_for_long(lite):
    api = shop(lite, 70)
    run(lite, api, dry_run=True)
    assert run(lite, api)[0] > 0
    lite.clock.advance(minutes=61)
    assert run(lite, api) == (0, 0)


@pytest.mark.parametrize("kind", [SlidingWindow, FixedWindow, TokenBucket])
def test_a_lower_quota_than_configured_is_survived(lite, kind):
    assert run(lite, shop(lite, 200, kind(60), requests_per_minute="100"))[0] > 0
    assert lite.count("products") == 200


def test_a_very_high_quota_is_small_to_keep():
    clock = still_clock()
    pacer = Pacer("shop", [Limit(6_000_000, 60)], clock)
    for _ in range(1000):
        departures(pacer, clock, 10)
        clock.advance(seconds=0.1)
    assert (clock.sleeps, len(pacer.spent()) < 250) == ([], True)


def test_an_unreadable_record_of_the_quota_is_replaced(lite):
    api = shop(lite, 3)
    run(lite, api)
    lite.execute("""UPDATE sync_state SET value = '{"spent": 7}' WHERE name = 'quota'""")
    assert (run(lite, api), json.loads(saved(lite))["spent"] != 7) == ((0, 0), True)
