"""The one writer. Sync, backfill, import, webhooks and replay all end here; a dry run stops at `plan`."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from typing import NamedTuple

import sqlalchemy as sa

from kiwisync.records import Record
from kiwisync.store import bulk, payloads
from kiwisync.store.diff import Diff, compare, remove
from kiwisync.store.encoding import new_row
from kiwisync.store.schema import metadata
from kiwisync.store.schema.bookkeeping import changes

_HISTORY = ("table_name", "record_id", "row_id", "action", "field", "old_value", "new_value")


class Overruled(NamedTuple):
    """An incoming record whose status loses to another source's."""

    id: str
    status: str | None
    winner: str | None


@dataclass
class Plan:
    account: str
    diff: Diff
    settled: list[payloads.Settled] = field(default_factory=list)

    @property
    def current(self) -> list[Record]:
        return [record for settled in self.settled for record in settled.current]

    def overruled(self) -> list[Overruled]:
        merged = {(it.table, it.id): it.row.get("status") for settled in self.settled for it in settled.records}
        given = (Overruled(it.id, it.row.get("status"), merged[it.table, it.id]) for it in self.current)
        return [item for item in given if item.status not in (None, item.winner)]


def plan(
    connection: sa.Connection,
    account: str,
    records: Sequence[Record],
    remap: payloads.Remap,
    now: datetime,
    gone_products: Collection[str],
    revives: Callable[[Record], bool],
    is_fill: bool = False,
) -> Plan:
    result = Plan(account, Diff(now, is_fill))
    for table in dict.fromkeys(record.table for record in records):
        settled = payloads.settle(connection, account, table, [item for item in records if item.table == table], remap)
        compare(connection, account, table, settled.records, result.diff, revives)
        result.settled.append(settled)
    remove(connection, account, "products", gone_products, result.diff)
    return result


def plan_removal(connection: sa.Connection, account: str, root: str, ids: Collection[str], now: datetime) -> Plan:
    result = Plan(account, Diff(now))
    remove(connection, account, root, ids, result.diff)
    return result


def apply(connection: sa.Connection, planned: Plan, run_id: int) -> None:
    account, diff = planned.account, planned.diff
    sqlite = bulk.is_sqlite(connection)
    # Parents are declared before their children.
    rows = (new_row(name, *row, sqlite) for name in metadata.tables for row in diff.inserts.get(name, ()))
    bulk.insert_data(connection, account, diff.now, rows)
    for (name, columns), changed in diff.updates.items():
        bulk.update(connection, metadata.tables[name], columns, changed)
    if diff.history:
        history = ([it.table, it.record_id, it.row_id, it.action, it.field, it.old, it.new] for it in diff.history)
        bulk.insert(connection, changes, _HISTORY, history, run_id=run_id, account=account, changed_at=diff.now)
    for settled in planned.settled:
        payloads.save(connection, account, settled, diff.now)
