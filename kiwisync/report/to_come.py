"""This module reads the report's figures of money still to come: balances, payouts and instalments due."""

from collections.abc import Sequence
from datetime import date, timedelta

import sqlalchemy as sa

from kiwisync.report.queries import Row, rows

_SUM = "sum(amount) AS amount, count(*) AS number, count(*) - count(amount) AS unknown"
_QUERIES = {
    "balances": """SELECT balance_date AS day, sum(available) AS available, sum(pending) AS pending
        FROM bi_balances WHERE account = :account AND is_latest GROUP BY 1""",
    "installments": f"""SELECT currency, {_SUM},
            CASE WHEN plan_status = 'paused' THEN 4 WHEN due_date < :today THEN 1
                WHEN due_date <= :soon THEN 2 ELSE 3 END AS turn
        FROM bi_installments_due WHERE account = :account GROUP BY currency, turn ORDER BY currency, turn""",
    "payouts": f"""SELECT status, {_SUM} FROM bi_payouts
        WHERE account = :account AND created_date >= :lately GROUP BY 1 ORDER BY 1""",
}


def by_account(connection: sa.Connection, accounts: Sequence[str], today: date) -> dict[str, dict[str, list[Row]]]:
    """Return the balances, instalments and payouts of each account that has any."""
    days = {"today": today, "soon": today + timedelta(days=30), "lately": today - timedelta(days=29)}

    def ask(sql: str, account: str) -> list[Row]:
        return rows(connection, sql, account=account, **{name: day for name, day in days.items() if f":{name}" in sql})

    found = {account: {name: ask(sql, account) for name, sql in _QUERIES.items()} for account in accounts}
    return {account: figures for account, figures in found.items() if any(figures.values())}
