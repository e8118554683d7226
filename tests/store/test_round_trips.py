"""What a run costs on a database that is far away, logins included, and what sharing a round trip must not cost."""

import contextlib
from datetime import UTC, datetime

import msgspec
import psycopg
import pytest
import sqlalchemy as sa

from kiwisync.commands.forget import forget_buyer
from kiwisync.engine.imports import payloads
from kiwisync.errors import DatabaseError
from kiwisync.platforms.kiwify.sales_stream import driver
from kiwisync.simulator import orders
from kiwisync.simulator.kiwify import Kiwify
from kiwisync.store import bulk
from kiwisync.store.database import Database
from kiwisync.store.migrate import migrate
from kiwisync.store.schema.bookkeeping import state
from kiwisync.store.state import positions
from tests.support import postgres
from tests.support.relay import Relay
from tests.support.shops import sync
from tests.support.site import TOKEN, wait_until

A_BATCH_OF_SALES = 14
AROUND_THE_BATCHES = 45


@pytest.fixture
def relay(hosted):
    assert hosted.database  # the test's own queries do not go through the relay
    with Relay(hosted.url) as opened:
        hosted.url = opened.url
        yield opened


def trips(relay, work):
    relay.reset()
    work()
    return relay.round_trips


def position(name):
    return state.insert().values(account="a", name=name, value="1")


def test_sales_over_three_years(hosted, relay):
    kiwify = hosted.add(Kiwify, 5)
    kiwify.add_sales(2 * driver._BATCH, days=3 * 365)
    assert trips(relay, lambda: sync(hosted)) <= AROUND_THE_BATCHES + 2 * A_BATCH_OF_SALES
    assert AROUND_THE_BATCHES + 20_000 / driver._BATCH * A_BATCH_OF_SALES <= 200

    hosted.clock.advance(hours=5)
    sync(hosted)
    answer, sizes = kiwify.answer, []

    def weighed(request):
        response = answer(request)
        sizes.append(len(msgspec.json.encode(response.body)))
        return response

    kiwify.answer = weighed
    for _ in range(3):
        hosted.clock.advance(minutes=5)
        kiwify.requests.clear()
        sizes.clear()
        assert trips(relay, lambda: sync(hosted)) <= 25
        assert relay.bytes_received <= 100_000
        assert len(kiwify.requests) <= 40
        assert 0 < sum(sizes) <= 400_000

    kiwify.add_sale()
    kiwify.set_status(hosted.one("SELECT min(id) FROM sales WHERE status = 'paid'"), "refunded")
    assert trips(relay, lambda: sync(hosted)) <= 40
    assert hosted.count("sync_changes", "field = 'status'") == 1


def test_a_batch_of_new_sales(hosted, relay, monkeypatch):
    kiwify = hosted.add(Kiwify, 5)
    monkeypatch.setattr(payloads, "_BATCH", 400)
    one, two = (trips(relay, lambda n=n: hosted.load(*(kiwify.add_sale() for _ in range(400 * n)))) for n in (1, 2))
    assert one <= 30
    assert two - one <= A_BATCH_OF_SALES - 2  # a sync also counts them


def test_creating_the_tables(new_site):
    with new_site("postgresql", migrated=False) as site, Relay(site.url) as relay, Database(relay.url) as database:
        assert trips(relay, lambda: migrate(database)) <= 120


def test_a_catalogue(hosted, relay):
    hosted.add(Kiwify, 30)
    first, idle = (trips(relay, lambda: hosted.sync(only="products")) for _ in range(2))
    assert (first <= 30, idle <= 23) == (True, True), (first, idle)


def test_a_delivery(hosted, relay):
    kiwify = hosted.add(Kiwify, 2, webhook_token=TOKEN)
    receiver = hosted.serve()

    def deliver():
        before = hosted.count("sales")
        assert receiver.post(orders.webhook(kiwify.add_sale(), kiwify.store_id)) == 200
        wait_until(lambda: hosted.count("sales") > before)

    # The least of a few, because one may meet a login or the end of the one before.
    assert min(trips(relay, deliver) for _ in range(4)) <= 16


def test_writes_and_questions_share_one_trip_and_keep_their_order(relay):
    count = sa.select(sa.func.count()).select_from(state)
    with Database(relay.url) as database, database.write() as connection:
        relay.reset()
        before = bulk.ask(connection, count)
        positions.save(connection, "a", {"x": "1", "y": "'%s; --"})
        after = bulk.ask(connection, count)
        assert positions.load(connection, "a") == {"x": "1", "y": "'%s; --"}
        assert (before()[0][0], after()[0][0], relay.round_trips) == (0, 2, 1)


@pytest.mark.parametrize("is_caught", [False, True])
def test_a_write_that_nothing_checks_still_fails_its_transaction(hosted, is_caught):
    def write():
        with hosted.database.write() as connection:
            for name in ("first", "twice", "twice"):
                bulk.later(connection, position(name))
            if is_caught:
                with contextlib.suppress(sa.exc.DBAPIError):
                    positions.load(connection, "a")

    with pytest.raises(DatabaseError):
        write()
    assert hosted.count("sync_state") == 0


def test_a_waiting_write_is_neither_dropped_in_silence_nor_left_for_the_next_transaction(hosted):
    with pytest.raises(DatabaseError, match="read-only"), hosted.database.read() as connection:
        bulk.later(connection, position("in a read"))
    with contextlib.suppress(KeyError), hosted.database.write() as connection:
        bulk.later(connection, position("given up"))
        raise KeyError
    with hosted.database.write() as connection:
        bulk.later(connection, position("kept"))
    assert hosted.column("SELECT name FROM sync_state") == ["kept"]


def test_a_failed_requirement_keeps_the_writes_behind_it_from_being_committed(site):
    def refuse(found):
        raise LookupError

    with contextlib.suppress(LookupError), site.database.write() as connection:
        bulk.require(connection, sa.select(1), refuse)
        bulk.later(connection, position("x"))
    assert site.count("sync_state") == 0


def test_times_do_not_depend_on_the_sessions_style(hosted):
    with postgres.connect(hosted.url) as owner:
        owner.execute(f"ALTER DATABASE {owner.info.dbname} SET datestyle = 'SQL, DMY'")
    moment = datetime(2026, 3, 4, 5, 6, 7, 80_000, UTC)
    assert hosted.one(f"SELECT '{moment}'::timestamptz, '2026-03-04'::date") == (moment, moment.date())


def test_no_personal_data_is_in_the_text_of_a_query_which_a_server_may_log(hosted, monkeypatch):
    texts, execute = [], psycopg.Cursor.execute

    def noting(cursor, sql, *values, **options):
        texts.append(sql)
        return execute(cursor, sql, *values, **options)

    monkeypatch.setattr(psycopg.Cursor, "execute", noting)
    kiwify = hosted.add(Kiwify)
    sale = kiwify.add_sale()
    sale["customer"] |= {"name": "Zuleica Um", "email": "zuleica@example.com"}
    renamed = sale | {"customer": sale["customer"] | {"name": "Zuleica Dois"}, "updated_at": "2099-01-01T00:00:00Z"}
    hosted.load(sale, orders.webhook(sale, kiwify.store_id), sale | {"id": "bad", "net_amount": "unreadable"})
    hosted.load(renamed)
    assert forget_buyer(hosted.database, "zuleica@example.com", hosted.clock.now()) == 1
    assert any("INSERT INTO buyers" in text for text in texts)
    assert [text for text in texts if "zuleica" in text.lower()] == []
