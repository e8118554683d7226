"""Write a batch of records in three steps: `ask` what is stored, `plan` the changes, and `apply` them.

Syncs, imports, webhooks and replays all write through this module. A dry run stops after `plan`.
"""

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, field
from datetime import datetime, tzinfo
from operator import itemgetter
from typing import NamedTuple

import sqlalchemy as sa

from kiwisync.metrics import money
from kiwisync.model.records import EXPORTED, Record, Row
from kiwisync.model.statuses import REFUNDED
from kiwisync.store import bulk
from kiwisync.store.schema import metadata
from kiwisync.store.schema.bookkeeping import changes
from kiwisync.store.schema.bookkeeping import payloads as payloads_table
from kiwisync.store.schema.sales import sale_items, sale_refunds, sale_returns, sale_splits, sales
from kiwisync.store.state import problems
from kiwisync.store.writing import aliases, latest_names, lines, payees, payloads, product_links, provisional, versions
from kiwisync.store.writing.diff import Diff, Tables, ask_tables, compare, remove
from kiwisync.summary import Change

_HISTORY = ("table_name", "record_id", "row_id", "action", "field", "old_value", "new_value")


class Overruled(NamedTuple):
    """An incoming record's `status` was not stored, because another source's status, the `winner`, takes precedence."""

    id: str
    status: str | None
    winner: str | None


@dataclass
class Plan:
    account: str
    diff: Diff
    settled: list[payloads.Settled] = field(default_factory=list)
    renamed: provisional.Pairs = field(default_factory=dict)
    """These stored provisional sales get their real ids."""
    moves: list[tuple[sa.Table, list[Row], list[Row]]] = field(default_factory=list)
    new_versions: versions.Versions | None = None
    receivers: payees.Payees | None = None

    @property
    def current(self) -> list[Record]:
        return [record for settled in self.settled for record in settled.current]

    @property
    def merged(self) -> list[Record]:
        return [record for settled in self.settled for record in settled.records]

    def product_names(self) -> Iterator[tuple[str, str]]:
        """Yield the pairs of product id and name that the platform sent together.

        Provisional sales are left out, because their product id was only inferred from the name.
        """
        for settled in self.settled:
            for record in settled.records:
                sources = settled.sources.get(record.id) or [record]
                if (product_id := record.row.get("product_id")) and not record.id.startswith(EXPORTED):
                    own = (it.row for it in sources if it.row.get("product_id", product_id) == product_id)
                    yield from ((product_id, row["product_name"]) for row in own if row.get("product_name"))

    def overruled(self) -> list[Overruled]:
        merged = {(it.table, it.id): it.row.get("status") for it in self.merged}
        # A sale whose listed refunds add up is `refunded`, although its platform may go on calling it paid.
        added_up = {it.id for it in self.merged if it.row.get("refunded_cents") and it.row["status"] == REFUNDED}
        current = (it for it in self.current if it.id not in added_up)
        given = (Overruled(it.id, it.row.get("status"), merged[it.table, it.id]) for it in current)
        return [item for item in given if item.status not in (None, item.winner)]


@dataclass(frozen=True)
class Stored:
    """This holds what the database has about a batch. `payloads` and `tables` are keyed by root table."""

    account: str
    payloads: dict[str, bulk.Answer[list[Row]]]
    tables: dict[str, Tables]
    gone_ids: Collection[str]
    gone_products: Tables
    history: Tables
    product_ids: bulk.Answer[dict[str, str]]
    pairs: provisional.Pairs
    open_problems: bulk.Answer[problems.Open]
    payee_details: bulk.Answer[list[Row]]
    products_of_prices: bulk.Answer[dict[str, str]]


def ask(
    connection: sa.Connection,
    account: str,
    records: Sequence[Record],
    gone_products: Collection[str],
    ask_also: Callable[[Sequence[Record]], None],
    now: datetime,
) -> bulk.Answer[tuple[Stored, Sequence[Record]]]:
    """Ask what is stored about these records. The answer also has the records, with real ids for provisional ones.

    `ask_also` is called with the records under those ids, so that the caller's look-ups share the round trip.
    """

    def ask_about(pairs: provisional.Pairs) -> tuple[Stored, Sequence[Record]]:
        renamed = provisional.with_real_ids(records, pairs) if pairs else records
        ask_also(renamed)
        return _ask(connection, account, renamed, gone_products, pairs, now), renamed

    paired = provisional.ask_pairs(connection, account, records)
    stated, aliased = aliases.stated(records), aliases.ask_pairs(connection, account, records)
    # A batch without provisional sales seldom has a stored pair, so its rows are asked for in the same round trip.
    early = None if any(map(provisional.is_provisional, records)) else ask_about(stated)

    def answer() -> tuple[Stored, Sequence[Record]]:
        pairs = aliased() | stated | paired()
        return early if early and pairs == stated else ask_about(pairs)

    return answer


def _ask(
    connection: sa.Connection,
    account: str,
    records: Sequence[Record],
    gone: Collection[str],
    pairs: provisional.Pairs,
    now: datetime,
) -> Stored:
    ids: dict[str, set[str]] = {sales.name: {*pairs, *pairs.values()}} if pairs else {}
    for record in records:
        ids.setdefault(record.table, set()).add(record.id)
    return Stored(
        account,
        {root: payloads.ask(connection, account, root, ids[root]) for root in ids},
        {root: ask_tables(connection, account, root, ids[root]) for root in ids},
        gone,
        ask_tables(connection, account, "products", gone),
        versions.ask(connection, account, {*ids.get("products", ()), *gone}, now),
        product_links.ask_ids(connection, account) if any(map(product_links.lacks_id, records)) else dict,
        pairs,
        problems.ask_open_about(connection, account, set[str]().union(*ids.values())),
        payees.ask(connection, account, records),
        lines.ask_products(connection, account, records),
    )


def plan(
    stored: Stored,
    records: Sequence[Record],
    mapper: payloads.Mapper,
    now: datetime,
    zone: tzinfo,
    revives: Callable[[Record], bool],
    is_remap: bool,
    corrects: bool,
) -> Plan:
    """Work out the changes that store these records, which must be among those that were passed to `ask`."""
    result = Plan(stored.account, Diff(now, is_remap))
    for root, tables in stored.tables.items():
        kept = stored.payloads[root]()
        if root == sales.name and stored.pairs:
            tables, kept = _rename(result, tables, kept, stored.pairs)
        settled = payloads.settle(kept, [item for item in records if item.table == root], mapper)
        if root == sales.name:
            settled.records = lines.with_products(
                settled.records, tables[sale_items.name](), stored.products_of_prices()
            )
        if root in product_links.TABLES and (product_ids := stored.product_ids()):
            product_links.link(settled.records, tables[root](), product_ids)
        if root == sales.name:
            _date_money(settled, tables, zone, now)
            result.receivers = payees.Payees(stored.payee_details(), records)
            settled.records = result.receivers.with_keys(settled.records, tables[sale_splits.name]())
        compare(tables, root, settled.records, result.diff, revives)
        result.settled.append(settled)
    remove(stored.gone_products, "products", result.diff)
    if "products" in stored.tables or stored.gone_ids:
        products = [record for record in result.merged if record.table == "products"]
        before = stored.tables.get("products", {})
        result.new_versions = versions.plan(stored.history, before, products, stored.gone_ids, result.diff, corrects)
    return result


def _rename(result: Plan, tables: Tables, kept: list[Row], pairs: provisional.Pairs) -> tuple[Tables, list[Row]]:
    """Plan the move of provisional sales to their real ids, and return the rows and payloads as they will be then."""

    def after(table: sa.Table, rows: list[Row]) -> list[Row]:
        old, new = provisional.moved(table, rows, pairs)
        result.moves.append((table, old, new))
        gone = set(map(id, old))
        return [row for row in rows if id(row) not in gone] + new

    result.renamed = {row["id"]: pairs[row["id"]] for row in tables[sales.name]() if row["id"] in pairs}
    result.diff.completed = set(result.renamed.values())
    result.diff.history += [
        Change(sales.name, new, new, "update", "id", old, new) for old, new in result.renamed.items()
    ]
    return {name: after(metadata.tables[name], rows()).copy for name, rows in tables.items()}, after(
        payloads_table, kept
    )


def _date_money(settled: payloads.Settled, tables: Tables, zone: tzinfo, now: datetime) -> None:
    returns, refunds = _by_sale(tables[sale_returns.name]()), _by_sale(tables[sale_refunds.name]())
    before = {
        row["id"]: money.Before(row, returns.get(row["id"], ()), refunds.get(row["id"], ()))
        for row in tables[sales.name]()
    }
    new = money.Before({}, (), ())
    settled.records = [
        money.with_dates(it, settled.sources.get(it.id, [it]), before.get(it.id, new), zone, now)
        for it in settled.records
    ]


def _by_sale(rows: list[Row]) -> dict[str, list[Row]]:
    grouped: dict[str, list[Row]] = {}
    for row in rows:
        grouped.setdefault(row["sale_id"], []).append(row)
    return grouped


def plan_removal(connection: sa.Connection, account: str, root: str, ids: Collection[str], now: datetime) -> Plan:
    result = Plan(account, Diff(now))
    remove(ask_tables(connection, account, root, ids), root, result.diff)
    return result


def apply(connection: sa.Connection, planned: Plan, run_id: int) -> None:
    account, diff = planned.account, planned.diff
    for table, old, moved in planned.moves:
        provisional.move(connection, table, old, moved, diff.now)
    if planned.renamed:
        provisional.move_history(connection, account, planned.renamed)
    # Parents are declared before their children, and so are inserted first.
    for name, table in metadata.tables.items():
        if new := diff.inserts.get(name):
            carried = sorted(set[str]().union(*(row for _, row in new)))
            names = [table.info.get("parent_key", "id"), *carried]
            # Ids are random. In sorted order, a batch visits each page of the primary key's index once.
            rows = ([record_id, *map(row.get, carried)] for record_id, row in sorted(new, key=itemgetter(0)))
            bulk.insert(connection, table, names, rows, account=account, first_seen_at=diff.now, changed_at=diff.now)
    for (name, columns), changed in diff.updates.items():
        bulk.update(connection, metadata.tables[name], columns, changed)
    if diff.history:
        history = ([it.table, it.record_id, it.row_id, it.action, it.field, it.old, it.new] for it in diff.history)
        bulk.insert(connection, changes, _HISTORY, history, run_id=run_id, account=account, changed_at=diff.now)
    if planned.receivers:
        planned.receivers.save(connection, account, diff.now)
    if planned.new_versions:
        versions.apply(connection, account, planned.new_versions)
    latest_names.note(connection, account, (record for record in planned.merged if record.table == sales.name))
    product_links.note_names(connection, account, planned.product_names(), diff.now)
    for settled in planned.settled:
        payloads.save(connection, account, settled, diff.now)
