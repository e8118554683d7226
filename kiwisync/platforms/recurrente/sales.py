"""Map Recurrente's sales and refunds. It calls a sale an intent, which is one attempt to pay."""

from collections.abc import Mapping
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
from kiwisync.platforms.base import Mapper
from kiwisync.platforms.recurrente import api

WAITING = "waiting_payment"
STATUSES = {"succeeded": "paid", "pending": WAITING, "failed": statuses.REFUSED, "canceled": statuses.CANCELED}
_OUTGOING = "paid"
"""With this status, the account has paid someone else from its balance."""

_SALE = Shape(
    status=text("status"),
    created_at=instant("created_at", vital=True),
    charge_amount_cents=money("amount_in_cents"),
    currency=currency("currency"),
    payment_method=text("type"),
    alias_id=reference("legacy_id"),
    product_id=reference("product.id"),
    subscription_id=reference("subscription.id"),
    checkout_id=reference("checkout.id"),
    card_type=text("checkout.payment_method.card.network"),
    card_rejection_reason=text("details.failure_reason"),
)
_DEDUCTIONS = Shape(
    fee=money("details.fee"),
    vat=money("details.vat_withheld"),
    vat_currency=currency("details.vat_withheld_currency"),
    invoicing=money("details.tax_invoicing_fee"),
)
_BUYER = Shape(
    customer_id=reference("customer.id"),
    email=text("customer.email"),
    name=text("customer.full_name"),
    mobile=text("payment.paymentable.phone_number"),
    card_last_digits=text("checkout.payment_method.card.last4"),
)
_LINE = Shape("products", product_id=reference("id"), name=text("name"), quantity=whole("quantity"))
_REFUND = Shape(
    "refund",
    amount_cents=money("customer_refunded_amount_in_cents"),
    own_amount_cents=money("account_refunded_amount_in_cents"),
    currency=currency("currency"),
    status=text("status"),
    created_at=instant("created_at", vital=True),
)
_REFUND_STATUSES = ("succeeded", "pending", "failed")
_DISPUTE = (
    "it tells of a dispute, and Recurrente does not publish how to read one. "
    "The sale still counts as paid, so look the dispute up on Recurrente"
)


def recognise(payload: dict[str, Any]) -> bool:
    return str(payload.get("id")).startswith("in_") and "amount_in_cents" in payload


def is_sale(payload: dict[str, Any]) -> bool:
    return payload.get("status") != _OUTGOING and not api.is_test(payload)


def _map_intent(kind: str, source: SourceKind, payload: dict[str, Any], context: Context) -> list[Record]:
    if not is_sale(payload):
        return []
    sale_id = require_id(payload)
    notes: Notes = []
    sale = _SALE.read(payload, notes, {"confirmed": source is SourceKind.API})
    _require(sale, created_at="created_at", status="status", charge_amount_cents="amount_in_cents", currency="currency")
    sale["status"] = STATUSES.get(sale["status"], sale["status"])
    sale["sale_date"] = sale["created_at"].astimezone(context.zone).date()
    sale["charge_currency"] = sale["currency"]
    if sale.get("payment_method") == "payment":
        sale["payment_method"] = "credit_card"
    if sale.get("subscription_id"):
        sale |= {"product_base_price_cents": sale["charge_amount_cents"], "product_base_currency": sale["currency"]}
        sale["checkout_id"] = None  # Renewals may repeat the first checkout, yet each is an order of its own.
    sale |= _fee_and_net(sale, _DEDUCTIONS.read(payload, notes))

    children = []
    buyer = _BUYER.read(payload, notes)
    if any(buyer.values()):
        children.append(ChildList("buyers", [buyer | {"id": sale_id}], PARTIAL))
    if key := personal.key_of(payload, buyer.get("email")):
        sale["customer_key"] = key
    if lines := _lines(payload, sale, notes):
        sale["product_id"] = lines[0].get("product_id")
        children.append(child_list("sale_items", lines))

    # An intent has no update time, so the more advanced status wins, unless the API later shows a failure.
    version = Version(source, sale["created_at"], has_update_time=False)
    name = source.value if "details" in payload else f"{source.value}-short"
    return [Record("sales", sale_id, sale, children, Document(kind, payload).packed(), name, version, tuple(notes))]


def _require(row: Row, **fields: str) -> None:
    for column, field in fields.items():
        if row.get(column) is None:
            raise Unreadable(f"{field} is missing")


def _fee_and_net(sale: Row, taken: Row) -> Row:
    """Return the fee, and the net if all that was taken from the charge is known to be in the sale's currency.

    Guatemala's withheld VAT and the invoicing fee may be in quetzales even when the sale is in dollars.
    """
    if (fee := taken.get("fee")) is None:
        return {}
    row = {"fee_cents": fee, "fee_currency": sale["currency"]}
    taxes = (taken.get("vat") or 0) + (taken.get("invoicing") or 0)
    if not taxes or (taken.get("vat_currency") or "GTQ") == sale["currency"]:
        row["net_amount_cents"] = sale["charge_amount_cents"] - fee - taxes
    return row


def _lines(payload: dict[str, Any], sale: Row, notes: Notes) -> list[Row]:
    """Return the sale's lines. Recurrente states no line's total, so it is known only where there is one line."""
    products = objects(payload, "products") or []
    lines = [_LINE.read(product, notes) for product in products]
    if not lines and sale.get("product_id"):
        return [{"id": "1", "product_id": sale["product_id"]}]  # The sale may have products that it does not show.
    if len(lines) == 1:
        lines[0] |= {"amount_cents": sale["charge_amount_cents"], "currency": sale["currency"]}
    for place, (line, product) in enumerate(zip(lines, products, strict=True), 1):
        prices = objects(product, "prices") or []
        line |= {"id": str(place), "price_id": id_of(prices[0]) if len(prices) == 1 else None}
    return lines


def _map_refund(payload: dict[str, Any], context: Context) -> list[Record]:
    """Map a refund's delivery. It names its sale by the legacy id, which is the sale's `alias_id`.

    A dispute may take money back too, so its delivery is set aside, where someone will see it.
    """
    if str(payload.get("event_type")).startswith("dispute."):
        raise Unreadable(_DISPUTE)
    sale_id = require_id(payload.get("intentable"), label="intentable")
    notes: Notes = []
    refund = _REFUND.read(payload.get("refund"), notes, {"id": require_id(payload.get("refund"), label="refund")})
    _require(refund, created_at="refund.created_at", amount_cents="refund.customer_refunded_amount_in_cents")
    if refund.get("status") not in _REFUND_STATUSES:
        raise Unreadable("refund.status does not say whether the money went back; look the refund up on Recurrente")
    children = [ChildList("sale_refunds", [refund], PARTIAL)]
    version = Version(SourceKind.WEBHOOK, refund["created_at"])
    packed = Document("refund", payload).packed()
    return [Record("sales", sale_id, {}, children, packed, f"refund-{refund['id']}", version, tuple(notes))]


MAPPERS: Mapping[str, Mapper] = {
    "intent": partial(_map_intent, "intent", SourceKind.API),
    "intent_event": partial(_map_intent, "intent_event", SourceKind.WEBHOOK),
    "refund": _map_refund,
}
