"""Make one record of all the payloads that describe it.

A versioned record is a function of the *set* of its payloads, so the order and repetition of pages, webhooks
and imports cannot matter.
"""

from collections.abc import Sequence
from datetime import datetime, timedelta
from decimal import Decimal
from typing import Any

from msgspec.structs import replace

from kiwisync import jsontext
from kiwisync.model.records import PARTIAL, ChildList, Record, Row, Version

_CLOCK_MARGIN = timedelta(days=1)


def supersedes(new: Record, old: Record) -> bool:
    """Within one slot. Of two API reads with the same version, the later one is right."""
    if _version(new).edition:  # and of two files, the one imported last
        return _delivery_key(new)[:-1] >= _delivery_key(old)[:-1]
    if _version(new).exact:
        return _exact_key(new)[:2] >= _exact_key(old)[:2]
    return _delivery_key(new) >= _delivery_key(old)


def merge_in_order(records: Sequence[Record]) -> Record:
    """Without versions: each payload overwrites what it carries."""
    if len(records) == 1:
        return records[0]
    row: Row = {}
    for record in records:
        row |= record.row
    return replace(records[-1], row=row, children=_merge_children(records, nulls_win=True))


def merge_versions(records: Sequence[Record]) -> Record:
    """Each column comes from the newest payload that has a value for it."""
    if len(records) == 1:
        return records[0]
    ordered = _oldest_first(records)
    row: Row = {}
    for record in ordered:
        _fill(row, {column: record.row[column] for column in record.assumed}, record)
    for record in ordered:
        weak = record.weak - record.assumed
        _fill(row, {column: value for column, value in record.row.items() if column in weak}, record)
    for record in ordered:
        _fill(row, {column: value for column, value in record.row.items() if column not in record.weak}, record)
    for record in sorted((it for it in ordered if it.best), key=lambda it: _version(it).edition):
        _fill(row, {column: value for column, value in record.row.items() if column in record.best}, record)
    for column in row.keys() & frozenset().union(*(record.rising for record in ordered)):
        row[column] = max(filter(None, (record.row.get(column) for record in ordered)), default=None)
    # Children never change with the status, and the API describes them best.
    by_trust = sorted(ordered, key=lambda item: (_version(item).exact, not _version(item).edition))
    creates = any(record.creates for record in ordered)
    return replace(ordered[-1], row=row, children=_merge_children(by_trust, nulls_win=False), creates=creates)


def _oldest_first(records: Sequence[Record]) -> list[Record]:
    reads = sorted((record for record in records if _version(record).exact), key=_exact_key)
    deliveries = sorted((record for record in records if not _version(record).exact), key=_delivery_key)
    if not reads:
        return deliveries
    newer = [record for record in deliveries if _overtakes(_version(record), _version(reads[-1]))]
    if newer and newer[-1].row.get("status") == reads[-1].row.get("status"):
        newer = []  # the API has caught up, and a delivery's amounts may be another store's
    return [record for record in deliveries if record not in newer] + reads + newer


def _overtakes(delivery: Version, read: Version) -> bool:
    if delivery.stage < read.stage:
        return False
    if not delivery.dated and delivery.rank > read.rank:
        # The delivery came at an unknown time, so only a read from well after its receipt is surely newer.
        return delivery.received is None or read.at < delivery.received + _CLOCK_MARGIN
    return (_minute(delivery.at), delivery.rank) > (_minute(read.at), read.rank)


def _exact_key(record: Record) -> tuple[Any, ...]:
    return _version(record).at, _version(record).rank, len(record.row), record.source


def _delivery_key(record: Record) -> tuple[Any, ...]:
    version = _version(record)
    # The payload itself comes last, so that even a perfect tie has one winner.
    return (
        version.stage,
        _minute(version.at),
        version.rank,
        version.edition,
        version.at,
        jsontext.dumps(record.payload.unpacked().payload),
    )


def _minute(moment: datetime) -> datetime:
    return moment.replace(second=0, microsecond=0)


def _version(record: Record) -> Version:
    assert record.version is not None
    return record.version


def _is_spreadsheet_damage(new: Any, old: Any) -> bool:
    """Whether a spreadsheet would make the one of the other: by dropping seconds, a `+` or zeros, or by rounding."""
    if isinstance(old, datetime):
        return bool(new == _minute(old))
    if not (isinstance(new, str) and isinstance(old, str) and new.isdigit()):
        return False
    return new == old.lstrip("+0") or (
        len(old) > 15 and old.isdigit() and new == f"{Decimal(f'{Decimal(old):.15g}'):f}"
    )


def _fill(row: Row, values: Row, source: Record) -> None:
    if _version(source).edition:
        values = {
            column: value for column, value in values.items() if not _is_spreadsheet_damage(value, row.get(column))
        }
    row.update({column: value for column, value in values.items() if value is not None or column not in row})


def _merge_children(records: Sequence[Record], nulls_win: bool) -> list[ChildList]:
    lists = [(child, record) for record in records for child in record.children]
    tables: dict[str, dict[str, Row]] = {}
    for child, record in lists:
        rows = tables.setdefault(child.table, {})
        listed = {row["id"] for row in child.rows}
        for row_id in [row_id for row_id in rows if child.is_complete_for(row_id) and row_id not in listed]:
            del rows[row_id]
        for row in child.rows:
            target = rows.setdefault(row["id"], {})
            if nulls_win or child.complete_for is not None:
                target.update(row)
            else:
                _fill(target, row, record)
    coverage = [replace(child, rows=[]) for child, _ in lists if child.complete_for is not None]
    return coverage + [ChildList(table, list(rows.values()), PARTIAL) for table, rows in tables.items()]
