"""List and map Selectwin's subscriptions. They name no product, and no sale names them."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from kiwisync.http.client import Client
from kiwisync.mapping import billing, personal, values
from kiwisync.mapping.fields import (
    Context,
    Notes,
    Shape,
    computed_money,
    currency,
    flag,
    instant,
    money,
    objects,
    require_id,
    text,
    whole,
)
from kiwisync.model.records import Document, Record, Row
from kiwisync.platforms.collections import Collection, Part, by_update_time
from kiwisync.platforms.paging import Listing
from kiwisync.platforms.selectwin import api
from kiwisync.platforms.selectwin.customers import read_customer
from kiwisync.platforms.streams import Reading

_ROUTE = "/subscriptions"
_CANCELED = {"status": "canceled"}
_STATUSES = {"pastdue": "late", "unpaid": "late", "trialing": "trial"}
_SUBSCRIPTION = Shape(
    raw_status=text("status"),
    currency=currency("currency"),
    started_at=instant("createdAt", vital=True),
    updated_at=instant("updatedAt", vital=True),
    current_period_start=instant("currentCycle.startDate"),
    current_period_end=instant("currentCycle.endDate"),
    cycle_status=text("currentCycle.status"),
    canceled_at=instant("canceledAt"),
)
_BILLING = Shape(
    "billing",
    frequency=text("frequency"),
    count=whole("frequencyCount"),
    ends_at=instant("endDate"),
    trial_days=whole("freeTrialDays"),
    renews=flag("autoRenew"),
)
_ITEM = Shape(
    "items",
    name=text("name"),
    enabled=flag("enabled"),
    schema=text("pricingSchema"),
    unit_price=money("unitPrice"),
    quantity=whole("quantity"),
    currency=currency("currency"),
)


def is_subscription(payload: dict[str, Any]) -> bool:
    return str(payload.get("id")).startswith("subs_") and "currentCycle" in payload


def map_subscription(payload: dict[str, Any], context: Context) -> list[Record]:
    subscription_id = require_id(payload)
    notes: Notes = []
    row, terms = _SUBSCRIPTION.read(payload, notes), _BILLING.read(payload.get("billing"), notes)
    row["status"] = _STATUSES.get(row.get("raw_status", ""), row.get("raw_status"))
    row["paid_until"] = row.get("current_period_end") if row.pop("cycle_status", None) == "paid" else None
    row |= billing.interval("billing", terms.get("frequency"), terms.get("count"))
    row["cancel_at"] = row.get("current_period_end") if terms.get("renews") is False else terms.get("ends_at")
    if row.get("started_at") and terms.get("trial_days"):
        try:
            row["trial_end"] = values.days_after(row["started_at"], terms["trial_days"])
        except ValueError as error:
            row["trial_end"] = None
            notes.append(f"billing.freeTrialDays {error}")

    items = [_ITEM.read(item, notes) for item in objects(payload, "items") or []]
    items = [item for item in items if item.get("enabled") is not False]
    row["plan_name"] = " + ".join(item["name"] for item in items if item.get("name")) or None
    row["amount_cents"] = _amount(items)
    row["currency"] = row.get("currency") or next((item["currency"] for item in items if item.get("currency")), None)

    customer = read_customer(payload, notes)
    row |= {"email": customer.get("email"), "name": customer["name"], "phone": customer.get("mobile")}
    if key := personal.key_of(payload, row["email"]):
        row["customer_key"] = key
    packed, version = Document("subscription", payload).packed(), by_update_time(row)
    return [Record("listed_subscriptions", subscription_id, row, [], packed, version=version, notes=tuple(notes))]


def _amount(items: list[Row]) -> int | None:
    """Return the price of one period before any discount. It is unknown unless every item is priced by the unit."""
    if not items or any(
        it.get("schema") != "unit" or None in (it.get("unit_price"), it.get("quantity")) for it in items
    ):
        return None
    return computed_money(sum(item["unit_price"] * item["quantity"] for item in items), "the total of items")


def _read(client: Client, reading: Reading) -> Iterator[Part]:
    """Read the list. If it shows no cancelled subscription it may be hiding them, so they are asked for by status."""
    with api.permission("subscriptions"):
        listing = api.list_whole(client, _ROUTE, size=api.PAGE_SIZE)
        yield Part.of(listing)
        if not _has_canceled(listing):
            yield Part.of(api.list_whole(client, _ROUTE, _CANCELED, api.PAGE_SIZE))


def _has_canceled(listing: Listing) -> bool:
    return any(item.get("status") == "canceled" for item in listing.items.values())


def _probe(reading: Reading) -> Iterator[str]:
    with api.permission("subscriptions"):
        canceled = api.page(reading.client, _ROUTE, _CANCELED, size=1).items
        if canceled:
            is_shown = _has_canceled(api.list_whole(reading.client, _ROUTE, size=api.PAGE_SIZE))
            yield f"Cancelled subscriptions are listed {'with the others' if is_shown else 'only when asked for'}."


def _fetch_one(reading: Reading, subscription_id: str) -> list[Document]:
    found = api.find(reading.client, "subscriptions", subscription_id)
    return [Document("subscription", found)] if found else []


_LIST = Collection(
    "subscriptions",
    table="listed_subscriptions",
    scope=None,
    kind="subscription",
    recognise=is_subscription,
    ping=lambda client: api.page(client, _ROUTE, {}, size=1),
    read=_read,
    map=map_subscription,
)
SUBSCRIPTIONS = replace(_LIST.stream, probe=_probe, fetch_one=_fetch_one)
