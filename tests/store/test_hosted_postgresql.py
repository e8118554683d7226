"""What the settings, policies and other sessions of a hosted PostgreSQL do to a run."""

import uuid

import pytest

from kiwisync.commands.forget import forget_buyer
from kiwisync.errors import DatabaseError
from kiwisync.simulator.kiwify import Kiwify
from kiwisync.store.backends.postgresql import backend
from kiwisync.store.database import Database
from tests.support import postgres
from tests.support.shops import first
from tests.support.truth import differences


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
    monkeypatch.setitem(backend.SETTINGS, "lock_timeout", "'200ms'")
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


def test_a_dropped_connection_fails_the_run_loudly_and_the_lock_holds_back_no_vacuum(new_site, server):
    with new_site("postgresql") as site, postgres.connect(server) as admin:
        kiwify, name, horizons = site.add(Kiwify), site.database.url.database, []

        def drop(request):
            if request.path == "/products":
                sessions = f"FROM pg_stat_activity WHERE datname = '{name}' AND application_name = 'kiwisync'"
                horizons.extend(admin.execute(f"SELECT backend_xmin {sessions} AND state = 'idle in transaction'"))
                admin.execute(f"ALTER DATABASE {name} ALLOW_CONNECTIONS false")
                admin.execute(f"SELECT pg_terminate_backend(pid, 5000) {sessions}")

        kiwify.intercept = drop
        with pytest.raises(DatabaseError):
            site.sync(only="products")
        admin.execute(f"ALTER DATABASE {name} ALLOW_CONNECTIONS true")
        kiwify.intercept = lambda request: None
        site.sync()
        assert (horizons, differences(site)) == ([(None,)], [])
