"""These queries list and count an account's stored records, so that a stream can compare them with the API's."""

from collections.abc import Collection, Sequence
from datetime import date, datetime, timedelta
from functools import lru_cache
from typing import Any

import sqlalchemy as sa

from kiwisync.model import statuses
from kiwisync.model.records import EXPORTED, Row
from kiwisync.store import bulk
from kiwisync.store.schema import metadata
from kiwisync.store.schema.catalogue import prices, products
from kiwisync.store.schema.columns import Instant
from kiwisync.store.schema.sales import COUNTED, sales

TimeRange = tuple[datetime, datetime]

_TICK = timedelta(milliseconds=1)


def live_products(connection: sa.Connection, account: str) -> dict[str, set[str]]:
    """Return the id of each product that is not deleted, with the ids of its prices that are not deleted."""
    priced = sa.select(*prices.c["product_id", "id"]).where(prices.c.account == account, prices.c.deleted_at.is_(None))
    live_prices = bulk.ask(connection, priced)
    query = sa.select(products.c.id).where(products.c.account == account, products.c.deleted_at.is_(None))
    live: dict[str, set[str]] = {product: set() for product in connection.scalars(query)}
    for row in live_prices():
        live.get(row.product_id, set()).add(row.id)
    return live


def ask_counts(
    connection: sa.Connection, account: str, periods: Sequence[TimeRange], status: str | None, without: Collection[str]
) -> bulk.Answer[list[tuple[TimeRange, int]]]:
    """Count the stored sales in each period, leaving out the ids in `without`.

    An API may or may not count a sale on a period's bound. So each period is first widened until no stored sale lies in
    the millisecond before or after it, and is returned with its count.
    """
    if not periods:
        return list
    times = [time for start, end in periods for time in (start - _TICK, start, end, end + _TICK)]
    query = _count_query(account, len(periods), status, frozenset(without))
    found = bulk.ask(connection, query, {f"time_{number}": time for number, time in enumerate(times)})

    def answer() -> list[tuple[TimeRange, int]]:
        counted = list(zip(periods, found(), strict=True))
        wider = [(start - _TICK * bool(row[0]), end + _TICK * bool(row[2])) for (start, end), row in counted]
        if wider != list(periods):
            return ask_counts(connection, account, wider, status, without)()
        return [(period, row[1]) for period, row in counted]

    return answer


@lru_cache(maxsize=64)
def _count_query(account: str, periods: int, status: str | None, without: frozenset[str]) -> sa.Executable:
    """Return a query for the sales just before, within and just after each period, with four times for each.

    The periods are written as text, because SQLAlchemy would compile its own `values` anew for every execution.
    """
    names = [f"time_{number}" for number in range(4 * periods)]
    rows = ", ".join(f"({place}, :{', :'.join(names[4 * place : 4 * place + 4])})" for place in range(periods))
    given = sa.text(f"SELECT * FROM (VALUES {rows}) AS periods")
    given = given.bindparams(*(sa.bindparam(name, type_=Instant()) for name in names))
    # Both databases give the columns of VALUES these names.
    asked = given.columns(*(sa.column(f"column{number}") for number in range(1, 6))).cte("asked")
    place, before, start, stop, after = asked.c
    wanted = [sales.c.status == status] if status else []
    wanted += [sales.c.id.not_in(without)] if without else []

    def count(since: Any, until: Any, *conditions: sa.ColumnElement[bool]) -> sa.ScalarSelect[int]:
        return sa.select(sa.func.count()).where(_counted(account, since, until), *conditions).scalar_subquery()

    figures = sa.select(count(before, start), count(start, stop, *wanted), count(stop, after))
    return figures.select_from(asked).order_by(place)


def ask_quantiles(
    connection: sa.Connection, account: str, period: TimeRange, parts: int
) -> bulk.Answer[list[datetime]]:
    """Find the creation times that divide a period's stored sales into equal parts."""
    tile = sa.func.ntile(parts).over(order_by=sales.c.created_at).label("tile")
    tiled = sa.select(sales.c.created_at, tile).where(_counted(account, *period)).subquery()
    found = bulk.ask(connection, sa.select(sa.func.min(tiled.c.created_at)).group_by(tiled.c.tile))
    return lambda: sorted(row[0] for row in found())[1:]


def ask_sale_times(
    connection: sa.Connection, account: str, period: TimeRange, status: str | None = None
) -> bulk.Answer[dict[str, datetime]]:
    wanted = [sales.c.status == status] if status else []
    found = bulk.ask(connection, sa.select(sales.c.id, sales.c.created_at).where(_counted(account, *period), *wanted))
    return lambda: {row.id: row.created_at for row in found()}


def subscriptions_of_sales(connection: sa.Connection, account: str) -> set[str]:
    query = sa.select(sales.c.subscription_id).where(sales.c.account == account, sales.c.deleted_at.is_(None))
    return set(connection.scalars(query.where(sales.c.subscription_id.is_not(None)).distinct()))


def _counted(account: str, start: Any, end: Any) -> sa.ColumnElement[bool]:
    return sa.and_(sales.c.created_at >= start, sales.c.created_at < end, sales.c.account == account, COUNTED)


def unconfirmed_sales(connection: sa.Connection, account: str, start: datetime, end: datetime) -> set[str]:
    """Return the ids of a period's sales that are known only from webhooks, and are not deleted."""
    query = sa.select(sales.c.id).where(sales.c.account == account, sales.c.deleted_at.is_(None))
    query = query.where(sales.c.confirmed.is_not(True), sales.c.created_at >= start, sales.c.created_at < end)
    return set(connection.scalars(query.where(~sales.c.id.startswith(EXPORTED))))


def count_only_exported(connection: sa.Connection, account: str, start: datetime) -> int:
    """Count the sales since this time that are known only from an export file."""
    own = (sales.c.account == account) & sales.c.deleted_at.is_(None) & sales.c.id.startswith(EXPORTED)
    return connection.execute(sa.select(sa.func.count()).where(own, sales.c.created_at >= start)).scalar_one()


def live_values(connection: sa.Connection, account: str, root: str, column: str) -> dict[str, Any]:
    """Return one column of each row that is not deleted, by the row's id."""
    own = metadata.tables[root].c
    query = sa.select(own.id, own[column].label("value")).where(own.account == account, own.deleted_at.is_(None))
    return {row.id: row.value for row in connection.execute(query)}


def paid_totals(connection: sa.Connection, account: str, first: date, last: date) -> list[tuple[str, int, int | None]]:
    """Return, by currency, the number and the net amount of the paid sales that were ordered on these days."""
    figures = sa.select(sales.c.currency, sa.func.count(), sa.func.sum(sales.c.net_amount_cents)).where(
        sales.c.account == account,
        sales.c.deleted_at.is_(None),
        sales.c.sale_date.between(first, last),
        sales.c.status.in_(statuses.PAID),
    )
    return [(row[0], row[1], row[2]) for row in connection.execute(figures.group_by("currency").order_by("currency"))]


def live_rows(
    connection: sa.Connection, account: str, root: str, ids: Collection[str], columns: Sequence[str]
) -> dict[str, Row]:
    names = list(dict.fromkeys(("id", "deleted_at", *columns)))
    rows = bulk.ask_rows(connection, metadata.tables[root], account, "id", ids, names)()
    return {row["id"]: row for row in rows if row["deleted_at"] is None}


def stored_sales(connection: sa.Connection, account: str, ids: Collection[str]) -> set[str]:
    """Return those of these sale ids that are stored, including deleted ones."""
    return {row["id"] for row in bulk.select(connection, sales, account, "id", ids)}
