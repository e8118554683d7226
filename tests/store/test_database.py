"""Migrations, URLs, and living beside other people's tables."""

import re
import subprocess
import sys
import uuid
from pathlib import Path

import pytest
import sqlalchemy as sa
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext
from alembic.script import ScriptDirectory

from kiwisync.errors import DatabaseError, UsageError
from kiwisync.simulator import orders
from kiwisync.simulator.kiwify import Kiwify
from kiwisync.simulator.selectwin import Selectwin
from kiwisync.store.migrate import HEAD, current_version, migrate, scripts
from kiwisync.store.schema import VERSION_TABLE, metadata
from kiwisync.store.schema.sales import COUNTED
from kiwisync.store.urls import parse_url
from kiwisync.store.views import files
from tests.support import postgres
from tests.support.truth import differences, plain

ROOT = Path(__file__).parents[2]


def words(predicate):
    """Without the casts, brackets and spelling of IN that PostgreSQL adds."""
    return re.findall(r"\w+", re.sub(r"::text|= ANY \(ARRAY|\bIN\b", "", str(predicate)))


@pytest.mark.filterwarnings("ignore:.*expression-based index")
def test_the_migrations_equal_the_declared_schema(site):
    assert ScriptDirectory(str(scripts())).get_heads() == [HEAD]
    with site.database.read() as connection:
        context = MigrationContext.configure(connection, opts={"version_table": VERSION_TABLE})
        # Alembic cannot compare indexes on an expression. The plan of a lookup in `customer_access` tests those.
        differences = compare_metadata(context, metadata)
        assert [it for it in differences if not getattr(it[1], "name", "").endswith("_by_email")] == []
        inspector = sa.inspect(connection)
        assert sorted(inspector.get_view_names()) == sorted(files.names())
        for name, table in metadata.tables.items():
            assert inspector.get_pk_constraint(name)["constrained_columns"] == table.primary_key.columns.keys()
            assert all(item.comment for item in [table, *table.c])
            for index in inspector.get_indexes(name):
                where = index.get("dialect_options", {}).get(f"{connection.dialect.name}_where")
                declared = {item.name: item.dialect_options["sqlite"]["where"] for item in table.indexes}
                assert words(where) == words(declared.get(index["name"]))


def test_an_older_database_is_upgraded_with_its_rows_and_a_users_view(empty_site, cli):
    site = empty_site
    migrate(site.database, "0001")
    now = "'2026-01-01 00:00:00.000000'"
    site.execute(f"INSERT INTO products (account, id, first_seen_at, changed_at) VALUES ('a', 'old', {now}, {now})")
    site.execute("CREATE VIEW mine AS SELECT id FROM products")
    assert "Run `kiwisync migrate`" in cli(site, "status").err
    site.add(Kiwify, 2)
    site.sync()
    assert (current_version(site.database), site.count("mine")) == (HEAD, 3)


def test_a_newer_database_is_refused(site, kiwify):
    site.execute(f"UPDATE {VERSION_TABLE} SET version_num = '9999'")
    with pytest.raises(DatabaseError, match="Upgrade kiwisync"):
        site.sync()


def test_someone_elses_table_is_never_touched(empty_site):
    empty_site.execute("CREATE TABLE products (theirs integer)")
    empty_site.add(Kiwify)
    with pytest.raises(DatabaseError, match="KIWISYNC_SCHEMA"):
        empty_site.sync()
    with empty_site.database.read() as connection:
        assert sa.inspect(connection).get_table_names() == ["products"]


def test_processes_that_migrate_at_once_take_turns(empty_site):
    processes = [empty_site.spawn("migrate") for _ in range(3)]
    assert [process.wait(120) for process in processes] == [0, 0, 0]
    assert empty_site.column(f"SELECT * FROM {VERSION_TABLE}") == [HEAD]


def test_alembic_upgrade_head_does_the_same_by_hand(empty_site, monkeypatch):
    monkeypatch.setenv("KIWISYNC_DATABASE_URL", empty_site.url)
    subprocess.run([sys.executable, "-m", "alembic", "-c", ROOT / "alembic.ini", "upgrade", "head"], check=True)
    assert current_version(empty_site.database) == HEAD


def test_an_up_to_date_database_never_loads_alembic(site, kiwify):
    process = site.spawn("sync", prelude="import sys; sys.modules['alembic'] = None")
    assert (process.wait(60), site.count("products")) == (0, 5)


@pytest.mark.parametrize("escaped", [True, False])
def test_a_role_that_owns_only_its_schema_with_an_awkward_password_and_time_zone(new_site, server, escaped):
    role, password = f"role_{uuid.uuid4().hex[:8]}", "p@ss%w0rd"
    with postgres.connect(server) as admin:
        admin.execute(f"CREATE ROLE {role} LOGIN PASSWORD '{password}'")
        admin.execute(f"ALTER ROLE {role} SET timezone = 'America/Sao_Paulo'")
        admin.execute(f"ALTER ROLE {role} SET datestyle = 'SQL, DMY'")
        with new_site("postgresql", migrated=False) as site:
            with postgres.connect(site.url) as owner:
                owner.execute(f'CREATE SCHEMA "Loja" AUTHORIZATION {role}')
                owner.execute(f"REVOKE ALL ON DATABASE {owner.info.dbname} FROM PUBLIC")
                owner.execute(f"GRANT CONNECT ON DATABASE {owner.info.dbname} TO {role}")
                owner.execute("CREATE TABLE public.products (theirs integer)")
            url = postgres.changed(site.url, username=role, password=password).replace("postgresql:", "postgres:")
            site.url = url if escaped else url.replace("p%40ss%25w0rd", password)
            site.general["schema"] = "Loja"
            kiwify = site.add(Kiwify)
            kiwify.add_sales(30, days=30)
            site.sync()
            kiwify.set_status(next(iter(kiwify.sales.entries)), "pending_refund")
            assert (site.sync().updated, differences(site)) == (1, [])
        admin.execute(f"DROP ROLE {role}")


def test_a_missing_schema_is_created(new_site):
    with new_site("postgresql") as site:
        site.general["schema"] = "second"
        site.add(Kiwify)
        site.sync()
        assert (site.count("second.products"), site.count("public.products")) == (3, 0)


@pytest.mark.parametrize(
    ("url", "password", "query"),
    [
        ("postgres://u:a%40b@h:5432/d?sslmode=require", "a@b", {"sslmode": "require"}),
        ("postgresql://u:a@b%41/c#?@h/d?pgbouncer=true", "a@b%41/c#?", {"pgbouncer": "true"}),
        ("postgresql+psycopg2://u:100%@h/d?application_name=a@b", "100%", {"application_name": "a@b"}),
        ("postgresql://u:a?b=c@h/d", "a?b=c", {}),
        ("postgresql://h:5432/d?user=a@b", None, {"user": "a@b"}),
        ("postgresql://h/d?options=-c+jit%3Doff", None, {"options": "-c jit=off"}),
    ],
)
def test_urls_work_as_they_are_printed_and_pasted(url, password, query):
    parsed = parse_url(url)
    assert (parsed.password, parsed.host, parsed.database, dict(parsed.query)) == (password, "h", "d", query)


@pytest.mark.parametrize(
    ("url", "host", "port"),
    [
        ("postgresql://u:p@one:5432,two:5433/d?sslmode=require", "one,two", "5432,5433"),
        ("postgresql://%2Fvar%2Frun%2Fpostgresql/d", "/var/run/postgresql", None),
        ("postgresql://u:p@one,two:5433/d", "one,two", 5433),
        ("postgresql://[::1]:5,[::2]/d", "::1,::2", "5,5432"),
        ("postgresql://u@%2Ftmp:5433/d", "/tmp", 5433),
        ("postgresql://u@[::1]:5433/d", "::1", 5433),
    ],
)
def test_several_hosts_and_socket_folders_reach_the_driver(url, host, port):
    parsed = parse_url(url)
    arguments = parsed.get_dialect()().create_connect_args(parsed)[1]
    assert (arguments["host"], arguments.get("port"), arguments["dbname"]) == (host, port, "d")


def test_a_file_name_may_start_with_a_tilde():
    assert Path(parse_url("sqlite:///~kiwisync.db").database).name == "~kiwisync.db"


@pytest.mark.parametrize(
    "url",
    [
        "mysql://u:hunter2@h/d",
        "hunter2.db",
        "sqlite://",
        "sqlite:///hunter2\ud800.db",
        "sqlite:///hunter2\0.db",
        "postgres://u:hunter2@h:x/d",
        "postgres:///d?host=h&port=hunter2",
    ],
)
def test_other_urls_are_refused_without_being_quoted(url):
    with pytest.raises(UsageError, match="KIWISYNC_DATABASE_URL") as caught:
        parse_url(url)
    assert "hunter2" not in str(caught.value)


def test_an_unreachable_server_gives_a_message_without_the_password(cli):
    result = cli("migrate", "--database-url", f"postgres://u:hunter@2@127.0.0.1:{postgres.free_port()}/d")
    assert (result.code, "hunter" in result.err, "KIWISYNC_DATABASE_URL" in result.err) == (1, False, True)


def test_a_failure_in_the_middle_of_a_write_leaves_no_part_of_it(site, kiwify):
    site.sync()
    before = site.snapshot(["products", "offers", "sync_payloads", "sync_checks"])
    site.execute("ALTER TABLE sync_changes RENAME COLUMN old_value TO broken")
    for product in kiwify.products.values():
        product["name"] = "Outro"
    with pytest.raises(DatabaseError):
        site.sync()
    assert site.snapshot(before) == before


def test_one_batch_may_hold_more_values_than_a_statement_has_parameters(site):
    """An offer has eight columns, and PostgreSQL takes 65,535 parameters."""
    product = {"id": "p", "name": "P", "offers": [{"id": str(n), "name": "a", "price": n} for n in range(8_200)]}
    assert site.load(product).inserted == 8_201
    assert site.load(product | {"offers": []}).deleted == 8_200


def test_awkward_text_and_json_come_back_as_they_went_in(site):
    shop, text = site.add(Selectwin, 1), "\\N\ttab\nline\\.\r'; DROP TABLE products; -- %s :x {\"}"
    product = next(iter(shop.products.values()))
    for metadata_ in ({"z": 1e2, "a": [1.5, 1e22, None, True], text: text}, "5", {"z": True}):
        product |= {"name": f"{text}{metadata_}", "metadata": metadata_}
        site.sync()
        assert (differences(site), site.sync().updated) == ([], 0)


def test_moving_to_postgresql_keeps_every_row_and_the_position(new_site, cli):
    with new_site("sqlite") as old, new_site("postgresql", migrated=False) as new:
        kiwify = old.add(Kiwify)
        old.add(Selectwin)
        kiwify.add_sales(350, days=100)
        old.sync()
        next(iter(kiwify.products.values()))["price"] = 1
        old.load(orders.webhook(kiwify.add_sale(), kiwify.store_id))
        old.sync()
        new.upstreams, new.options = old.upstreams, old.options
        for wrong in ("kiwisync.db", "sqlite:///nowhere.db", new.url):
            refused = cli(new, "migrate", "--copy-from", wrong)
            assert (refused.code, "--copy-from" in refused.err) == (2, True)
        assert cli(new, "migrate", "--copy-from", old.url).code == 0
        for name, table in metadata.tables.items():
            query = f"SELECT * FROM {name} ORDER BY {', '.join(table.primary_key.columns.keys())}"
            rows = [[{key: plain(row[key], key) for key in row} for row in site.dicts(query)] for site in (old, new)]
            assert rows[0] == rows[1]
        assert "already has rows" in cli(new, "migrate", "--copy-from", old.url).err
        next(iter(kiwify.products.values()))["price"] = 2
        summary = new.sync()
        assert (summary.inserted, summary.updated) == (0, 1)


def test_only_the_back_ends_ask_which_database_it_is():
    # Column types, URLs and the views' own SQL differ by nature.
    own = tuple(f"kiwisync/store/{name}" for name in ("backends/", "schema/", "views/", "urls.py"))
    asks = re.compile(r"is_sqlite|dialect\.name (==|!=|in)|drivername|import (sqlite3|psycopg)|from (sqlite3|psycopg)")
    files = {file.relative_to(ROOT).as_posix(): file for file in (ROOT / "kiwisync").rglob("*.py")}
    asking = [name for name, file in files.items() if asks.search(file.read_text("utf-8"))]
    assert asking
    assert [name for name in asking if not name.startswith(own)] == []


def test_sqlite_needs_no_psycopg(lite):
    lite.add(Kiwify, sales_since="2026-01-01").add_sales(3, days=3)
    for words in (["sync"], ["sql", "SELECT 1"]):
        assert lite.spawn(*words, prelude="import sys; sys.modules['psycopg'] = None").wait(60) == 0


def test_counts_use_their_own_index_before_postgresql_has_any_statistics(new_site):
    with new_site("postgresql") as site:
        site.execute(
            "INSERT INTO sales (account, id, confirmed, created_at, sale_date, first_seen_at, changed_at) "
            "SELECT 'a', n, true, now() - n * interval '15 min', current_date - n / 96, now(), now() "
            "FROM generate_series(1, 100000) AS n"
        )
        span = "created_at >= '2025-01-01' AND created_at < '2025-04-01'"
        plan = site.column(f"EXPLAIN SELECT count(*) FROM sales WHERE {span} AND account = 'a' AND {COUNTED}")
        assert "sales_counted" in str(plan)
        assert "_day" not in str(plan)
