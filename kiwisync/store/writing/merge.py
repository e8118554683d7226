"""Merge the records that several payloads give for one id into a single record.

Records with versions are put in order of time, and `model/precedence.py` then says which of them wins each column. The
result depends only on which payloads there are, so they may arrive in any order and any number of times.
"""

from collections import defaultdict
from collections.abc import Sequence
from datetime import datetime, timedelta
from decimal import Decimal
from typing import Any

from msgspec.structs import replace

from kiwisync import jsontext
from kiwisync.model import statuses
from kiwisync.model.precedence import CHILDREN_ORDER, Rule, payment_stage, rule_for, status_rank
from kiwisync.model.records import PARTIAL, ChildList, Record, Row, SourceKind, Version

# The platform's clock and ours are taken to differ by less than this.
_CLOCK_MARGIN = timedelta(days=1)


def supersedes(new: Record, old: Record) -> bool:
    """Say whether a payload replaces an earlier one of the same source. In a tie, the later read or import does."""
    kind = _version(new).kind
    if kind is SourceKind.API:
        if old.row.get("status") == statuses.DISPUTED and new.row.get("status") in statuses.PAID:
            return _version(new).at >= _version(old).at  # A dispute may be won without a change to the update time.
        if _is_undated_failure(new) and old.row.get("status") in statuses.PAID:
            return True
        return _api_order(new)[:2] >= _api_order(old)[:2]
    if kind is SourceKind.EXPORT:
        return _notice_order(new) >= _notice_order(old)
    return _strict_notice_order(new) >= _strict_notice_order(old)


def merge_in_order(records: Sequence[Record]) -> Record:
    """Merge records that have no versions. Each one overwrites the columns that it carries, even with null."""
    if len(records) == 1:
        return records[0]
    row: Row = {}
    for record in records:
        row |= record.row
    return replace(records[-1], row=row, children=_merge_children(records, nulls_win=True))


def merge_versions(records: Sequence[Record]) -> Record:
    """Merge records that have versions, taking each column from the source that wins it. A null never wins."""
    if len(records) == 1:
        return records[0]
    ordered = _oldest_first(records)
    offers: dict[str, list[tuple[Rule, Record]]] = defaultdict(list)
    for record in ordered:
        kind = _version(record).kind
        for column in record.row:
            offers[column].append((rule_for(record, kind, column), record))
    row = {column: _winning_value(column, offered) for column, offered in offers.items()}
    best_last = sorted(ordered, key=lambda record: CHILDREN_ORDER[_version(record).kind])
    return replace(ordered[-1], row=row, children=_merge_children(best_last, nulls_win=False))


def _winning_value(column: str, offers: list[tuple[Rule, Record]]) -> Any:
    """Choose a column's value from the records that carry it, which come oldest first, each with its rule."""
    if len(offers) == 1:
        return offers[0][1].row[column]
    if offers[0][0] is Rule.GREATEST:
        return max(filter(None, (record.row[column] for _, record in offers)), default=None)
    value = None
    # The sort is stable, so the newest record comes last among those that share a rule.
    for _, record in sorted(offers, key=_strength):
        value = _overwritten(value, record.row[column], record)
    return value


def _strength(offer: tuple[Rule, Record]) -> tuple[Any, ...]:
    rule, record = offer
    return rule, _version(record).file_order if rule is Rule.LATEST_FILE else ()


def _overwritten(old: Any, new: Any, record: Record) -> Any:
    """Return the record's value `new`, unless it is null or only a spreadsheet's damaged copy of `old`."""
    is_export = _version(record).kind is SourceKind.EXPORT
    return old if new is None or (is_export and _is_spreadsheet_damage(new, old)) else new


def _oldest_first(records: Sequence[Record]) -> list[Record]:
    """Order the records by time.

    A notice is a payload that did not come from the API: a webhook, a relayed event or a row of an export. It goes
    after the API's reads only if it is newer and changes the status.
    """
    reads = sorted((it for it in records if _version(it).kind is SourceKind.API), key=_api_order)
    notices = sorted((it for it in records if _version(it).kind is not SourceKind.API), key=_strict_notice_order)
    if not reads:
        return notices
    # A read that only adds to a sale, such as that of a refund, says nothing about its status.
    last = next((it for it in reversed(reads) if "status" in it.row), reads[-1])
    newer = [notice for notice in notices if _is_newer(notice, last)]
    if newer and newer[-1].row.get("status") == last.row.get("status"):
        # The API already shows this status, and its amounts are safer: a webhook's may be those of a co-producer.
        newer = []
    return [notice for notice in notices if notice not in newer] + reads + newer


def _is_newer(notice: Record, read: Record) -> bool:
    """Say whether a webhook, a relayed event or an export shows a later state than a read of the API does."""
    if payment_stage(notice) < payment_stage(read):
        return False
    version, read_at = _version(notice), _version(read).at
    if _is_undated_failure(read) and payment_stage(notice) == 1:
        # Neither says when it changed, so the payment stands only if we heard of it after the failure.
        failed_at = _version(read).stored_at
        return version.stored_at is None or (failed_at is not None and failed_at < version.stored_at)
    if not version.has_update_time and status_rank(notice) > status_rank(read):
        # The change came at an unknown time, so only an update from well after we stored it is surely later.
        return version.stored_at is None or read_at < version.stored_at + _CLOCK_MARGIN
    return (_minute(version.at), status_rank(notice)) > (_minute(read_at), status_rank(read))


def _is_undated_failure(read: Record) -> bool:
    """Say whether an API that gives no update times shows a sale as refused or canceled."""
    return not _version(read).has_update_time and read.row.get("status") in (statuses.REFUSED, statuses.CANCELED)


def _api_order(record: Record) -> tuple[Any, ...]:
    return _version(record).at, status_rank(record), len(record.row), record.source


def _notice_order(record: Record) -> tuple[Any, ...]:
    """Return a notice's sort key. Many notices have no seconds, so within a minute the status decides first."""
    version = _version(record)
    is_export = version.kind is SourceKind.EXPORT
    return payment_stage(record), _minute(version.at), status_rank(record), is_export, version.file_order, version.at


def _strict_notice_order(record: Record) -> tuple[Any, ...]:
    """Return a sort key that ends with the payload itself, so that even a perfect tie always has the same winner."""
    return *_notice_order(record), jsontext.dumps(record.payload.unpacked().payload)


def _minute(moment: datetime) -> datetime:
    return moment.replace(second=0, microsecond=0)


def _version(record: Record) -> Version:
    assert record.version is not None
    return record.version


def _is_spreadsheet_damage(new: Any, old: Any) -> bool:
    """Say whether a spreadsheet would turn `old` into `new`, by rounding it or dropping seconds, a `+` or zeros."""
    if isinstance(old, datetime):
        return bool(new == _minute(old))
    if not (isinstance(new, str) and isinstance(old, str) and new.isdigit()):
        return False
    return new == old.lstrip("+0") or (
        len(old) > 15 and old.isdigit() and new == f"{Decimal(f'{Decimal(old):.15g}'):f}"
    )


def _merge_children(records: Sequence[Record], nulls_win: bool) -> list[ChildList]:
    """Apply each record's child lists in turn. A complete list also removes the earlier rows that it lacks."""
    lists = [(child, record) for record in records for child in record.children]
    tables: dict[str, dict[str, Row]] = {}
    for child, record in lists:
        rows = tables.setdefault(child.table, {})
        listed = {row["id"] for row in child.rows}
        for row_id in [row_id for row_id in rows if child.is_complete_for(row_id) and row_id not in listed]:
            del rows[row_id]
        for row in child.rows:
            target = rows.setdefault(row["id"], {})
            if nulls_win or child.complete_for is not PARTIAL:
                target.update(row)
            else:
                target.update({column: _overwritten(target.get(column), new, record) for column, new in row.items()})
    # The emptied complete lists still tell the writer which stored rows are gone.
    complete = [replace(child, rows=[]) for child, _ in lists if child.complete_for is not PARTIAL]
    return complete + [ChildList(table, list(rows.values()), PARTIAL) for table, rows in tables.items()]
