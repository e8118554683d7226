"""Store the newest payload of each source of a record, and merge incoming records with the stored ones."""

import json
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from typing import Any

import sqlalchemy as sa
from msgspec.structs import replace

from kiwisync.model.records import WHOLE_RECORD, Document, Record, Rejected, Row
from kiwisync.store import bulk
from kiwisync.store.schema.bookkeeping import payloads
from kiwisync.store.writing import merge, provisional

Mapper = Callable[[Document], Sequence[Record | Rejected]]
"""The caller hands in the platform's mapper, because the store knows no platform."""

_COLUMNS = ("table_name", "record_id", "slot", "kind", "payload")


@dataclass
class Settled:
    """This is what comes of merging a batch of records with their stored payloads."""

    records: list[Record] = field(default_factory=list)
    """Each id has one record here, which is merged from all of its payloads."""
    current: list[Record] = field(default_factory=list)
    """These are the incoming records that no stored payload of the same source outdates."""
    sources: dict[str, list[Record]] = field(default_factory=dict)
    """For an id with several payloads, this has the record of each, including incoming ones that were outdated."""
    keep: list[Record] = field(default_factory=list)
    """The payloads of these records must be stored."""
    drop: list[Row] = field(default_factory=list)
    """These stored payloads are replaced, and must be deleted."""


def settle(rows: Sequence[Row], records: Sequence[Record], mapper: Mapper) -> Settled:
    """Merge incoming records of one table with `rows`, their stored payloads, and decide which payloads to keep."""
    incoming: dict[str, list[Record]] = {}
    for record in records:
        incoming.setdefault(record.id, []).append(record)
    stored: dict[str, dict[str, Row]] = {}
    for row in rows:
        stored.setdefault(row["record_id"], {})[row["slot"]] = row
    settled = Settled()
    for record_id, group in incoming.items():
        by_source = stored.get(record_id)
        if by_source is None and len(group) == 1:  # Nearly every record of a first load takes this path.
            settled.records += group
            settled.current += group
            settled.keep += group
        elif group[0].version is None:
            _last_read_wins(settled, group, by_source or {})
        else:
            _newest_wins(settled, group, by_source or {}, mapper)
    return settled


def save(connection: sa.Connection, account: str, settled: Settled, now: datetime) -> None:
    bulk.delete(connection, payloads, settled.drop)
    if settled.keep:
        rows = ([*_values(record), _stored_at(record, index, now)] for index, record in enumerate(settled.keep))
        by_id = sorted(rows, key=lambda row: row[1])  # In this order, a batch visits each page of the index once.
        bulk.insert(connection, payloads, (*_COLUMNS, "stored_at"), by_id, account=account)


def _stored_at(record: Record, index: int, now: datetime) -> datetime:
    if record.version is None:
        # A replay orders such payloads by this time, so it must also keep their order within a batch.
        return now + timedelta(microseconds=index)
    return record.version.stored_at or now


def _values(item: Record) -> list[Any]:
    return [item.table, item.id, item.source, item.payload.kind, item.payload.text]


def ask(connection: sa.Connection, account: str, table: str, ids: Collection[str]) -> bulk.Answer[list[Row]]:
    return bulk.ask_rows(connection, payloads, account, "record_id", ids, table_name=table)


def load(connection: sa.Connection, account: str, table: str, ids: Collection[str]) -> list[Row]:
    return ask(connection, account, table, ids)()


def discard(connection: sa.Connection, account: str, table: str, record_id: str | None, payload: Any) -> set[str]:
    """Delete one stored payload of a record. Return the record's id in a set, which is empty if there was none."""
    rows = [row for row in load(connection, account, table, [record_id or ""]) if json.loads(row["payload"]) == payload]
    bulk.delete(connection, payloads, rows)
    return {row["record_id"] for row in rows}


def record_of(row: Row, mapper: Mapper) -> Record | Rejected:
    """Map a stored payload again, and return the record that it is stored for."""
    try:
        document = Document(row["kind"], json.loads(row["payload"]))
    except ValueError:
        document = Document(row["kind"], row["payload"])
    for item in mapper(document):
        if isinstance(item, Rejected):
            return replace(item, id=row["record_id"])
        if item.table == row["table_name"]:
            version = item.version and replace(item.version, stored_at=row["stored_at"])
            item = provisional.with_id(item, row["record_id"]) if item.id != row["record_id"] else item
            return replace(item, id=row["record_id"], source=row["slot"], version=version)
    return Rejected(row["record_id"], "its stored payload no longer describes it", document)


def next_batch(connection: sa.Connection, account: str, after: str | None, size: int) -> list[Row]:
    """Return all stored payloads of at most `size` records, taking the ids that follow `after`."""
    ids = sa.select(payloads.c.record_id).where(payloads.c.account == account, payloads.c.record_id > (after or ""))
    found = set(connection.scalars(ids.order_by(payloads.c.record_id).limit(size)))
    return bulk.select(connection, payloads, account, "record_id", found)


def _last_read_wins(settled: Settled, group: list[Record], by_source: dict[str, Row]) -> None:
    """Merge the records of one id that have no versions, such as products."""
    latest: dict[str, Record] = {}
    for record in group:
        if record.source == WHOLE_RECORD:
            latest.clear()
        latest.pop(record.source, None)
        latest[record.source] = record
    texts = {source: record.payload.text for source, record in latest.items()}
    if len(texts) > 1 or texts != {source: row["payload"] for source, row in by_source.items()}:
        settled.drop += [row for source, row in by_source.items() if WHOLE_RECORD in latest or source in latest]
        settled.keep += latest.values()
    settled.records.append(merge.merge_in_order(group))
    settled.current.append(group[-1])


def _newest_wins(settled: Settled, group: list[Record], by_source: dict[str, Row], mapper: Mapper) -> None:
    """Merge the records of one id that have versions, keeping the newest payload of each source."""
    newest: dict[str, Record] = {}
    for record in group:
        if record.source not in newest or merge.supersedes(record, newest[record.source]):
            newest[record.source] = record
    texts = {source: record.payload.text for source, record in newest.items()}
    for source, row in by_source.items():
        old = None if texts.get(source) == row["payload"] else record_of(row, mapper)
        if isinstance(old, Record) and (source not in newest or not merge.supersedes(newest[source], old)):
            newest[source] = old
            texts.pop(source, None)
    settled.current += [newest[source] for source in texts]
    for source, record in newest.items():
        if source in texts and texts[source] != by_source.get(source, {}).get("payload"):
            settled.keep.append(record)
            settled.drop += [by_source[source]] if source in by_source else []
        elif record.version and not record.version.has_update_time:
            newest[source] = replace(record, version=replace(record.version, stored_at=by_source[source]["stored_at"]))
    outdated = [it for it in group if it is not newest[it.source] and it.version and it.version.has_update_time]
    settled.sources[group[0].id] = [*newest.values(), *outdated]
    settled.records.append(merge.merge_versions(list(newest.values())))
