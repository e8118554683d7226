"""Work out the inserts, updates and deletions that make the tables match a batch of records.

Records are compared with the stored rows themselves, so reading a record again also repairs a row that was edited.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from typing import Literal

import sqlalchemy as sa

from kiwisync.model.records import Record, Row
from kiwisync.store import bulk
from kiwisync.store.backends.values import as_text
from kiwisync.store.schema import metadata
from kiwisync.summary import Change

Fate = Literal["inserted", "updated", "deleted", "unchanged"]
Tables = Mapping[str, bulk.Answer[list[Row]]]
"""This maps the name of a root table, and of each of its child tables, to the stored rows of some records."""
_Stored = dict[str, dict[str, dict[str, Row]]]
"""This holds child rows by record id, then by table, then by row id."""


@dataclass
class Diff:
    now: datetime
    is_remap: bool = False
    """When stored payloads are remapped, a value that replaces a null is not news, and is left out of the history."""
    completed: Collection[str] = ()
    """These records came from an export and are now completed. A value that replaces a null gets no history."""
    inserts: dict[str, list[tuple[str, Row]]] = field(default_factory=lambda: defaultdict(list))
    """This lists, for each table, the new rows with the ids of their records."""
    updates: dict[tuple[str, tuple[str, ...]], list[Row]] = field(default_factory=lambda: defaultdict(list))
    """The changed rows are grouped by table and by the columns to set."""
    history: list[Change] = field(default_factory=list)
    counts: Counter[str] = field(default_factory=Counter)
    """This counts rows, including those of child tables."""
    fates: dict[tuple[str, str], Fate] = field(default_factory=dict)
    """This says what happened to each record, by root table and id. It is updated if any of its rows is written."""

    def insert(self, table: str, record_id: str, row: Row) -> None:
        self.inserts[table].append((record_id, row))
        self.counts["inserted"] += 1

    def changes(self) -> Iterator[Change]:
        for table, rows in self.inserts.items():
            yield from (Change(table, record_id, row.get("id", record_id), "insert") for record_id, row in rows)
        yield from self.history


def children_of(root: str) -> list[sa.Table]:
    return [table for table in metadata.tables.values() if table.info.get("parent") == root]


def ask_tables(connection: sa.Connection, account: str, root: str, ids: Collection[str]) -> Tables:
    return {
        table.name: bulk.ask_rows(connection, table, account, table.info.get("parent_key", "id"), ids)
        for table in [metadata.tables[root], *children_of(root)]
    }


def compare(
    tables: Tables, root: str, records: Sequence[Record], diff: Diff, revives: Callable[[Record], bool]
) -> None:
    """Add to `diff` the changes that make the tables equal to the records. No id may come twice."""
    table, roots = metadata.tables[root], {row["id"]: row for row in tables[root]()}
    children = _stored_children(tables, root)
    for record in records:
        if (stored := roots.get(record.id)) is None:
            if record.creates:
                diff.insert(root, record.id, record.row)
                _compare_children(diff, record, children.get(record.id, {}), None)
                diff.fates[root, record.id] = "inserted"
        elif not stored["deleted_at"] or revives(record):
            before = _written(diff)
            _update(diff, table, record.id, stored, record.row)
            _compare_children(diff, record, children.get(record.id, {}), stored["deleted_at"])
            diff.fates[root, record.id] = "updated" if _written(diff) > before else "unchanged"


def amend(diff: Diff, root: str, stored: Row, values: Row) -> None:
    """Add to `diff` an update of a stored row with values that come from other rows, and not from a payload."""
    if not values.items() <= stored.items():
        _update(diff, metadata.tables[root], stored["id"], stored, values)
        diff.fates[root, stored["id"]] = "updated"


def remove(tables: Tables, root: str, diff: Diff) -> None:
    """Add to `diff` the deletion of these records, with their children."""
    for table in [metadata.tables[root], *children_of(root)]:
        by = table.info.get("parent_key", "id")
        for row in tables[table.name]():
            _delete(diff, table, row[by], row)
            if table.name == root:
                diff.fates[root, row["id"]] = "unchanged" if row["deleted_at"] else "deleted"


def _written(diff: Diff) -> int:
    return diff.counts.total() - diff.counts["unchanged"]


def _stored_children(tables: Tables, root: str) -> _Stored:
    stored: _Stored = {}
    for table in children_of(root):
        by = table.info["parent_key"]
        for row in tables[table.name]():
            stored.setdefault(row[by], {}).setdefault(table.name, {})[row["id"]] = row
    return stored


def _compare_children(diff: Diff, record: Record, stored: dict[str, dict[str, Row]], was_deleted: object) -> None:
    for child in record.children:
        for row in child.rows:
            if not stored or (old := stored.get(child.table, {}).pop(row["id"], None)) is None:
                diff.insert(child.table, record.id, row)
            else:
                _update(diff, metadata.tables[child.table], record.id, old, row)
    for name, unlisted in stored.items():
        for row_id, old in unlisted.items():
            if any(child.table == name and child.is_complete_for(row_id) for child in record.children):
                _delete(diff, metadata.tables[name], record.id, old)
            elif was_deleted and old["deleted_at"] == was_deleted:
                # This row was deleted only because its parent was, so it is restored with it.
                _update(diff, metadata.tables[name], record.id, old, {})


def _update(diff: Diff, table: sa.Table, record_id: str, stored: Row, row: Row) -> None:
    if row.items() <= stored.items() and stored["deleted_at"] is None:
        diff.counts["unchanged"] += 1
        return
    changed = {column: value for column, value in row.items() if stored[column] != value}
    if stored["deleted_at"] is not None:
        changed["deleted_at"] = None
    _write(diff, table, record_id, stored, changed, "restore" if "deleted_at" in changed else "update")
    diff.counts["updated"] += 1


def _delete(diff: Diff, table: sa.Table, record_id: str, stored: Row) -> None:
    if stored["deleted_at"] is None:
        _write(diff, table, record_id, stored, {"deleted_at": diff.now}, "delete")
        diff.counts["deleted"] += 1


def _write(
    diff: Diff,
    table: sa.Table,
    record_id: str,
    stored: Row,
    changed: Row,
    action: Literal["update", "delete", "restore"],
) -> None:
    news = [column for column in changed if not (diff.is_remap and action == "update" and stored[column] is None)]
    written = changed | {"changed_at": diff.now} if news else changed
    diff.updates[table.name, tuple(sorted(written))].append(stored | written)
    if record_id in diff.completed:
        news = [column for column in news if stored[column] is not None or action != "update"]
    diff.history += [
        Change(
            table.name,
            record_id,
            stored["id"],
            action,
            column,
            as_text(stored[column]),
            as_text(value),
        )
        for column, value in sorted(changed.items())
        if column in news and not table.c[column].info.get("quiet")
    ]
