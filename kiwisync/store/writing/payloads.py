"""Keep the payloads that each record is made from, and merge new ones with them."""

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
"""The platform's mapper. It is handed in, because the store knows no vendor."""

_COLUMNS = ("table_name", "record_id", "slot", "kind", "payload")


@dataclass
class Settled:
    records: list[Record] = field(default_factory=list)
    """One for each id, merged from all of its payloads."""
    current: list[Record] = field(default_factory=list)
    """The incoming records that no stored payload outdates."""
    sources: dict[str, list[Record]] = field(default_factory=dict)
    """By id, all that a record was merged from or that it outdates, where there are several."""
    keep: list[Record] = field(default_factory=list)
    drop: list[Row] = field(default_factory=list)


def settle(rows: Sequence[Row], records: Sequence[Record], mapper: Mapper) -> Settled:
    """`rows` are the stored payloads of these records, which are all of one table."""
    incoming: dict[str, list[Record]] = {}
    for record in records:
        incoming.setdefault(record.id, []).append(record)
    stored: dict[str, dict[str, Row]] = {}
    for row in rows:
        stored.setdefault(row["record_id"], {})[row["slot"]] = row
    settled = Settled()
    for record_id, group in incoming.items():
        slots = stored.get(record_id)
        if slots is None and len(group) == 1:  # nearly all of a first load
            settled.records += group
            settled.current += group
            settled.keep += group
        elif group[0].version is None:
            _last_read_wins(settled, group, slots or {})
        else:
            _newest_wins(settled, group, slots or {}, mapper)
    return settled


def save(connection: sa.Connection, account: str, settled: Settled, now: datetime) -> None:
    bulk.delete(connection, payloads, settled.drop)
    if settled.keep:
        rows = ([*_values(record), _stored_at(record, index, now)] for index, record in enumerate(settled.keep))
        bulk.insert(connection, payloads, (*_COLUMNS, "stored_at"), rows, account=account)


def _stored_at(record: Record, index: int, now: datetime) -> datetime:
    if record.version is None:  # these are replayed by this time, so it keeps their order within a batch
        return now + timedelta(microseconds=index)
    return record.version.received or now


def _values(item: Record) -> list[Any]:
    return [item.table, item.id, item.source, item.payload.kind, item.payload.text]


def ask(connection: sa.Connection, account: str, table: str, ids: Collection[str]) -> bulk.Answer[list[Row]]:
    return bulk.ask_rows(connection, payloads, account, "record_id", ids, table_name=table)


def load(connection: sa.Connection, account: str, table: str, ids: Collection[str]) -> list[Row]:
    return ask(connection, account, table, ids)()


def discard(connection: sa.Connection, account: str, table: str, record_id: str | None, payload: Any) -> set[str]:
    """Drop one payload of a record. Returns the record's id if it was there."""
    rows = [row for row in load(connection, account, table, [record_id or ""]) if json.loads(row["payload"]) == payload]
    bulk.delete(connection, payloads, rows)
    return {row["record_id"] for row in rows}


def record_of(row: Row, mapper: Mapper) -> Record | Rejected:
    """What a stored payload says today about the record that it is kept for."""
    try:
        document = Document(row["kind"], json.loads(row["payload"]))
    except ValueError:
        document = Document(row["kind"], row["payload"])
    for item in mapper(document):
        if isinstance(item, Rejected):
            return replace(item, id=row["record_id"])
        if item.table == row["table_name"]:
            version = item.version and replace(item.version, received=row["stored_at"])
            item = provisional.with_id(item, row["record_id"]) if provisional.is_provisional(item) else item
            return replace(item, id=row["record_id"], source=row["slot"], version=version)
    return Rejected(row["record_id"], "its stored payload no longer describes it", document)


def next_batch(connection: sa.Connection, account: str, after: str | None, size: int) -> list[Row]:
    """All payloads of the next records, in the order of their ids."""
    ids = sa.select(payloads.c.record_id).where(payloads.c.account == account, payloads.c.record_id > (after or ""))
    found = set(connection.scalars(ids.order_by(payloads.c.record_id).limit(size)))
    return bulk.select(connection, payloads, account, "record_id", found)


def _last_read_wins(settled: Settled, group: list[Record], slots: dict[str, Row]) -> None:
    latest: dict[str, Record] = {}
    for record in group:
        if record.source == WHOLE_RECORD:
            latest.clear()
        latest.pop(record.source, None)
        latest[record.source] = record
    texts = {slot: record.payload.text for slot, record in latest.items()}
    if len(texts) > 1 or texts != {slot: row["payload"] for slot, row in slots.items()}:
        settled.drop += [row for slot, row in slots.items() if WHOLE_RECORD in latest or slot in latest]
        settled.keep += latest.values()
    settled.records.append(merge.merge_in_order(group))
    settled.current.append(group[-1])


def _newest_wins(settled: Settled, group: list[Record], slots: dict[str, Row], mapper: Mapper) -> None:
    best: dict[str, Record] = {}
    for record in group:
        if record.source not in best or merge.supersedes(record, best[record.source]):
            best[record.source] = record
    texts = {slot: record.payload.text for slot, record in best.items()}
    for slot, row in slots.items():
        old = None if texts.get(slot) == row["payload"] else record_of(row, mapper)
        if isinstance(old, Record) and (slot not in best or not merge.supersedes(best[slot], old)):
            best[slot] = old
            texts.pop(slot, None)
    settled.current += [best[slot] for slot in texts]
    for slot, record in best.items():
        if slot in texts and texts[slot] != slots.get(slot, {}).get("payload"):
            settled.keep.append(record)
            settled.drop += [slots[slot]] if slot in slots else []
        elif record.version and not record.version.dated:
            best[slot] = replace(record, version=replace(record.version, received=slots[slot]["stored_at"]))
    outdated = [it for it in group if it is not best[it.source] and it.version and it.version.dated]
    settled.sources[group[0].id] = [*best.values(), *outdated]
    settled.records.append(merge.merge_versions(list(best.values())))
