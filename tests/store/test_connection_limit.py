"""A process stays within KIWISYNC_MAX_CONNECTIONS, and waits for a host that has none to give."""

import socket
import struct
import threading
import uuid
from concurrent.futures import ThreadPoolExecutor

import pytest

from kiwisync import Settings
from kiwisync.errors import DatabaseError, UsageError
from kiwisync.simulator import orders
from kiwisync.simulator.chargefy import Chargefy
from kiwisync.simulator.kiwify import Kiwify
from kiwisync.store.backends.postgresql import pool, watchdog
from kiwisync.store.database import Database
from kiwisync.store.migrate import current_version
from tests.support import postgres
from tests.support.site import TOKEN, wait_until
from tests.support.truth import differences


@pytest.fixture
def scarce(hosted):
    """A site with the lowest limit. Its role gets two connections, so the watchdog's third must stay unused."""
    role = f"role_{uuid.uuid4().hex[:8]}"
    assert hosted.database  # the test's own queries are not counted
    with postgres.connect(hosted.url) as owner:
        owner.execute(f"CREATE ROLE {role} LOGIN PASSWORD 'secret' CONNECTION LIMIT 2")
        owner.execute(f"GRANT ALL ON ALL TABLES IN SCHEMA public TO {role}")
        owner.execute(f"GRANT ALL ON ALL SEQUENCES IN SCHEMA public TO {role}")
        hosted.url = postgres.changed(hosted.url, username=role, password="secret")
        hosted.general["max_connections"] = 3
        for name in ("kiwify", "second", "third"):
            shop = hosted.add(
                Kiwify, name=name, webhook_token=TOKEN, sales_since=f"{hosted.clock.now().year - 1}-01-01"
            )
            shop.add_sales(20, days=30)
        hosted.add(Chargefy)
        yield hosted
        hosted.close()
        owner.execute(f"DROP OWNED BY {role}; DROP ROLE {role}")


def test_several_accounts_sync_with_three_connections(scarce):
    assert not scarce.sync().needs_attention
    assert differences(scarce) == []


def test_run_syncs_receives_and_reports_with_three_connections(scarce):
    scarce.general["report_password"], kiwify = "segredo", scarce.upstreams["kiwify"]
    receiver = scarce.serve(command="run")
    deliveries = [orders.webhook(kiwify.add_sale(status="paid"), kiwify.store_id) for _ in range(8)]
    with ThreadPoolExecutor(4) as senders:
        answers = senders.map(receiver.post, deliveries)
        assert receiver.client.get("/report", auth=("x", "segredo")).status_code == 200
        assert set(answers) == {200}
    wait_until(lambda: scarce.count("sales") == 68)
    assert "too many connections" not in (scarce.folder / "serve.log").read_text()


def test_idle_connections_are_closed_and_the_lock_is_kept(hosted, monkeypatch):
    monkeypatch.setattr(watchdog, "PATIENCE_SECONDS", 1.2)
    states = "SELECT state FROM pg_stat_activity WHERE datname = current_database() AND application_name = 'kiwisync'"
    with Database(hosted.url) as database, database.hold("kiwify"), postgres.connect(hosted.url) as other:
        version = current_version(database)
        assert len(other.execute(states).fetchall()) == 2
        monkeypatch.setattr(pool, "IDLE_SECONDS", 0)
        wait_until(lambda: other.execute(states).fetchall() == [("idle in transaction",)])
        assert current_version(database) == version


def test_a_shared_pool_outlives_the_first_that_leaves_it(hosted):
    def server_process(database):
        with database.read() as connection:
            return connection.exec_driver_sql("SELECT pg_backend_pid()").scalar()

    with Database(hosted.url, max_connections=3) as staying:
        with Database(hosted.url, max_connections=3) as leaving:
            first = server_process(leaving)
        assert server_process(staying) == first


def test_a_wait_for_a_connection_ends_with_advice(hosted, monkeypatch):
    monkeypatch.setattr(pool, "WAIT_SECONDS", 0.01)
    with (
        Database(hosted.url, max_connections=3) as database,
        database.write(),
        pytest.raises(DatabaseError, match="Raise KIWISYNC_MAX_CONNECTIONS"),
    ):
        current_version(database)


def test_fewer_than_three_are_refused(monkeypatch):
    monkeypatch.setenv("KIWISYNC_MAX_CONNECTIONS", "2")
    with pytest.raises(UsageError, match="KIWISYNC_MAX_CONNECTIONS must be between 3 and"):
        Settings.load()


@pytest.mark.parametrize(
    ("words", "is_temporary"),
    [
        ("(EMAXCONNSESSION) max clients reached in session mode", True),
        ("Max client connections reached", True),
        ("(EAUTHQUERY) authentication query failed: connection to database not available", True),
        ("no more connections allowed (max_client_conn)", True),
        ("remaining connection slots are reserved", True),
        ("Tenant or user not found", False),
    ],
)
def test_a_poolers_refusal_is_waited_for_only_if_it_may_pass(words, is_temporary):
    def refuse():
        with listener.accept()[0] as client:
            client.recv(4096)
            fields = f"SFATAL\0CXX000\0M{words}\0\0".encode()
            client.sendall(b"E" + struct.pack("!i", len(fields) + 4) + fields)

    with socket.create_server(("127.0.0.1", 0)) as listener:
        threading.Thread(target=refuse, daemon=True).start()
        url = f"postgresql://u@127.0.0.1:{listener.getsockname()[1]}/d?sslmode=disable&gssencmode=disable"
        with Database(url) as database, pytest.raises(DatabaseError) as caught:
            current_version(database)
    assert words in str(caught.value)
    assert caught.value.may_pass is is_temporary
