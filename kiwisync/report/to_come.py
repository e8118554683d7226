"""This module reads the report's figures of money still to come: balances, payouts and instalments due."""

from datetime import date, timedelta

import sqlalchemy as sa

from kiwisync.report.queries import Row, Selection, rows

_SUM = "sum(amount) AS amount, count(*) AS number, count(*) - count(amount) AS unknown"
_QUERIES = {
    "balances": """SELECT balance_date AS day, sum(available) AS available, sum(pending) AS pending
        FROM bi_balances WHERE {selected} AND is_latest GROUP BY 1""",
    "installments": f"""SELECT currency, {_SUM},
            CASE WHEN plan_status = 'paused' THEN 4 WHEN due_date < :today THEN 1
                WHEN due_date <= :soon THEN 2 ELSE 3 END AS turn
        FROM bi_installments_due WHERE {{selected}} GROUP BY currency, turn ORDER BY currency, turn""",
    "payouts": f"""SELECT status, {_SUM} FROM bi_payouts
        WHERE {{selected}} AND created_date >= :lately GROUP BY 1 ORDER BY 1""",
}


def by_account(connection: sa.Connection, selection: Selection, today: date) -> dict[str, dict[str, list[Row]]]:
    """Return the balances, instalments and payouts of each account that has any.

    Balances and payouts belong to no product, so they are left out if one is selected.
    """
    days = {"today": today, "soon": today + timedelta(days=30), "lately": today - timedelta(days=29)}

    def ask(figure: str, own: Selection) -> list[Row]:
        if own.product_id is not None and figure != "installments":
            return []
        sql = _QUERIES[figure].format(selected=own.condition())
        return rows(connection, sql, **own.values, **{name: day for name, day in days.items() if f":{name}" in sql})

    found = {account: {name: ask(name, selection.of(account)) for name in _QUERIES} for account in selection.accounts}
    return {account: figures for account, figures in found.items() if any(figures.values())}
