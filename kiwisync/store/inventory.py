"""Which products and sales an account has, for a stream to hold against the API."""

from collections.abc import Collection
from datetime import datetime

import sqlalchemy as sa

from kiwisync.store import bulk
from kiwisync.store.schema.catalogue import prices, products
from kiwisync.store.schema.sales import COUNTED, sales


def live_products(connection: sa.Connection, account: str) -> dict[str, set[str]]:
    """Each live product's id, with the ids of its live prices."""
    query = sa.select(products.c.id).where(products.c.account == account, products.c.deleted_at.is_(None))
    live: dict[str, set[str]] = {product: set() for product in connection.scalars(query)}
    priced = sa.select(*prices.c["product_id", "id"]).where(prices.c.account == account, prices.c.deleted_at.is_(None))
    for row in connection.execute(priced):
        live.get(row.product_id, set()).add(row.id)
    return live


def _counted(account: str, start: datetime, end: datetime) -> sa.ColumnElement[bool]:
    return sa.and_(sales.c.created_at >= start, sales.c.created_at < end, sales.c.account == account, COUNTED)


def count_sales(connection: sa.Connection, account: str, start: datetime, end: datetime) -> int:
    return connection.execute(sa.select(sa.func.count()).where(_counted(account, start, end))).scalar_one()


def sale_times(connection: sa.Connection, account: str, start: datetime, end: datetime) -> dict[str, datetime]:
    query = sa.select(sales.c.id, sales.c.created_at).where(_counted(account, start, end))
    return {row.id: row.created_at for row in connection.execute(query)}


def unconfirmed_sales(connection: sa.Connection, account: str, start: datetime, end: datetime) -> set[str]:
    """The live ones that are known only from webhooks."""
    query = sa.select(sales.c.id).where(sales.c.account == account, sales.c.deleted_at.is_(None))
    query = query.where(sales.c.confirmed.is_not(True), sales.c.created_at >= start, sales.c.created_at < end)
    return set(connection.scalars(query))


def live_sales(connection: sa.Connection, account: str, ids: Collection[str]) -> set[str]:
    return {row["id"] for row in bulk.select(connection, sales, account, "id", ids) if row["deleted_at"] is None}


def stored_sales(connection: sa.Connection, account: str, ids: Collection[str]) -> set[str]:
    """Live or deleted."""
    return bulk.present(connection, sales, account, "id", ids)


def has_sales(connection: sa.Connection, account: str) -> bool:
    return connection.scalar(sa.select(sales.c.id).where(sales.c.account == account).limit(1)) is not None
