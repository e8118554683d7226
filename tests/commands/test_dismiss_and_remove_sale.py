"""dismiss and remove-sale."""

import re

import pytest

from kiwisync.simulator.kiwify import Kiwify
from kiwisync.store.schema import metadata

pytestmark = pytest.mark.databases("either")


def test_dismiss_closes_the_problems_that_status_numbers_or_with_a_wrong_id_none(site, kiwify, cli):
    site.load(*(kiwify.add_sale() | {"net_amount": "unreadable"} for _ in range(3)))
    first, second, third = map(int, re.findall(r"\(problem (\d+)\)", cli(site, "status", "--problems").out))
    assert [cli(site, "dismiss", first, wrong).code for wrong in (999, 2**63, "x")] == [2, 2, 2]
    assert len(site.open_problems()) == 3
    assert cli(site, "dismiss", first, third, "--json").json()["dismissed"] == [first, third]
    assert [problem["id"] for problem in cli(site, "status", "--json").json()["problems"]] == [second]
    before, again = site.snapshot(["sync_problems"]), cli(site, "dismiss", first)
    assert (again.code, "1 had been closed before" in again.out, site.snapshot(before)) == (0, True, before)


def test_remove_sale_takes_the_children_keeps_the_history_and_settles_the_count(site, kiwify, cli):
    kiwify.add_sales(30, days=20)
    site.sync()
    gone = site.one("SELECT min(sale_id) FROM sale_splits JOIN sale_returns USING (account, sale_id)")
    kiwify.sales.remove(gone)
    assert "`kiwisync remove-sale`" in cli(site, "sync").err
    result = cli(site, "remove-sale", gone.upper())
    assert (result.code, "kiwify sales: ok; 1 sale deleted; " in result.out) == (0, True)
    tables = {"sales": "id"} | dict.fromkeys(("buyers", "sale_splits", "sale_returns"), "sale_id")
    for table, by in tables.items():
        assert set(site.column(f"SELECT {by} FROM {table} WHERE deleted_at IS NOT NULL")) == {gone}
        assert site.count(table, f"{by} = '{gone}' AND deleted_at IS NULL") == 0
    history = "SELECT table_name, action, command, outcome FROM sync_changes JOIN sync_runs r ON r.id = run_id"
    assert set(site.rows(history)) == {(it, "delete", "remove-sale", "ok") for it in tables}
    before = site.snapshot()
    assert [cli(site, *command).code for command in (["remove-sale", gone], ["replay"], ["sync"])] == [0, 0, 0]
    assert (site.snapshot(), site.open_problems()) == (before, [])


def test_a_sale_that_was_removed_by_mistake_comes_back_whole(site, kiwify, cli):
    sale = kiwify.add_sale()
    site.sync()
    before = site.snapshot(["sales", "buyers", "sale_splits"], audit=False)
    assert cli(site, "remove-sale", sale["id"]).code == 0
    site.sync()
    assert site.snapshot(before, audit=False) == before


def test_remove_sale_changes_nothing_unless_each_id_is_one_sale(site, kiwify, cli):
    site.add(Kiwify, name="other")
    own, shared = kiwify.add_sale(), kiwify.add_sale()
    site.load(own, shared, account="kiwify")
    site.load(shared, account="other")
    before = site.snapshot(metadata.tables)
    for wrong in (["missing"], [""], ["\udcff"], [shared["id"]], ["--account", "other"], ["--account", "nobody"]):
        assert cli(site, "remove-sale", own["id"], *wrong).code == 2, wrong
    assert site.snapshot(before) == before
    assert cli(site, "remove-sale", shared["id"], "--account", "other").code == 0
    assert site.rows("SELECT account, id FROM sales WHERE deleted_at IS NOT NULL") == [("other", shared["id"])]
