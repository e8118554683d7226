"""`sql` only reads, keeps text as text, and helps with a wrong name."""

import csv
import io

import pytest

from kiwisync.store.schema import VERSION_TABLE, metadata
from kiwisync.store.views import files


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
    assert listed == tables | dict.fromkeys([*files.names(), "mine"], "view")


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


def test_sql_gives_json_for_a_number_that_json_lacks_and_refuses_broken_text(hosted, cli):
    assert cli(hosted, "sql", "SELECT 'NaN'::numeric AS n", "--json").json() == [{"n": None}]
    assert cli(hosted, "sql", "SELECT '\udce7'").code == 2
