"""Map Chargefy's sales. A sale is a payment intent, and its charge, invoice, refunds and dispute each add to it.

Chargefy states no fee and no net, so those columns are left out.
"""

from collections.abc import Callable, Mapping
from datetime import datetime
from functools import partial
from typing import Any

from kiwisync.mapping import personal
from kiwisync.mapping.fields import (
    Context,
    Notes,
    Shape,
    Unreadable,
    child_list,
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
from kiwisync.model import statuses
from kiwisync.model.records import PARTIAL, ChildList, Document, Record, Row, SourceKind, Version
from kiwisync.platforms.chargefy.api import Payload

_PARTS = ("charge", "refund", "invoice", "dispute")
OBJECTS = ("payment_intent", *_PARTS)
"""These are Chargefy's names for the objects that tell of a sale."""
DISPUTE_OUTCOMES: Mapping[str, str] = {"lost": statuses.CHARGEDBACK, "won": "paid"}
"""Chargefy's words for the end of a dispute are unconfirmed. After any other, the charge's flag decides."""

_STATUSES = {
    "succeeded": "paid",
    "pending": "waiting_payment",
    "processing": "processing",
    "requires_capture": "authorized",
    "canceled": statuses.CANCELED,
}
_UNPAID = ("requires_payment_method", "requires_confirmation", "requires_action")
_REFUND_STATUSES = {"canceled": "failed", "requires_action": "pending", "processing": "pending"}

_TIMES = Shape(created_at=instant("created_at", vital=True), updated_at=instant("updated_at", vital=True))
_INTENT = Shape(
    reference=text("number"),
    status=text("status"),
    charge_amount_cents=money("amount"),
    received=money("amount_received"),
    charge_currency=currency("currency"),
    card_rejection_reason=text("last_payment_error.code"),
)
_CHARGE = Shape(
    "latest_charge",
    payment_method=text("payment_method_details.type"),
    card_type=text("payment_method_details.card.brand"),
    installments=whole("payment_method_details.card.installments"),
)
_CARD = Shape("latest_charge", card_last_digits=text("payment_method_details.card.last4"))
_REFUND = Shape(
    "refunds",
    amount_cents=money("amount"),
    currency=currency("currency"),
    status=text("status"),
    created_at=instant("created_at", vital=True),
)
_LINE = Shape(
    "line_items",
    product_id=reference("product"),
    price_id=reference("price"),
    name=text("description"),
    quantity=whole("quantity"),
    amount_cents=money("amount_total"),
    currency=currency("currency"),
)
_PAID = Shape(approved_date=instant("paid_at"))
_CLOSED = Shape("dispute", refunded_at=instant("closed_at"))
_CUSTOMER = Shape(
    "customer",
    customer_id=reference("id"),
    mobile=text("phone"),
    **{name: text(name) for name in ("name", "email", "document", "document_type")},
)
_BILLED = Shape(
    "invoice",
    customer_id=reference("customer"),
    **{name: text(f"customer_{name}") for name in ("name", "email", "document", "document_type")},
)


def is_test(payload: Any) -> bool:
    return isinstance(payload, dict) and payload.get("livemode") is False


def inner(payload: Any, key: str) -> Payload:
    """Return the object under `key`, which is empty if there is none or only its id."""
    value = payload.get(key) if isinstance(payload, dict) else None
    return value if isinstance(value, dict) else {}


def created_at(payload: Any) -> datetime | None:
    """Return an object's creation time, or None if it cannot be read."""
    try:
        return _TIMES.read({"created_at": payload.get("created_at")}, []).get("created_at")
    except (Unreadable, AttributeError):
        return None


def sale_id_of(payload: Payload) -> str | None:
    """Return the id of the sale that an object is, or that it belongs to."""
    if payload.get("object") not in OBJECTS:
        return None
    return id_of(payload, "id" if payload["object"] == "payment_intent" else "payment_intent")


def _changed_at(*parts: Payload) -> datetime:
    times = [moment for part in parts for moment in _TIMES.read(part, []).values() if moment]
    if not times:
        raise Unreadable("created_at is missing")
    latest: datetime = max(times)
    return latest


def _dispute_status(dispute: Payload) -> str | None:
    is_open = dispute and not dispute.get("closed_at")
    return DISPUTE_OUTCOMES.get(str(dispute.get("status")), statuses.DISPUTED if is_open else None)


def _status(word: str | None, intent: Payload, charge: Payload) -> str | None:
    disputed = _dispute_status(inner(intent, "dispute")) or (statuses.DISPUTED if charge.get("disputed") else None)
    if disputed not in (None, "paid"):
        return disputed
    if charge.get("refunded"):
        return statuses.REFUNDED
    if word in _STATUSES:
        return _STATUSES[word]
    has_failed = charge.get("status") == "failed" if charge else intent.get("last_payment_error")
    return statuses.REFUSED if has_failed else "waiting_payment" if word in _UNPAID else word


def _refunds(listed: list[Payload], notes: Notes) -> ChildList:
    rows = [_REFUND.read(item, notes, {"id": require_id(item, label="refunds")}) for item in listed]
    for row in rows:
        if row.get("amount_cents") is None or row.get("created_at") is None:
            raise Unreadable("a refund has no amount or no time")
        row["status"] = _REFUND_STATUSES.get(row.get("status", ""), row.get("status"))
    return child_list("sale_refunds", rows, PARTIAL)


def _refunds_of(charge: Payload) -> list[Payload]:
    return objects(inner(charge, "refunds"), "data") or []


def _add_invoice(invoice: Payload, sale: Row, notes: Notes) -> list[ChildList]:
    """Add what an invoice says to its sale, and return its lines."""
    if subscription_id := id_of(invoice, "subscription"):
        sale["subscription_id"] = subscription_id
    if not (items := objects(invoice, "line_items")):
        return []
    lines = [_LINE.read(item, notes, {"id": require_id(item, label="line_items")}) for item in items]
    sale |= {"product_id": lines[0].get("product_id"), "product_name": lines[0].get("name")}
    recurring = [
        line
        for line, item in zip(lines, items, strict=True)
        if subscription_id and item.get("recurring_interval") and not item.get("proration")
    ]
    if recurring and all(line.get("amount_cents") is not None for line in recurring):
        sale["plan_id"] = recurring[0].get("price_id")
        sale["product_base_price_cents"] = sum(line["amount_cents"] for line in recurring)
        sale["product_base_currency"] = recurring[0].get("currency")
    return [child_list("sale_items", lines)]


def _add_buyer(sale_id: str, payload: Payload, sale: Row, *sources: Row) -> list[ChildList]:
    """Add the buyer's pseudonym to the sale, and return the buyer's row. A later source wins."""
    buyer = {column: value for source in sources for column, value in source.items() if value}
    document, kind = buyer.pop("document", None), str(buyer.pop("document_type", "")).lower()
    if document and kind in ("cpf", "cnpj"):
        buyer[kind] = document
    if key := personal.key_of(payload, buyer.get("email")):
        sale["customer_key"] = key
    return [ChildList("buyers", [{"id": sale_id, **buyer}], PARTIAL)] if buyer else []


def _map_intent(kind: str, source: str, origin: SourceKind, payload: Payload, context: Context) -> list[Record]:
    if is_test(payload):
        return []
    sale_id = require_id(payload)
    notes: Notes = []
    charge, invoice, dispute = (inner(payload, key) for key in ("latest_charge", "invoice", "dispute"))
    sale = _CHARGE.read(charge, notes, _INTENT.read(payload, notes))
    if (created := _TIMES.read(payload, notes).get("created_at")) is None:
        raise Unreadable("created_at is missing")
    if sale.get("charge_amount_cents") is None or not sale.get("charge_currency"):
        raise Unreadable("amount or currency is missing")
    changed = _changed_at(payload, charge, dispute, *_refunds_of(charge))
    sale |= {
        "status": _status(sale.get("status"), payload, charge),
        "created_at": created,
        "updated_at": changed,
        "sale_date": created.astimezone(context.zone).date(),
        "currency": sale["charge_currency"],
        # Less than the amount may have been captured.
        "charge_amount_cents": sale.pop("received", None) or sale["charge_amount_cents"],
        **({"confirmed": True} if origin is SourceKind.API else {}),
    }
    offered = payload.get("payment_method_types")
    if not sale.get("payment_method") and isinstance(offered, list) and len(offered) == 1:
        sale["payment_method"] = str(offered[0])

    refunds = _refunds(_refunds_of(charge), notes)
    uncertain: frozenset[str] = frozenset()
    if sale["status"] in statuses.EVER_PAID and not _PAID.read(invoice, notes, sale).get("approved_date"):
        # Payment changes both the intent and its charge, and a later change seldom touches both.
        sale["approved_date"] = min(_changed_at(part) for part in (payload, charge) if part)
        uncertain = frozenset({"approved_date"})
    if sale["status"] == statuses.CHARGEDBACK:
        _CLOSED.read(dispute, notes, sale)
    elif sale["status"] == statuses.REFUNDED:
        sale["refunded_at"] = max((it["created_at"] for it in refunds.rows if it["status"] != "failed"), default=None)

    buyer = _CUSTOMER.read(inner(payload, "customer"), notes), _BILLED.read(invoice, notes), _CARD.read(charge, notes)
    children = [refunds, *_add_invoice(invoice, sale, notes), *_add_buyer(sale_id, payload, sale, *buyer)]
    packed = Document(kind, payload).packed()
    return [Record("sales", sale_id, sale, children, packed, source, Version(origin, changed), tuple(notes), uncertain)]


def _map_part(kind: str, payload: Payload, context: Context) -> list[Record]:
    """Map an object that comes without its payment intent. It adds to the sale, and gives way to the API's whole."""
    if is_test(payload) or (payload.get("object") == kind == "invoice" and payload.get("payment_intent") is None):
        return []
    sale_id, source = require_id(payload, "payment_intent"), f"{kind}-{require_id(payload)}"
    sale: Row = {}
    notes: Notes = []
    children: list[ChildList] = []
    times = [payload]
    if kind == "invoice":
        children = _add_invoice(payload, sale, notes) + _add_buyer(sale_id, payload, sale, _BILLED.read(payload, notes))
        times.append({"created_at": payload.get("paid_at")})
    elif kind == "dispute":
        sale = {"status": status} if (status := _dispute_status(payload)) else {}
        if status == statuses.CHARGEDBACK:
            _CLOSED.read(payload, notes, sale)
    else:
        listed = [payload] if kind == "refund" else _refunds_of(payload)
        children, times = [_refunds(listed, notes)], [payload, *listed]
        if payload.get("paid"):
            _CHARGE.read(payload, notes, sale)
    version = Version(SourceKind.WEBHOOK, _changed_at(*times))
    return [Record("sales", sale_id, sale, children, Document(kind, payload).packed(), source, version, tuple(notes))]


def payment_in(event: Payload) -> list[Document]:
    """Return the time at which a sale was paid, if the event gives it. Without an invoice, nothing else does."""
    charge = inner(inner(event, "data"), "object")
    if event.get("type") != "charge.succeeded" or is_test(event) or charge.get("invoice") or not sale_id_of(charge):
        return []
    times = {"created_at": charge.get("created_at"), "paid_at": event.get("created_at")}
    return [Document("payment", {"id": charge["payment_intent"], **times})]


def _map_payment(payload: Payload, context: Context) -> list[Record]:
    # The version is the charge's creation, so that this record, which has no status, is never the newest.
    version, packed = Version(SourceKind.API, _changed_at(payload)), Document("payment", payload).packed()
    return [Record("sales", require_id(payload), _PAID.read(payload, []), [], packed, "payment", version)]


MAPPERS: Mapping[str, Callable[[Payload, Context], list[Record]]] = {
    # A `sale` is a payment intent into which the stream has put its charge, invoice, customer and dispute.
    "sale": partial(_map_intent, "sale", "api", SourceKind.API),
    "payment_intent": partial(_map_intent, "payment_intent", "api-short", SourceKind.API),
    "delivered_intent": partial(_map_intent, "delivered_intent", "webhook", SourceKind.WEBHOOK),
    "payment": _map_payment,
    **{kind: partial(_map_part, kind) for kind in _PARTS},
}
