"""Sync the participants (ticket holders) of every product that is an event."""

from collections.abc import Iterator
from functools import partial
from operator import eq
from typing import Any

from kiwisync.errors import RefusedError
from kiwisync.http.client import Client
from kiwisync.mapping import personal
from kiwisync.mapping.fields import Context, Notes, Shape, instant, reference, require_id, text
from kiwisync.model.records import Document, Record
from kiwisync.platforms.collections import Collection, Part, by_update_time
from kiwisync.platforms.kiwify import api
from kiwisync.platforms.paging import path
from kiwisync.platforms.streams import Reading

_PARTICIPANT = Shape(
    product_id=reference("kiwisync_product_id"),
    batch_id=reference("batch_id"),
    order_id=reference("order_id"),
    checkin_at=instant("checkin_at"),
    created_at=instant("created_at", vital=True),
    updated_at=instant("updated_at", vital=True),
    **{name: text(name) for name in ("batch_name", "name", "email", "cpf", "phone")},
)


def _events(client: Client) -> tuple[list[str], bool]:
    """Return the ids of the event products, and whether the product list was complete.

    They come from the API, because the products stream runs at the same time and may not have stored them yet.
    """
    products = api.list_products(client)
    events = [key for key, it in products.items.items() if it.get("type") == "event" and it.get("status") != "deleted"]
    return events, products.complete


def _ping(client: Client) -> None:
    for event in _events(client)[0][:1]:
        api.first_item(client, "events", f"{path('events', event)}/participants", within="participants")


def _read(client: Client, reading: Reading) -> Iterator[Part]:
    events, is_complete = _events(client)
    yield Part([], None if is_complete else "The product list was incomplete, so an event may be missing.", covers=None)
    for event in events:
        try:
            listing = api.list_whole(client, "events", f"{path('events', event)}/participants", within="participants")
        except RefusedError as error:
            yield Part([], str(error), covers=None)
            continue
        part = Part.of(listing)
        tickets = [it | {"kiwisync_product_id": event} if isinstance(it, dict) else it for it in part.payloads]
        yield Part(tickets, part.trouble, covers=partial(eq, event))


def _map(payload: dict[str, Any], context: Context) -> list[Record]:
    notes: Notes = []
    key, row = require_id(payload), _PARTICIPANT.read(payload, notes)
    if pseudonym := personal.key_of(payload, row.get("email")):
        row["customer_key"] = pseudonym
    source = Document("participant", payload).packed()
    return [Record("event_participants", key, row, [], source, version=by_update_time(row), notes=tuple(notes))]


COLLECTION = Collection(
    "participants",
    table="event_participants",
    scope="events",
    kind="participant",
    recognise=lambda payload: "checkin_at" in payload or {"batch_id", "order_id"} <= payload.keys(),
    ping=_ping,
    read=_read,
    map=_map,
    listed_by="product_id",
)
