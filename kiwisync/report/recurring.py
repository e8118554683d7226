"""This module reads the report's figures of subscriptions. They add up as those of `bi_mrr_monthly` do."""

from collections import defaultdict
from datetime import date, timedelta
from decimal import Decimal
from typing import Any, NamedTuple

import sqlalchemy as sa

from kiwisync.report.queries import Row, Selection, rows, total

_LEVELS = ("mrr_cents", "late_mrr_cents", "estimated_mrr_cents", "subscribers", "unpriced_subscribers")
"""These columns hold changes, so a month's value is their sum up to that month."""
_MOVEMENTS = (
    *(f"{cause}_mrr_cents" for cause in ("new", "expansion", "contraction", "churned", "reactivation")),
    "churned_subscribers",
)


class Recurring(NamedTuple):
    """This holds the MRR of the selected accounts in one currency."""

    currency: str | None
    months: list[Row]
    """The oldest comes first. A row's `before` is the number of subscribers with which the month began."""
    accounts: dict[str, Row]
    """This has each account's part of the last month."""


def mrr_by_currency(connection: sa.Connection, selection: Selection, until: date) -> list[Recurring]:
    """Return the monthly totals in each currency, beginning with the currency of the most subscribers.

    A producer and a co-producer both have a subscriber, at the full listed price. The subscriber counts in the account
    that counts their last sale.
    """
    sums = ", ".join(f"CAST(coalesce(sum({name}), 0) AS BIGINT) AS {name}" for name in (*_LEVELS, *_MOVEMENTS))
    sql = f"""SELECT account, nullif(currency, '') AS currency, month, {sums} FROM sync_mrr_movements m
        WHERE {selection.condition("m")} AND month <= :until AND NOT EXISTS (
            SELECT 1 FROM sync_subscriptions t CROSS JOIN bi_sales s
            WHERE t.member = m.member AND t.account = m.account AND s.account = t.account AND s.id = t.last_sale_id
                AND NOT {selection.counts("s")}
        ) GROUP BY 1, 2, 3 ORDER BY 1"""
    found = []
    for currency, changes in _by("currency", rows(connection, sql, **selection.values, until=until)).items():
        accounts = {account: _months(own, until)[-1] for account, own in _by("account", changes).items()}
        found.append(Recurring(currency, _months(changes, until), accounts))
    return sorted(found, key=lambda it: (-it.months[-1]["subscribers"], it.currency or ""))


def _months(changes: list[Row], until: date) -> list[Row]:
    """Return a row for each month from the first change on, with amounts in units of the currency."""
    by_month, levels, found = _by("month", changes), dict.fromkeys(_LEVELS, 0), []
    month = min(by_month)
    while month <= until:
        own, before = by_month.get(month, []), levels["subscribers"]
        levels = {name: level + total(own, name) for name, level in levels.items()}
        row: Row = {"month": month, "before": before}
        for name, value in (levels | {name: total(own, name) for name in _MOVEMENTS}).items():
            row[name.removesuffix("_cents")] = Decimal(value) / 100 if name.endswith("_cents") else value
        if row["unpriced_subscribers"] and not row["mrr"]:
            row["mrr"] = None
        found.append(row)
        month = (month + timedelta(days=31)).replace(day=1)
    return found


def _by(name: str, found: list[Row]) -> dict[Any, list[Row]]:
    groups = defaultdict(list)
    for row in found:
        groups[row[name]].append(row)
    return groups
