"""PostgreSQL after a move or a failover: sequences that are behind, and connections that say nothing."""

import pytest

from kiwisync.errors import DatabaseError
from kiwisync.simulator import orders
from kiwisync.simulator.kiwify import Kiwify
from kiwisync.store import query
from kiwisync.store.backends.postgresql import connection as batching
from kiwisync.store.backends.postgresql import watchdog
from kiwisync.store.database import Database
from kiwisync.store.migrate import current_version
from kiwisync.store.state import inbox
from tests.support import postgres
from tests.support.relay import Relay
from tests.support.site import TOKEN, wait_until
from tests.support.truth import differences

HASTY = "from kiwisync.store.backends.postgresql import watchdog; watchdog.PATIENCE_SECONDS = 1.2"


@pytest.fixture
def hosted(hosted):
    hosted.add(Kiwify, 2, webhook_token=TOKEN, sales_since=f"{hosted.clock.now():%Y}-01-01")
    return hosted


@pytest.fixture
def relay(hosted, monkeypatch):
    monkeypatch.setattr(watchdog, "PATIENCE_SECONDS", 1.2)
    assert hosted.database  # the test's own queries do not go through the relay
    with Relay(hosted.url) as opened:
        hosted.url = opened.url
        yield opened


def order(site):
    kiwify = site.upstreams["kiwify"]
    return orders.webhook(kiwify.add_sale(status="paid"), kiwify.store_id)


def rewind_sequences(site):
    for table in ("sync_runs", "sync_deliveries", "sync_changes", "sync_problems"):
        site.execute(f"ALTER SEQUENCE {table}_id_seq RESTART")


def test_sequences_that_are_behind_are_named_by_check_and_mended_by_an_import(hosted, cli):
    hosted.load(*(order(hosted) for _ in range(3)))
    rewind_sequences(hosted)
    assert "sync_runs, sync_deliveries are behind" in cli(hosted, "check").out
    hosted.load(*(order(hosted) for _ in range(3)))
    assert (hosted.count("sales"), "behind" in cli(hosted, "check").out) == (6, False)


def test_a_receiver_acknowledges_nothing_that_a_sequence_kept_out_and_mends_it(hosted):
    hosted.load(*(order(hosted) for _ in range(3)))
    receiver, delivery = hosted.serve(), order(hosted)
    rewind_sequences(hosted)
    assert [receiver.post(delivery), receiver.post(delivery)] == [503, 200]
    wait_until(lambda: hosted.count("sales") == 4)


def test_only_a_repeated_delivery_is_left_out_not_a_clash_on_its_id(site):
    row = {"id": 1, "account": "a", "kind": "k", "state": "test", "payload": "1", "received_at": site.clock.now()}
    with site.database.write() as connection:
        inbox.add(connection, [row | {"digest": "one"}, row | {"id": 2, "digest": "one"}])
    with pytest.raises(DatabaseError), site.database.write() as connection:
        inbox.add(connection, [row | {"digest": "other"}])
    assert site.count("sync_deliveries") == 1


def test_a_receiver_recovers_from_silent_connections(hosted, relay):
    receiver, delivery = hosted.serve(patch=HASTY), order(hosted)
    relay.silence()
    wait_until(lambda: receiver.post(delivery) == 200)
    wait_until(lambda: hosted.count("sales") == 1)
    assert "has not answered" in (hosted.folder / "serve.log").read_text()


def test_a_sync_that_meets_silence_in_a_transaction_fails_and_leaves_no_lock(hosted, relay):
    relay.silent_after = b"INSERT INTO products"
    with pytest.raises(DatabaseError):
        hosted.sync(only="products")
    assert (hosted.sync().needs_attention, differences(hosted)) == (False, [])


def test_a_sync_ends_when_new_connections_get_no_answer_either(hosted, relay, monkeypatch):
    monkeypatch.setattr(watchdog, "PROBE_SECONDS", 2)
    hosted.url += "?connect_timeout=2"

    def go_dark(request):
        relay.swallows_new = True
        relay.silence()

    hosted.upstreams["kiwify"].intercept = go_dark
    # Either may come first: a new connection times out, or a silent one is cut.
    with pytest.raises(DatabaseError, match=r"timeout|closed the connection"):
        hosted.sync()


def test_a_connection_that_the_server_ended_is_replaced_unnoticed(hosted):
    pid = hosted.one("SELECT pg_backend_pid()")
    with postgres.connect(hosted.url) as other:
        other.execute("SELECT pg_terminate_backend(%s, 5000)", [pid])
    assert hosted.one("SELECT pg_backend_pid()") != pid


def test_a_connection_that_fell_silent_while_it_rested_is_replaced_unnoticed(relay, monkeypatch):
    with Database(relay.url) as database:
        assert current_version(database)
        relay.silence()
        monkeypatch.setattr(batching, "TRUSTED_SECONDS", 0)
        assert current_version(database)


def test_a_users_slow_query_is_not_taken_for_silence(hosted, monkeypatch):
    monkeypatch.setattr(watchdog, "PATIENCE_SECONDS", 0.3)
    with query.stream(hosted.database, "SELECT 7 FROM pg_sleep(1.2)") as (_, rows):
        assert list(rows) == [(7,)]


def test_a_slow_statement_is_not_taken_for_silence(hosted, monkeypatch):
    monkeypatch.setattr(watchdog, "PATIENCE_SECONDS", 0.3)
    assert hosted.one("SELECT 7 FROM pg_sleep(1.2)") == 7


def test_healthz_fails_and_the_log_says_why_while_the_database_reads_but_takes_no_delivery(site):
    kiwify = site.add(Kiwify, 2, webhook_token=TOKEN)
    receiver = site.serve()
    site.execute("ALTER TABLE sync_deliveries RENAME COLUMN payload TO lost")
    assert (receiver.health(), receiver.post(orders.webhook(kiwify.add_sale(), kiwify.store_id))) == (503, 503)
    assert "Could not commit deliveries" in (site.folder / "serve.log").read_text()
    site.execute("ALTER TABLE sync_deliveries RENAME COLUMN lost TO payload")
    assert (receiver.health(), site.count("sync_deliveries")) == (200, 0)


def test_healthz_fails_while_someone_holds_a_lock_on_the_deliveries(hosted):
    receiver = hosted.serve(patch="from kiwisync.service import webhooks; webhooks._COMMIT_SECONDS = 0.5")
    with postgres.connect(hosted.url) as other, other.transaction():
        other.execute("LOCK sync_deliveries IN SHARE MODE")
        assert receiver.health() == 503
    assert "another session holds a lock" in (hosted.folder / "serve.log").read_text()
    wait_until(lambda: receiver.health() == 200)
