"""How far each account's rows agree with today's mappers. The position is saved with the rows that it covers."""

import json
from typing import Any, NamedTuple

import sqlalchemy as sa

from kiwisync.records import MAPPERS_REVISION
from kiwisync.store.schema.bookkeeping import accounts


class Cursor(NamedTuple):
    stage: int = 0
    after: Any = None
    """The last id that the stage has dealt with."""


def load(connection: sa.Connection, account: str) -> tuple[Cursor | None, str]:
    """Also returns the account's time zone. There is no cursor if it is filled, or a newer kiwisync is filling it."""
    row = connection.execute(accounts.select().where(accounts.c.account == account)).one()
    stored = json.loads(row.fill_cursor or '{"revision": 0}')
    if row.filled_to >= MAPPERS_REVISION or stored["revision"] > MAPPERS_REVISION:
        return None, row.timezone
    return Cursor(stored["stage"], stored["after"]) if stored[
        "revision"
    ] == MAPPERS_REVISION else Cursor(), row.timezone


def save(connection: sa.Connection, account: str, cursor: Cursor | None) -> None:
    """None ends the fill."""
    values: dict[str, Any] = {"filled_to": MAPPERS_REVISION, "fill_cursor": None}
    if cursor is not None:
        values = {"fill_cursor": json.dumps({"revision": MAPPERS_REVISION, **cursor._asdict()})}
    connection.execute(accounts.update().where(accounts.c.account == account).values(values))
