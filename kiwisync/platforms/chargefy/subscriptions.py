"""Read and map Chargefy's subscriptions. The list has no filter for changes, so every run reads all of it."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from kiwisync.http.client import Client
from kiwisync.mapping import billing, personal
from kiwisync.mapping.fields import (
    Context,
    Notes,
    Shape,
    currency,
    id_of,
    instant,
    money,
    objects,
    reference,
    require_id,
    text,
    whole,
)
from kiwisync.model.records import Document, Record
from kiwisync.platforms.chargefy import api
from kiwisync.platforms.chargefy.api import Payload
from kiwisync.platforms.chargefy.assembly import Lookup
from kiwisync.platforms.chargefy.sales import created_at, inner, is_test
from kiwisync.platforms.collections import Collection, Part, by_update_time
from kiwisync.platforms.streams import Reading

# Without this filter, cancelled subscriptions are hidden.
_ALL = {"status": "all"}
_STATUSES = {"past_due": "late", "unpaid": "late", "incomplete": "pending", "trialing": "trial"}
_CONTACT = ("email", "name", "phone")
_TIMES = ("current_period_start", "current_period_end", "trial_end", "cancel_at", "canceled_at", "ended_at")
_SUBSCRIPTION = Shape(
    raw_status=text("status"),
    currency=currency("currency"),
    started_at=instant("start_date"),
    created_at=instant("created_at", vital=True),
    updated_at=instant("updated_at", vital=True),
    **{name: instant(name) for name in _TIMES},
)
_CUSTOMER = Shape("customer", **{name: text(name) for name in _CONTACT})
_ITEM = Shape(
    "items",
    product_id=reference("product"),
    plan_id=reference("price"),
    amount_cents=money("amount_total"),
    interval=text("recurring.interval"),
    count=whole("recurring.interval_count"),
)


def map_subscription(payload: Payload, context: Context) -> list[Record]:
    if is_test(payload):
        return []
    notes: Notes = []
    row = _CUSTOMER.read(inner(payload, "customer"), notes, _SUBSCRIPTION.read(payload, notes))
    version, created, ended = by_update_time(row), row.pop("created_at", None), row.pop("ended_at", None)
    word = row.get("raw_status", "")
    row |= {
        "status": _STATUSES.get(word, word),
        "started_at": row.get("started_at") or created,
        "updated_at": version.at,
        # `canceled_at` may be the time of the request, so it counts only once the subscription is over.
        "canceled_at": (ended or row.get("canceled_at")) if word == "canceled" else None,
    }
    if payload.get("cancel_at_period_end") and not row.get("cancel_at"):
        row["cancel_at"] = row.get("current_period_end")
    if key := personal.key_of(payload, row.get("email")):
        row["customer_key"] = key
    if items := [_ITEM.read(item, notes) for item in objects(inner(payload, "items"), "data") or ()]:
        first, amounts = items[0], [item.get("amount_cents") for item in items]
        row |= {"product_id": first.get("product_id"), "plan_id": first.get("plan_id")}
        row |= billing.interval("billing", first.get("interval"), first.get("count"))
        if None not in amounts and not payload["items"].get("has_more"):
            row["amount_cents"] = sum(filter(None, amounts))
    packed = Document("subscription", payload).packed()
    return [Record("listed_subscriptions", require_id(payload), row, [], packed, "api", version, tuple(notes))]


def _read(client: Client, reading: Reading) -> Iterator[Part]:
    customers = Lookup(client, "customers")
    for page in api.pages(client, "/subscriptions", _ALL):
        yield Part(_completed(reading, page, customers))


def _fetch_one(reading: Reading, subscription_id: str) -> list[Document]:
    found = api.find(reading.client, "subscriptions", subscription_id)
    whole_ones = _completed(reading, [found] if found else [], Lookup(reading.client, "customers"))
    return [Document("subscription", item) for item in whole_ones]


def _completed(reading: Reading, page: list[Any], customers: Lookup) -> list[Any]:
    """Add each subscription's items and customer. A customer is read again only when their subscription changes."""
    live = {key: item for item in page if (key := id_of(item)) and not is_test(item)}
    stored = reading.stored.rows(live, "updated_at", "customer_key", *_CONTACT) if live else {}
    known = {key: row for key, row in stored.items() if row["customer_key"]}
    stale = [
        item
        for key, item in live.items()
        if reading.full
        or key not in known
        or known[key]["updated_at"] != created_at({"created_at": item.get("updated_at") or item.get("created_at")})
    ]
    oldest = min(filter(None, map(created_at, stale)), default=None)
    found = customers.find((id_of(item, "customer") for item in stale), oldest)
    for key, item in live.items():
        customer_id, items = id_of(item, "customer"), inner(item, "items")
        if customer := found.get(customer_id or "") or known.get(key):
            item["customer"] = {"id": customer_id, **{name: customer.get(name) for name in _CONTACT}}
            if not customer.get("email") and key in known:
                item[personal.KEPT_KEY] = known[key]["customer_key"]
        if items.get("has_more") or not items.get("data"):
            item["items"] = api.whole_list(reading.client, items, "/subscription-items", {"subscription": key})
    return [*live.values(), *(item for item in page if not id_of(item))]


def _probe(reading: Reading) -> Iterator[str]:
    listed = [item for item in next(api.pages(reading.client, "/subscriptions", _ALL)) if isinstance(item, dict)]
    cancelled = [item for item in listed if item.get("canceled_at")]
    if any(item["canceled_at"] != item.get("ended_at") for item in cancelled):
        yield "A subscription's `canceled_at` is the time of the request. kiwisync uses `ended_at` as its end."
    elif cancelled:
        yield "Each listed subscription's `canceled_at` is the time at which it ended."


_LIST = Collection(
    "subscriptions",
    "listed_subscriptions",
    scope=None,
    kind="subscription",
    recognise=lambda payload: payload.get("object") == "subscription",
    ping=lambda client: api.get(client, "/subscriptions", {"limit": 1}),
    read=_read,
    map=map_subscription,
)
SUBSCRIPTIONS = replace(_LIST.stream, fetch_one=_fetch_one, probe=_probe)
