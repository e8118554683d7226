"""This module keeps `sync_accounts`: each account's identity, its time zone, and which run may write to it."""

import uuid
from collections.abc import Callable
from datetime import datetime, timedelta
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo

import sqlalchemy as sa

from kiwisync.errors import BusyError, UsageError
from kiwisync.model.records import MAPPERS_REVISION
from kiwisync.store import bulk
from kiwisync.store.schema.bookkeeping import accounts, payloads, runs, state
from kiwisync.store.state import offsets
from kiwisync.store.state.positions import SCOPE


class AccountState(NamedTuple):
    """This is what the database knew about an account when a run began."""

    external_id: str | None = None
    timezone: str | None = None
    """Its stored days are in this time zone. It is None only while the database has no account."""
    holder: str | None = None
    """This token identifies the run that has locked the account. It is None if this run took no lock."""
    collections: frozenset[str] = frozenset()
    """These are the optional streams, such as payouts, that the account has been syncing."""
    may_be_kept: bool = False
    """This is true if a `kiwisync run` process has started on the account, and has not recorded its end."""


def known(connection: sa.Connection) -> dict[str, sa.Row[*tuple[Any, ...]]]:
    """Return every stored account's row by name, with the facts that `AccountState` needs."""
    scopes = sa.select(sa.func.aggregate_strings(state.c.name, " "))
    scopes = scopes.where(state.c.account == accounts.c.account, state.c.name.startswith(SCOPE))
    kept = sa.exists().where(
        runs.c.account == accounts.c.account, runs.c.stream == "latest", runs.c.outcome == "running"
    )
    query = sa.select(accounts, scopes.scalar_subquery().label("scopes"), kept.label("kept")).order_by(
        accounts.c.account
    )
    return {row.account: row for row in connection.execute(query)}


def check(connection: sa.Connection, name: str, platform: str, external_id: str | None) -> AccountState:
    """Return the account's stored state. Raise UsageError if its name, platform and id contradict the stored ones."""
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
    shared_zone = next((row.timezone for row in rows.values() if row.timezone), None)
    if (own := rows.get(name)) is None:
        return AccountState(timezone=shared_zone)
    collections = frozenset((own.scopes or "").replace(SCOPE, "").split())
    zone = own.timezone or shared_zone
    return AccountState(own.external_id, zone, None, collections, bool(own.kept))


def register(
    connection: sa.Connection, name: str, platform: str, external_id: str | None, timezone: str
) -> AccountState:
    """Add the account if it is new. The configured `timezone` counts only while the database has no stored days."""
    row = {"account": name, "platform": platform, "timezone": "", "filled_to": MAPPERS_REVISION}
    bulk.insert_new(connection, accounts, [row], "account")
    account_state = check(connection, name, platform, external_id)
    zone = account_state.timezone or timezone
    if zone != timezone and not _has_days(connection):
        bulk.later(connection, accounts.update().values(_dated_in(zone := timezone)))
    own = accounts.update().where(accounts.c.account == name, accounts.c.timezone.in_(["", zone]))
    bulk.later(connection, own.values(_dated_in(zone)))
    _save_offsets(connection, [name], zone)
    return account_state._replace(timezone=zone)


def business_zone(connection: sa.Connection, configured: str) -> str:
    """Return the time zone of the database's days, or the configured one if it has none yet.

    An earlier release let accounts differ. Until a replay unites them, the configured one wins if any has it.
    """
    zones = list(connection.scalars(sa.select(accounts.c.timezone).order_by(accounts.c.account)))
    return zones[0] if zones and configured not in zones and _has_days(connection) else configured


def move_to_zone(connection: sa.Connection, timezone: str) -> list[str]:
    """Give every account this time zone, and return those that had another.

    They are marked for a remap, so that any later command finishes dating their rows if this one is stopped.
    """
    moved = accounts.update().where(accounts.c.timezone != timezone)
    moved = moved.values(filled_to=0, fill_cursor=None, **_dated_in(timezone))
    names = list(connection.scalars(moved.returning(accounts.c.account)))
    _save_offsets(connection, names, timezone)
    return names


def _save_offsets(connection: sa.Connection, names: list[str], timezone: str) -> None:
    changes = offsets.changes(timezone, datetime.now(ZoneInfo(timezone)).year + 1)
    rows = [{"account": name, "name": key, "value": value} for name in names for key, value in changes.items()]
    bulk.upsert(connection, state, rows)


def _has_days(connection: sa.Connection) -> bool:
    """Return whether anything but a catalogue is stored. A catalogue has no business days."""
    dated = sa.select(payloads.c.account).where(payloads.c.table_name != "products").limit(1)
    return connection.scalar(dated) is not None


def _dated_in(timezone: str) -> dict[str, Any]:
    """Return the columns that say in which time zone an account's days are."""
    offset = datetime.now(ZoneInfo(timezone)).utcoffset() or timedelta()
    return {"timezone": timezone, "utc_offset_minutes": offset // timedelta(minutes=1)}


def change(connection: sa.Connection, name: str, **values: Any) -> None:
    bulk.later(connection, accounts.update().where(accounts.c.account == name).values(values))


def ask_catalogue_loaded(connection: sa.Connection, name: str) -> bulk.Answer[bool]:
    """Ask whether a complete listing of the account's catalogue has ever been stored."""
    found = bulk.ask(connection, sa.select(accounts.c.catalogue_loaded_at).where(accounts.c.account == name))
    return lambda: any(row.catalogue_loaded_at for row in found())


def take(connection: sa.Connection, name: str) -> str:
    """Record a new holder of the account, and return its token.

    The caller must have the account's lock. So any run that needed this lock and is still logged as running has died,
    and is marked as killed.
    """
    holder = uuid.uuid4().hex
    change(connection, name, holder=holder)
    stale = runs.update().where(runs.c.account == name, runs.c.outcome == "running", runs.c.command != "serve")
    stale = stale.where(runs.c.alive_at.is_(None))  # `kiwisync run` has a heartbeat, and needs no lock
    bulk.later(connection, stale.values(outcome="killed"))
    return holder


def enter(
    connection: sa.Connection, name: str, holder: str | None, see_zone: Callable[[str], None] = lambda zone: None
) -> None:
    """Lock the account's row, so that this transaction is its only writer until it ends.

    A run loses its lock without noticing when PostgreSQL restarts. If another run has become the holder since, this
    raises BusyError.
    `see_zone` is given the account's time zone before any later query of the transaction is answered.
    """

    def check_holder(found: bulk.Found) -> None:
        if holder is not None and [row.holder for row in found] != [holder]:
            raise BusyError(f"Another run took over the account {name}. It goes on from where this one stopped.")
        for row in found:
            see_zone(row.timezone)

    query = sa.select(accounts.c.holder, accounts.c.timezone).where(accounts.c.account == name).with_for_update()
    bulk.require(connection, query, check_holder)
