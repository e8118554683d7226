"""Track each account's remap, which brings its rows up to date with this release's mappers.

The cursor is saved in the same transaction as the rows that it covers.
"""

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
    """This is the last id that the stage has handled."""


def load(connection: sa.Connection, account: str) -> Cursor | None:
    """Return where the remap stands, or None if it is done or a newer kiwisync has begun one."""
    row = connection.execute(accounts.select().where(accounts.c.account == account)).one()
    stored = json.loads(row.fill_cursor or '{"revision": 0}')
    if row.filled_to >= MAPPERS_REVISION or stored["revision"] > MAPPERS_REVISION:
        return None
    is_begun = stored["revision"] == MAPPERS_REVISION
    return Cursor(stored["stage"], stored["after"]) if is_begun else Cursor()


def save(connection: sa.Connection, account: str, cursor: Cursor | None) -> None:
    """Save where the remap stands. None records that it is done."""
    values: dict[str, Any] = {"filled_to": MAPPERS_REVISION, "fill_cursor": None}
    if cursor is not None:
        values = {"fill_cursor": json.dumps({"revision": MAPPERS_REVISION, **cursor._asdict()})}
    connection.execute(accounts.update().where(accounts.c.account == account).values(values))


def fence_off_older_processes(connection: sa.Connection) -> list[str]:
    """Keep an older release from writing rows that lack the columns of a new migration.

    Its syncs lose their hold on their accounts, and so stop at their next write. Its `serve` and `run` cannot be
    stopped, so their accounts are flagged for `start_over`, and their names are returned.
    """
    bulk.later(connection, accounts.update().values(holder=None))
    is_lasting = runs.c.command.in_(["serve", "run"]) & (runs.c.outcome == "running")
    names = sorted(connection.scalars(sa.select(runs.c.account).distinct().where(is_lasting)))
    for name in names:
        positions.save(connection, name, {_OLDER_RECEIVER: "true"})
    return names


def start_over(connection: sa.Connection, names: Collection[str]) -> list[str]:
    """Restart the remap of those of these accounts that an older `serve` or `run` had, and return their names."""
    flags = state.delete().where(state.c.name == _OLDER_RECEIVER, state.c.account.in_(names))
    flagged = list(connection.scalars(flags.returning(state.c.account)))
    bulk.later(
        connection, accounts.update().where(accounts.c.account.in_(flagged)).values(filled_to=0, fill_cursor=None)
    )
    return flagged
