"""Find the product id for exported rows, which have only the product's name.

A row gets an id only if exactly one product has ever had that name.
"""

from collections.abc import Iterable, Mapping, Sequence
from datetime import datetime

import sqlalchemy as sa

from kiwisync import jsontext
from kiwisync.model.records import Record, Row, plain_name
from kiwisync.store import bulk
from kiwisync.store.schema.bookkeeping import changes, names
from kiwisync.store.schema.catalogue import products
from kiwisync.store.schema.recurring import abandoned_carts, exported_subscriptions
from kiwisync.store.schema.sales import UNLINKED, sales

TABLES = {table.name: table for table in (sales, abandoned_carts, exported_subscriptions)}
_EVER_NAMED = "product_name"
"""Rows of `sync_names` with this `kind` list every name of a product. Their `id` is its id and a hash of the name."""


def lacks_id(record: Record) -> bool:
    return record.table in TABLES and "product_id" not in record.row and bool(record.row.get("product_name"))


def ask_ids(connection: sa.Connection, account: str) -> bulk.Answer[dict[str, str]]:
    """Ask for the product id of each name that only one product has had. The keys are made by `plain_name`.

    The names come from the catalogue, including its history and deleted products, and from the sales.
    """
    listed = sa.select(products.c.name, products.c.id).where(
        products.c.account == account, products.c.name.is_not(None)
    )
    sold = sa.select(names.c.name, names.c.id).where(names.c.account == account, names.c.kind == "product")
    renamed = sa.select(changes.c.old_value, changes.c.record_id).where(
        changes.c.account == account,
        changes.c.table_name == products.name,
        changes.c.field == "name",
        changes.c.old_value.is_not(None),
    )
    asked = [bulk.ask(connection, query) for query in (listed, sold, renamed)]
    ever = sa.select(names.c.name, names.c.id).where(names.c.account == account, names.c.kind == _EVER_NAMED)
    noted = bulk.ask(connection, ever)

    def answer() -> dict[str, str]:
        owners: dict[str, set[str]] = {}
        pairs = [(name, key.rpartition(" ")[0]) for name, key in noted()]
        for name, product_id in (*pairs, *(row for found in asked for row in found())):
            owners.setdefault(plain_name(name), set()).add(product_id)
        return {name: ids.pop() for name, ids in owners.items() if len(ids) == 1}

    return answer


def note_names(connection: sa.Connection, account: str, pairs: Iterable[tuple[str, str]], now: datetime) -> None:
    """Remember each name that the platform has sent beside a product's id, since a later read may replace it."""
    seen = {f"{key} {jsontext.digest(name)[:12]}": name for key, name in set(pairs) if name.strip()}
    shared = {"account": account, "kind": _EVER_NAMED, "seen_at": now}
    rows = [shared | {"id": key, "name": seen[key]} for key in sorted(seen)]
    bulk.insert_new(connection, names, rows, "account", "kind", "id")


def link(records: Sequence[Record], stored: Sequence[Row], ids: Mapping[str, str]) -> None:
    """Add a product id to the records that lack one. A stored id is kept, since a name can pass to another product."""
    linked = {row["id"] for row in stored if row["product_id"]}
    for record in records:
        if lacks_id(record) and record.id not in linked and (found := ids.get(plain_name(record.row["product_name"]))):
            record.row["product_id"] = found


def ask_unlinked_names(connection: sa.Connection, account: str) -> bulk.Answer[list[tuple[str, str]]]:
    """Ask for the product names that rows without a product id have. Each is a pair of table and name."""
    asked = {
        name: bulk.ask(connection, sa.select(it.c.product_name).where(it.c.account == account, UNLINKED).distinct())
        for name, it in TABLES.items()
    }
    return lambda: [(table, row[0]) for table, found in asked.items() for row in found() if row[0]]


def unlinked_rows(connection: sa.Connection, account: str, table: str, name: str, limit: int) -> list[Row]:
    own = TABLES[table].c
    query = sa.select(*own["account", "id", "product_id", "deleted_at"]).where(own.account == account, UNLINKED)
    return [row._asdict() for row in connection.execute(query.where(own.product_name == name).limit(limit))]
