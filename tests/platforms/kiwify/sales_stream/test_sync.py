"""Each way in which a sales integration loses money silently."""

import json
from datetime import UTC, datetime, timedelta

import pytest

from kiwisync.errors import ScopeError
from kiwisync.platforms.kiwify.sales_stream.stream import POSITION
from kiwisync.simulator import invent, orders
from kiwisync.simulator.kiwify import Kiwify
from tests.support.shops import oldest_first, shop, sync, wrong
from tests.support.site import FastClock

pytestmark = pytest.mark.databases("either")

DIRECTIONS = pytest.mark.parametrize("descending", [False, True], ids=["ascending", "descending"])
FILTERS = pytest.mark.parametrize("reading", ["narrows", "replaces", "ignored"])


def assert_syncs_everything(site):
    assert sync(site).outcome == "ok"
    assert wrong(site) == []


@pytest.mark.databases("both")
def test_the_first_sync_reads_all_history_newest_first_and_the_next_writes_nothing(site):
    kiwify = site.add(Kiwify, 5)
    kiwify.add_sales(400, days=2000)
    kiwify.add_sale(datetime(2020, 1, 1, 3, tzinfo=UTC))
    assert_syncs_everything(site)
    days = site.column("SELECT max(sale_date) FROM sales GROUP BY first_seen_at ORDER BY first_seen_at")
    assert days == sorted(days, reverse=True)
    before, idle = site.snapshot(), sync(site)
    windows = json.loads(site.one(f"SELECT value FROM sync_state WHERE name = '{POSITION}'"))["windows"]
    assert (site.snapshot(), idle.requests <= windows + 8) == (before, True)


@DIRECTIONS
@FILTERS
@pytest.mark.parametrize("changes", [2, 320])
def test_refunds_of_any_age_are_caught_under_any_reading_of_the_filter(site, descending, reading, changes):
    kiwify = shop(site, 800, days=120, descending=descending, update_filter=reading)
    sync(site)
    site.clock.advance(hours=5)
    for sale_id in oldest_first(kiwify)[:changes]:
        kiwify.set_status(sale_id, "chargedback")
    kiwify.add_sale()
    run = sync(site)
    assert run.outcome == "ok"
    assert wrong(site) == []
    assert any("ignored the update filter" in message for message in run.messages) == (reading == "ignored")
    assert run.requests <= 14 + changes // 40


@FILTERS
def test_changes_are_caught_even_if_the_list_is_not_sorted_by_update_time(site, reading):
    kiwify = shop(site, 600, days=120, sorted_by="created", update_filter=reading)
    sync(site)
    site.clock.advance(hours=5)
    kiwify.set_status(oldest_first(kiwify)[0], "chargedback")
    assert (sync(site).updated, wrong(site)) == (1, [])


def test_changes_are_caught_when_the_sort_direction_flips_between_runs(site):
    kiwify = shop(site, 600, days=120)
    sync(site)
    for descending, sale_id in zip([True, False], oldest_first(kiwify), strict=False):
        kiwify.sales.descending = descending
        kiwify.set_status(sale_id, "pending_refund")
        assert (sync(site).updated, wrong(site)) == (1, [])


@pytest.mark.parametrize("inclusive", [True, False])
@pytest.mark.databases("both")
def test_sales_on_a_windows_edge_are_neither_lost_nor_miscounted(site, inclusive):
    kiwify = shop(site, inclusive=inclusive)
    sync(site)
    starts = sorted({request.query["start_date"] for request in kiwify.requests if request.path == "/sales"})
    for start in starts[1:]:
        for step in range(-2, 3):
            kiwify.add_sale(datetime.fromisoformat(start) + timedelta(milliseconds=step), status="refused")
    for _ in range(2):
        run = sync(site)
        assert run.outcome == "ok"
        assert wrong(site) == []
    assert run.requests <= len(starts) + 4
    site.execute("DELETE FROM sales")
    site.execute("DELETE FROM sync_state")
    assert_syncs_everything(site)


@pytest.mark.parametrize("inclusive", [True, False])
def test_hundreds_of_sales_with_one_timestamp_in_no_fixed_order(site, inclusive):
    kiwify = shop(site, 200, days=30, shuffle_ties=True, inclusive=inclusive)
    moment = site.clock.now() - timedelta(days=9)
    tied = [kiwify.add_sale(moment, status="waiting_payment") for _ in range(450)]
    assert_syncs_everything(site)
    for sale in tied:
        kiwify.sales.put(sale | {"status": "refused", "updated_at": invent.iso(site.clock.now())[:17] + "00.000Z"})
    assert_syncs_everything(site)


@DIRECTIONS
def test_sales_that_change_between_pages_hide_no_other(site, descending):
    kiwify = shop(site, 450, days=12, descending=descending)
    known = list(kiwify.sales.entries)

    def churn(request):
        if request.path == "/sales":
            kiwify.set_status(kiwify.random.choice(known), "refunded")

    kiwify.intercept = churn
    sync(site)
    assert site.count("sales") == 450
    sync(site)
    kiwify.intercept = lambda request: None
    assert_syncs_everything(site)


@DIRECTIONS
@pytest.mark.parametrize("hours", [-1, 1, -30, 30])
def test_this_machines_clock_may_be_off(site, hours, descending):
    kiwify = shop(site, 220, days=20, descending=descending)
    site.clock = FastClock()
    site.clock.advance(hours=hours)
    for sale_id in oldest_first(kiwify)[:3]:
        kiwify.add_sale()
        sync(site)
        kiwify.set_status(sale_id, "refunded")
        for _ in range(110):  # pushes the refund off the page that is read anyway
            kiwify.add_sale()
    assert_syncs_everything(site)


@pytest.mark.parametrize(
    ("reading", "sales"),
    [("narrows", 10_400), ("ignored", 10_400), pytest.param("narrows", 50_000, marks=pytest.mark.slow)],
)
def test_windows_shrink_around_a_launch_day_and_never_reach_page_101(site, reading, sales):
    kiwify = shop(site, 100, update_filter=reading)
    kiwify.add_sales(sales, days=0.5, ending=timedelta(days=20))
    assert sync(site).requests < sales / 100 + 70
    assert site.count("sales") == sales + 100
    kiwify.set_status(list(kiwify.sales.entries)[5000], "pending_refund")
    run = sync(site)
    assert run.outcome == "ok"
    assert run.updated == 1
    assert run.requests <= 14
    assert {request.status for request in kiwify.requests} == {200}


def test_the_first_load_can_be_stopped_again_and_again_and_keeps_picking_up_changes(site):
    kiwify = shop(site, 2500, days=200)
    kiwify.latency = (0.005, 0.01)
    site.options["kiwify"]["requests_per_minute"] = "600"
    newest, runs, counts = oldest_first(kiwify)[-1], 0, [-2, -1, 0]
    while site.count("sales") < 2500:
        site.sync_until(kiwify, 8, only="sales")
        runs += 1
        # How far a run gets depends on the requests in flight at the stop. History and changes take turns.
        counts.append(site.count("sales"))
        assert counts[-1] > counts[-4]
        if runs == 2:
            kiwify.set_status(newest, "pending_refund")
    assert runs > 3
    assert site.one(f"SELECT status FROM sales WHERE id = '{newest}'") == "pending_refund"
    assert_syncs_everything(site)


@DIRECTIONS
def test_a_job_that_was_off_for_more_than_90_days_catches_up(site, descending):
    kiwify = shop(site, 500, days=60, descending=descending)
    sync(site)
    site.clock.advance(days=20)
    for sale_id in oldest_first(kiwify)[::3]:
        kiwify.set_status(sale_id, "refunded")
    site.clock.advance(days=200)
    kiwify.add_sales(500, days=219)
    assert_syncs_everything(site)
    assert {request.status for request in kiwify.requests} == {200}


def test_a_sale_that_appears_late_or_was_removed_is_back_after_the_next_run(site):
    kiwify = shop(site, 900, days=50)
    sync(site)
    kiwify.add_sale(site.clock.now() - timedelta(days=30), status="refused")
    kiwify.add_sale(site.clock.now() - timedelta(days=350), status="refused")
    site.execute(f"DELETE FROM sales WHERE id = '{oldest_first(kiwify)[210]}'")
    site.execute(f"UPDATE sales SET deleted_at = changed_at WHERE id = '{oldest_first(kiwify)[600]}'")
    assert_syncs_everything(site)


def test_a_difference_that_cannot_be_mended_is_reported_and_not_re_read_forever(site):
    kiwify = shop(site, 600, days=30, overcount=1)
    assert sync(site).outcome == "attention"
    again = sync(site)
    assert (again.outcome, again.requests <= 12, wrong(site)) == ("attention", True, [])
    assert "The API counts 1 more" in again.messages[0]
    kiwify.sales.overcount = 0
    assert (sync(site).outcome, site.open_problems()) == ("ok", [])


def test_a_sale_that_the_api_no_longer_lists_is_named_and_kept(site):
    kiwify = shop(site, 300)
    sync(site)
    gone = oldest_first(kiwify)[50]
    kiwify.sales.remove(gone)
    run = sync(site)
    assert (run.outcome, gone in run.messages[0], site.count("sales", "deleted_at IS NULL")) == ("attention", True, 300)
    kiwify.add_sale(kiwify.sales.entries[oldest_first(kiwify)[50]].created, status="refused")
    # The counts now agree again, which must hide neither.
    assert (sync(site).outcome, site.count("sales")) == ("attention", 301)
    site.execute(f"UPDATE sales SET deleted_at = changed_at WHERE id = '{gone}'")
    assert (sync(site).outcome, site.open_problems()) == ("ok", [])


def test_mending_goes_on_across_stopped_runs_and_starves_no_other_window(site):
    kiwify = shop(site, 20, days=390)
    kiwify.add_sales(3000, days=1)
    sync(site)
    site.clock.advance(hours=6)
    for sale_id in oldest_first(kiwify)[-900::90]:
        site.execute(f"DELETE FROM sales WHERE id = '{sale_id}'")
    kiwify.set_status(oldest_first(kiwify)[0], "pending_refund")
    site.options["kiwify"]["requests_per_minute"] = "600"
    for _ in range(5):
        site.sync_until(kiwify, 16, only="sales")
    assert wrong(site) == []


@DIRECTIONS
def test_a_run_that_finishes_an_interrupted_load_also_reads_what_changed_meanwhile(site, descending):
    kiwify = shop(site, descending=descending)
    kiwify.add_sales(3000, days=1)
    site.sync_until(kiwify, 22, only="sales")
    site.clock.advance(hours=6)
    for sale_id in site.column("SELECT id FROM sales LIMIT 700"):
        kiwify.set_status(sale_id, "pending_refund")
    assert_syncs_everything(site)


def test_sales_that_keep_arriving_neither_raise_an_alarm_nor_hide_one(site):
    kiwify = shop(site, 300, days=1)
    sync(site)

    def sell(request):
        site.clock.advance(seconds=3)
        kiwify.add_sale()

    kiwify.intercept = sell
    for overcount, outcome in ((0, "ok"), (6, "attention"), (6, "attention"), (0, "ok")):
        kiwify.sales.overcount = overcount
        assert sync(site).outcome == outcome


def test_an_unreadable_sale_keeps_the_run_from_reporting_success(site):
    kiwify = shop(site, 250, days=10)
    sale = kiwify.sales.get(oldest_first(kiwify)[0])
    kiwify.sales.put(sale | {"net_amount": 12.5})
    for _ in range(2):
        assert (sync(site).outcome, site.count("sales")) == ("attention", 249)
    kiwify.sales.put(sale | {"updated_at": invent.iso(site.clock.now())})
    assert (sync(site).outcome, site.open_problems(), wrong(site)) == ("ok", [], [])


def test_pages_smaller_than_asked_lose_no_sale(site):
    kiwify = shop(site, 500, days=30)
    kiwify.page_cap = 40
    sync(site)
    kiwify.set_status(oldest_first(kiwify)[0], "pending_refund")
    assert_syncs_everything(site)


def test_an_earlier_sales_since_extends_the_history(site):
    shop(site, 200, days=800)
    sync(site)
    assert 0 < site.count("sales") < 200
    site.options["kiwify"] = {}
    assert_syncs_everything(site)


def test_a_key_without_the_sales_scope_syncs_the_catalogue_and_says_so_once(site, kiwify, cli):
    kiwify.scope = "products"
    first, second = cli(site, "sync"), cli(site, "sync")
    assert (first.code, first.err.count("lacks the `sales` scope"), site.count("products")) == (0, 1, 5)
    assert (second.code, second.err, "sales: skipped" in second.out) == (0, "", True)
    with pytest.raises(ScopeError):
        sync(site)


def test_losing_the_sales_scope_does_not_pass_for_success(site):
    kiwify = shop(site)
    kiwify.add_sale()
    site.sync_until(kiwify, 4, only="sales")
    kiwify.scope = "products"
    assert site.sync().needs_attention


@pytest.mark.parametrize(
    ("count", "sales", "descending"), [("capped", 10_150, False), ("page", 700, False), ("page", 700, True)]
)
def test_a_count_that_is_capped_or_only_the_pages_rows_loses_no_sale(site, cli, count, sales, descending):
    kiwify = shop(site, count=count, descending=descending)
    kiwify.add_sales(sales, days=2, ending=timedelta(days=20))
    assert (sync(site).outcome, site.count("sales")) == ("ok", sales)
    kiwify.add_sale(site.clock.now() - timedelta(days=21), status="refused")
    assert cli(site, "verify", "--only", "sales").code == 3
    assert (sync(site).outcome, site.count("sales")) == ("ok", sales + 1)
    assert (cli(site, "verify", "--only", "sales").code, sync(site).requests <= 20) == (0, True)


@pytest.mark.parametrize("status_filter", ["narrows", "ignored"])
def test_a_refund_that_surfaces_with_an_old_update_time_is_found_within_ten_runs(site, status_filter):
    kiwify = site.add(Kiwify)
    kiwify.sales.status_filter = status_filter
    kiwify.add_sales(500, days=6 * 365)
    sale = kiwify.add_sale(site.clock.now() - timedelta(days=2000), status="paid")
    sync(site)
    site.clock.advance(hours=6)
    sync(site)
    kiwify.sales.put(sale | {"status": "refunded", "refunded_at": sale["updated_at"]})
    windows = (site.clock.now().year - 2019) * 4 + 2
    runs = [sync(site) for _ in range(10)]
    assert ({run.outcome for run in runs}, wrong(site)) == ({"ok"}, [])
    assert sorted(run.requests for run in runs)[-2] <= windows + 10
    assert any("ignored the status filter" in text for text in runs[0].messages) == (status_filter == "ignored")


def test_a_webhook_that_is_ahead_of_the_api_is_no_alarm_and_is_not_searched_for_again(site):
    kiwify = shop(site, 150, days=5)
    sale = kiwify.add_sale(site.clock.now() - timedelta(days=2), status="paid")
    sync(site)
    site.clock.advance(hours=6)
    site.load(orders.webhook(sale | {"status": "refunded", "refunded_at": sale["updated_at"]}, kiwify.store_id))
    runs = [sync(site) for _ in range(4)]
    assert ({run.outcome for run in runs}, runs[-1].unchanged) == ({"ok"}, 0)


@pytest.mark.parametrize(
    ("behaviour", "said"),
    [
        ({}, ["status filter: works", "count: all matching sales"]),
        ({"status_filter": "ignored", "count": "page"}, ["status filter: ignored", "count: only the rows on the page"]),
    ],
)
def test_check_probes_the_count_and_the_status_filter(lite, cli, behaviour, said):
    shop(lite, 30, days=20, **behaviour)
    out = cli(lite, "check").out
    assert [text for text in said if text not in out] == []
