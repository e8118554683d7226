"""What hosted databases, proxies and shell pipelines do to a run."""

import os
import sqlite3
import ssl
import uuid
from pathlib import Path

import pytest
import trustme
from filelock import FileLock, Timeout

from kiwisync.commands.forget import forget_buyer
from kiwisync.errors import DatabaseError, PlatformError
from kiwisync.simulator import Simulator
from kiwisync.simulator.kiwify import Kiwify
from kiwisync.store import database
from kiwisync.store.database import Database
from tests.support import postgres
from tests.support.shops import first


@pytest.fixture
def hosted(new_site):
    with new_site("postgresql") as site:
        yield site


def set_default(site, setting):
    with postgres.connect(site.url) as owner:
        owner.execute(f"ALTER DATABASE {owner.info.dbname} SET {setting}")


def test_a_server_that_rounds_doubles_causes_no_false_change(hosted):
    set_default(hosted, "extra_float_digits = 0")
    first(hosted.add(Kiwify, 1))["event_settings"] = {"address": {"latitude": -23.55051989999999}}
    hosted.sync()
    assert (hosted.sync().updated, hosted.count("event_settings")) == (0, 1)


def test_forget_fails_where_a_policy_hides_the_buyer(hosted):
    sale, role = hosted.add(Kiwify).add_sale(), f"role_{uuid.uuid4().hex[:8]}"
    hosted.sync()
    with postgres.connect(hosted.url) as owner:
        owner.execute(f"CREATE ROLE {role} LOGIN PASSWORD 'secret'; GRANT ALL ON ALL TABLES IN SCHEMA public TO {role}")
        for table in ("sales", "buyers", "sync_payloads"):
            owner.execute(f"ALTER TABLE {table} ENABLE ROW LEVEL SECURITY")
        with (
            Database(postgres.changed(hosted.url, username=role, password="secret")) as theirs,
            pytest.raises(DatabaseError, match="role that owns the tables"),
        ):
            forget_buyer(theirs, sale["customer"]["email"], hosted.clock.now())
        owner.execute(f"DROP OWNED BY {role}; DROP ROLE {role}")


def test_a_transaction_that_someone_left_open_fails_the_run_and_does_not_hang_it(hosted, monkeypatch):
    hosted.add(Kiwify)
    hosted.sync()
    monkeypatch.setattr(database, "_POSTGRES_SETTINGS", database._POSTGRES_SETTINGS.replace("120s", "200ms"))
    with postgres.connect(hosted.url) as other, other.transaction():
        other.execute("UPDATE sync_accounts SET timezone = timezone")
        with pytest.raises(DatabaseError, match="End the session"):
            hosted.sync()


def test_the_tables_are_found_behind_a_schema_that_is_earlier_on_the_search_path(hosted, cli):
    hosted.add(Kiwify)
    hosted.sync()
    hosted.execute("CREATE SCHEMA newer")
    set_default(hosted, "search_path = newer, public")
    assert (cli(hosted, "status").code, hosted.sync(dry_run=True).inserted) == (0, 0)


@pytest.mark.parametrize(("schema", "warned"), [("public", False), ("private", True)])
def test_a_schema_in_the_url_is_not_ignored_in_silence(hosted, cli, schema, warned):
    result = cli("migrate", "--database-url", f"{hosted.url}?schema={schema}")
    assert (result.code, "set KIWISYNC_SCHEMA" in result.err) == (0, warned)


def test_check_finds_a_database_that_takes_no_writes(hosted, cli):
    hosted.add(Kiwify)
    set_default(hosted, "default_transaction_read_only = on")
    result = cli(hosted, "check")
    assert (result.code, "cannot be written" in result.out) == (1, True)


def test_check_finds_an_encoding_that_cannot_hold_every_name(server, cli):
    name = f"kiwisync_test_{uuid.uuid4().hex[:12]}"
    with postgres.connect(server) as admin:
        admin.execute(f"CREATE DATABASE {name} TEMPLATE template0 ENCODING WIN1252 LOCALE 'C'")
        result = cli("check", "--database-url", postgres.changed(server, database=name))
        admin.execute(f"DROP DATABASE {name}")
    assert "Use a UTF8 database" in result.out


def test_no_other_kiwisync_writes_to_sqlite_until_a_commit_has_returned(lite):
    free = []

    def probe(statement):
        if statement == "COMMIT":
            try:
                with FileLock(lite.database.lock_file(".writer")).acquire(blocking=False):
                    free.append(True)
            except Timeout:
                free.append(False)

    with lite.database.write() as connection:
        driver: sqlite3.Connection = connection.connection.driver_connection
        driver.set_trace_callback(probe)
    probe("COMMIT")
    assert free == [False, True]


@pytest.mark.parametrize(
    ("name", "value"),
    [("ALL_PROXY", "socks://me:hunter2@127.0.0.1:9"), ("SSL_CERT_FILE", "missing.pem")],
)
@pytest.mark.parametrize("command", ["sync", "check"])
def test_a_proxy_or_certificate_setting_that_cannot_be_used_is_named(lite, monkeypatch, name, value, command):
    lite.add(Kiwify, base_url=f"https://127.0.0.1:{postgres.free_port()}/v1")
    for other in [key for key in os.environ if key.lower().endswith("_proxy")]:
        monkeypatch.delenv(other)
    monkeypatch.setenv(name, value)
    process = lite.spawn(command)
    output = process.communicate(timeout=60)[0]
    assert (process.returncode, name in output, "Traceback" in output, "hunter2" in output) == (2, True, False, False)


@pytest.mark.parametrize("stream", ["stdout", "stderr"])
def test_a_reader_that_has_left_changes_neither_the_work_nor_the_exit_code(new_site, stream):
    with new_site("sqlite", migrated=False) as site:
        site.add(Kiwify, name="good")
        site.add(Kiwify, name="bad", client_secret="wrong")
        reader, writer = os.pipe()
        os.close(reader)
        codes = [site.spawn(*words, **{stream: writer}).wait(60) for words in (["sync"], ["sql", "SELECT 1"])]
        os.close(writer)
        assert (codes, site.count("products")) == ([1, 0], 3)


def test_sql_gives_json_for_a_number_that_json_lacks_and_refuses_broken_text(hosted, cli):
    assert cli(hosted, "sql", "SELECT 'NaN'::numeric AS n", "--json").json() == [{"n": None}]
    assert cli(hosted, "sql", "SELECT '\udce7'").code == 2


@pytest.mark.parametrize(("no_proxy", "proxied"), [("fd00::/8,.example.com", True), ("127.0.0.1", False)])
def test_https_goes_through_the_proxy_unless_its_host_is_excepted(lite, monkeypatch, no_proxy, proxied):
    lite.add(Kiwify, base_url=f"https://127.0.0.1:{postgres.free_port()}/v1")
    lite.general["max_attempts"] = 1
    monkeypatch.setenv("https_proxy", f"127.0.0.1:{lite.simulator.server_port}")  # which answers CONNECT with 501
    monkeypatch.setenv("no_proxy", no_proxy)
    with pytest.raises(PlatformError, match="ProxyError: 501" if proxied else "ConnectError"):
        lite.sync(only="products")


def test_https_checks_the_certificate_against_the_named_bundle(lite, monkeypatch):
    authority = trustme.CA()
    authority.cert_pem.write_to_path("ca.pem")
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    authority.issue_cert("127.0.0.1").configure_cert(context)
    lite.simulator, lite.general["max_attempts"] = Simulator(), 1
    lite.simulator.socket = context.wrap_socket(lite.simulator.socket, server_side=True)
    monkeypatch.setenv("no_proxy", "*")
    with lite.simulator:
        kiwify = lite.add(Kiwify)
        lite.options["kiwify"]["base_url"] = kiwify.base_url.replace("http:", "https:")
        assert "CERTIFICATE_VERIFY_FAILED" in lite.spawn("sync").communicate(timeout=60)[0]
        monkeypatch.setenv("SSL_CERT_FILE", str(Path("ca.pem").resolve()))
        assert (lite.spawn("sync").wait(60), lite.count("products")) == (0, 3)
