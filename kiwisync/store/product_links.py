"""An export names a product, but not its id. It gets the id where only one product has that name."""

from collections.abc import Mapping, Sequence

import sqlalchemy as sa

from kiwisync.records import Record, Row, plain_name
from kiwisync.store import bulk
from kiwisync.store.schema.bookkeeping import names
from kiwisync.store.schema.catalogue import products
from kiwisync.store.schema.recurring import abandoned_carts, exported_subscriptions
from kiwisync.store.schema.sales import UNLINKED, sales

TABLES = {table.name: table for table in (sales, abandoned_carts, exported_subscriptions)}


def lacks_id(record: Record) -> bool:
    return record.table in TABLES and "product_id" not in record.row and bool(record.row.get("product_name"))


def ask_ids(connection: sa.Connection, account: str) -> bulk.Answer[dict[str, str]]:
    """By plain name, from the catalogue, deleted products included, and from what has been sold."""
    listed = sa.select(products.c.name, products.c.id).where(
        products.c.account == account, products.c.name.is_not(None)
    )
    sold = sa.select(names.c.name, names.c.id).where(names.c.account == account, names.c.kind == "product")
    asked = [bulk.ask(connection, query) for query in (listed, sold)]

    def answer() -> dict[str, str]:
        owners: dict[str, set[str]] = {}
        for name, product_id in (row for found in asked for row in found()):
            owners.setdefault(plain_name(name), set()).add(product_id)
        return {name: ids.pop() for name, ids in owners.items() if len(ids) == 1}

    return answer


def link(records: Sequence[Record], stored: Sequence[Row], ids: Mapping[str, str]) -> None:
    """An id that is stored stays, because names change hands."""
    linked = {row["id"] for row in stored if row["product_id"]}
    for record in records:
        if lacks_id(record) and record.id not in linked and (found := ids.get(plain_name(record.row["product_name"]))):
            record.row["product_id"] = found


def ask_unlinked_names(connection: sa.Connection, account: str) -> bulk.Answer[list[tuple[str, str]]]:
    """Each with its table."""
    asked = {
        name: bulk.ask(connection, sa.select(it.c.product_name).where(it.c.account == account, UNLINKED).distinct())
        for name, it in TABLES.items()
    }
    return lambda: [(table, row[0]) for table, found in asked.items() for row in found() if row[0]]


def unlinked_rows(connection: sa.Connection, account: str, table: str, name: str, limit: int) -> list[Row]:
    own = TABLES[table].c
    query = sa.select(*own["account", "id", "product_id", "deleted_at"]).where(own.account == account, UNLINKED)
    return [row._asdict() for row in connection.execute(query.where(own.product_name == name).limit(limit))]
