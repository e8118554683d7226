"""This module keeps each version of the subscriptions that an API lists, and reads them for the timelines."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from datetime import datetime

import sqlalchemy as sa

from kiwisync.metrics.subscriptions.facts import Listing
from kiwisync.metrics.subscriptions.periods import BillingPeriod
from kiwisync.model.records import Row
from kiwisync.store import bulk
from kiwisync.store.schema import catalogue
from kiwisync.store.schema.history import HISTORIES
from kiwisync.store.schema.recurring import listed_subscriptions, listings

_TERMS = [name for name in listings.c.keys() if name in listed_subscriptions.c and name != "updated_at"]  # noqa: SIM118


def refresh(connection: sa.Connection, account: str, rows: Sequence[Row]) -> dict[str, list[Listing]]:
    """Add a version for each of these subscriptions that has changed, and return all their versions by id."""
    products = {row["product_id"] for row in rows if row["product_id"]}
    stored = bulk.ask_rows(connection, listings, account, "id", [row["id"] for row in rows])
    priced = bulk.ask_rows(connection, HISTORIES[catalogue.prices.name], account, "product_id", products)
    versions, prices = _grouped(stored(), "id", "version"), _grouped(priced(), "product_id", "valid_from")
    added = []
    for row in rows:
        own, latest = versions[row["id"]], _version_of(row)
        if not own or any(own[-1][name] != latest[name] for name in _TERMS):
            own.append(latest | {"version": len(own) + 1})
            added.append(own[-1])
    bulk.insert_new(connection, listings, added, "account", "id", "version")
    return {
        row["id"]: [
            _listing(it, prices[row["product_id"]], row["started_at"] or row["first_seen_at"])
            for it in versions[row["id"]]
        ]
        for row in rows
    }


def _grouped(rows: Iterable[Row], by: str, order: str) -> dict[str, list[Row]]:
    found = defaultdict(list)
    for row in sorted(rows, key=lambda row: row[order]):
        found[row[by]].append(row)
    return found


def _version_of(row: Row) -> Row:
    """Return the row as a version. A subscription that is no longer listed has ended."""
    version = {name: row[name] for name in (*_TERMS, "updated_at")} | {"seen_at": row["changed_at"]}
    if row["deleted_at"] and row["status"] != "canceled":
        version |= {"status": "canceled", "canceled_at": row["deleted_at"], "seen_at": row["deleted_at"]}
    return version


def _listing(version: Row, prices: Sequence[Row], started_at: datetime) -> Listing:
    own_price = [price for price in prices if price["id"] == version["plan_id"]]
    return Listing(
        **{name: version[name] for name in Listing._fields if name in version},
        period=_period(version) or _catalogue_period(own_price or prices, started_at),
        period_start=version["current_period_start"],
        period_end=version["current_period_end"],
    )


def _period(row: Row) -> BillingPeriod | None:
    unit = row["billing_interval"]
    return BillingPeriod(unit, row["billing_interval_count"] or 1) if unit else None


def _catalogue_period(prices: Sequence[Row], at: datetime) -> BillingPeriod | None:
    """Return the period that the recurring prices had at a time, or when first seen, if they all had the same."""
    recurring = [price for price in prices if price["billing_interval"]]
    at = max(at, recurring[0]["valid_from"]) if recurring else at
    periods = {
        _period(it) for it in recurring if it["valid_from"] <= at and not (it["valid_to"] and it["valid_to"] <= at)
    }
    return periods.pop() if len(periods) == 1 else None
