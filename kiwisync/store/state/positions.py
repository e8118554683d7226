"""Load and save how far each stream has got. A position is saved in the same transaction as the rows it covers."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from datetime import datetime
from typing import Literal, NamedTuple, TypeVar

import msgspec
import sqlalchemy as sa

from kiwisync.clock import Clock
from kiwisync.store import bulk
from kiwisync.store.backends.base import backend_of
from kiwisync.store.schema.bookkeeping import checks, state

T = TypeVar("T")

REREAD = "reread:"
SCOPE = "scope:"
"""This begins the name of an entry for each optional stream that the account has been syncing."""


class Check(NamedTuple):
    """This records when a product was last fetched, and a digest of its list item at that time."""

    list_digest: str | None
    checked_at: datetime


class Entries(NamedTuple):
    """These are some entries of sync_state by name, and the time at which they were read."""

    texts: Mapping[str, str | None]
    server_time: datetime | None

    def time(self, clock: Clock) -> float:
        """Return Unix seconds on the database's clock, which all hosts share. SQLite uses this machine's clock."""
        return (self.server_time or clock.now()).timestamp()

    def decode(self, name: str, kind: type[T]) -> T:
        """Return an entry as this kind of struct, with its defaults if the entry is missing or unreadable."""
        with suppress(msgspec.DecodeError):
            return msgspec.json.decode(self.texts[name] or "{}", type=kind)
        return kind()


def ask_entries(connection: sa.Connection, account: str, names: Sequence[str]) -> bulk.Answer[Entries]:
    values = [sa.select(state.c.value).filter_by(account=account, name=name).scalar_subquery() for name in names]
    columns = [it.label(f"value_{n}") for n, it in enumerate([backend_of(connection).server_time, *values])]
    found = bulk.ask(connection, sa.select(*columns))
    return lambda: Entries(dict(zip(names, found()[0][1:], strict=True)), found()[0][0])


def ask_checks(connection: sa.Connection, account: str) -> bulk.Answer[dict[str, Check]]:
    found = bulk.ask(connection, checks.select().where(checks.c.account == account))
    return lambda: {row.product_id: Check(row.list_digest, row.checked_at) for row in found()}


def save_checks(connection: sa.Connection, account: str, digests: Mapping[str, str | None], now: datetime) -> None:
    rows = [{"account": account, "product_id": key, "list_digest": digests[key], "checked_at": now} for key in digests]
    bulk.upsert(connection, checks, rows)


def load(connection: sa.Connection, account: str) -> dict[str, str]:
    return {row.name: row.value for row in connection.execute(state.select().where(state.c.account == account))}


def save(connection: sa.Connection, account: str, values: Mapping[str, str | None]) -> None:
    """Save these entries of sync_state. A value of None deletes its entry."""
    rows = [{"account": account, "name": name, "value": value} for name, value in values.items()]
    bulk.delete(connection, state, [row for row in rows if row["value"] is None])
    bulk.upsert(connection, state, [row for row in rows if row["value"] is not None])


def scope_entry(stream: str, scope: Literal["granted", "lost"] | None) -> dict[str, str | None]:
    """Return the entry that records whether the key has the scope of an optional stream."""
    return {SCOPE + stream: scope and f'"{scope}"'}


def scope_of(stored: Mapping[str, str], stream: str) -> str | None:
    return stored.get(SCOPE + stream, "").strip('"') or None


def save_freshness(connection: sa.Connection, account: str, stream: str, as_of: datetime) -> None:
    """Record that every record of the stream has been checked since this time, perhaps over several runs."""
    save(connection, account, {f"{stream}:as_of": f'"{as_of.isoformat()}"'})


def freshness(stored: Mapping[str, str | None], stream: str) -> datetime | None:
    text = stored.get(f"{stream}:as_of")
    return datetime.fromisoformat(text.strip('"')) if text else None


def rereads(stored: Mapping[str, str], stream: str) -> dict[str, str]:
    """Return the ids that webhooks have asked to read again, each with a value that tells the deliveries apart."""
    prefix = f"{REREAD}{stream}:"
    return {name.removeprefix(prefix): value for name, value in stored.items() if name.startswith(prefix)}


def clear_rereads(connection: sa.Connection, account: str, stream: str, done: Mapping[str, str]) -> None:
    """Delete these requests. One that a newer delivery has replaced meanwhile stays."""
    for record_id, value in done.items():
        own = state.delete().filter_by(account=account, name=f"{REREAD}{stream}:{record_id}")
        bulk.later(connection, own.where(state.c.value == value))
