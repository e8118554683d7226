"""This module reads the report's figures of subscriptions."""

from collections import Counter, defaultdict
from datetime import date
from typing import Any, NamedTuple

import sqlalchemy as sa

from kiwisync.report.queries import Row, Selection, rows, total

_SUMMED = (
    *("mrr", "late_mrr", "estimated_mrr", "new_mrr", "expansion_mrr", "contraction_mrr", "churned_mrr"),
    *("reactivation_mrr", "subscribers", "churned_subscribers", "unpriced_subscribers"),
)


class Recurring(NamedTuple):
    """This holds the MRR of the selected accounts in one currency."""

    currency: str | None
    months: list[Row]
    """The oldest comes first. A row's `before` is the number of subscribers with which the month began."""
    accounts: dict[str, Row]
    """This has each account's part of the last month."""
    has_shared: bool
    """Several of the accounts have subscribers to one product."""


def mrr_by_currency(connection: sa.Connection, selection: Selection, until: date = date.max) -> list[Recurring]:
    """Return the monthly totals in each currency, beginning with the currency of the most subscribers."""
    sql = f"""SELECT m.account, a.platform, product_id, currency, month, {", ".join(_SUMMED)}
        FROM bi_mrr_monthly m JOIN sync_accounts a ON a.account = m.account
        WHERE {selection.condition("m")} AND month <= :until ORDER BY month, m.account"""
    found = []
    for currency, own in _by("currency", rows(connection, sql, **selection.values, until=until)).items():
        counted = _once_for_each_product(own)
        months = [{"month": month, **_sums(parts)} for month, parts in _by("month", counted).items()]
        for month, before in zip(months, [0, *(row["subscribers"] for row in months)], strict=False):
            month["before"] = before
        latest = _by("account", [row for row in counted if row["month"] == months[-1]["month"]])
        accounts = {account: _sums(parts) for account, parts in latest.items()}
        found.append(Recurring(currency, months, accounts, len(counted) < len(own)))
    return sorted(found, key=lambda it: (-it.months[-1]["subscribers"], it.currency or ""))


def _once_for_each_product(found: list[Row]) -> list[Row]:
    """Keep each product's rows of only one account.

    A producer and a co-producer both have the subscribers, at the full listed price. The account with the most
    subscribers over all months is kept, because a co-producer sees only the time of the partnership.
    """
    weights: defaultdict[tuple[str, str], Counter[str]] = defaultdict(Counter)
    for row in found:
        weights[row["platform"], row["product_id"]][row["account"]] += row["subscribers"]
    kept = {product: accounts.most_common(1)[0][0] for product, accounts in weights.items()}
    return [row for row in found if not row["product_id"] or kept[row["platform"], row["product_id"]] == row["account"]]


def _by(name: str, found: list[Row]) -> dict[Any, list[Row]]:
    groups = defaultdict(list)
    for row in found:
        groups[row[name]].append(row)
    return groups


def _sums(found: list[Row]) -> Row:
    return {name: total(found, name) for name in _SUMMED}
