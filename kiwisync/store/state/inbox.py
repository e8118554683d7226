"""The inbox is the table `sync_deliveries`. A delivery is committed to it first, and processed afterwards."""

from collections.abc import Collection, Mapping, Sequence
from datetime import datetime
from typing import Any, Literal

import msgspec
import sqlalchemy as sa

from kiwisync.model.events import SubscriptionEvent
from kiwisync.model.records import Row
from kiwisync.store import bulk
from kiwisync.store.schema.bookkeeping import WAITING, deliveries
from kiwisync.store.schema.sales import ALIASED, sales

Delivery = sa.Row[*tuple[Any, ...]]

PROCESSED = "booked"
"""This is the stored state of a delivery that has been processed."""


def add(connection: sa.Connection, rows: Sequence[Row]) -> None:
    # Rows are inserted in key order, so that two receivers with the same deliveries cannot deadlock.
    ordered = sorted(rows, key=lambda row: (row["account"], row["digest"]))
    bulk.insert_new(connection, deliveries, ordered, "account", "digest")


def rehearse(connection: sa.Connection, now: datetime) -> None:
    """Insert a dummy delivery and roll it back, to learn whether a real one could be stored."""
    row = {"account": "", "kind": "", "digest": "", "state": "test", "payload": "null", "received_at": now}
    with connection.begin_nested() as trial:
        add(connection, [row])
        trial.rollback()


def next_batch(connection: sa.Connection, account: str, after: int, limit: int, *states: str) -> Sequence[Delivery]:
    query = deliveries.select().where(deliveries.c.account == account, deliveries.c.id > after)
    query = query.where(deliveries.c.state.in_(states)) if states else query
    return connection.execute(query.order_by(deliveries.c.id).limit(limit)).all()


def rewrite(connection: sa.Connection, delivery_id: int, row: Row) -> None:
    """Queue a delivery again with another body. Its digest and its time of receipt stay."""
    bulk.update(connection, deliveries, ("state", "event", "sale_id", "payload"), [row | {"id": delivery_id}])


def pending(connection: sa.Connection, account: str, limit: int | None) -> Sequence[Delivery]:
    query = deliveries.select().where(WAITING, deliveries.c.account == account, deliveries.c.state == "pending")
    return connection.execute(query.order_by(deliveries.c.id).limit(limit)).all()


def accounts_with_pending(connection: sa.Connection) -> list[str]:
    query = sa.select(deliveries.c.account).where(WAITING, deliveries.c.state == "pending").distinct()
    return list(connection.scalars(query))


def save_states(connection: sa.Connection, states: Mapping[int, str], now: datetime) -> None:
    for state in set(states.values()):
        update = deliveries.update().where(deliveries.c.id.in_([key for key in states if states[key] == state]))
        bulk.later(connection, update.values(state=state, processed_at=now))


def redate(connection: sa.Connection, ids: Collection[int], received_at: datetime) -> None:
    bulk.later(connection, deliveries.update().where(deliveries.c.id.in_(ids)).values(received_at=received_at))


def save_events(connection: sa.Connection, events: Mapping[int, SubscriptionEvent]) -> None:
    rows = [
        {"id": key, "subscription_id": event.subscription_id, "subscription_event": msgspec.json.encode(event).decode()}
        for key, event in events.items()
    ]
    bulk.update(connection, deliveries, ("subscription_id", "subscription_event"), rows)


def release(connection: sa.Connection, account: str, state: Literal["held", "unlinked"]) -> None:
    """Queue again the held deliveries whose sale is now confirmed, or unlinked ones whose sale has a subscription."""
    awaited = sales.c.confirmed if state == "held" else sales.c.subscription_id.is_not(None)
    arrived = sa.exists().where(sales.c.account == deliveries.c.account, sales.c.id == deliveries.c.sale_id, awaited)
    waiting = deliveries.update().where(WAITING, deliveries.c.account == account, deliveries.c.state == state)
    bulk.later(connection, waiting.where(arrived).values(state="pending"))


def ask_processable(connection: sa.Connection, account: str) -> bulk.Answer[bool]:
    """Ask whether a delivery is pending, or is held for a sale that the API has now confirmed."""
    confirmed = sa.exists().where(sales.c.account == account, sales.c.id == deliveries.c.sale_id, sales.c.confirmed)
    ready = (deliveries.c.state == "pending") | ((deliveries.c.state == "held") & confirmed)
    found = bulk.ask(connection, sa.select(sa.exists().where(WAITING, deliveries.c.account == account, ready)))
    return lambda: bool(found()[0][0])


def requeue(connection: sa.Connection, account: str) -> None:
    unprocessed = deliveries.c.state.in_(("held", "unlinked", "test", "set_aside", "unknown"))
    bulk.later(
        connection, deliveries.update().where(deliveries.c.account == account, unprocessed).values(state="pending")
    )


def stored_sales(connection: sa.Connection, account: str, ids: Collection[str]) -> dict[str, Row]:
    """Return the stored sales that have these ids or aliases, under the one that was asked for."""
    found = {
        "alias_id": bulk.ask_rows(connection, sales, account, "alias_id", ids, (), ALIASED.text),
        "id": bulk.ask_rows(connection, sales, account, "id", ids),
    }
    return {row[by]: row for by, rows in found.items() for row in rows()}


def unprocessed(connection: sa.Connection, account: str, digests: Collection[str]) -> dict[str, str]:
    """Return, by digest, the state of each of these deliveries that has not been processed."""
    rows = bulk.select(connection, deliveries, account, "digest", digests)
    return {row["digest"]: row["state"] for row in rows if row["state"] != PROCESSED}
