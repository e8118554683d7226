"""Map a transaction, which is Selectwin's word for a sale. The API and the webhooks give it in the same shape."""

from functools import partial
from typing import Any

from kiwisync.mapping import personal
from kiwisync.mapping.fields import (
    Context,
    Notes,
    Shape,
    Unreadable,
    child_list,
    computed_money,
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
    whole,
)
from kiwisync.model import statuses
from kiwisync.model.payees import pseudonym
from kiwisync.model.records import PARTIAL, ChildList, Document, Record, Row, SourceKind, Version
from kiwisync.platforms.base import without_keys
from kiwisync.platforms.selectwin.customers import read_customer

ID_PREFIXES = ("tra_", "trx_")
STATUSES = {
    "approved": "paid",
    **dict.fromkeys(("pending", "awaiting"), "waiting_payment"),
    **dict.fromkeys(("analyzing", "fraud-review"), "processing"),
    "pre-authorized": "authorized",
    **dict.fromkeys(("refused", "failed", "unauthorized"), statuses.REFUSED),
    "canceled": statuses.CANCELED,
    "refunded": statuses.REFUNDED,
    "dispute": statuses.DISPUTED,
    "chargeback": statuses.CHARGEDBACK,
}
_METHODS = {"credit": "credit_card", "billet": "boleto"}
_EXPIRY_COLUMNS = {"boleto": "boleto_expiry_date", "pix": "pix_expiration"}
# The first two change with the clock, so a payload that kept them would never equal the stored one.
_NOT_KEPT = {"delivery", "deadline", "_links"}

_SALE = Shape(
    reference=text("customId"),
    status=text("status"),
    created_at=instant("createdAt", vital=True),
    updated_at=instant("updatedAt", vital=True),
    approved_date=instant("payment.paidAt"),
    payment_method=text("method"),
    installments=whole("payment.installments"),
    card_type=text("payment.cardBrand"),
    card_rejection_reason=text("payment.refused.code"),
    expires_at=instant("payment.expirationDate"),
    charge_amount_cents=money("amount"),
    product_base_price_cents=money("originalAmount"),
    fee_cents=money("fees"),
    currency=currency("currency"),
    checkout_id=reference("paymentGroup.id"),
    **{f"utm_{name}": text(f"utm.{name}") for name in ("source", "medium", "campaign", "content", "term")},
)
_GROUP = Shape("paymentGroup", status=text("status"), is_primary=flag("isPrimary"))
_BUYER = Shape(
    **{name: text(f"billing.address.{name}") for name in ("street", "number", "complement", "city", "state")},
    neighborhood=text("billing.address.district"),
    zipcode=text("billing.address.postcode"),
    country=text("billing.address.country"),
    card_last_digits=text("payment.cardLastDigits"),
    boleto_url=text("payment.billetUrl"),
    boleto_barcode=text("payment.billetBarcode"),
    pix_code=text("payment.pixQrCodeEmv"),
)
_LINE = Shape(
    "items",
    price_id=reference("variantId"),
    name=text("name"),
    quantity=whole("quantity"),
    unit_price=money("unitPrice"),
    is_bump=flag("isOrderbump"),
)
_REFUND = Shape("refunds", amount_cents=money("amount"), created_at=instant("createdAt"))
_SPLIT = Shape(
    "splits",
    partner_account_id=reference("recipient"),
    percentage=decimal("percentage"),
    amount_cents=money("amount"),
    charge_amount_cents=money("grossAmount"),
)


def is_transaction(payload: dict[str, Any]) -> bool:
    return str(payload.get("id")).startswith(ID_PREFIXES) and "originalAmount" in payload


def _map_transaction(payload: dict[str, Any], context: Context, source: SourceKind) -> list[Record]:
    sale_id = require_id(payload)
    if "payment" not in payload:
        raise Unreadable("it is a row of the list of transactions, which lacks the lines, the splits and the refunds")
    notes: Notes = []
    sale = _SALE.read(payload, notes, {"type": "product"})
    for column, field in (("created_at", "createdAt"), ("charge_amount_cents", "amount"), ("currency", "currency")):
        if sale.get(column) is None:
            raise Unreadable(f"{field} is missing")
    sale["sale_date"] = sale["created_at"].astimezone(context.zone).date()
    sale |= dict.fromkeys(("charge_currency", "product_base_currency", "fee_currency"), sale["currency"])
    method = sale["payment_method"] = _METHODS.get(sale.get("payment_method", ""), sale.get("payment_method"))
    if (expires := sale.pop("expires_at", None)) and method in _EXPIRY_COLUMNS:
        sale[_EXPIRY_COLUMNS[method]] = expires
    if source is SourceKind.API:
        sale["confirmed"] = True

    group = _GROUP.read(payload.get("paymentGroup"), notes)
    # One order may be paid by several transactions. Only the primary one gets the lines, so that they count once.
    lines = [] if group.get("is_primary") is False else _lines(payload, sale, notes)
    refunds, splits = _refunds(payload, sale, notes), _splits(payload, sale, notes)
    refund_times = [row["created_at"] for row in refunds if row.get("created_at")]
    sale["status"] = _status(sale, refunds, group.get("status"))
    if sale["status"] == statuses.REFUNDED and refund_times:
        sale["refunded_at"] = max(refund_times)
    if lines:
        sale["product_name"] = lines[0].get("name")
    # The field `net` still includes the partners' shares, and may shrink with a refund.
    deductions = [sale.get("fee_cents"), *(row.get("amount_cents") for row in splits)]
    if None not in deductions:
        sale["net_amount_cents"] = sale["charge_amount_cents"] - sum(filter(None, deductions))

    children = [ChildList("sale_items", lines), child_list("sale_refunds", refunds, PARTIAL)]
    children.append(ChildList("sale_splits", splits, "partner"))
    buyer = read_customer(payload, notes) | _BUYER.read(payload, notes)
    if any(buyer.values()):
        children.append(ChildList("buyers", [buyer | {"id": sale_id}], PARTIAL))
    if key := personal.key_of(payload, buyer.get("email")):
        sale["customer_key"] = key

    # A partial refund may leave `updatedAt` as it was, yet it makes this payload the newer one.
    version = Version(source, max([sale.get("updated_at") or sale["created_at"], *refund_times]))
    kind = "transaction" if source is SourceKind.API else "delivered-transaction"
    packed = Document(kind, without_keys(payload, _NOT_KEPT)).packed()
    return [Record("sales", sale_id, sale, children, packed, source.value, version, tuple(notes))]


def _status(sale: Row, refunds: list[Row], group_status: str | None) -> str | None:
    word: str | None = sale.get("status")
    if word == "refunded" and 0 < sum(row["amount_cents"] for row in refunds) < sale["charge_amount_cents"]:
        return "paid"
    if word == "approved" and group_status not in (None, "paid") and "refund" not in str(group_status):
        return "processing"  # This part is approved, but the rest of its order is not paid.
    return STATUSES.get(word or "", word)


def _lines(payload: dict[str, Any], sale: Row, notes: Notes) -> list[Row]:
    """Return the lines with the bumps last, because the first line names the sale's product."""
    rows = {}
    for item in objects(payload, "items") or []:
        row = _LINE.read(item, notes, {"id": require_id(item, label="items"), "currency": sale["currency"]})
        price, quantity = row.pop("unit_price", None), row.get("quantity")
        total = None if price is None or quantity is None else computed_money(price * quantity, "the total of an item")
        rows[row["id"]] = row | {"amount_cents": total}
    return sorted(rows.values(), key=lambda row: bool(row.get("is_bump")))


def _refunds(payload: dict[str, Any], sale: Row, notes: Notes) -> list[Row]:
    rows = {}
    for item in objects(payload, "refunds") or []:
        row = _REFUND.read(item, notes, {"id": require_id(item, label="refunds")})
        if row.get("amount_cents") is None:
            raise Unreadable("refunds.amount is missing")
        rows[row["id"]] = row | {"currency": sale["currency"], "status": "succeeded"}
    return list(rows.values())


def _splits(payload: dict[str, Any], sale: Row, notes: Notes) -> list[Row]:
    """Return the shares that went to others, numbered from the largest down."""
    own_id = id_of(payload.get("merchant"), "merchantId")
    rows = [_SPLIT.read(item, notes) for item in objects(payload, "splits") or []]
    rows = [row for row in rows if not own_id or row.get("partner_account_id") != own_id]
    rows.sort(key=lambda row: (-(row.get("amount_cents") or 0), row.get("partner_account_id") or ""))
    shared = {"role": "partner", "currency": sale["currency"], "charge_currency": sale["currency"]}
    for place, row in enumerate(rows, 1):
        recipient = row.get("partner_account_id")
        row |= shared | {"id": f"partner-{place}", "payee_key": recipient and pseudonym(recipient)}
    return rows


MAPPERS = {
    "transaction": partial(_map_transaction, source=SourceKind.API),
    "delivered-transaction": partial(_map_transaction, source=SourceKind.WEBHOOK),
}
