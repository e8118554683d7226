"""This module finds and corrects the times that a clock which was ahead has given to deliveries and listings.

A receiver that runs alone never hears an API's clock, so only a later sync can tell that its own was wrong.
"""

from datetime import datetime

import sqlalchemy as sa

from kiwisync.clock import CLOCK_SKEW
from kiwisync.store import bulk
from kiwisync.store.schema.bookkeeping import deliveries
from kiwisync.store.schema.recurring import listings
from kiwisync.store.subscriptions import queue

_NEWEST = 5000
"""Every sync looks at this many of the newest deliveries, because their time of receipt has no index."""


def _delivered_ahead(account: str, now: datetime) -> sa.ColumnElement[bool]:
    last = sa.select(sa.func.max(deliveries.c.id)).correlate(None).scalar_subquery()
    # Comparing the account through a function keeps SQLite from reading all its deliveries by their digests.
    is_own = sa.func.coalesce(deliveries.c.account, "") == account
    return (deliveries.c.id > last - _NEWEST) & is_own & (deliveries.c.received_at > now + CLOCK_SKEW)


def _listed_ahead(account: str, now: datetime) -> sa.ColumnElement[bool]:
    return (listings.c.account == account) & (listings.c.seen_at > now + CLOCK_SKEW)


def ask_any(connection: sa.Connection, account: str, now: datetime) -> bulk.Answer[bool]:
    is_any = sa.exists().where(_delivered_ahead(account, now)) | sa.exists().where(_listed_ahead(account, now))
    found = bulk.ask(connection, sa.select(is_any))
    return lambda: bool(found()[0][0])


def correct(connection: sa.Connection, account: str, now: datetime) -> None:
    """Move the times that lie in the future back to now, and queue their subscriptions."""
    delivered, listed = _delivered_ahead(account, now), _listed_ahead(account, now)
    named = sa.union(sa.select(deliveries.c.subscription_id).where(delivered), sa.select(listings.c.id).where(listed))
    queue.add(connection, account, [queue.Item("", queue.SUBSCRIPTION, it) for it in connection.scalars(named) if it])
    bulk.later(connection, deliveries.update().where(delivered).values(received_at=now))
    bulk.later(connection, listings.update().where(listed).values(seen_at=now))
