"""What users stored with a released version opens whole."""

import itertools
import json
from datetime import UTC, datetime
from types import SimpleNamespace

import pytest

from kiwisync.errors import BusyError
from kiwisync.simulator import invent, orders
from kiwisync.store.backends.values import quoted
from kiwisync.store.migrate import HEAD, current_version, migrate
from kiwisync.store.state import accounts
from tests import releases
from tests.support import postgres
from tests.support.databases import ENGINES
from tests.support.shops import wrong
from tests.support.site import DATA_TABLES, TOKEN, wait_until
from tests.support.truth import differences, plain, repeated_history

KEPT = {
    "sync_changes": "*",
    "sync_erasures": "key, erased_at",
    "sync_deliveries": "id, account, digest, received_at",
    "products": "account, id, name, price_cents, first_seen_at, deleted_at",
    "sales": "account, id, status, first_seen_at",
    "buyers": "sale_id, email, first_seen_at",
    "customer_subscriptions": "id, first_seen_at",
    "abandoned_carts": "id, email, first_seen_at",
    "my_sales": "id",
}
KEPT_WHOLE = {"sync_changes", "sync_erasures"}


@pytest.fixture(params=releases.VERSIONS)
def old(request, empty_site):
    empty_site.marked = releases.restore(empty_site, request.param)
    assert current_version(empty_site.database) == request.param
    return empty_site


def columns(site):
    with site.database.read() as connection:
        names = connection.dialect.get_table_names(connection) + connection.dialect.get_view_names(connection)
        return {name: list(connection.exec_driver_sql(f"SELECT * FROM {name} LIMIT 0").keys()) for name in names}


@pytest.fixture(scope="module", params=list(itertools.product(releases.VERSIONS, ENGINES)), ids="-".join)
def synced(request, new_shared_site):
    """A released database after its first sync. `before` says what it held until then."""
    version, engine = request.param
    with new_shared_site(engine, migrated=False) as site:
        site.marked = releases.restore(site, version)
        kept = {table: set(site.rows(f"SELECT {names} FROM {table}")) for table, names in KEPT.items()}
        site.before = SimpleNamespace(kept=kept, columns=columns(site), loaded=site.count("sales", "confirmed"))
        site.summary = site.sync()
        yield site


def test_what_the_release_booked_wrongly_is_corrected(synced):
    marked, money = synced.marked, "SELECT net_amount_cents, currency, charge_amount_cents, charge_currency, offer_name"
    assert synced.one(f"{money} FROM sales WHERE id = '{marked.in_dollars}'") == (
        1750,
        "USD",
        2000,
        "USD",
        "Turma de verão",
    )
    live = dict(synced.rows("SELECT id, net_amount_cents FROM sales WHERE deleted_at IS NULL"))
    assert (live[marked.logged] > 0, marked.test_button in live) == (True, False)


def test_subscriptions_are_worked_out_of_what_was_stored_and_set_aside(synced):
    states = dict(synced.rows("SELECT subscription_id, state FROM bi_subscriptions"))
    assert states == {"subscriber": "active", "leaver": "canceled", "trial": "trial"}
    assert (synced.open_problems(), synced.count("bi_mrr_monthly", "churned_subscribers = 1")) == ([], 1)


def assert_grants_survive(site):
    with postgres.connect(site.url) as reader:
        reader.execute(f"SET ROLE {releases.READER}")
        for name in ("products", "bi_daily_sales", "bi_recurring_revenue", "my_days"):
            assert reader.execute(f"SELECT count(*) FROM {name}").fetchone() > (0,)


# This test syncs again, so it comes after those that check the result of the first sync.
def test_a_sync_finishes_the_load_and_keeps_all_that_was_stored(synced):
    site, marked, kiwify = synced, synced.marked, synced.upstreams["kiwify"]
    kept, released, loaded = site.before.kept, site.before.columns, site.before.loaded
    assert all(kept.values())
    assert 200 < loaded < len(kiwify.sales.entries)

    assert [run.outcome for run in site.summary.runs] == ["ok"] * 7
    assert current_version(site.database) == HEAD
    for table, names in KEPT.items():
        assert kept[table] <= set(site.rows(f"SELECT {names} FROM {table}")), table
    now = columns(site)
    assert {name: now[name][: len(names)] for name, names in released.items() if name[:3] != "my_"} == {
        name: names for name, names in released.items() if name[:3] != "my_"
    }
    unlisted = (marked.in_dollars, marked.logged, marked.test_button, marked.forgotten)
    assert [line for line in differences(site) if not any(key in line for key in unlisted)] == []
    assert repeated_history(site) == []
    assert site.one("SELECT sum(paid_sales) FROM my_days") == site.count(
        "sales", "status = 'paid' AND deleted_at IS NULL"
    )
    assert site.count("my_plans") == site.count("bi_recurring_revenue") > 0
    if not site.is_sqlite:
        assert_grants_survive(site)
    assert (site.sync().inserted, site.sync().updated) == (0, 0)


def test_the_released_views_give_the_same_rows_with_the_same_types(old):
    def rows():
        return {name: sorted(map(repr, old.rows(f"SELECT {', '.join(names[name])} FROM {name}"))) for name in views}

    names, corrected = columns(old), ("bi_recurring_revenue", "my_plans", "bi_freshness")
    views = [name for name in names if name.startswith(("bi_", "subscription_", "my_")) and name not in corrected]
    # The release summed an unknown amount as 0, which is corrected.
    old.execute("UPDATE sales SET deleted_at = changed_at WHERE net_amount_cents IS NULL")
    # An event is now listed at the prices of its batches, and no longer at its base price.
    old.execute("DELETE FROM event_batches")
    released = rows()
    migrate(old.database)
    if old.is_sqlite:  # a whole percentage was an integer there
        assert old.column("SELECT DISTINCT typeof(percentage) FROM bi_revenue_splits") == ["real"]
        views.remove("bi_revenue_splits")
    assert rows() == {name: released[name] for name in views}


def test_the_load_and_the_backfill_go_on_from_their_positions(old):
    kiwify = old.upstreams["kiwify"]
    windows = map(json.loads, old.column("SELECT value FROM sync_state WHERE name LIKE 'sales:window:%'"))
    (begun,) = (window["scan"] for window in windows if window.get("scan", {}).get("pages_left"))
    old.sync(only="sales")
    start = invent.iso(datetime.fromtimestamp((begun["pieces"][0][0] - 1) / 1000, UTC))
    queries = [request.query for request in kiwify.requests if request.query.get("start_date") == start]
    pages = {query["page_number"] for query in queries if query["page_size"] == "100" and len(query) == 5}
    assert ("3" in pages, "1" in pages) == (True, False)
    assert "was interrupted" in old.run("backfill_sales").runs[0].messages[0]
    assert [line for line in wrong(old) if "is missing" in line and line.startswith("sales")] == []


def test_a_forgotten_buyer_stays_forgotten(old):
    kiwify = old.upstreams["kiwify"]
    sale = kiwify.set_status(old.marked.forgotten, "refunded")
    old.load(orders.webhook(sale, kiwify.store_id))
    old.sync()
    old.run("replay")
    assert old.one(f"SELECT status, customer_key FROM sales WHERE id = '{sale['id']}'") == ("refunded", None)
    assert old.marked.email not in old.everything()


@pytest.mark.parametrize("version", releases.VERSIONS)
def test_a_released_file_moves_to_postgresql_and_stays_as_it_is(new_site, cli, version):
    with new_site("sqlite", migrated=False) as old, new_site("postgresql", migrated=False) as new:
        releases.restore(old, version)
        assert cli(new, "migrate", "--copy-from", old.url).code == 0
        history = "SELECT id, field, new_value FROM sync_changes"
        assert set(old.rows(history)) <= set(new.rows(history))
        assert (current_version(old.database), cli(new, "status", "--json").json()["filling"]) == (version, [])


def test_the_money_of_stored_sales_is_dated_with_no_history(old, cli):
    assert cli(old, "migrate").code == 0
    kept = "deleted_at IS NULL AND currency = 'BRL' AND status IN ('paid', 'refund_requested')"
    moved = old.one("SELECT sum(amount) FROM bi_money_movements WHERE currency = 'BRL'")
    assert round(moved * 100) == old.one(f"SELECT sum(net_amount_cents) FROM sales WHERE {kept}")
    assert old.count("bi_money_movements", "movement = 'refund'") > 0
    noted = old.column("SELECT record_id FROM sync_changes WHERE field IN ('paid_date', 'payee_key')")
    assert set(noted) <= {old.marked.logged}  # which the release had booked wrongly


@pytest.mark.parametrize("old", [version for version in releases.VERSIONS if version != HEAD], indirect=True)
def test_what_an_older_process_writes_after_the_upgrade_is_stopped_or_filled_in_later(old, cli):
    old.options["kiwify"]["webhook_token"] = TOKEN
    old.execute("UPDATE sync_accounts SET holder = 'an older sync'")
    old.execute("UPDATE sync_runs SET command = 'serve', stream = 'webhooks', outcome = 'running' WHERE id = 1")
    old.execute("UPDATE sync_runs SET account = 'kiwify' WHERE id = 1")
    assert "still running for kiwify, restart it" in " ".join(cli(old, "migrate").err.split())
    with pytest.raises(BusyError), old.database.write() as connection:
        accounts.enter(connection, "kiwify", "an older sync")

    moved = old.count("bi_money_movements", "movement = 'sale'")
    old.execute("UPDATE sales SET paid_date = NULL")  # as the older receiver books them
    old.serve()
    wait_until(lambda: old.count("bi_money_movements", "movement = 'sale'") == moved > 0)
    assert old.count("sync_state", "name = 'older_receiver'") == 0


@pytest.mark.databases("either")
@pytest.mark.parametrize("old", ["0009"], indirect=True)
def test_what_an_older_run_without_webhooks_writes_after_the_upgrade_is_filled_in_by_the_next(old, cli):
    old.options["kiwify"].pop("webhook_token", None)
    old.execute("UPDATE sync_runs SET outcome = 'ok' WHERE outcome = 'running'")
    polling = "account = 'kiwify', command = 'run', stream = 'latest', outcome = 'running'"
    old.execute(f"UPDATE sync_runs SET {polling} WHERE id = 1")
    assert "still running for kiwify, restart it" in " ".join(cli(old, "migrate").err.split())

    dated = old.column("SELECT id FROM sales WHERE paid_date IS NOT NULL")
    old.execute("UPDATE sales SET paid_date = NULL")
    old.serve(command="run")
    wait_until(lambda: set(old.column("SELECT id FROM sales WHERE paid_date IS NOT NULL")) >= set(dated) > set())
    assert old.count("sync_state", "name = 'older_receiver'") == 0


@pytest.mark.parametrize("old", ["0002"], indirect=True)
def test_a_dispute_that_was_won_before_the_upgrade_is_taken_from_the_history(old, cli):
    sale = old.one("SELECT min(id) FROM sales WHERE status = 'paid' AND confirmed")
    changes = [("status", "chargedback", "paid"), ("updated_at", "2026-02-01T02:00:00Z", "2026-03-05T12:00:00Z")]
    for values in changes:
        old.execute(
            "INSERT INTO sync_changes (run_id, account, table_name, record_id, row_id, action, changed_at, field, "
            f"old_value, new_value) VALUES {(1, 'kiwify', 'sales', sale, sale, 'update', '2026-03-06', *values)}"
        )
    assert cli(old, "migrate").code == 0
    moved = old.rows(f"SELECT movement, movement_date FROM bi_money_movements WHERE sale_id = '{sale}' ORDER BY 1")
    assert [(kind, plain(day)) for kind, day in moved[:2]] == [("chargeback", "2026-01-31"), ("reversal", "2026-03-05")]


@pytest.mark.parametrize("old", ["0002"], indirect=True)
def test_a_product_that_had_deliveries_before_the_upgrade_is_watched_for_lost_ones(old):
    migrate(old.database, "0008")
    old.execute("UPDATE sync_deliveries SET is_live = TRUE")
    migrate(old.database)
    told = "SELECT DISTINCT s.product_id FROM sales s JOIN sync_deliveries d ON d.sale_id = s.id"
    products = old.column(f"{told} WHERE d.event = 'order_approved' AND s.product_id IS NOT NULL")
    assert sorted(old.column("SELECT product_id FROM sync_delivered")) == sorted(products) != []


@pytest.mark.parametrize("version", releases.COMPLETE_VERSIONS)
def test_every_stored_row_of_every_stream_and_export_keeps_its_values(empty_site, cli, version):
    site = empty_site
    releases.load_dump(site, f"{version}/complete")
    released = {name: names for name, names in columns(site).items() if name in (*DATA_TABLES, *KEPT_WHOLE)}
    # One payee's several keys are now joined into one, which changes those rows.
    released["sale_splits"] = [name for name in released["sale_splits"] if name not in ("payee_key", "changed_at")]

    def rows():
        return {name: set(site.rows(f"SELECT {quoted(names)} FROM {name}")) for name, names in released.items()}

    before = rows()
    assert cli(site, "migrate").code == 0
    for table, after in rows().items():
        assert sorted(after - before[table], key=repr)[:1] == sorted(before[table] - after, key=repr)[:1], table
