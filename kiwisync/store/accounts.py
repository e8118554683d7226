"""Which account a name stands for, and which run may write to it."""

import uuid
from datetime import datetime, timedelta
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo

import sqlalchemy as sa

from kiwisync.errors import BusyError, UsageError
from kiwisync.records import MAPPERS_REVISION
from kiwisync.store import bulk
from kiwisync.store.backends.base import backend_of
from kiwisync.store.positions import QUOTA, SCOPE
from kiwisync.store.schema.bookkeeping import accounts, runs, state


class Claim(NamedTuple):
    """An account as the database knew it when a run began."""

    external_id: str | None = None
    timezone: str | None = None
    holder: str | None = None
    """The run's token, if it has locked the account."""
    quota: str | None = None
    database_time: datetime | None = None
    """A database server's clock. A file has none."""
    collections: frozenset[str] = frozenset()
    """Those that it has been syncing."""
    may_be_kept: bool = False
    """Whether a `run` has begun on it and has not said that it ended."""


def known(connection: sa.Connection) -> dict[str, sa.Row[*tuple[Any, ...]]]:
    quota = sa.select(state.c.value).where(state.c.account == accounts.c.account, state.c.name == QUOTA)
    now = backend_of(connection).server_time
    scopes = sa.select(sa.func.aggregate_strings(state.c.name, " "))
    scopes = scopes.where(state.c.account == accounts.c.account, state.c.name.startswith(SCOPE))
    facts = quota.scalar_subquery().label("quota"), now.label("now"), scopes.scalar_subquery().label("scopes")
    kept = sa.exists().where(
        runs.c.account == accounts.c.account, runs.c.stream == "latest", runs.c.outcome == "running"
    )
    query = sa.select(accounts, *facts, kept.label("kept")).order_by(accounts.c.account)
    return {row.account: row for row in connection.execute(query)}


def check(connection: sa.Connection, name: str, platform: str, external_id: str | None) -> Claim:
    rows = known(connection)
    for row in rows.values():
        if row.account == name and row.platform != platform:
            raise UsageError(f"In this database the account {name} is on {row.platform}. Give this one a new name.")
        if external_id is None or row.external_id is None or row.platform != platform:
            continue
        if row.account == name and row.external_id != external_id:
            raise UsageError(
                f"In this database the account {name} stands for the account id {row.external_id}, not "
                f"{external_id}. Put the old id back, or give the new account a name of its own in kiwisync.toml."
            )
        if row.account != name and row.external_id == external_id:
            raise UsageError(
                f"This database already has the account id {external_id} under the name {row.account}. "
                f"Rename {name} to {row.account}, or its rows would count twice."
            )
    if (own := rows.get(name)) is None:
        return Claim()
    collections = frozenset((own.scopes or "").replace(SCOPE, "").split())
    return Claim(own.external_id, own.timezone, None, own.quota, own.now, collections, bool(own.kept))


def register(connection: sa.Connection, name: str, platform: str, external_id: str | None, timezone: str) -> Claim:
    row = {"account": name, "platform": platform, "timezone": timezone, "filled_to": MAPPERS_REVISION}
    bulk.insert_new(connection, accounts, [row], "account")
    claim = check(connection, name, platform, external_id)
    change(connection, name, utc_offset_minutes=dated_in(claim.timezone or timezone)["utc_offset_minutes"])
    return claim


def dated_in(timezone: str) -> dict[str, Any]:
    """The columns that say in which time zone an account's days are."""
    offset = datetime.now(ZoneInfo(timezone)).utcoffset() or timedelta()
    return {"timezone": timezone, "utc_offset_minutes": offset // timedelta(minutes=1)}


def change(connection: sa.Connection, name: str, **values: Any) -> None:
    bulk.later(connection, accounts.update().where(accounts.c.account == name).values(values))


def take(connection: sa.Connection, name: str) -> str:
    """For the holder of the account's lock: whatever still looks as if it were running has died."""
    holder = uuid.uuid4().hex
    change(connection, name, holder=holder)
    stale = runs.update().where(runs.c.account == name, runs.c.outcome == "running", runs.c.command != "serve")
    stale = stale.where(runs.c.alive_at.is_(None))  # `run` does without this lock
    bulk.later(connection, stale.values(outcome="killed"))
    return holder


def enter(connection: sa.Connection, name: str, holder: str | None = None) -> None:
    """Be the account's only writer until this transaction ends.

    A run loses its lock unawares when PostgreSQL restarts; `holder` stops it once another run has taken over.
    """

    def check_holder(found: bulk.Found) -> None:
        if holder is not None and [row.holder for row in found] != [holder]:
            raise BusyError(f"Another run took over the account {name}. It goes on from where this one stopped.")

    query = sa.select(accounts.c.holder).where(accounts.c.account == name).with_for_update()
    bulk.require(connection, query, check_holder)
