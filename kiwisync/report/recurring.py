"""This module reads the report's figures of subscriptions."""

from collections.abc import Sequence
from datetime import date
from itertools import groupby

import sqlalchemy as sa

from kiwisync.report.queries import Row, rows

_MONEY = ("mrr", "late_mrr", "estimated_mrr", "new_mrr", "expansion_mrr", "contraction_mrr", "churned_mrr")
_COUNTS = ("subscribers", "churned_subscribers", "unpriced_subscribers")


def mrr_by_month(connection: sa.Connection, accounts: Sequence[str], until: date = date.max) -> list[list[Row]]:
    """Return a list of monthly rows, oldest first, for each account and currency.

    A row's `before` is the number of subscribers with which the month began.
    """
    sums = [f"sum({name}) AS {name}" for name in (*_MONEY, "reactivation_mrr")]
    sums += [f"CAST(sum({name}) AS BIGINT) AS {name}" for name in _COUNTS]
    sql = f"""SELECT account, coalesce(currency, '') AS currency, month, {", ".join(sums)}
        FROM bi_mrr_monthly WHERE account IN :accounts AND month <= :until GROUP BY 1, 2, 3 ORDER BY 1, 2, 3"""
    found = rows(connection, sql, accounts=list(accounts), until=until)
    series = [list(months) for _, months in groupby(found, lambda row: (row["account"], row["currency"]))]
    for months in series:
        for month, before in zip(months, [0, *(row["subscribers"] for row in months)], strict=False):
            month["before"] = before
    return series
