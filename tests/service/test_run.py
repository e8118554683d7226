"""`run` keeps every account fresh, cheaply, and through every outage."""

import threading
from datetime import timedelta

import pytest

from kiwisync.errors import BusyError
from kiwisync.simulator import orders
from kiwisync.simulator.chargefy import Chargefy
from kiwisync.simulator.kiwify import Kiwify
from kiwisync.simulator.quotas import SlidingWindow
from kiwisync.simulator.upstream import Response
from tests.support import postgres
from tests.support.live import monitor, running, still
from tests.support.relay import Relay
from tests.support.shops import fill_store
from tests.support.site import TOKEN, wait_until
from tests.support.truth import differences, store_differences

pytestmark = pytest.mark.databases("either")


def shop(site, products=3, **options):
    return still(site).add(
        Kiwify, products, **{"sales_since": str(site.clock.now().date() - timedelta(days=250)), **options}
    )


@pytest.mark.parametrize("update_filter", ["narrows", "replaces", "ignored"])
def test_a_sale_comes_within_15_seconds_a_refund_within_5_minutes_and_a_price_within_15(site, update_filter):
    kiwify = shop(site)
    kiwify.sales.update_filter = update_filter
    kiwify.add_sales(150, days=60)
    old = kiwify.add_sale(site.clock.now() - timedelta(days=200), status="paid")
    with running(site) as live:
        assert differences(site) == []
        new = kiwify.add_sale()
        kiwify.set_status(old["id"], "refunded")
        next(iter(kiwify.products.values()))["offers"][0]["price"] = 777
        live.pass_time(10)
        assert site.count("sales", f"id = '{new['id']}'") == 1
        live.pass_time(240, step=30)
        assert differences(site, streams=["sales"]) == []
        live.pass_time(480, step=120)
        assert differences(site) == []
    assert site.count("sync_runs", "outcome <> 'ok'") == 0


def test_idle_it_takes_under_a_quarter_of_the_quota_and_2_gb_a_month_of_the_database(hosted):
    kiwify, minutes = shop(hosted, 50, sales_since="2020-01-01"), 12
    kiwify.add_sales(600, days=3 * 365)
    assert hosted.database
    with Relay(hosted.url) as relay, monitor() as (hosted.general["ping_url"], _):
        hosted.url = relay.url
        with running(hosted) as live:
            relay.reset()
            kiwify.requests.clear()
            live.pass_time(minutes * 60)
            assert 10 < len(kiwify.requests) / minutes < 25
            assert relay.bytes_received / minutes * 60 * 24 * 31 < 2e9


def test_a_long_first_load_leaves_quota_for_new_sales(lite):
    kiwify = shop(lite, 300)
    kiwify.quotas = [SlidingWindow(100)]
    with running(lite, settle=False):
        wait_until(lambda: lite.clock.advance(seconds=0.01) or len(kiwify.requests) >= 88)
        for sales in range(1, 4):
            kiwify.add_sale()
            lite.clock.advance(seconds=11)
            wait_until(lambda sales=sales: lite.count("sales") == sales)
        assert (lite.count("products") < 100, {request.status for request in kiwify.requests}) == (True, {200})


def test_a_wrong_key_or_a_dead_platform_stops_nothing_else_and_silences_the_monitor(site):
    kiwify, other = shop(site), site.add(Chargefy)
    site.general["max_attempts"] = 1
    kiwify.credentials = kiwify.credentials | {"client_secret": "another"}
    site.options["kiwify"]["client_secret"] = Kiwify.credentials["client_secret"]
    with monitor() as (site.general["ping_url"], calls), running(site) as live:
        live.pass_time(120, step=60)
        assert (differences(site, "chargefy"), site.count("sales"), calls) == ([], 0, [])
        del kiwify.credentials
        kiwify.add_sale()
        live.pass_time(120, step=60)
        before = len(calls)
        live.pass_time(180, step=60)
        assert (differences(site), len(calls) - before) == ([], 3)

        other.intercept = lambda request: 503
        live.pass_time(720, step=360)
        before = len(calls)
        kiwify.add_sale()
        live.pass_time(120, step=60)
        assert (site.count("sales"), len(calls)) == (2, before)
        other.intercept = lambda request: None
        live.pass_time(120, step=60)
        assert len(calls) > before


def test_it_outlives_a_database_that_is_down_and_takes_its_lock_again(hosted, server):
    kiwify, name = shop(hosted), hosted.database.url.database
    with running(hosted) as live, postgres.connect(server) as admin:
        admin.execute(f"ALTER DATABASE {name} ALLOW_CONNECTIONS false")
        admin.execute("SELECT pg_terminate_backend(pid, 5000) FROM pg_stat_activity WHERE datname = %s", [name])
        kiwify.add_sale()
        live.pass_time(300, step=60)
        admin.execute(f"ALTER DATABASE {name} ALLOW_CONNECTIONS true")
        live.pass_time(180, step=60)
        assert differences(hosted) == []
        with pytest.raises(BusyError, match="`kiwisync run` is keeping"):
            hosted.sync()


def test_further_scopes_are_found_without_a_restart(lite):
    kiwify = shop(lite, 5)
    with running(lite) as live:
        fill_store(kiwify)
        live.pass_time(3600, step=3600)
        assert store_differences(lite) == []


def test_its_threads_connections_and_run_log_stay_level_over_a_month(hosted):
    kiwify, levels = shop(hosted), []
    sessions = "SELECT count(*) FROM pg_stat_activity WHERE datname = current_database()"
    with running(hosted) as live:
        for _ in range(30):
            live.pass_time(86400 - 20, step=86400 - 20)
            kiwify.add_sale()
            live.pass_time(20)
            ours = [it for it in threading.enumerate() if "process_request" not in it.name]
            levels.append((len(ours), hosted.count("sync_runs")))
        assert hosted.count("sales") == 30
        assert len({threads for threads, _ in levels[2:]}) == 1
        assert len({runs for _, runs in levels[11:]}) == 1  # The log keeps ten days of catalogue syncs.
        assert hosted.one(sessions) <= 8


@pytest.mark.databases("both")
def test_as_a_process_it_receives_lets_other_commands_work_and_ends_cleanly(site, cli):
    kiwify = site.add(Kiwify, 3, webhook_token=TOKEN, sales_since="2026-01-01")
    sale = kiwify.add_sale(status="paid")
    process = site.serve(command="run")
    wait_until(lambda: site.count("sync_runs", "command = 'sync' AND outcome = 'ok'") == 2)
    cart = orders.abandoned_cart(
        kiwify.random, next(iter(kiwify.products.values())), kiwify.store_id, site.clock.now(), 1
    )
    assert (process.post(cart), process.client.get("/report").status_code) == (200, 404)
    wait_until(lambda: site.count("abandoned_carts"))

    site.load(kiwify.add_sale())
    commands = (["backfill", "sales"], ["replay"], ["forget", sale["customer"]["email"]], ["status", "--max-age", "5m"])
    assert [cli(site, *command).code for command in commands] == [0] * 4
    second = site.spawn("run", "--port", 0)
    assert (cli(site, "sync").code, second.wait(30), "is keeping the account" in second.stdout.read()) == (4, 4, True)

    process.process.terminate()
    assert (process.process.wait(30), site.count("sync_runs", "outcome NOT IN ('ok', 'stopped')")) == (0, 0)
    assert cli(site, "sync").code == 0


@pytest.mark.databases("both")
def test_after_kill_9_status_says_so_and_a_sync_starts_at_once(site, cli):
    site.add(Kiwify, 1, webhook_token=TOKEN, sales_since="2026-01-01")
    process = site.serve(command="run").process
    wait_until(lambda: cli(site, "status", "--max-age", "1h").code == 0)
    assert "receiver running;" in cli(site, "status").out
    process.kill()
    process.wait()
    status = cli(site, "status", "--max-age", "1h")
    assert (status.code, "last run killed" in status.out, "running;" in status.out) == (3, True, False)
    wait_until(lambda: cli(site, "sync").code == 0)


def test_without_a_webhook_token_it_syncs_and_is_healthy_with_no_route_open(lite):
    kiwify = lite.add(Kiwify, 1, sales_since="2026-01-01")
    process = lite.serve(command="run")
    assert (process.health(), process.post(orders.webhook(kiwify.add_sale(), kiwify.store_id), token="")) == (200, 503)
    wait_until(lambda: lite.count("products"))


def test_it_waits_for_a_database_that_starts_late_and_sigterm_still_ends_it(lite):
    lite.add(Kiwify)
    lite.url = f"postgresql://someone@127.0.0.1:{postgres.free_port()}/late"
    process = lite.spawn("run", "--port", 0)
    assert "Waiting for the database" in process.stdout.readline()
    process.terminate()
    assert process.wait(30) == 0


def test_the_monitor_is_not_called_while_the_api_only_asks_for_patience(lite):
    kiwify = shop(lite)
    with monitor() as (lite.general["ping_url"], calls), running(lite) as live:
        kiwify.intercept = lambda request: Response(429, {}, {"Retry-After": "600"})
        live.pass_time(180)
        before = len(calls)
        live.pass_time(50)  # before any pass is due
        assert len(calls) == before > 0


def test_a_backfill_that_holds_the_account_does_not_hold_up_the_passes(site):
    shop(site).add_sales(5, days=100)
    with site.database.hold("kiwify"), running(site):
        assert differences(site) == []


def test_a_list_that_failed_and_a_scope_that_was_missing_are_tried_again_soon(lite):
    kiwify = fill_store(shop(lite, 5))
    kiwify.scope, lite.general["max_attempts"] = "products affiliates", 1
    kiwify.fail(503, path="/affiliates")
    with running(lite) as live:
        kiwify.scope += " sales"
        live.pass_time(480, step=60)
        assert (differences(lite), store_differences(lite, ["affiliates"])) == ([], [])


def test_one_accounts_changed_id_does_not_keep_the_others_from_starting(lite):
    lite.add(Kiwify, 1, webhook_token=TOKEN)
    lite.sync(only="products")
    lite.options["kiwify"]["account_id"] = "outra"
    lite.add(Chargefy)
    assert lite.serve(command="run").health() == 200
    wait_until(lambda: differences(lite, "chargefy") == [])


def test_sigterm_ends_it_while_another_program_holds_the_database(lite):
    lite.add(Kiwify, 1, sales_since="2026-01-01")
    process = lite.serve(command="run", patch="from kiwisync.cli import shell; shell._CLOSING_SECONDS = 0.5").process
    with lite.database.write():
        process.terminate()
        assert process.wait(30) == 0
