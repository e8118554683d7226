"""This module finds what an account's figures of sales lack, so that `status` and the report can say it."""

from dataclasses import dataclass
from datetime import datetime

import sqlalchemy as sa

from kiwisync.model.statuses import DISPUTED
from kiwisync.platforms.base import Platform
from kiwisync.store.schema.bookkeeping import deliveries
from kiwisync.store.schema.sales import sales


@dataclass(frozen=True)
class SalesGaps:
    net_unknown: bool = False
    """The platform states no fee or net, so only gross revenue is known."""
    refunds_missing: bool = False
    """Refunds come only by webhook, and no delivery has come."""
    refunds_missing_before: datetime | None = None
    """Refunds come only by webhook, and there are sales from before the first delivery, which came at this time."""


def find_gaps(connection: sa.Connection, account: str, platform: Platform) -> SalesGaps:
    if not platform.refunds_only_by_webhook:
        return SalesGaps(not platform.gives_net)
    first_delivery = sa.select(sa.func.min(deliveries.c.received_at))
    first = connection.scalar(first_delivery.where(deliveries.c.account == account, deliveries.c.state != "test"))
    if first is None:
        return SalesGaps(not platform.gives_net, refunds_missing=True)
    older = sa.select(sales.c.id).where(_live(account), sales.c.paid_date.is_not(None), sales.c.created_at < first)
    return SalesGaps(not platform.gives_net, refunds_missing_before=connection.scalar(older.limit(1)) and first)


def count_disputed(connection: sa.Connection, account: str) -> int:
    return connection.execute(sa.select(sa.func.count()).where(_live(account), sales.c.status == DISPUTED)).scalar_one()


def _live(account: str) -> sa.ColumnElement[bool]:
    return (sales.c.account == account) & sales.c.deleted_at.is_(None)
