"""The one writer. Sync, backfill, import, webhooks and replay all end here; a dry run stops at `plan`."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from datetime import datetime

import sqlalchemy as sa

from kiwisync.records import Record, Row
from kiwisync.store import bulk, payloads
from kiwisync.store.diff import Diff, compare, remove
from kiwisync.store.schema import metadata
from kiwisync.store.schema.bookkeeping import changes

_HISTORY = ("run_id", "account", "changed_at", "table_name", "record_id", "row_id", "action", "field")


@dataclass
class Plan:
    account: str
    diff: Diff
    settled: list[payloads.Settled] = field(default_factory=list)

    @property
    def current(self) -> list[Record]:
        return [record for settled in self.settled for record in settled.current]

    def overruled(self) -> list[tuple[Record, Record]]:
        """Each incoming record whose status loses to another source's, with the merged record."""
        merged = {(record.table, record.id): record for settled in self.settled for record in settled.records}
        pairs = ((record, merged[record.table, record.id]) for record in self.current if record.row.get("status"))
        return [(record, winner) for record, winner in pairs if record.row["status"] != winner.row["status"]]


def plan(
    connection: sa.Connection,
    account: str,
    records: Sequence[Record],
    remap: payloads.Remap,
    now: datetime,
    *,
    gone_products: Collection[str] = (),
    revive: bool = True,
) -> Plan:
    result = Plan(account, Diff(now))
    for table in dict.fromkeys(record.table for record in records):
        settled = payloads.settle(connection, account, table, [item for item in records if item.table == table], remap)
        compare(connection, account, table, settled.records, result.diff, revive)
        result.settled.append(settled)
    remove(connection, account, "products", gone_products, result.diff)
    return result


def apply(connection: sa.Connection, planned: Plan, run_id: int) -> None:
    account, diff = planned.account, planned.diff
    for name, table in metadata.tables.items():  # parents are declared before their children
        if rows := diff.inserts.get(name):
            _insert(connection, table, account, rows, diff.now)
    for (name, columns), changed in diff.updates.items():
        bulk.update(connection, metadata.tables[name], columns, changed)
    if diff.history:
        history = (
            [
                run_id,
                account,
                diff.now,
                it.table,
                it.record_id,
                it.row_id,
                it.action,
                it.field,
                it.old,
                it.new,
            ]
            for it in diff.history
        )
        bulk.insert(connection, changes, (*_HISTORY, "old_value", "new_value"), history)
    for settled in planned.settled:
        payloads.save(connection, account, settled, diff.now)


def _insert(
    connection: sa.Connection, table: sa.Table, account: str, rows: list[tuple[str, Row]], now: datetime
) -> None:
    carried: set[str] = set().union(*(row for _, row in rows))
    columns = sorted(carried)
    names = ["account", table.info.get("parent_key", "id"), "first_seen_at", "changed_at", *columns]
    values = ([account, record_id, now, now, *map(row.get, columns)] for record_id, row in rows)
    bulk.insert(connection, table, names, values)
