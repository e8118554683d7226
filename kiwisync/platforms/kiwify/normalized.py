"""Map the normalised events that the service Integrações Inteligentes makes of Kiwify's webhooks."""

import re
from typing import Any

from kiwisync import jsontext
from kiwisync.mapping import personal, values
from kiwisync.mapping.fields import (
    Context,
    Field,
    Notes,
    Shape,
    Unreadable,
    currency,
    id_of,
    money,
    objects,
    reference,
    require_id,
    text,
    upper,
    whole,
)
from kiwisync.model import statuses
from kiwisync.model.events import SubscriptionEvent
from kiwisync.model.records import Document, Record, Row, SourceKind, Version
from kiwisync.platforms.kiwify import deliveries, events, sales
from kiwisync.platforms.kiwify.deliveries import carried
from kiwisync.platforms.webhooks import Contents

_SHARED_STATUS = {"failed": statuses.REFUSED, "disputed": statuses.CHARGEDBACK}


def _unix(path: str, vital: bool = False) -> Field:
    return Field(path, values.unix_time, vital=vital)


_ORDER = Shape(
    "order",
    status=text("raw_status"),
    normalized_status=text("status"),
    created_at=_unix("created_at", vital=True),
    updated_at=_unix("updated_at", vital=True),
    approved_date=_unix("paid_at"),
    refunded_at=_unix("refunded_at"),
)
_PURCHASE = Shape(
    charge_amount_cents=money("payment.total"),
    charge_currency=currency("payment.currency"),
    product_base_price_cents=money("payment.total_products_value"),
    **{name: text(f"lead_tracking.{name}") for name in sales.TRACKING},
)
_METHOD = Shape(
    payment_method=text("payment.payment_method.type"),
    card_type=text("payment.payment_method.brand"),
    payment_expiration=_unix("payment.payment_method.expiration_date"),
    subscription_id=reference("subscription.id"),
    plan_name=text("subscription.name"),
)
_ITEM = Shape(
    "products",
    product_id=reference("id"),
    product_name=text("name"),
    item_type=text("type"),
    offer_type=text("offer_type"),
    quantity=whole("quantity"),
    unit_value_cents=money("unit_value"),
    total_value_cents=money("total_value"),
)
_PERSON = Shape(
    name=text("customer.name"),
    email=text("customer.email"),
    document=text("customer.document"),
    **{name: text(f"customer.address.{name}") for name in sales.ADDRESS},
    country=upper("customer.address.country"),
    zipcode=text("customer.address.postal_code"),
    ip=text("lead_tracking.ip"),
)
_BUYER = Shape(
    **{f"delivery_{name}": text(f"shipping.delivery_address.{name}") for name in (*sales.ADDRESS, "country")},
    delivery_zipcode=text("shipping.delivery_address.postal_code"),
    card_last_digits=text("payment.payment_method.last_digits"),
    card_expiration_month=whole("payment.payment_method.expiration_month"),
    card_expiration_year=whole("payment.payment_method.expiration_year"),
    pix_code=text("payment.payment_method.qrcode_signature"),
    pix_qrcode_url=text("payment.payment_method.qrcode_url"),
    pix_key=text("payment.payment_method.pix_key"),
    pix_key_type=text("payment.payment_method.pix_key_type"),
    boleto_barcode=text("payment.payment_method.digitable_line"),
    boleto_url=text("payment.payment_method.url"),
)
_PHONE = Shape("customer.phone_numbers", mobile=text("formatted_phone"), phone_raw_number=text("raw_number"))
_SUBSCRIPTION = Shape(
    "subscription",
    plan_name=text("name"),
    raw_status=text("status"),
    start_date=_unix("created_at"),
    updated_at=_unix("updated_at"),
    canceled_at=_unix("canceled_at"),
    cancellation_reason=text("cancellation_reason"),
    charged_times=whole("charged_times"),
    current_cycle=whole("current_cycle"),
    current_cycle_start=_unix("current_cycle_start"),
    current_cycle_end=_unix("current_cycle_end"),
)


def _order_key(payload: dict[str, Any]) -> str | None:
    return next((key for key in ("transaction", "order") if payload.get(key) is not None), None)


def contents(delivery: Document) -> Contents:
    """Say what a delivery is about. Its body names no event and no store, so the event is inferred from its fields."""
    payload = delivery.payload
    order = payload.get(_order_key(payload) or "")
    event = "checkout.abandoned" if "checkout" in payload else None
    if isinstance(order, dict):
        prefix = "subscription_transaction" if _order_key(payload) == "transaction" else "order"
        event = f"{prefix}.{order.get('status')}"
    items = payload.get("products")
    names = [item.get("name") for item in items if isinstance(item, dict)] if isinstance(items, list) else []
    return Contents(
        event,
        documents=[delivery],
        sale_id=id_of(order),
        subscription_id=id_of(payload.get("subscription")),
        resembles_test=deliveries.TEST_PRODUCT in names,
    )


def event(payload: dict[str, Any]) -> SubscriptionEvent | None:
    notes: Notes = []
    order = payload.get(_order_key(payload) or "")
    sale = carried(_METHOD.read(payload, notes, _ORDER.read(order, notes, _PURCHASE.read(payload, notes))))
    if order is None or "subscription_id" not in sale:
        return None
    sale["status"] = sale.get("status") or _SHARED_STATUS.get(sale["normalized_status"], sale["normalized_status"])
    sale["product_base_currency"] = sale.get("charge_currency")
    return events.event("order", id_of(order), sale, carried(_SUBSCRIPTION.read(payload["subscription"], notes)))


def map_event(payload: dict[str, Any], context: Context) -> list[Record]:
    document = Document("normalized", payload)
    notes: Notes = []
    items = objects(payload, "products") or [{}]
    main = next((item for item in items if item.get("offer_type") == "main"), items[0])
    purchase = carried(_ITEM.read(main, notes, _PURCHASE.read(payload, notes)))
    person = _person(payload, notes)
    if key := personal.key_of(payload, person.get("email")):
        purchase["customer_key"] = key
    if (order_key := _order_key(payload)) is None:
        return [_cart(document, purchase, person, notes)]

    sale_id = require_id(payload[order_key], label=order_key)
    sale = purchase | carried(_METHOD.read(payload, notes, _ORDER.read(payload[order_key], notes)))
    if "status" not in sale and "normalized_status" in sale:
        sale["status"] = _SHARED_STATUS.get(sale["normalized_status"], sale["normalized_status"])
    if (at := deliveries.happened_at(sale)) is None or "status" not in sale:
        raise Unreadable(f"{order_key}.status or {order_key}.created_at is missing")
    if "charge_currency" in sale:
        sale["currency"] = sale["product_base_currency"] = sale["charge_currency"]
    buyer = person | carried(_BUYER.read(payload, notes))
    subscription = carried(_SUBSCRIPTION.read(payload.get("subscription"), notes))
    records = [deliveries.sale_record(document, sale_id, sale, buyer, [], notes, context)]
    if "subscription_id" in sale:
        at = max(at, subscription.get("updated_at", at), subscription.get("canceled_at", at))
        records.append(
            deliveries.subscription_record(document, sale["subscription_id"], subscription, buyer | sale, at, context)
        )
    return records


def _person(payload: dict[str, Any], notes: Notes) -> Row:
    person = _PERSON.read(payload, notes)
    customer = payload.get("customer")
    phones = customer.get("phone_numbers") if isinstance(customer, dict) else None
    if isinstance(phones, list) and phones:
        _PHONE.read(phones[0], notes, person)
    if document := person.pop("document", None):
        person["cnpj" if len(re.sub(r"\W", "", document)) > 11 else "cpf"] = document
    return carried(person)


def _cart(document: Document, purchase: Row, person: Row, notes: Notes) -> Record:
    if "checkout" not in document.payload or "product_id" not in purchase:
        raise Unreadable("it has no transaction, no order and no abandoned checkout")
    # A cart without an id is identified by its buyer and its product or, if it has no buyer, by the whole event.
    same = [purchase["customer_key"], purchase["product_id"]] if "customer_key" in purchase else document.payload
    cart_id = id_of(document.payload["checkout"]) or jsontext.digest(same)
    row = purchase | person | {"status": "abandoned"}
    if "mobile" in row:
        row["phone"] = row.pop("mobile")
    version = Version(SourceKind.RELAY, deliveries.NO_TIME)
    return Record("abandoned_carts", cart_id, row, [], document.packed(), "normalized", version, tuple(notes))
