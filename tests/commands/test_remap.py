"""After an upgrade, the stored rows are filled from their payloads without anyone asking."""

import json
import time

import pytest

from kiwisync.engine import replay
from kiwisync.simulator import orders
from kiwisync.simulator.kiwify import Kiwify
from tests.support.site import TOKEN, wait_until

pytestmark = pytest.mark.databases("either")


def sale(number, **more):
    created = "2025-03-02T01:00:00Z"  # 1 March in Brazil
    return {"id": f"s{number:03}", "created_at": created, "status": "paid", "net_amount": 100, "reference": "r", **more}


def age(site):
    """As if an older release, which had no `reference`, had stored it all."""
    site.execute("UPDATE sales SET reference = NULL")
    site.execute("UPDATE sync_accounts SET filled_to = 0")


def left(site):
    return site.count("sales", "reference IS NULL")


@pytest.fixture
def aged(site):
    site.load(*map(sale, range(12)))
    age(site)
    return site


def test_a_new_account_needs_no_fill(site, kiwify):
    assert [run.stream for _ in range(2) for run in site.sync().runs] == ["products", "sales"] * 2


def test_only_a_corrected_value_gets_history_and_a_new_changed_at(aged, cli):
    aged.execute("UPDATE sales SET net_amount_cents = 1 WHERE id = 's003'")
    before = set(aged.rows("SELECT id, changed_at FROM sales"))
    assert (cli(aged, "migrate").code, left(aged)) == (0, 0)
    history = aged.rows("SELECT record_id, field, old_value, new_value FROM sync_changes")
    assert history == [("s003", "net_amount_cents", "1", "100")]
    assert [key for key, _ in set(aged.rows("SELECT id, changed_at FROM sales")) - before] == ["s003"]


@pytest.mark.parametrize("command", ["sync", "backfill sales", "backfill products", "import saved.json", "replay"])
def test_each_writing_command_fills_an_account_that_is_not_configured(lite, cli, command):
    lite.load(sale(1, customer={"email": "a@example.com"}), account="elsewhere")
    age(lite)
    lite.add(Kiwify, 1)
    (lite.folder / "saved.json").write_text(json.dumps(sale(2)))
    assert (cli(lite, *command.split()).code, left(lite), lite.count("sync_changes")) == (0, 0, 0)


def test_a_dry_run_fills_nothing(aged):
    aged.add(Kiwify, 1, name="other")
    aged.sync(dry_run=True)
    assert left(aged) == 12


def test_status_and_the_report_say_so_until_it_is_done(aged, cli):
    def said():
        cli(aged, "report")
        texts = [cli(aged, "status").out, (aged.folder / "kiwisync-report.html").read_text("utf-8")]
        return ["has yet to fill" in text for text in texts], cli(aged, "status", "--json").json()["filling"]

    assert said() == ([True, True], ["kiwify"])
    cli(aged, "migrate")
    assert said() == ([False, False], [])


def test_it_goes_on_from_where_it_was_killed(aged, cli):
    patch = """
import os
from kiwisync.store.state import remaps
from kiwisync.engine import replay
replay.BATCH, save = 5, remaps.save
remaps.save = lambda *given: os._exit(9) if given[2].after > "s004" else save(*given)"""
    assert (aged.spawn("migrate", patch=patch).wait(60), left(aged)) == (9, 7)
    (run,) = cli(aged, "migrate", "--json").json()["runs"]
    assert (run["updated"], run["unchanged"], left(aged)) == (7, 0, 0)


def test_a_fill_that_outlasts_max_time_neither_starves_new_sales_nor_needs_a_look(lite, monkeypatch):
    lite.load(*map(sale, range(12)), account="elsewhere")
    age(lite)
    lite.add(Kiwify, 1).add_sale()
    skipped, real, batch = [0], time.monotonic, replay.remap_batch

    def slow_batch(run, size):
        skipped[0] += 1000
        return batch(run, 2)

    monkeypatch.setattr(time, "monotonic", lambda: real() + skipped[0])
    monkeypatch.setattr(replay, "remap_batch", slow_batch)
    assert [run.outcome for run in lite.sync(max_time="1h").runs] == ["ok", "ok", "stopped"]
    assert (lite.count("sales", "account = 'kiwify'"), left(lite)) == (1, 4)
    assert [run.outcome for run in lite.sync().runs] == ["ok"] * 3
    assert left(lite) == 0


def test_a_fill_that_fails_does_not_stop_the_sync(lite, cli, monkeypatch):
    lite.load(sale(1), account="elsewhere")
    age(lite)
    lite.add(Kiwify, 2)
    monkeypatch.setattr(replay, "remap_batch", lambda run, size: 1 / 0)
    assert (cli(lite, "sync").code, lite.count("products")) == (1, 2)


@pytest.mark.parametrize(("revision", "expected"), [(0, 0), (10**6, 12)])
def test_an_older_fill_starts_again_and_a_newer_one_is_left_alone(aged, cli, revision, expected):
    cursor = json.dumps({"revision": revision, "stage": 1, "after": "s005"})
    aged.execute(f"UPDATE sync_accounts SET fill_cursor = '{cursor}'")
    assert (cli(aged, "migrate").code, left(aged)) == (0, expected)


def test_this_machines_settings_change_neither_the_days_nor_another_accounts_buyers(lite):
    lite.load(sale(1, customer={"email": "a@example.com"}))
    age(lite)
    lite.general |= {"timezone": "UTC", "personal_data": False}
    lite.load({"id": "p", "offers": []}, account="other")
    assert lite.one("SELECT reference, sale_date FROM sales") == ("r", "2025-03-01")
    assert lite.one("SELECT timezone FROM sync_accounts WHERE account = 'kiwify'") == "America/Sao_Paulo"
    assert lite.one("SELECT email FROM buyers") == "a@example.com"


def test_what_now_maps_is_booked_and_what_was_dismissed_stays_closed(site, kiwify, cli):
    good, bad = (orders.webhook(kiwify.add_sale(status="paid"), kiwify.store_id) for _ in range(2))
    bad["Commissions"]["my_commission"] = "much"
    site.load(good, bad, sale(1, installments="many"), sale(2, net_amount="much"))
    assert site.open_problems() == ["set_aside", "set_aside", "unreadable_field"]
    cli(site, "dismiss", *site.column("SELECT id FROM sync_problems WHERE record_id <> 's002'"))
    site.execute("""UPDATE sync_problems SET payload = replace(payload, '"much"', '7') WHERE record_id = 's002'""")
    site.execute("UPDATE sync_deliveries SET state = 'set_aside'")
    age(site)
    assert (cli(site, "migrate").code, site.open_problems()) == (0, [])
    assert site.one("SELECT net_amount_cents FROM sales WHERE id = 's002'") == 7
    assert site.column("SELECT state FROM sync_deliveries ORDER BY 1") == ["booked", "set_aside"]


def test_without_the_account_id_another_stores_delivery_stays_held(lite, cli):
    lite.load(orders.webhook(lite.add(Kiwify, 1).add_sale(), "AnotherStore"))
    age(lite)
    lite.upstreams.clear()
    assert (cli(lite, "migrate").code, lite.one("SELECT state FROM sync_deliveries")) == (0, "held")


def test_the_receiver_fills_in_the_background_and_books_meanwhile(aged):
    kiwify = aged.add(Kiwify, 1, webhook_token=TOKEN)
    go = aged.folder / "go"
    patch = f"""
import os, time
from kiwisync.engine import replay
batch = replay.remap_batch
replay.remap_batch = lambda *given: batch(*given) if os.path.exists({str(go)!r}) else time.sleep(0.02) or True"""
    receiver = aged.serve(patch=patch)
    assert receiver.post(orders.webhook(kiwify.add_sale(), kiwify.store_id)) == 200
    wait_until(lambda: aged.count("sales") == 13)
    assert left(aged) == 12
    go.touch()
    wait_until(lambda: aged.one("SELECT filled_to FROM sync_accounts"))
    assert left(aged) == 0
