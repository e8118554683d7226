"""This queue lists the changed records whose subscriptions must be recomputed.

A record is queued in the transaction that changed it, so a crash loses nothing.
"""

from collections.abc import Collection, Iterable, Iterator
from datetime import datetime
from functools import lru_cache
from typing import NamedTuple

import sqlalchemy as sa

from kiwisync.metrics.subscriptions.subscribers import subscriber_key
from kiwisync.model.records import EXPORTED, Record, Row
from kiwisync.store import bulk
from kiwisync.store.schema.bookkeeping import state
from kiwisync.store.schema.recurring import exported_subscriptions, listed_subscriptions
from kiwisync.store.schema.sales import sales
from kiwisync.store.schema.timelines import charges, queue, subscriptions
from kiwisync.store.state import positions

SALE, PLAN, SUBSCRIPTION = "sales", "subscriptions", "sync_subscriptions"
EXPORT, LISTED = exported_subscriptions.name, listed_subscriptions.name
STREAM = "subscriptions"
"""This stream reads a platform's list. Where there is none, the newest event's time is saved as its freshness."""


class Item(NamedTuple):
    """An item names one changed record."""

    subscriber: str
    """This is the key of its probable subscriber, or empty. It only keeps a subscriber's items in one batch."""
    table_name: str
    record_id: str


class Backlog(NamedTuple):
    """A backlog holds the next queued items, and the times that say how far the stored data is complete."""

    items: list[Item]
    synced_at: datetime | None
    """The last complete sync of the sales started at this time."""
    newest: datetime | None
    """This is the latest time of any event or sale."""
    listed_at: datetime | None
    """The last complete reading of the platform's list of subscriptions started at this time."""


def items_of(records: Iterable[Record]) -> Iterator[Item]:
    for record in records:
        row = record.row
        subscriber = (
            "" if record.table == "products" else subscriber_key(row.get("product_id"), row.get("customer_key") or "")
        )
        if record.table in ("customer_subscriptions", EXPORT, LISTED):
            yield Item(subscriber, SUBSCRIPTION, record.id)
        elif record.table == SALE:
            yield Item(subscriber, SALE, record.id)
        for child in record.children:
            yield from (Item("", PLAN, plan["id"]) for plan in child.rows if child.table == PLAN)


def concerns(record: Record) -> bool:
    """Return whether a change to this record can affect a subscription."""
    if record.table == SALE:
        return bool(record.row.get("plan_id") or record.row.get("subscription_id"))
    return record.table in ("customer_subscriptions", "products", EXPORT, LISTED)


def items_of_exported_sales(
    connection: sa.Connection, account: str, records: Iterable[Record], renamed: Collection[str]
) -> list[Item]:
    """Return items for the exported subscriptions of these sales' buyers, and for charges whose id has changed.

    An exported sale names no plan, so it counts as a charge only if its buyer is in the subscriptions export.
    """
    exported = [it for it in records if it.table == SALE and it.id.startswith(EXPORTED)]
    buyers = {it.row.get("customer_key") or "" for it in exported}
    subscribed = bulk.ask_rows(connection, exported_subscriptions, account, "customer_key", buyers, ["id"])
    charged = bulk.ask_rows(connection, charges, account, "sale_id", renamed, ["member", "sale_id"])
    items = [Item("", SUBSCRIPTION, row["id"]) for row in subscribed()]
    # A sale without a buyer may be that of an erased subscriber, which only recomputing it can tell.
    items += [Item("", SALE, it.id) for it in exported if not it.row.get("customer_key")]
    return items + [Item(row["member"], SALE, row["sale_id"]) for row in charged()]


def items_of_priced_products(connection: sa.Connection, account: str, records: Iterable[Record]) -> list[Item]:
    """Return items for the listed subscriptions that take their billing period from these products' prices."""
    ids = {it.id for it in records if any(child.table == "prices" and child.rows for child in it.children)}
    found = bulk.ask_rows(
        connection, listed_subscriptions, account, "product_id", ids, ["id"], "billing_interval IS NULL"
    )
    return [Item("", SUBSCRIPTION, row["id"]) for row in found()]


def add(connection: sa.Connection, account: str, items: Iterable[Item]) -> None:
    rows = [_row(account, item) for item in set(items)]
    bulk.insert_new(connection, queue, rows, *queue.primary_key.columns.keys())


def remove(connection: sa.Connection, account: str, items: Iterable[Item]) -> None:
    bulk.delete(connection, queue, [_row(account, item) for item in items])


def _row(account: str, item: Item) -> Row:
    return {"account": account, "member": item.subscriber, "table_name": item.table_name, "record_id": item.record_id}


def add_subscriptions_on(connection: sa.Connection, account: str, plan_ids: Collection[str], price_only: bool) -> None:
    """Queue the subscriptions that a change to these plans can affect.

    With `price_only`, those are all the subscriptions that take their price from the catalogue.
    """
    charged = sa.select(charges.c.member).where(charges.c.account == account, charges.c.plan_id.in_(plan_ids))
    on_them = subscriptions.c.plan_id.in_(plan_ids) | subscriptions.c.member.in_(charged)
    query = sa.select(*subscriptions.c["member", "key"]).where(subscriptions.c.account == account)
    found = connection.execute(query.where(subscriptions.c.uses_catalogue_price if price_only else on_them))
    add(connection, account, (Item(row.member, SUBSCRIPTION, row.key) for row in found))


def ask_backlog(connection: sa.Connection, account: str, size: int) -> bulk.Answer[Backlog]:
    """Request up to `size` queued items. Calling the result gives the backlog."""
    queued, stored, sold = (bulk.ask(connection, query) for query in _backlog_queries(account, size))

    def answer() -> Backlog:
        saved = {row.name: row.value for row in stored()}
        listed_at = positions.freshness(saved, STREAM)
        newest = max(filter(None, (listed_at, sold()[0][0])), default=None)
        return Backlog([Item(*row) for row in queued()], positions.freshness(saved, "sales"), newest, listed_at)

    return answer


@lru_cache(maxsize=256)
def _backlog_queries(account: str, size: int) -> tuple[sa.Executable, ...]:
    """Every pass of a sync asks these, and building them takes longer than answering them."""
    names = queue.c["member", "table_name", "record_id"]
    queued = sa.select(*names).where(queue.c.account == account).order_by(*names).limit(size)
    times = state.select().where(state.c.account == account, state.c.name.in_(["sales:as_of", f"{STREAM}:as_of"]))
    live = (sales.c.account == account) & sales.c.deleted_at.is_(None) & sales.c.sale_date.is_not(None)
    last_day = sa.select(sales.c.sale_date).where(live).order_by(sales.c.sale_date.desc()).limit(1).correlate(None)
    last_sale = sa.select(sa.func.max(sales.c.created_at)).where(live, sales.c.sale_date == last_day.scalar_subquery())
    return queued, times, last_sale


def save_newest(connection: sa.Connection, account: str, newest: datetime) -> None:
    positions.save_freshness(connection, account, STREAM, newest)


def ask_next_due(connection: sa.Connection, account: str, size: int) -> bulk.Answer[list[tuple[datetime, Item]]]:
    """Request the subscriptions whose state the passing of time will change soonest, each with that time."""
    query = sa.select(*subscriptions.c["due_at", "member", "key"]).where(subscriptions.c.account == account)
    found = bulk.ask(connection, query.where(subscriptions.c.due_at.is_not(None)).order_by("due_at").limit(size))
    return lambda: [(row.due_at, Item(row.member, SUBSCRIPTION, row.key)) for row in found()]


def length(connection: sa.Connection, account: str) -> int:
    return connection.execute(sa.select(sa.func.count()).where(queue.c.account == account)).scalar_one()
