"""How far each account's rows agree with today's mappers. The position is saved with the rows that it covers."""

import json
from collections.abc import Collection
from typing import Any, NamedTuple

import sqlalchemy as sa

from kiwisync.model.records import MAPPERS_REVISION
from kiwisync.store import bulk
from kiwisync.store.schema.bookkeeping import accounts, runs, state
from kiwisync.store.state import positions

_OLDER_RECEIVER = "older_receiver"


class Cursor(NamedTuple):
    stage: int = 0
    after: Any = None
    """The last id that the stage has dealt with."""


def load(connection: sa.Connection, account: str) -> Cursor | None:
    """There is no cursor if the account is filled, or a newer kiwisync is filling it."""
    row = connection.execute(accounts.select().where(accounts.c.account == account)).one()
    stored = json.loads(row.fill_cursor or '{"revision": 0}')
    if row.filled_to >= MAPPERS_REVISION or stored["revision"] > MAPPERS_REVISION:
        return None
    is_begun = stored["revision"] == MAPPERS_REVISION
    return Cursor(stored["stage"], stored["after"]) if is_begun else Cursor()


def save(connection: sa.Connection, account: str, cursor: Cursor | None) -> None:
    """None ends the fill."""
    values: dict[str, Any] = {"filled_to": MAPPERS_REVISION, "fill_cursor": None}
    if cursor is not None:
        values = {"fill_cursor": json.dumps({"revision": MAPPERS_REVISION, **cursor._asdict()})}
    connection.execute(accounts.update().where(accounts.c.account == account).values(values))


def fence_off_older_processes(connection: sa.Connection) -> list[str]:
    """With a migration. What an older release writes from now on lacks the new columns, and the fill may be past it.

    Its syncs lose their accounts, and so stop at their next write. Nothing can stop its receivers, so their accounts
    are marked for `start_over`, and returned.
    """
    bulk.later(connection, accounts.update().values(holder=None))
    receiving = sa.select(runs.c.account).distinct().where(runs.c.command == "serve", runs.c.outcome == "running")
    names = sorted(connection.scalars(receiving))
    for name in names:
        positions.save(connection, name, {_OLDER_RECEIVER: "true"})
    return names


def start_over(connection: sa.Connection, names: Collection[str]) -> list[str]:
    """For a process that takes over from an older one. Returns those of its accounts that must be filled again."""
    marks = state.delete().where(state.c.name == _OLDER_RECEIVER, state.c.account.in_(names))
    marked = list(connection.scalars(marks.returning(state.c.account)))
    bulk.later(
        connection, accounts.update().where(accounts.c.account.in_(marked)).values(filled_to=0, fill_cursor=None)
    )
    return marked
