"""`run` and a backfill share an account's quota, and meet only in the database."""

import contextlib
from concurrent.futures import ThreadPoolExecutor

import msgspec
import pytest
import sqlalchemy as sa

from kiwisync.clock import Halt
from kiwisync.commands import backfill, sync
from kiwisync.engine.job import Runtime, open_job
from kiwisync.engine.quota import QuotaTracker
from kiwisync.engine.quota_claims import COMMAND_CLAIM, Claim
from kiwisync.http.pacer import Pacer
from kiwisync.http.window import Limit
from kiwisync.simulator.kiwify import Kiwify
from kiwisync.simulator.quotas import SlidingWindow
from kiwisync.store.backends.postgresql.backend import PostgreSQL
from kiwisync.store.migrate import migrate
from kiwisync.store.state import positions
from tests.support.live import running, still
from tests.support.site import wait_until

pytestmark = pytest.mark.databases("either")


@pytest.fixture
def kiwify(site, monkeypatch):
    """This account has far more products than a minute's quota can fetch."""
    clock = still(site).clock
    simulated_time = property(lambda _: sa.cast(clock.now().isoformat(), sa.DateTime(timezone=True)))
    monkeypatch.setattr(PostgreSQL, "server_time", simulated_time)
    kiwify = site.add(Kiwify, 500, sales_since=str(clock.now().date()))
    kiwify.quotas = [SlidingWindow(100)]
    migrate(site.database, quiet=True)
    return kiwify


@contextlib.contextmanager
def beside(site, command=backfill.backfill_products, **options):
    """Run a command in a thread, with connections of its own, and stop it when the block ends."""
    halt = Halt()
    with ThreadPoolExecutor(1) as pool:
        result = pool.submit(command, site.settings, Runtime(site.clock, halt), **options)
        try:
            yield result
        finally:
            halt.set()


def pass_time_until(site, condition):
    wait_until(lambda: condition() or site.clock.advance(seconds=1))


def in_last_minute(kiwify):
    return sum(request.at > kiwify.clock.monotonic() - 60 for request in list(kiwify.requests))


def refused(kiwify):
    return sum(request.status == 429 for request in kiwify.requests)


def sell_and_see(site, kiwify):
    """Make a sale, and wait for its row while the clock stands 11 seconds later."""
    with kiwify.lock:
        sale = kiwify.add_sale()
    site.clock.advance(seconds=11)
    wait_until(lambda: refused(kiwify) or site.count("sales", f"id = '{sale['id']}'"))


def kill_after(site, kiwify, requests, *arguments):
    process = site.spawn(*arguments)
    wait_until(lambda: len(kiwify.requests) >= requests)
    process.kill()
    process.wait()


@pytest.mark.databases("both")
def test_a_backfill_during_a_first_load_meets_no_429_and_holds_up_no_sale(site, kiwify):
    with running(site, settle=False):
        wait_until(lambda: site.clock.advance(seconds=0.01) or len(kiwify.requests) >= 88)
        with beside(site) as result:
            wait_until(lambda: site.count("sync_runs", "command = 'backfill'"))
            for _ in range(14):
                sell_and_see(site, kiwify)
            pass_time_until(site, lambda: len(kiwify.requests) >= 300)
    assert refused(kiwify) == 0
    assert result.result().runs[0].requests >= 50


@pytest.mark.slow
def test_run_that_starts_during_a_backfill_gets_its_share(site, kiwify):
    with beside(site):
        wait_until(lambda: len(kiwify.requests) == 100)
        with running(site, settle=False):
            wait_until(lambda: site.count("sync_runs", "stream = 'latest'"))
            pass_time_until(site, lambda: any(it.path == "/sales" for it in list(kiwify.requests)))
            pass_time_until(site, lambda: len(kiwify.requests) >= 200)
            sell_and_see(site, kiwify)
    assert refused(kiwify) == 0


def test_run_has_the_whole_quota_again_after_a_backfill(site, kiwify):
    with running(site, settle=False):
        with beside(site):
            wait_until(lambda: site.count("sync_runs", "command = 'backfill'"))
            pass_time_until(site, lambda: len(kiwify.requests) >= 150)
        ended = site.clock.monotonic()
        pass_time_until(site, lambda: site.clock.monotonic() > ended + 61 and in_last_minute(kiwify) >= 88)
    assert refused(kiwify) == 0


@pytest.mark.slow
def test_run_has_the_whole_quota_after_a_backfill_was_killed(site, kiwify):
    kill_after(site, kiwify, 100, "backfill", "products")
    with running(site, settle=False):
        pass_time_until(site, lambda: len(kiwify.requests) >= 188 and in_last_minute(kiwify) >= 88)
    assert refused(kiwify) == 0


@pytest.mark.slow
def test_a_backfill_has_the_whole_quota_after_run_was_killed(site, kiwify):
    kill_after(site, kiwify, 88, "run", "--port", "0")
    with beside(site):
        wait_until(lambda: site.count("sync_runs", "command = 'backfill'"))
        pass_time_until(site, lambda: refused(kiwify) or in_last_minute(kiwify) >= 100)
    assert refused(kiwify) == 0


@pytest.mark.slow
def test_after_a_kill_run_polls_at_once_and_its_syncs_wait_for_the_quota(site, kiwify):
    kill_after(site, kiwify, 88, "run", "--port", "0")
    with running(site, settle=False):
        for _ in range(3):
            sell_and_see(site, kiwify)
    assert refused(kiwify) == 0


@pytest.mark.slow
def test_verify_leaves_an_idle_run_the_requests_for_its_polls(site, kiwify):
    products = dict(kiwify.products)
    kiwify.products.clear()
    with running(site) as live:
        live.pass_time(70)
        kiwify.products.update(products)
        before = len(kiwify.requests)
        with beside(site, sync.verify, accounts=None, only="products", full=True):
            wait_until(lambda: len(kiwify.requests) >= before + 50)
            for _ in range(7):
                sell_and_see(site, kiwify)
    assert refused(kiwify) == 0


def test_the_syncs_of_run_take_a_quota_that_comes_free_without_waiting_for_a_poll(lite):
    lite.add(Kiwify, 1)
    lite.sync(only="products")
    name, clock = lite.settings.accounts[0].name, lite.clock
    with open_job("serve", lite.settings, Runtime(clock), is_lasting=True) as job:
        with job.database.write() as connection:
            whole_quota = Claim(share=1, made_at=clock.now().timestamp(), seconds=61)
            positions.save(connection, name, {COMMAND_CLAIM: msgspec.json.encode(whole_quota).decode()})
        pacer, syncs = Pacer(name, [Limit(100, 60)], clock), Pacer(name, [Limit(88, 60)], clock)
        quota, began = QuotaTracker(job, name, pacer, syncs=syncs), clock.monotonic()
        with job.database.write() as connection:
            quota.resume(stored := quota.ask(connection)())
            quota.open(connection, stored)
        with syncs.turn(Halt(after=10)):
            assert 60 < clock.monotonic() - began < 90
