"""Read and map Recurrente's subscriptions. They state no amount or period, so their charges and prices tell those."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from kiwisync.http.client import Client
from kiwisync.mapping import personal
from kiwisync.mapping.fields import Context, Notes, Shape, instant, reference, require_id, text
from kiwisync.model.records import Document, Record
from kiwisync.platforms.collections import Collection, Part, by_update_time
from kiwisync.platforms.paging import Position, path
from kiwisync.platforms.recurrente import api
from kiwisync.platforms.streams import Reading

_CANCELED = "canceled"
_STATUSES = {"past_due": "late", "cancelled": _CANCELED}
_SUBSCRIPTION = Shape(
    raw_status=text("status"),
    email=text("subscriber.email"),
    name=text("subscriber.full_name"),
    phone=text("subscriber.phone_number"),
    product_id=reference("product.id"),
    product_name=text("description"),
    started_at=instant("created_at", vital=True),
    updated_at=instant("updated_at", vital=True),
    current_period_start=instant("current_period_start"),
    current_period_end=instant("current_period_end"),
)


def recognise(payload: dict[str, Any]) -> bool:
    return str(payload.get("id")).startswith("su_") and "status" in payload


def map_subscription(payload: dict[str, Any], context: Context) -> list[Record]:
    if api.is_test(payload):
        return []
    notes: Notes = []
    row = _SUBSCRIPTION.read(payload, notes)
    if "raw_status" in row:
        row["status"] = _STATUSES.get(row["raw_status"], row["raw_status"])
    if key := personal.key_of(payload, row.get("email")):
        row["customer_key"] = key
    version = by_update_time(row | {"created_at": row.get("started_at")})
    packed = Document("subscription", payload).packed()
    return [Record("listed_subscriptions", require_id(payload), row, [], packed, "api", version, tuple(notes))]


def _read(client: Client, reading: Reading) -> Iterator[Part]:
    """Read the list, and then by id those that it lacks, because it may leave out cancelled subscriptions.

    One that is stored as cancelled is not read again, since the list shows it if it is reactivated.
    """
    with api.permission("subscriptions"):
        listing = api.list_whole(client, "/subscriptions")
    yield Part.of(listing)._replace(covers=None)
    stored = reading.stored.column("status")
    ended = {key for key, status in stored.items() if status == _CANCELED}
    lacking = (stored.keys() | reading.stored.subscriptions_of_sales()) - ended - listing.items.keys()
    found = [client.find(path("subscriptions", key)) for key in sorted(lacking)]
    yield Part([item for item in found if item], covers=lambda status: status != _CANCELED)


def _fetch_one(reading: Reading, subscription_id: str) -> list[Document]:
    found = reading.client.find(path("subscriptions", subscription_id))
    return [Document("subscription", found)] if found else []


def _first_page(client: Client) -> list[Any]:
    with api.permission("subscriptions"):
        return list(api.get_page(client, "/subscriptions", Position(api.SMALL_PAGE)).body)


def _probe(reading: Reading) -> list[str]:
    if any(isinstance(item, dict) and item.get("status") == "cancelled" for item in _first_page(reading.client)):
        return ["The list includes cancelled subscriptions."]
    return ["The list's first page has no cancelled subscription. Any that the list lacks are read by their ids."]


_LIST = Collection(
    name="subscriptions",
    table="listed_subscriptions",
    scope=None,
    kind="subscription",
    recognise=recognise,
    ping=_first_page,
    read=_read,
    map=map_subscription,
    listed_by="status",
)
SUBSCRIPTIONS = replace(_LIST.stream, fetch_one=_fetch_one, probe=_probe)
