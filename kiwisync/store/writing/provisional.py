"""Match provisional sales with their real ones, and move their rows to the real id.

An export names a sale only by its short reference. Such a sale is provisional: it is stored under an id made from that
reference until the API or a webhook gives the real id. Then its rows move, so that no sale is counted twice.
"""

from collections.abc import Mapping, Sequence
from datetime import datetime, timedelta

import sqlalchemy as sa
from msgspec.structs import replace

from kiwisync.model.records import EXPORTED, Record, Row
from kiwisync.store import bulk
from kiwisync.store.schema.bookkeeping import changes, payloads
from kiwisync.store.schema.sales import PAID, buyers, sales
from kiwisync.store.writing.diff import children_of

Pairs = dict[str, str]
"""This maps the id of a provisional sale, or a sale's alias, to its real id."""

_LIKENESS = ("id", "reference", "customer_key", "created_at", "product_name")
_SAME_TIME = timedelta(minutes=1)
# No index fits these two conditions, which leaves the planner only the index by buyer.
_IS_PROVISIONAL = f"substr(id, 1, {len(EXPORTED)}) = '{EXPORTED}'"
_LACKS_REFERENCE = "length(reference) IS NULL"


def is_provisional(record: Record) -> bool:
    return record.table == sales.name and record.id.startswith(EXPORTED)


def ask_pairs(connection: sa.Connection, account: str, records: Sequence[Record]) -> bulk.Answer[Pairs]:
    """Ask which provisional sales, stored or in this batch, have a real sale that is stored or in this batch."""
    given = [record for record in records if record.table == sales.name]
    provisional = [it.row for it in given if it.id.startswith(EXPORTED)]
    real = [it.row for it in given if not it.id.startswith(EXPORTED)]
    # A webhook relayed by another service has no reference, so it is matched by buyer, product and time.
    relayed = [row for row in real if not row.get("reference") and row.get("created_at")]
    their_provisional_ids = {EXPORTED + row["reference"] for row in real if row.get("reference")}
    stored = [
        bulk.ask_rows(connection, sales, account, "reference", {it["reference"] for it in provisional}, _LIKENESS),
        bulk.ask_rows(connection, sales, account, "id", their_provisional_ids, _LIKENESS),
        _ask_paid_by(connection, account, relayed, _IS_PROVISIONAL),
        _ask_paid_by(connection, account, provisional, _LACKS_REFERENCE),
    ]

    def answer() -> Pairs:
        found = [row for rows in stored for row in rows()]
        if not (found or (provisional and real)):
            return {}
        return _paired([*found, *({**it.row, "id": it.id} for it in given)])

    return answer


def _ask_paid_by(connection: sa.Connection, account: str, like: list[Row], condition: str) -> bulk.Answer[list[Row]]:
    """Ask for the paid sales that meet the condition and have the buyer of one of these rows."""
    keys = {row["customer_key"] for row in like if row.get("customer_key")}
    # The account is checked here and not in SQL, where it would lead SQLite to read all of the account's paid sales.
    names = ("account", *_LIKENESS)
    found = bulk.ask_rows(connection, sales, None, "customer_key", keys, names, f"{PAID.text} AND {condition}")
    return lambda: [row for row in found() if row["account"] == account]


def _paired(known: list[Row]) -> Pairs:
    real: dict[str | None, list[Row]] = {}
    for sale in sorted(known, key=lambda it: it["id"]):
        if not sale["id"].startswith(EXPORTED):
            real.setdefault(sale.get("reference") or sale.get("customer_key"), []).append(sale)
    real.pop(None, None)
    pairs: Pairs = {}
    for sale in (it for it in known if it["id"].startswith(EXPORTED)):
        alike = [it for it in real.get(sale.get("customer_key"), ()) if _is_alike(it, sale)]
        if matches := real.get(sale["reference"]) or [it for it in alike if it["id"] not in pairs.values()]:
            pairs[sale["id"]] = matches[0]["id"]
    return pairs


def _is_alike(one: Row, other: Row) -> bool:
    is_near = one.get("created_at") and abs(one["created_at"] - other["created_at"]) < _SAME_TIME
    return bool(is_near) and (one.get("product_name") or "").strip() == other.get("product_name")


def with_real_ids(records: Sequence[Record], pairs: Pairs) -> list[Record]:
    return [with_id(it, pairs[it.id]) if it.table == sales.name and it.id in pairs else it for it in records]


def with_id(record: Record, new: str) -> Record:
    """Return the record under a new id. A row of `buyers` has the id of its sale, so it changes too."""
    children = [
        replace(child, rows=[row | {"id": new} for row in child.rows]) if child.table == buyers.name else child
        for child in record.children
    ]
    return replace(record, id=new, children=children)


def moved(table: sa.Table, rows: Sequence[Row], pairs: Mapping[str, str]) -> tuple[list[Row], list[Row]]:
    """Return the stored rows that belong to provisional sales, and their copies under the real ids.

    No copy is made of a row that the real sale already has.
    """
    by = "record_id" if table is payloads else table.info.get("parent_key", "id")
    key = table.primary_key.columns.keys()
    taken = {tuple(map(row.get, key)) for row in rows}
    old = [row for row in rows if row[by] in pairs]
    new = [row | dict.fromkeys((by, "id") if table is buyers else (by,), pairs[row[by]]) for row in old]
    return old, [row for row in new if tuple(map(row.get, key)) not in taken]


def move(connection: sa.Connection, table: sa.Table, old: list[Row], new: list[Row], now: datetime) -> None:
    bulk.delete(connection, table, old)
    names = table.c.keys()
    bulk.insert(connection, table, names, ([now if it == "changed_at" else row[it] for it in names] for row in new))


def move_history(connection: sa.Connection, account: str, pairs: Pairs) -> None:
    asked = [
        bulk.ask_rows(
            connection, changes, account, "record_id", pairs, ("id", "record_id", "row_id"), table_name=it.name
        )
        for it in (sales, *children_of(sales.name))
    ]
    rows = [
        {"id": row["id"], "record_id": pairs[row["record_id"]], "row_id": pairs.get(row["row_id"], row["row_id"])}
        for found in asked
        for row in found()
    ]
    bulk.update(connection, changes, ("record_id", "row_id"), rows)
