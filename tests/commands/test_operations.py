"""check, verify, sql and demo."""

import csv
import io
import json
import re
import shlex
from datetime import timedelta
from pathlib import Path

import pytest

from kiwisync import __version__
from kiwisync.simulator import orders
from kiwisync.simulator.chargefy import Chargefy
from kiwisync.simulator.kiwify import Kiwify
from kiwisync.store.schema import VERSION_TABLE, VIEWS, metadata
from tests.support.shops import behave


def test_old_runs_are_pruned_and_the_history_is_kept(site, kiwify):
    site.general["keep_runs_days"] = 2
    for price in range(6):
        next(iter(kiwify.products.values()))["price"] = price
        site.sync(only="products")
        site.clock.advance(hours=20)
    assert (site.column("SELECT id FROM sync_runs ORDER BY id"), site.count("sync_changes")) == ([4, 5, 6], 5)


@pytest.mark.parametrize(
    ("reading", "descending", "inclusive"),
    [("narrows", False, True), ("replaces", True, False), ("ignored", True, True)],
)
def test_check_reports_how_the_api_behaves_and_writes_nothing(empty_site, cli, reading, descending, inclusive):
    kiwify = empty_site.add(Kiwify)
    behave(kiwify.sales, update_filter=reading, descending=descending, inclusive=inclusive)
    kiwify.quotas, kiwify.rate_headers = [(6000, 60)], True
    kiwify.add_sales(30, days=30)
    kiwify.sales.put(kiwify.add_sale() | {"coupon": {"code": "PRIVATE"}, "a@example.com": 1})
    result = cli(empty_site, "check")
    assert (result.code, len(kiwify.requests) <= 10) == (0, True)
    for expected in (
        f"update filter: {reading}",
        f"sort order: {'descending' if descending else 'ascending'}",
        f"returned at: {'start and end' if inclusive else 'neither'}",
        "x-ratelimit-limit: 6000",
        "products: fields without a column: none",
        "sales: fields without a column: (other), coupon\n",
        "no tables yet",
    ):
        assert expected in result.out
    assert "no kiwisync tables" in cli(empty_site, "status").err


def test_check_says_what_to_do_about_each_fault(lite, cli):
    lite.add(Kiwify).scope = "products"
    lite.add(Chargefy, api_key="wrong-key")
    result = cli(lite, "check", "--database-url", "sqlite:///no/such/folder.db")
    assert result.code == 1
    for advice in ("cannot be written", "Check CHARGEFY_API_KEY", "lacks the `sales` scope"):
        assert advice in result.out


def test_verify_names_each_difference_and_prints_a_command_that_repairs_it(site, kiwify, cli):
    kiwify.add_sales(300, days=20)
    site.sync()
    assert cli(site, "verify", "--full").code == 0
    product, missing, edited = next(iter(kiwify.products)), *list(kiwify.sales.entries)[:2]
    site.execute(f"UPDATE products SET name = 'Errado' WHERE id = '{product}'")
    site.execute(f"DELETE FROM sales WHERE id = '{missing}'")
    site.execute(f"UPDATE sales SET fee_cents = 1 WHERE id = '{edited}'")
    before, counted, full = site.snapshot(metadata.tables), cli(site, "verify"), cli(site, "verify", "--full")
    assert (counted.code, full.code, site.snapshot(before)) == (3, 3, before)
    assert f"different products {product} name: database Errado, API Curso" in counted.out
    assert f"missing sales {missing}" in counted.out
    assert f"different sales {edited} fee_cents: database 1," in full.out
    for line in full.out.partition("To repair:\n")[2].splitlines():
        assert cli(site, *shlex.split(line)[1:]).code == 0
    assert cli(site, "verify", "--full").code == 0


@pytest.mark.parametrize("flags", [[], ["--full"]])
def test_verify_names_extra_records(site, kiwify, cli, flags):
    kiwify.add_sales(300, days=20)
    site.sync()
    product, sale = kiwify.products.popitem()[0], next(iter(kiwify.sales.entries))
    kiwify.sales.remove(sale)
    result = cli(site, "verify", "--json", *flags)
    roots = {
        (item["kind"], item["row_id"])
        for item in result.json()["differences"]
        if item["table"] in ("products", "sales")
    }
    assert (result.code, roots) == (3, {("extra", product), ("extra", sale)})


@pytest.mark.parametrize("flags", [[], ["--full"]])
def test_verify_names_a_delivered_sale_that_the_api_never_lists(site, kiwify, cli, flags):
    kiwify.add_sales(300, days=20)
    site.sync()
    ghost, recent, unsynced = (kiwify.add_sale(site.clock.now() - timedelta(minutes=age)) for age in (90, 5, 95))
    site.load(*(orders.webhook(sale, kiwify.store_id) for sale in (ghost, recent, unsynced)))
    for sale in (ghost, recent):
        kiwify.sales.remove(sale["id"])
    found = cli(site, "verify", "--json", *flags).json()["differences"]
    assert [item["row_id"] for item in found if item["kind"] == "extra"] == [ghost["id"]]
    site.sync()
    assert cli(site, "verify", *flags).code == 3
    (repair,) = cli(site, "verify", "--json", *flags).json()["repair"]
    assert (repair, cli(site, *repair.split()[1:]).code) == (f"kiwisync remove-sale {ghost['id']} --account kiwify", 0)
    site.run("replay")
    assert cli(site, "verify", *flags).code == 0


def test_verify_says_when_it_only_counted_the_sales(lite, cli):
    lite.add(Kiwify)
    lite.sync()
    said = ["only counted" in cli(lite, "verify", *flags).out for flags in ([], ["--full"], ["--only", "products"])]
    assert said == [True, False, False]


def test_verify_says_where_a_webhook_overrules_the_api(site, kiwify, cli):
    sale = kiwify.add_sale(status="paid")
    site.sync()
    site.load(orders.webhook(sale | {"status": "refunded"}, kiwify.store_id))
    result = cli(site, "verify", "--full")
    assert (result.code, f"{sale['id']} is paid in the API" in result.err) == (3, True)


def test_sql_cannot_write(site, kiwify, cli):
    site.sync(only="products")
    before = site.snapshot()
    for query in (
        "DELETE FROM products",
        "SELECT 1; COMMIT; DELETE FROM links",
        "EXPLAIN SELECT 1; COMMIT; DELETE FROM links",
        "WITH gone AS (DELETE FROM links RETURNING id) SELECT * FROM gone",
        "PRAGMA user_version = 1",
        "ATTACH 'other.db' AS other",
        "VACUUM INTO 'other.db'",
        *([] if site.is_sqlite else ["EXPLAIN ANALYZE DELETE FROM links", "SELECT nextval('sync_runs_id_seq')"]),
    ):
        assert cli(site, "sql", query).code == 2, query
    assert (site.snapshot(), (site.folder / "other.db").exists()) == (before, False)


def test_sql_keeps_text_as_text_in_every_format(site, cli):
    site.load({"id": "p", "name": "=1+1\x1b[31m ção", "price": -500, "offers": []})
    query = "SELECT product_name, amount, NULL AS amount FROM bi_catalog WHERE product_name LIKE '=%';"
    (_, (name, amount, _)) = csv.reader(io.StringIO(cli(site, "sql", query, "--format", "csv").out))
    assert (name, float(amount)) == ("'=1+1\x1b[31m ção", -5)
    assert cli(site, "sql", query, "--json").json() == [{"product_name": name[1:], "amount": -5, "amount_3": None}]
    assert "=1+1\\x1b[31m ção" in cli(site, "sql", query).out
    assert cli(site, "sql", "SELECT 1 AS a WHERE 1 = 0", "--format", "json").json() == []


@pytest.mark.parametrize("name", ["price_cent", "it's", "a`b", 'a""b', ""])
def test_sql_never_sums_a_misspelt_column_in_silence(site, cli, name):
    site.load({"id": "p", "name": 'say "x"', "price": 500, "offers": []})
    query = """SELECT sum("{}") AS "it's" /* "y" */ FROM "products" WHERE name = 'say "x"' -- "z" """
    right, wrong = (cli(site, "sql", query.format(column), "--json") for column in ("price_cents", name))
    assert (right.json(), right.err) == ([{"it's": 500}], "")
    assert ("SQLite read it as text" if site.is_sqlite else "The query failed") in wrong.err


def test_sql_takes_a_query_that_starts_with_a_comment_and_still_refuses_a_wrong_flag(site, cli):
    assert cli(site, "sql", "-- a=b\nSELECT 1 AS one", "--json").json() == [{"one": 1}]
    assert cli(site, "sql", "SELECT 1", "--formt", "csv").code == 2


def test_sql_alone_lists_the_tables_and_views(site, cli):
    site.execute("CREATE VIEW mine AS SELECT 1 AS one")
    listed = {row["name"]: row["type"] for row in cli(site, "sql", "--json").json()}
    tables = dict.fromkeys([*metadata.tables, VERSION_TABLE], "table")
    assert listed == tables | dict.fromkeys([*VIEWS, "mine"], "view")


def test_sql_suggests_a_name_for_a_misspelt_one(site, cli):
    for query, advice in {
        "SELECT * FROM sale": "Did you mean `sales`?",
        "SELECT * FROM DAILY_SALES": "Did you mean `bi_daily_sales`?",
        "SELECT net_revenu FROM bi_daily_sales": "Did you mean `net_revenue`?",
        "SELECT s.stauts FROM sales s JOIN buyers b ON b.sale_id = s.id": "Did you mean `status`?",
        'SELECT sum("price_cent") FROM products': "Did you mean `price_cents`?",
        "SELECT * FROM zzz": "`kiwisync sql` alone",
        "SELECT zzz FROM sales": "`SELECT * FROM sales LIMIT 1`",
        "SELECT zzz": "one read-only SELECT",
    }.items():
        assert advice in cli(site, "sql", query).err, query


def test_sql_streams_a_result_that_has_no_end(site):
    endless = "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n) SELECT i FROM n"
    process = site.spawn("sql", endless, "--format", "csv")
    assert [process.stdout.readline() for _ in range(3)] == ["i\n", "1\n", "2\n"]
    process.stdout.close()
    assert process.wait(30) == 0


def test_the_demo_ignores_real_settings_can_run_again_and_its_next_command_works(cli, monkeypatch):
    monkeypatch.setenv("KIWISYNC_DATABASE_URL", "sqlite:///real.db")
    steps = cli("demo", "--json").json()["steps"]
    assert {run["inserted"] + run["updated"] + run["deleted"] for run in steps[-1]["runs"]} == {0}
    result = cli("demo")
    assert (result.code, "status from paid to refunded" in result.out, Path("real.db").exists()) == (0, True, False)
    assert "selectwin" in cli(*shlex.split(result.out.splitlines()[-1])[1:]).out
    assert "Active subscribers" in Path("kiwisync-demo.html").read_text(encoding="utf-8")


@pytest.mark.parametrize("name", ["kiwify", "demo-cursos"])
def test_the_demo_never_touches_a_database_with_real_accounts(site, cli, name):
    site.add(Kiwify, 5, name)
    site.sync(only="products")
    # On PostgreSQL it takes a schema of its own.
    assert (cli("demo", "--database-url", site.url).code, site.count("products")) == (2 if site.is_sqlite else 0, 5)


def test_cron_gets_plain_lines_and_quiet_gets_nothing(lite, cli):
    kiwify = lite.add(Kiwify)
    assert re.fullmatch(r"(kiwify \w+: ok; [\w ,.;]+\n){2}", cli(lite, "sync").out)
    quiet = cli(lite, "sync", "--quiet")
    assert quiet.out + quiet.err == ""
    kiwify.fail(503, path="/products/")
    logged = [json.loads(line) for line in cli(lite, "sync", "--log-format", "json").err.splitlines()]
    assert [(line["action"], line["account"]) for line in logged] == [("retry", "kiwify")]


def test_version(cli):
    assert cli("--version").out == f"kiwisync {__version__}\n"
