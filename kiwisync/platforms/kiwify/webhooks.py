"""Map Kiwify's own webhooks: orders, subscriptions and abandoned carts."""

import re
from datetime import datetime
from typing import Any

from msgspec.structs import replace

from kiwisync.mapping import personal, values
from kiwisync.mapping.fields import (
    Context,
    Field,
    Notes,
    Shape,
    Unreadable,
    currency,
    decimal,
    flag,
    id_of,
    instant,
    money,
    objects,
    reference,
    require_id,
    text,
    upper,
    whole,
)
from kiwisync.model import statuses
from kiwisync.model.events import EventKind, SubscriptionEvent
from kiwisync.model.records import Document, Record, Row, SourceKind, Version
from kiwisync.platforms.kiwify import currencies, deliveries, events, sales
from kiwisync.platforms.kiwify.deliveries import carried
from kiwisync.platforms.webhooks import Contents

_DAY_FIRST = re.compile(r"^(\d\d)/(\d\d)/(\d{4})")
_ORDER_EVENTS = ("billet_created", "pix_created", "order_approved", "order_rejected", "order_refunded", "chargeback")
# These events are about a subscription, and may come without an order.
_STATE_EVENTS: dict[str, EventKind] = {
    "subscription_late": "late",
    "subscription_canceled": "canceled",
    "subscription_trial_started": "trial",
    "subscription_trial_canceled": "canceled",
    "subscription_plan_changed": "plan_change",
}
_KNOWN_EVENTS = {"", "abandoned_cart", "subscription_renewed", *_ORDER_EVENTS, *_STATE_EVENTS}
_ROLES = {"coproducer": "partner", "affiliate": "affiliate"}


def _local(path: str, vital: bool = False) -> Field:
    """Read a time that Kiwify gives in Brasília time, whatever the seller's time zone is."""

    def convert(value: Any) -> datetime | None:
        iso = _DAY_FIRST.sub(r"\3-\2-\1", value) if isinstance(value, str) else value
        return None if value == "" else values.instant(iso, deliveries.BRASILIA)

    return Field(path, convert, vital=vital)


_SALE = Shape(
    reference=text("order_ref"),
    status=text("order_status"),
    sale_type=text("sale_type"),
    store_id=text("store_id"),
    created_at=_local("created_at", vital=True),
    updated_at=_local("updated_at", vital=True),
    approved_date=_local("approved_date"),
    refunded_at=_local("refunded_at"),
    product_id=reference("Product.product_id"),
    product_name=text("Product.product_name"),
    offer_id=reference("Product.product_offer_id"),
    offer_name=text("Product.product_offer_name"),
    product_type=text("product_type"),
    plan_id=reference("Subscription.plan.id"),
    plan_name=text("Subscription.plan.name"),
    payment_method=text("payment_method"),
    payment_merchant_id=text("payment_merchant_id"),
    installments=whole("installments"),
    card_type=text("card_type"),
    card_rejection_reason=text("card_rejection_reason"),
    boleto_expiry_date=_local("boleto_expiry_date"),
    pix_expiration=_local("pix_expiration"),
    net_amount_cents=money("Commissions.my_commission"),
    currency=currency("Commissions.currency"),
    charge_amount_cents=money("Commissions.charge_amount"),
    product_base_price_cents=money("Commissions.product_base_price"),
    product_base_currency=currency("Commissions.product_base_price_currency"),
    settlement_amount_cents=money("Commissions.settlement_amount"),
    settlement_currency=currency("Commissions.settlement_amount_currency"),
    fee_cents=money("Commissions.kiwify_fee"),
    fee_currency=currency("Commissions.kiwify_fee_currency"),
    sale_tax_rate=decimal("Commissions.sale_tax_rate"),
    sale_tax_amount_cents=money("Commissions.sale_tax_amount"),
    funds_status=text("Commissions.funds_status"),
    estimated_deposit_date=_local("Commissions.estimated_deposit_date"),
    deposit_date=_local("Commissions.deposit_date"),
    **{name: text(f"TrackingParameters.{name}") for name in (*sales.TRACKING, "s1", "s2", "s3")},
)
_BUYER = Shape(
    name=text("Customer.full_name"),
    first_name=text("Customer.first_name"),
    cpf=text("Customer.CPF"),
    country=upper("Customer.country"),
    **{name: text(f"Customer.{name}") for name in ("email", "cnpj", "mobile", "instagram", "ip")},
    **{name: text(f"Customer.{name}") for name in (*sales.ADDRESS, "zipcode")},
    card_last_digits=text("card_last4digits"),
    boleto_url=text("boleto_URL"),
    boleto_barcode=text("boleto_barcode"),
    pix_code=text("pix_code"),
    access_url=text("access_url"),
)
_STORE = Shape(
    "Commissions.commissioned_stores",
    partner_account_id=reference("id"),
    affiliate_id=reference("affiliate_id"),
    name=text("custom_name"),
    email=text("email"),
    amount_cents=money("value"),
)
_SUBSCRIPTION = Shape(
    raw_status=text("Subscription.status"),
    start_date=instant("Subscription.start_date"),
    next_payment=instant("Subscription.next_payment"),
    trial_end=instant("Subscription.trial_end"),
    plan_id=reference("Subscription.plan.id"),
    plan_name=text("Subscription.plan.name"),
    frequency=text("Subscription.plan.frequency"),
    qty_charges=whole("Subscription.plan.qty_charges"),
    has_access=flag("Subscription.customer_access.has_access"),
    active_period=flag("Subscription.customer_access.active_period"),
    access_until=instant("Subscription.customer_access.access_until"),
)
_PLAN_CHANGE = Shape(status=text("plan_change.status"))
_COMPLETED = Shape(charges=Field("Subscription.charges.completed", lambda value: value))
_CART = Shape(
    status=text("status"),
    store_id=text("store_id"),
    created_at=_local("created_at", vital=True),
    product_id=reference("product_id"),
    product_name=text("product_name"),
    offer_name=text("offer_name"),
    subscription_plan=text("subscription_plan"),
    checkout_link=text("checkout_link"),
    country=upper("country"),
    **{name: text(name) for name in ("name", "email", "phone", "cpf", "cnpj")},
)


def _is_cart(payload: dict[str, Any]) -> bool:
    return payload.get("status") == "abandoned" and "order_id" not in payload


def _subscription_id(payload: dict[str, Any]) -> str | None:
    return id_of(payload, "subscription_id") or id_of(payload.get("Subscription"))


def _event(payload: dict[str, Any]) -> str:
    return "abandoned_cart" if _is_cart(payload) else str(payload.get("webhook_event_type") or "")


def contents(delivery: Document) -> Contents:
    payload = delivery.payload
    product = payload if _is_cart(payload) else payload.get("Product")
    name, subscription_id = _event(payload), _subscription_id(payload)

    def with_subscription(found: str) -> Document:
        return Document(delivery.kind, {**payload, "subscription_id": found})

    return Contents(
        event=name,
        documents=[delivery] if name in _KNOWN_EVENTS else [],
        sale_id=id_of(payload, "order_id"),
        subscription_id=subscription_id,
        account_id=id_of(payload, "store_id"),
        resembles_test=isinstance(product, dict) and product.get("product_name") == deliveries.TEST_PRODUCT,
        with_subscription=with_subscription if name in _STATE_EVENTS and subscription_id is None else None,
    )


def event(payload: dict[str, Any]) -> SubscriptionEvent | None:
    if _is_cart(payload) or (subscription_id := _subscription_id(payload)) is None:
        return None
    kind = _STATE_EVENTS.get(_event(payload), "order")
    order_id, notes = id_of(payload, "order_id"), Notes()
    if kind == "plan_change" and _PLAN_CHANGE.read(payload, notes).get("status") != "applied":
        kind, order_id = "notice", None
    sale = carried(_SALE.read(payload, notes)) | {"subscription_id": subscription_id}
    listed = _COMPLETED.read(payload, notes).get("charges")
    return events.event(kind, order_id, sale, carried(_SUBSCRIPTION.read(payload, notes)), listed)


def map_webhook(payload: dict[str, Any], context: Context) -> list[Record]:
    document = Document("webhook", payload)
    notes: Notes = []
    if _is_cart(payload):
        return [_cart(document, notes)]
    sale = carried(_SALE.read(payload, notes))
    state = _STATE_EVENTS.get(_event(payload))
    if (subscription_id := _subscription_id(payload)) is not None:
        sale["subscription_id"] = subscription_id
    elif state:
        raise Unreadable("it does not say which subscription it is about")
    subscription = carried(_SUBSCRIPTION.read(payload, notes))
    buyer = carried(_BUYER.read(payload, notes))
    if key := personal.key_of(payload, buyer.get("email")):
        sale["customer_key"] = key
    records = []
    if state == "plan_change":
        records += _top_up(document, sale, buyer, notes, context)
    elif state:
        records += _latest_order(document, sale, buyer, notes, context)
    else:
        records.append(_order(document, sale, buyer, notes, context))
    if subscription_id is not None:
        record = _subscription(document, subscription_id, subscription, buyer | sale, context)
        records.append(record if any(item.notes for item in records) else replace(record, notes=tuple(notes)))
    return records


def _order(document: Document, sale: Row, buyer: Row, notes: Notes, context: Context) -> Record:
    sale_id = require_id(document.payload, "order_id")
    if deliveries.happened_at(sale) is None or "status" not in sale:
        raise Unreadable("order_status or created_at is missing")
    commissions = document.payload.get("Commissions")
    stores = objects(commissions, "commissioned_stores") if isinstance(commissions, dict) else None
    shares = [(store.get("type"), _STORE.read(store, notes)) for store in stores or ()]
    uncertain = frozenset(() if "currency" in sale else ("currency", "net_amount_cents"))
    sale = sale | currencies.settle(sale, sum(row.get("amount_cents") or 0 for _, row in shares))
    unknown = {} if sale.get("currency") else {"amount_cents": None}
    splits = [
        sales.splits(role, [row | unknown for kind, row in shares if kind == given], sale)
        for given, role in (_ROLES.items() if stores is not None else ())
    ]
    return deliveries.sale_record(document, sale_id, sale, buyer, splits, notes, context, uncertain)


def _top_up(document: Document, sale: Row, buyer: Row, notes: Notes, context: Context) -> list[Record]:
    """Map the order that paid for a change of plan. It is revenue, but not a charge of the subscription."""
    if id_of(document.payload, "order_id") is None or "status" not in sale or "created_at" not in sale:
        return []
    return [_order(document, sale | dict.fromkeys(("subscription_id", "plan_id", "plan_name")), buyer, notes, context)]


def _latest_order(document: Document, sale: Row, buyer: Row, notes: Notes, context: Context) -> list[Record]:
    """Map the order that an event about a late or cancelled subscription repeats.

    A paid order must not count as a new payment, so it only links the stored sale to its subscription.
    """
    if (sale_id := id_of(document.payload, "order_id")) is None:
        return []
    if sale.get("status") not in (None, *statuses.PAID) and "created_at" in sale:
        return [_order(document, sale, buyer, notes, context)]
    link = {"subscription_id": sale["subscription_id"]}
    version = Version(SourceKind.WEBHOOK, deliveries.NO_TIME)
    return [Record("sales", sale_id, link, [], document.packed(), "webhook-link", version, uncertain=frozenset(link))]


def _subscription(document: Document, subscription_id: str, row: Row, sale: Row, context: Context) -> Record:
    at = deliveries.happened_at(sale)
    # An event without a time is ordered by its next payment, which moves forward with each renewal.
    at = at or row.get("next_payment") or row.get("access_until") or row.get("start_date")
    if at is None:
        raise Unreadable("it has no date, so it cannot be placed among the subscription's other events")
    return deliveries.subscription_record(document, subscription_id, row, sale, at, context)


def _cart(document: Document, notes: Notes) -> Record:
    cart_id = require_id(document.payload)
    row = carried(_CART.read(document.payload, notes))
    if key := personal.key_of(document.payload, row.get("email")):
        row["customer_key"] = key
    version = Version(SourceKind.WEBHOOK, row.get("created_at", deliveries.NO_TIME))
    return Record("abandoned_carts", cart_id, row, [], document.packed(), "webhook", version, notes=tuple(notes))
