"""Sync the instalment plans (Parcelado). They are listed by day of creation, and their charges take a request each."""

from collections.abc import Iterator
from datetime import timedelta
from typing import Any

from kiwisync.http.client import Client
from kiwisync.http.parallel import fetch_all
from kiwisync.mapping import personal
from kiwisync.mapping.fields import (
    Context,
    Notes,
    Shape,
    child_list,
    day,
    flag,
    id_of,
    instant,
    money,
    objects,
    reference,
    require_id,
    text,
    whole,
)
from kiwisync.model.records import WHOLE_RECORD, Document, Record
from kiwisync.platforms.collections import Collection, Part
from kiwisync.platforms.kiwify import api
from kiwisync.platforms.kiwify.deliveries import BRASILIA
from kiwisync.platforms.paging import path
from kiwisync.platforms.streams import Reading

_SCOPE, _PATH = "scheduled_installments", "scheduled-installments"
# The API may or may not include a range's last day, so each range begins on the last day of the one before.
_WINDOW = timedelta(days=89)
_DETAILS_A_PART = 100
_READ_ON = "kiwisync_detail_date"
_PLAN = Shape(
    status=text("status"),
    created_at=instant("created_at"),
    payment_method=text("payment_method"),
    installment_quantity=whole("installment_quantity"),
    installments_paid=whole("installments.paid"),
    installments_total=whole("installments.total"),
    next_charge_date=day("next_charge_date"),
    has_access=flag("customer_access.has_access"),
    product_id=reference("product.id"),
    product_name=text("product.name"),
    total_amount_cents=money("total_amount"),
    interest_total_cents=money("interest_total"),
    purchase_order_id=reference("purchase_order.id"),
    purchase_order_ref_id=text("purchase_order.ref_id"),
    name=text("customer.name"),
    email=text("customer.email"),
)
_CHARGE = Shape(
    "charges",
    installment_number=whole("installment_number"),
    due_date=day("due_date"),
    amount_cents=money("amount"),
    status=text("status"),
)


def _read(client: Client, reading: Reading) -> Iterator[Part]:
    """List the plans and fetch the details that are due. The last part says which period the listing covered."""
    first, last = (at.astimezone(BRASILIA).date() for at in (reading.since, reading.now + timedelta(days=1)))
    listed: dict[str, dict[str, Any]] = {}
    for start in (first + _WINDOW * number for number in range(-((first - last) // _WINDOW))):
        days = {"created_start": start.isoformat(), "created_end": min(start + _WINDOW, last).isoformat()}
        listing = api.list_whole(client, _SCOPE, f"/{_PATH}", days)
        listed |= listing.items
        yield Part(listing.without_id, Part.of(listing).trouble, covers=None)

    stored, today = reading.stored.payloads() if listed and not reading.full else {}, reading.today.isoformat()
    due = {key for key, item in listed.items() if not _is_current(stored.get(key, {}), item, today)}
    yield Part([stored[key] | item for key, item in listed.items() if key not in due], covers=None)
    # The plans that were read longest ago go first, so that runs which always stop early still reach every plan.
    in_turn = sorted(due, key=lambda key: (str(stored.get(key, {}).get(_READ_ON, "")), key))
    with fetch_all(client, lambda key: client.find(path(_PATH, key)), in_turn, _DETAILS_A_PART) as batches:
        for batch in batches:
            lacking = [key for key, detail in batch if id_of(detail) != key]
            plans = [
                listed[key] | ((detail or {}) | {_READ_ON: today} if key not in lacking else {})
                for key, detail in batch
            ]
            trouble = f"The plan {lacking[0]} is listed, but not found by its id." if lacking else None
            yield Part(plans, trouble, covers=None)
    yield Part([], covers=lambda created: created is not None and created >= reading.since)


def _is_current(stored: dict[str, Any], listed: dict[str, Any], today: str) -> bool:
    """Return whether a plan's stored charges can be kept without fetching them again.

    A plan has no update time, so its charges are fetched when its list item changes, and daily until it has ended.
    """
    is_same = all(stored.get(key) == listed.get(key) for key in ("status", "installments", "next_charge_date"))
    has_ended = listed.get("status") in ("settled", "cancelled")
    return is_same and _READ_ON in stored and (has_ended or stored[_READ_ON] == today)


def _map(payload: dict[str, Any], context: Context) -> list[Record]:
    notes: Notes = []
    key, row = require_id(payload), _PLAN.read(payload, notes)
    if pseudonym := personal.key_of(payload, row.get("email")):
        row["customer_key"] = pseudonym
    charges = payload.get("charges")
    lists = {name: objects(charges, name) for name in ("completed", "future")} if isinstance(charges, dict) else {}
    rows = [
        _CHARGE.read(
            item, notes, {"id": require_id(item, "installment_number", "charges"), "is_future": name == "future"}
        )
        for name, items in lists.items()
        for item in items or ()
    ]
    children = [child_list("installment_charges", rows)] if any(it is not None for it in lists.values()) else []
    source, slot = Document("installment-plan", payload).packed(), WHOLE_RECORD if children else "listed"
    return [Record("installment_plans", key, row, children, source, slot, notes=tuple(notes))]


COLLECTION = Collection(
    "installments",
    table="installment_plans",
    scope=_SCOPE,
    kind="installment-plan",
    recognise=lambda payload: "installment_quantity" in payload and "id" in payload,
    ping=lambda client: api.first_item(client, _SCOPE, f"/{_PATH}"),
    read=_read,
    map=_map,
    listed_by="created_at",
)
