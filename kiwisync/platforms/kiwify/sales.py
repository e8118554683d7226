"""Map a sale from Kiwify's API. Each amount is stored as given, because Kiwify's amounts need not add up."""

from typing import Any

from kiwisync import jsontext
from kiwisync.mapping import personal
from kiwisync.mapping.fields import (
    Context,
    Notes,
    Shape,
    Unreadable,
    currency,
    day,
    decimal,
    flag,
    instant,
    json,
    money,
    objects,
    reference,
    require_id,
    text,
    whole,
)
from kiwisync.model.payees import pseudonym
from kiwisync.model.records import PARTIAL, ChildList, Document, Record, Row, SourceKind, Version

TRACKING = ("src", "sck", "utm_source", "utm_medium", "utm_campaign", "utm_content", "utm_term")
ADDRESS = ("street", "number", "complement", "neighborhood", "city", "state")

_SALE = Shape(
    reference=text("reference"),
    type=text("type"),
    status=text("status"),
    sale_type=text("sale_type"),
    created_at=instant("created_at", vital=True),
    updated_at=instant("updated_at", vital=True),
    approved_date=instant("approved_date"),
    refunded_at=instant("refunded_at"),
    parent_order_id=reference("parent_order_id"),
    product_id=reference("product.id"),
    product_name=text("product.name"),
    offer_id=reference("product.offer_id"),
    offer_name=text("product.offer_name"),
    plan_id=reference("product.plan_id"),
    plan_name=text("product.plan_name"),
    payment_method=text("payment_method"),
    installments=whole("installments"),
    is_one_click=flag("is_one_click"),
    two_cards=flag("two_cards"),
    card_type=text("card_type"),
    card_rejection_reason=text("card_rejection_reason"),
    net_amount_cents=money("net_amount"),
    currency=currency("currency"),
    payment_net_amount_cents=money("payment.net_amount"),
    charge_amount_cents=money("payment.charge_amount"),
    charge_currency=currency("payment.charge_currency"),
    product_base_price_cents=money("payment.product_base_price"),
    product_base_currency=currency("payment.product_base_currency"),
    settlement_amount_cents=money("payment.settlement_amount"),
    settlement_currency=currency("payment.settlement_currency"),
    fee_cents=money("payment.fee"),
    fee_currency=currency("payment.fee_currency"),
    sale_tax_rate=decimal("payment.sale_tax_rate"),
    sale_tax_amount_cents=money("payment.sale_tax_amount"),
    shipping_id=reference("shipping.id"),
    shipping_name=text("shipping.name"),
    shipping_price_cents=money("shipping.price"),
    **{name: text(f"tracking.{name}") for name in (*TRACKING, "s1", "s2", "s3")},
    scheduled_installment_id=reference("scheduled_installment.id"),
    scheduled_installment_status=text("scheduled_installment.status"),
    installment_number=whole("scheduled_installment.installment_number"),
    installment_quantity=whole("scheduled_installment.installment_quantity"),
    installment_due_date=day("scheduled_installment.due_date"),
    installment_next_charge_date=day("scheduled_installment.next_charge_date"),
    installment_amount_cents=money("scheduled_installment.installment_amount"),
    installment_total_amount_cents=money("scheduled_installment.total_amount"),
    installment_has_access=flag("scheduled_installment.customer_access.has_access"),
    installment_charges=json("scheduled_installment.charges"),
)
_BUYER = Shape(
    customer_id=reference("customer.id"),
    **{name: text(f"customer.{name}") for name in ("name", "email", "cpf", "cnpj", "mobile", "instagram", "country")},
    **{name: text(f"customer.address.{name}") for name in (*ADDRESS, "zipcode")},
    card_last_digits=text("card_last_digits"),
    boleto_url=text("boleto_url"),
)
_PARTNER = Shape(
    "revenue_partners",
    partner_account_id=reference("account_id"),
    name=text("legal_name"),
    document_id=text("document_id"),
    percentage=decimal("percentage"),
    amount_cents=money("net_amount_split"),
    charge_amount_cents=money("charge_amount_split"),
)
_AFFILIATE = Shape(
    "affiliate_commission",
    name=text("name"),
    document_id=text("document"),
    email=text("email"),
    amount_cents=money("amount"),
)
PATHS = {"id"}.union(*(shape.paths() for shape in (_SALE, _BUYER, _PARTNER, _AFFILIATE)))
_NOTHING: frozenset[str] = frozenset()
_NAMING = ("partner_account_id", "affiliate_id", "name", "document_id", "email")
_EMPTY_SPLIT = dict.fromkeys((*_NAMING, "percentage", "amount_cents", "charge_amount_cents"))


def map_sale(payload: dict[str, Any], context: Context) -> list[Record]:
    sale_id = require_id(payload)
    notes: Notes = []
    sale = _SALE.read(payload, notes, {"confirmed": True})
    if (created := sale.get("created_at")) is None:
        raise Unreadable("created_at is missing")
    sale["sale_date"] = created.astimezone(context.zone).date()
    uncertain = _NOTHING
    if "net_amount_cents" in sale and not sale.get("currency"):
        sale["currency"], uncertain = sale.get("settlement_currency") or "BRL", frozenset({"currency"})

    children = []
    buyer = _BUYER.read(payload, notes)
    if any(buyer.values()):
        buyer["id"] = sale_id
        children.append(ChildList("buyers", [buyer], PARTIAL))
    if key := personal.key_of(payload, buyer.get("email")):
        sale["customer_key"] = key
    if (partners := objects(payload, "revenue_partners")) is not None:
        children.append(splits("partner", [_PARTNER.read(item, notes) for item in partners], sale))
    if "affiliate_commission" in payload:
        given = payload["affiliate_commission"]
        affiliates = given if isinstance(given, list) else [given]
        children.append(splits("affiliate", [_AFFILIATE.read(item, notes) for item in affiliates if item], sale))

    source = "api" if "payment" in payload else "api-short"
    version = Version(SourceKind.API, sale.get("updated_at") or created)
    packed = Document("sale", payload).packed()
    return [Record("sales", sale_id, sale, children, packed, source, version, tuple(notes), uncertain)]


def splits(role: str, rows: list[Row], sale: Row) -> ChildList:
    """Return the shares of a sale that went to its partners or its affiliates, as rows of `sale_splits`.

    The API and the webhooks have no common id for a share, so the shares are numbered from the largest down.
    """
    if not rows:
        return ChildList("sale_splits", rows, role)
    if len(rows) > 1:
        # Equal rows are duplicates, unless they name nobody: those may be two partners with equal shares.
        named = {jsontext.dumps(row): row for row in rows if any(map(row.get, _NAMING))}
        rows = [*named.values(), *(row for row in rows if not any(map(row.get, _NAMING)))]
        rows.sort(key=lambda row: (-(row.get("amount_cents") or 0), jsontext.dumps(row)))
    shared = {
        "role": role,
        "currency": sale.get("currency"),
        "charge_currency": sale.get("charge_currency"),
    }
    placed = [
        {**_EMPTY_SPLIT, **row, **shared, "id": f"{role}-{place}", "payee_key": payee_key(role, row)}
        for place, row in enumerate(rows, 1)
    ]
    return ChildList("sale_splits", placed, role)


def payee_key(role: str, split: Row) -> str | None:
    """Return a hash that identifies who received a share, made from a field that both the API and webhooks give.

    The CPF is never used, because there are so few that it could be found from its hash. The writer replaces this
    key if it knows the receiver by other details too.
    """
    fields = ("email", "partner_account_id") if role == "affiliate" else ("partner_account_id", "email")
    known = next(filter(None, map(split.get, (*fields, "name"))), None)
    return known and pseudonym(known)
