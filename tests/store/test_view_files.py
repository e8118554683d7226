"""A view is its file: how it is described, installed and replaced."""

import shutil
import sqlite3
import subprocess
import sys
from pathlib import Path

import pytest
import sqlalchemy as sa

from kiwisync.errors import DatabaseError
from kiwisync.store.migrate import migrate
from kiwisync.store.views import files, install
from tests.support import postgres
from tests.support.guide import blocks
from tests.support.truth import plain

ROOT = Path(__file__).parents[2]


@pytest.fixture
def write(tmp_path, monkeypatch):
    """Write a view's file, in a copy of the package's folder."""
    monkeypatch.setattr(files, "FOLDER", shutil.copytree(files.FOLDER, tmp_path / "views"))

    def write(name, query, *columns):
        described = "".join(f"-- {column}: It's 100% :{column},\n--   really.\n" for column in columns or ["n"])
        (files.FOLDER / f"{name}.sql").write_text(f"-- A trial.\n--\n{described}\n{query}\n")

    return write


def test_every_column_is_described_and_has_a_type(site):
    for view in files.render(site.database.engine.dialect.name):
        with site.database.write() as connection:
            inspector = sa.inspect(connection)
            if site.is_sqlite:
                # Before 3.41 the pragma hides a cast's type, but a table that is made from the view shows it.
                connection.exec_driver_sql(f"CREATE TABLE copy_{view.name} AS SELECT * FROM {view.name}")
                name = view.name if sqlite3.sqlite_version_info >= (3, 41) else f"copy_{view.name}"
                found = connection.exec_driver_sql(f"PRAGMA table_info({name})").all()
                assert [row.name for row in found if row.type not in ("", "BLOB")] == list(view.columns), view.name
            else:
                comments = [(column["name"], column["comment"]) for column in inspector.get_columns(view.name)]
                assert comments == list(view.columns.items())
                assert inspector.get_table_comment(view.name)["text"] == view.description


def test_the_macros_agree_on_both_databases(site, write):
    day = "'2024-02-28'"
    values = [f'month_of("{day}")', f'add_days("{day}", 2)', f'add_days("{day}", "0 - 28")', 'units("1 + 4989")']
    values += ['ratio("sum(2)", "sum(3)")', "ratio(1, 32)", "ratio(1, 0)"]
    names = [f"c{index}" for index in range(len(values))]
    listed = ", ".join(f"{{{{ {value} }}}} AS {name}" for value, name in zip(values, names, strict=True))
    write("bi_trial", f"SELECT {listed}", *names)
    migrate(site.database)
    expected = ["2024-02-01", "2024-03-01", "2024-01-31", 49.9, 0.6667, 0.0313, None]
    assert list(map(plain, site.one("SELECT * FROM bi_trial"))) == expected


def test_the_example_in_the_manual_installs(site, write):
    (example,) = blocks("architecture.md", "jinja")
    (files.FOLDER / "bi_monthly_refunds.sql").write_text(example)
    site.load({"id": "s", "created_at": "2025-03-09T12:00:00Z", "status": "refunded", "net_amount": 1})
    assert list(map(plain, site.one("SELECT month, refund_share FROM bi_monthly_refunds"))) == ["2025-03-01", 1]


def test_an_edit_is_installed_and_what_users_built_on_the_view_stays(site, write):
    write("bi_a", "SELECT n + 1 AS n FROM bi_z")
    write("bi_z", "SELECT 1 AS n WHERE 'bi_a' LIKE '%a' -- bi_a reads this")
    migrate(site.database)
    site.execute("CREATE VIEW mine AS SELECT n FROM bi_a")
    if site.is_sqlite:
        site.execute("CREATE TABLE notes (n)")
        site.execute("CREATE TRIGGER noting INSTEAD OF INSERT ON BI_Z BEGIN INSERT INTO notes VALUES (new.n); END")
        site.execute("CREATE VIEW broken AS SELECT * FROM bi_z, no_such_table")
    else:
        site.execute("GRANT SELECT ON bi_z TO PUBLIC; ALTER VIEW bi_z SET (security_barrier = true)")
    write("bi_z", "SELECT 10 AS n, 'new' AS added", "n", "added")
    migrate(site.database)
    assert (site.one("SELECT n FROM mine"), site.one("SELECT added FROM bi_z")) == (11, "new")
    if site.is_sqlite:
        site.execute("INSERT INTO bi_z (n) VALUES (7)")
        assert (site.one("SELECT n FROM notes"), site.count("sqlite_master", "name = 'broken'")) == (7, 1)
    else:
        kept = "has_table_privilege('public', oid, 'SELECT'), reloptions, col_description(oid, 2)"
        found = site.one(f"SELECT {kept} FROM pg_class WHERE relname = 'bi_z'")
        assert found == (True, ["security_barrier=true"], "It's 100% :added, really.")


def test_a_view_that_did_not_change_is_not_locked(new_site, write):
    with new_site("postgresql") as site, postgres.connect(site.url) as dashboard, dashboard.transaction():
        dashboard.execute("SELECT * FROM bi_daily_sales")
        write("bi_trial", "SELECT 1 AS n")
        migrate(site.database)
        assert site.count("bi_trial") == 1


def test_a_users_view_of_a_name_that_we_come_to_use_is_never_replaced(site, write):
    site.execute("CREATE VIEW bi_trial AS SELECT 5 AS n")
    write("bi_trial", "SELECT 1 AS n")
    with pytest.raises(DatabaseError, match=r"`bi_trial`.*Rename it"):
        migrate(site.database)
    assert site.one("SELECT n FROM bi_trial") == 5


def test_a_faulty_file_changes_nothing(site, write):
    write("bi_trial", "SELECT 1 AS n")
    migrate(site.database)
    write("bi_trial", "SELECT misspelt AS n FROM sales")
    with pytest.raises(DatabaseError, match="misspelt"):
        migrate(site.database)
    assert site.one("SELECT n FROM bi_trial") == 1


def test_an_older_kiwisync_leaves_newer_views_alone(site, write, monkeypatch):
    def run(release, number, **options):
        monkeypatch.setattr(install, "__version__", release)
        write("bi_trial", f"SELECT {number} AS n")
        migrate(site.database, **options)
        return site.one("SELECT n FROM bi_trial")

    assert [run("90.10.0", 2), run("90.9.0", 1), run("90.9.0", 1, by_hand=True)] == [2, 2, 2]
    assert [run("90.10.0", 3), run("90.10.0", 2), run("90.10.0", 2, by_hand=True)] == [3, 3, 2]
    assert run("91.0.0", 3) == 3


def test_migrating_by_hand_brings_back_a_dropped_view(site, cli, monkeypatch):
    site.execute("DROP VIEW bi_payouts")
    assert (cli(site, "migrate").code, site.count("bi_payouts")) == (0, 0)
    site.execute("DROP VIEW bi_payouts")
    monkeypatch.setenv("KIWISYNC_DATABASE_URL", site.url)
    subprocess.run([sys.executable, "-m", "alembic", "-c", ROOT / "alembic.ini", "upgrade", "head"], check=True)
    assert site.count("bi_payouts") == 0


def test_reading_commands_say_that_the_views_are_older(lite, write, cli):
    write("bi_trial", "SELECT 1 AS n")
    results = [cli(lite, "status"), cli(lite, "sql", "SELECT 1"), cli(lite, "report")]
    assert [(it.code, "views of an older kiwisync" in it.err) for it in results] == [(0, False), (0, True), (1, True)]
    assert cli(lite, "migrate").code == 0
    assert (cli(lite, "sql", "SELECT 1").err, cli(lite, "report").code) == ("", 0)


def test_a_database_with_current_views_never_loads_jinja(lite):
    (lite.folder / "saved.json").write_text('{"id": "p", "offers": []}')
    assert lite.spawn("import", "saved.json", prelude="import sys; sys.modules['jinja2'] = None").wait(60) == 0
