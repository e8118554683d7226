"""Detect lost deliveries, by finding paid sales that the API has shown and no webhook has announced."""

from collections.abc import Iterable
from datetime import datetime, timedelta
from typing import NamedTuple

import sqlalchemy as sa

from kiwisync.model import statuses
from kiwisync.model.records import Record
from kiwisync.store import bulk
from kiwisync.store.schema.bookkeeping import delivered, deliveries, runs
from kiwisync.store.schema.sales import PAID, sales

GRACE = timedelta(hours=1)
"""A delivery may be this late before it counts as lost."""
_LOOKING_BACK, _LINGERING = timedelta(days=30), timedelta(days=1)
_MINUTE = timedelta(minutes=1)  # A delivery may give its times without seconds.


class Lost(NamedTuple):
    number: int
    since: datetime


def record_delivered_payments(
    connection: sa.Connection, account: str, records: Iterable[Record], now: datetime
) -> None:
    """Record, per product, the time of the newest payment that a webhook announced.

    Other events are left out, because a webhook that is set up only for refunds is not expected to announce sales.
    """
    paid = [
        {"account": account, "product_id": it.row["product_id"], "paid_at": min(at, now) + _MINUTE}
        for it in records
        if it.table == sales.name and it.row.get("status") in statuses.PAID and it.row.get("product_id")
        if (at := it.row.get("approved_date") or it.row.get("created_at"))
    ]
    bulk.upsert(connection, delivered, sorted(paid, key=lambda row: row["paid_at"]), rising="paid_at")


def lost(connection: sa.Connection, account: str, now: datetime) -> Lost | None:
    """Count the paid sales that are newer than their product's last announced payment.

    A single miss can be chance, so the result is None unless one product has two, or three products have one each.
    """
    paid_at = sa.func.coalesce(sales.c.approved_date, sales.c.created_at)
    own = (delivered.c.account == sales.c.account) & (delivered.c.product_id == sales.c.product_id)
    query = sa.select(sa.func.count(), sa.func.min(paid_at)).join_from(sales, delivered, own)
    query = query.where(sales.c.account == account, PAID, sales.c.paid_date >= (now - _LOOKING_BACK).date())
    query = query.where(sales.c.confirmed, paid_at >= delivered.c.paid_at, paid_at < now - GRACE)
    # Sales from before the first receiver started could not have been announced, so they do not count.
    query = query.where(sa.or_(*(paid_at >= start for start in _first_signs_of_a_receiver(account))))
    # Once other deliveries flow again, a product that seldom sells must not keep the alarm up until it does.
    flowing = sa.select(sa.func.max(delivered.c.paid_at)).where(delivered.c.account == account).correlate(None)
    is_current = (sa.func.max(paid_at) >= flowing.scalar_subquery()) | (sa.func.max(paid_at) > now - _LINGERING)
    products = [Lost(*row) for row in connection.execute(query.group_by(sales.c.product_id).having(is_current))]
    if len(products) < 3 and all(it.number < 2 for it in products):
        return None
    return Lost(sum(it.number for it in products), min(it.since for it in products))


def _first_signs_of_a_receiver(account: str) -> list[sa.ScalarSelect[datetime]]:
    """Select when a receiver first ran, and when it got its first delivery, which outlasts the pruned run log."""
    started = sa.select(sa.func.min(runs.c.started_at)).where(runs.c.account == account, runs.c.command == "serve")
    heard = sa.select(deliveries.c.received_at).where(deliveries.c.account == account, deliveries.c.is_live)
    return [started.scalar_subquery(), heard.order_by(deliveries.c.id).limit(1).scalar_subquery()]
