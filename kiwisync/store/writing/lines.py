"""Find the product of a sale's line that names only a price, and give the sale the product of its first line."""

from collections.abc import Mapping, Sequence

import sqlalchemy as sa
from msgspec.structs import replace

from kiwisync.model.records import Record, Row
from kiwisync.store import bulk
from kiwisync.store.schema.catalogue import prices
from kiwisync.store.schema.sales import sale_items


def ask_products(connection: sa.Connection, account: str, records: Sequence[Record]) -> bulk.Answer[dict[str, str]]:
    """Ask for the product of each price that a line without a product names. A live price goes before a deleted one."""
    wanted = {
        line["price_id"]
        for record in records
        for line in record.rows_of(sale_items.name)
        if line.get("price_id") and not line.get("product_id")
    }
    found = bulk.ask_rows(connection, prices, account, "id", wanted, ("id", "product_id", "deleted_at"))
    return lambda: {
        row["id"]: row["product_id"] for row in sorted(found(), key=lambda it: (not it["deleted_at"], it["product_id"]))
    }


def with_products(sales: Sequence[Record], stored: Sequence[Row], products: Mapping[str, str]) -> list[Record]:
    known = {row["price_id"]: row["product_id"] for row in stored if row["price_id"] and row["product_id"]}
    known |= products
    return [_with_products(sale, known) if sale.rows_of(sale_items.name) else sale for sale in sales]


def _with_products(sale: Record, products: Mapping[str, str]) -> Record:
    def linked(line: Row) -> Row:
        return line | {"product_id": line.get("product_id") or products.get(line.get("price_id") or "")}

    children = [
        replace(it, rows=[*map(linked, it.rows)]) if it.table == sale_items.name else it for it in sale.children
    ]
    product_id = sale.row.get("product_id") or linked(sale.rows_of(sale_items.name)[0])["product_id"]
    return replace(sale, row=sale.row | {"product_id": product_id}, children=children)


def ask_linkable(connection: sa.Connection, account: str, after: str, limit: int) -> bulk.Answer[list[str]]:
    """Ask for the next sales that have a line without a product, whose price is in the catalogue by now."""
    line = sale_items.c
    query = sa.select(line.sale_id).where(
        line.account == account,
        line.deleted_at.is_(None),
        line.product_id.is_(None),
        line.price_id.is_not(None),
        line.price_id.in_(sa.select(prices.c.id).where(prices.c.account == account)),
        # No index fits the id in this form, which leaves the planner only the index of lines without a product.
        line.sale_id + "" > after,
    )
    found = bulk.ask(connection, query.order_by(line.sale_id + "").limit(limit))
    return lambda: [row[0] for row in found()]
