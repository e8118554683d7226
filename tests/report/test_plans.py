"""The first report comes right after the first load, before PostgreSQL has any statistics of the tables."""

import pytest
import sqlalchemy as sa

from kiwisync import report
from kiwisync.simulator.kiwify import Kiwify
from kiwisync.store.schema import metadata

SALES = 400


def most_rows(plan):
    """Returns the most rows that any step of a plan went through."""
    rows = sum(plan.get(name, 0) for name in ("Actual Rows", "Rows Removed by Filter", "Rows Removed by Join Filter"))
    return max([rows * plan["Actual Loops"], *map(most_rows, plan.get("Plans", []))])


@pytest.mark.parametrize("accounts", [1, 2])
def test_no_query_goes_through_the_sales_again_for_each_of_them(hosted, accounts):
    hosted.execute(";".join(f"ALTER TABLE {name} SET (autovacuum_enabled = off)" for name in metadata.tables))
    for number in range(accounts):
        hosted.add(Kiwify, 5, name=f"shop{number}", sales_since="2026-01-01").add_sales(SALES, days=120)
    hosted.sync()
    asked = []

    def note(connection, cursor, sql, values, *others):
        asked.append((sql, values))

    sa.event.listen(sa.Engine, "before_cursor_execute", note)
    try:
        report.render(hosted.database, hosted.settings, None, hosted.clock.now(), None, None)
    finally:
        sa.event.remove(sa.Engine, "before_cursor_execute", note)
    with hosted.database.read() as connection:
        explain = "EXPLAIN (ANALYZE, TIMING OFF, FORMAT JSON) "
        plans = {sql: connection.exec_driver_sql(explain + sql, values).scalar()[0]["Plan"] for sql, values in asked}
    assert any("bi_money_movements" in sql for sql in plans)
    assert [(most_rows(it), sql[:120]) for sql, it in plans.items() if most_rows(it) > 10 * SALES * accounts] == []
