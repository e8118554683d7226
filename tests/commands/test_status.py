"""`status` never shows old or failing data as fresh."""

import re
import threading

import pytest

from kiwisync.simulator import orders
from kiwisync.simulator.kiwify import Kiwify
from tests.support.site import wait_until

pytestmark = pytest.mark.databases("either")


def test_status_needs_no_credentials_and_exits_3_when_stale(site, kiwify, cli):
    site.clock.advance(hours=-3)
    kiwify.add_sales(4, days=3)
    next(iter(kiwify.products.values()))["price"] = "?"
    site.sync()
    site.load(orders.webhook(kiwify.add_sale(), "another"))
    site.upstreams.clear()
    plain = cli(site, "status")
    assert (plain.code, "status --problems" in plain.out, "deliveries_held 1" in plain.out) == (0, True, True)
    assert "price is not a whole number" in cli(site, "status", "--problems").out
    assert [cli(site, "status", "--max-age", age).code for age in ("2h", "4h")] == [3, 0]
    products, sales, _ = cli(site, "status", "--json").json()["streams"]
    assert (products["open_problems"], sales["rows"]["sales"], sales["age_seconds"] // 600) in [(1, 4, 17), (1, 4, 18)]
    metrics = cli(site, "status", "--prometheus").out
    assert 'kiwisync_rows{account="kiwify",stream="sales",table="sales"} 4\n' in metrics
    assert all(re.fullmatch(r'# (HELP|TYPE) \w+ .+|\w+\{(\w+="\w+",?)+\} \d+', line) for line in metrics.splitlines())


def test_an_unfinished_first_load_and_a_never_synced_account_are_stale(site, cli):
    kiwify = site.add(Kiwify, 5)
    site.sync_until(kiwify, 8, only="sales")
    products, sales = cli(site, "status", "--max-age", "1d", "--json").json()["streams"]
    assert (products["stale"], sales["stale"], "windows loaded" in sales["backfill"]) == (True, True, True)


def test_runs_that_always_stop_early_are_fresh_once_they_have_covered_everything(lite, cli):
    kiwify = lite.add(Kiwify, 100)
    kiwify.scope, codes = "products", []
    for _ in range(2):
        lite.sync_until(kiwify, 65)
        codes.append(cli(lite, "status", "--max-age", "1h").code)
    assert (codes, lite.count("sync_runs", "outcome = 'stopped'")) == ([3, 0], 2)


def test_a_delivery_that_nobody_books_makes_webhooks_stale(site, cli):
    kiwify = site.add(Kiwify, client_id="", client_secret="", webhook_token="t")
    site.clock.advance(hours=-2)
    site.load(orders.webhook(kiwify.add_sale(), kiwify.store_id))
    assert cli(site, "status", "--max-age", "1h").code == 0
    site.execute("UPDATE sync_deliveries SET state = 'pending'")
    assert cli(site, "status", "--max-age", "1h").code == 3


def test_sales_go_stale_once_the_key_has_lost_their_scope(site, kiwify, cli):
    site.clock.advance(hours=-3)
    kiwify.add_sales(4, days=3)
    site.sync()
    site.clock.advance(hours=3)
    kiwify.scope = "products"
    assert [cli(site, command).code for command in ("sync", "verify", "check")] == [3, 3, 3]
    streams = cli(site, "status", "--max-age", "2h", "--json").json()["streams"]
    assert [(stream["stale"], stream["last_outcome"]) for stream in streams] == [(False, "ok"), (True, "failed")]
    assert streams[1]["last_error"].startswith("The stored sales are going stale.")
    kiwify.scope = "products sales"
    assert (cli(site, "sync").code, cli(site, "status", "--max-age", "2h").code) == (0, 0)


def test_a_key_that_never_had_the_sales_scope_needs_no_look(site, kiwify, cli):
    kiwify.scope = "products"
    commands = (["check"], ["sync"], ["verify"], ["status", "--max-age", "1h"])
    assert [cli(site, *command).code for command in commands] == [0] * 4


@pytest.mark.databases("both")
def test_a_job_that_is_killed_every_time_shows_as_killed(site, kiwify, cli):
    released = threading.Event()
    kiwify.intercept = lambda request: released.wait(30) and None
    for runs in (1, 2):
        process = site.spawn("sync", "--only", "products")
        wait_until(lambda runs=runs: site.count("sync_runs") == runs)
        process.kill()
        process.wait()
    released.set()
    assert re.search("last run killed.*\n  Why: It ended without recording why", cli(site, "status", "--quiet").out)
    assert 'last_run_failed{account="kiwify",stream="products"} 1' in cli(site, "status", "--prometheus").out
    wait_until(lambda: cli(site, "sync").code == 0)
    assert cli(site, "status", "--quiet").out == ""


def test_the_wrong_folder_never_passes_for_fresh(empty_site, cli):
    assert "no kiwisync tables" in cli(empty_site, "replay").err
    assert [cli(empty_site, *command).code for command in (["migrate"], ["status", "--max-age", "2h"])] == [0, 2]


def test_status_says_why_the_last_run_failed_until_one_succeeds(site, kiwify, cli):
    site.options["kiwify"]["client_secret"] = "wrong"
    (reason,) = cli(site, "sync", "--only", "products", "--json").json()["runs"][0]["messages"]
    assert f"  Why: {reason}\n" in cli(site, "status", "--quiet").out
    assert [stream["last_error"] for stream in cli(site, "status", "--json").json()["streams"]] == [reason, None]
    site.options["kiwify"].clear()
    site.sync(only="products")
    assert [stream["last_error"] for stream in cli(site, "status", "--json").json()["streams"]] == [None, None]
