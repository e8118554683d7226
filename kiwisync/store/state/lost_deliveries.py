"""The API is the witness of lost deliveries: it shows paid sales of which no webhook has told."""

from collections.abc import Iterable
from datetime import datetime, timedelta
from typing import NamedTuple

import sqlalchemy as sa

from kiwisync.model.records import Record
from kiwisync.store import bulk
from kiwisync.store.schema.bookkeeping import delivered, deliveries, runs
from kiwisync.store.schema.sales import PAID, sales

GRACE = timedelta(hours=1)
_LOOKING_BACK, _LINGERING = timedelta(days=30), timedelta(days=1)
_MINUTE = timedelta(minutes=1)  # to which a delivery's times are cut


class Lost(NamedTuple):
    number: int
    since: datetime


def record_delivered_payments(
    connection: sa.Connection, account: str, records: Iterable[Record], now: datetime
) -> None:
    """Of live deliveries. Only payments count, because a webhook that is just for refunds tells of few sales."""
    paid = [
        {"account": account, "product_id": it.row["product_id"], "paid_at": min(at, now) + _MINUTE}
        for it in records
        if it.table == sales.name and it.row.get("status") in ("paid", "approved") and it.row.get("product_id")
        if (at := it.row.get("approved_date") or it.row.get("created_at"))
    ]
    bulk.upsert(connection, delivered, sorted(paid, key=lambda row: row["paid_at"]), rising="paid_at")


def lost(connection: sa.Connection, account: str, now: datetime) -> Lost | None:
    """The paid sales since each product's last delivered one, unless they may be strays."""
    paid_at = sa.func.coalesce(sales.c.approved_date, sales.c.created_at)
    own = (delivered.c.account == sales.c.account) & (delivered.c.product_id == sales.c.product_id)
    query = sa.select(sa.func.count(), sa.func.min(paid_at)).join_from(sales, delivered, own)
    query = query.where(sales.c.account == account, PAID, sales.c.paid_date >= (now - _LOOKING_BACK).date())
    query = query.where(sales.c.confirmed, paid_at >= delivered.c.paid_at, paid_at < now - GRACE)
    # A delivery may be about an old sale, and the sales between that and the first receiver could not have had any.
    query = query.where(sa.or_(*(paid_at >= start for start in _first_signs_of_a_receiver(account))))
    # Once other deliveries flow again, a product that seldom sells must not keep the alarm up until it does.
    flowing = sa.select(sa.func.max(delivered.c.paid_at)).where(delivered.c.account == account).correlate(None)
    is_current = (sa.func.max(paid_at) >= flowing.scalar_subquery()) | (sa.func.max(paid_at) > now - _LINGERING)
    products = [Lost(*row) for row in connection.execute(query.group_by(sales.c.product_id).having(is_current))]
    if len(products) < 3 and all(it.number < 2 for it in products):
        return None
    return Lost(sum(it.number for it in products), min(it.since for it in products))


def _first_signs_of_a_receiver(account: str) -> list[sa.ScalarSelect[datetime]]:
    """Its first delivery outlasts the log of runs, which is pruned."""
    started = sa.select(sa.func.min(runs.c.started_at)).where(runs.c.account == account, runs.c.command == "serve")
    heard = sa.select(deliveries.c.received_at).where(deliveries.c.account == account, deliveries.c.is_live)
    return [started.scalar_subquery(), heard.order_by(deliveries.c.id).limit(1).scalar_subquery()]
