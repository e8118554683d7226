"""The one writer. Sync, backfill, import, webhooks and replay all end here; a dry run stops at `plan`."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field
from datetime import datetime, tzinfo
from typing import NamedTuple

import sqlalchemy as sa

from kiwisync.records import Record, Row
from kiwisync.store import bulk, latest_names, money, payloads
from kiwisync.store.diff import Diff, Tables, ask_tables, compare, remove
from kiwisync.store.schema import metadata
from kiwisync.store.schema.bookkeeping import changes
from kiwisync.store.schema.sales import sale_returns, sales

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

    @property
    def merged(self) -> list[Record]:
        return [record for settled in self.settled for record in settled.records]

    def overruled(self) -> list[Overruled]:
        merged = {(it.table, it.id): it.row.get("status") for it in self.merged}
        given = (Overruled(it.id, it.row.get("status"), merged[it.table, it.id]) for it in self.current)
        return [item for item in given if item.status not in (None, item.winner)]


@dataclass(frozen=True)
class Stored:
    """All that the database holds of a batch, by root table."""

    account: str
    payloads: dict[str, bulk.Answer[list[Row]]]
    tables: dict[str, Tables]
    gone_products: Tables


def ask(connection: sa.Connection, account: str, records: Sequence[Record], gone_products: Collection[str]) -> Stored:
    ids: dict[str, set[str]] = {}
    for record in records:
        ids.setdefault(record.table, set()).add(record.id)
    return Stored(
        account,
        {root: payloads.ask(connection, account, root, ids[root]) for root in ids},
        {root: ask_tables(connection, account, root, ids[root]) for root in ids},
        ask_tables(connection, account, "products", gone_products),
    )


def plan(
    stored: Stored,
    records: Sequence[Record],
    remap: payloads.Remap,
    now: datetime,
    zone: tzinfo,
    revives: Callable[[Record], bool],
    is_fill: bool,
) -> Plan:
    """The records are among those that were asked about."""
    result = Plan(stored.account, Diff(now, is_fill))
    for root, tables in stored.tables.items():
        settled = payloads.settle(stored.payloads[root](), [item for item in records if item.table == root], remap)
        if root == sales.name:
            _date_money(settled, tables[sale_returns.name](), zone, now)
        compare(tables, root, settled.records, result.diff, revives)
        result.settled.append(settled)
    remove(stored.gone_products, "products", result.diff)
    return result


def _date_money(settled: payloads.Settled, returns: Sequence[Row], zone: tzinfo, now: datetime) -> None:
    stored: dict[str, list[Row]] = {}
    for row in returns:
        stored.setdefault(row["sale_id"], []).append(row)
    settled.records = [
        money.with_dates(sale, settled.sources.get(sale.id, [sale]), stored.get(sale.id, ()), zone, now)
        for sale in settled.records
    ]


def plan_removal(connection: sa.Connection, account: str, root: str, ids: Collection[str], now: datetime) -> Plan:
    result = Plan(account, Diff(now))
    remove(ask_tables(connection, account, root, ids), root, result.diff)
    return result


def apply(connection: sa.Connection, planned: Plan, run_id: int) -> None:
    account, diff = planned.account, planned.diff
    for name, table in metadata.tables.items():  # parents are declared before their children
        if new := diff.inserts.get(name):
            carried = sorted(set[str]().union(*(row for _, row in new)))
            names = [table.info.get("parent_key", "id"), *carried]
            rows = ([record_id, *map(row.get, carried)] for record_id, row in new)
            bulk.insert(connection, table, names, rows, account=account, first_seen_at=diff.now, changed_at=diff.now)
    for (name, columns), changed in diff.updates.items():
        bulk.update(connection, metadata.tables[name], columns, changed)
    if diff.history:
        history = ([it.table, it.record_id, it.row_id, it.action, it.field, it.old, it.new] for it in diff.history)
        bulk.insert(connection, changes, _HISTORY, history, run_id=run_id, account=account, changed_at=diff.now)
    latest_names.note(connection, account, (record for record in planned.merged if record.table == sales.name))
    for settled in planned.settled:
        payloads.save(connection, account, settled, diff.now)
