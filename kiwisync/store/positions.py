"""Where the streams stand. Positions are saved in the transaction of the rows that they cover."""

from collections.abc import Mapping
from datetime import datetime
from typing import NamedTuple

import sqlalchemy as sa

from kiwisync.store import bulk
from kiwisync.store.schema.bookkeeping import checks, state

QUOTA = "quota"


class Check(NamedTuple):
    list_digest: str | None
    checked_at: datetime


def product_checks(connection: sa.Connection, account: str) -> dict[str, Check]:
    rows = connection.execute(checks.select().where(checks.c.account == account))
    return {row.product_id: Check(row.list_digest, row.checked_at) for row in rows}


def save_checks(connection: sa.Connection, account: str, digests: Mapping[str, str | None], now: datetime) -> None:
    if digests:
        bulk.delete(connection, checks, [{"account": account, "product_id": product} for product in digests])
        rows = ([account, product, digest, now] for product, digest in digests.items())
        bulk.insert(connection, checks, ("account", "product_id", "list_digest", "checked_at"), rows)


def load(connection: sa.Connection, account: str) -> dict[str, str]:
    return {row.name: row.value for row in connection.execute(state.select().where(state.c.account == account))}


def save(connection: sa.Connection, account: str, values: Mapping[str, str | None]) -> None:
    """None forgets a position."""
    bulk.delete(connection, state, [{"account": account, "name": name} for name in values])
    if rows := [[account, name, value] for name, value in values.items() if value is not None]:
        bulk.insert(connection, state, ("account", "name", "value"), rows)


def save_freshness(connection: sa.Connection, account: str, stream: str, as_of: datetime) -> None:
    """All of the stream has been checked since this time, if need be over several runs."""
    save(connection, account, {f"{stream}:as_of": f'"{as_of.isoformat()}"'})


def freshness(stored: Mapping[str, str], stream: str) -> datetime | None:
    text = stored.get(f"{stream}:as_of")
    return datetime.fromisoformat(text.strip('"')) if text else None
