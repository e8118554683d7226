"""Map the rows of Kiwify's export of subscriptions, which give no id, no currency and no billing frequency."""

from collections.abc import Iterator, Mapping
from typing import Any

from kiwisync import jsontext
from kiwisync.mapping import personal
from kiwisync.mapping.fields import Context, Notes, Shape, Unreadable, id_of, text
from kiwisync.mapping.sheets import MADE_AFTER, Column, Export
from kiwisync.model.records import EXPORTED, Document, Record, SourceKind, Version
from kiwisync.platforms.kiwify import deliveries
from kiwisync.platforms.kiwify.deliveries import carried
from kiwisync.platforms.kiwify.exports.shared import EMAIL, WORD, cents, finish_customer, local, prose

_TIMES = {
    "started_at": "Started At",
    "last_payment_at": "Last Payment At",
    "canceled_at": "Canceled At",
    "ended_at": "Ended At",
    "current_period_start": "Current Period Start",
    "current_period_end": "Current Period End",
}
_COLUMNS = {
    "status": Column(("Status",), looks_like=WORD),
    "product_name": Column(("Product Name",)),
    "payment_method": Column(("Payment Method",)),
    "plan_name": Column(("Plan Name",)),
    "customer.name": Column(("Customer Name",)),
    "customer.email": Column(("Customer Email",), looks_like=EMAIL),
    "customer.phone": Column(("Customer Phone",)),
    "customer.document": Column(("Customer CPF / CNPJ",)),
    "customer.ip": Column(("Customer IP",)),
    "customer.cancel_reason": Column(("Cancel Reason",)),
    "sale_type": Column(("Sale Type",)),
    "price_amount": Column(("Price",), "cents"),
    **{key: Column((header,), "time") for key, header in _TIMES.items()},
}
_SUBSCRIPTION = Shape(
    **{name: text(name) for name in ("status", "payment_method", "sale_type")},
    email=text("customer.email"),
    product_name=prose("product_name"),
    plan_name=prose("plan_name"),
    **{name: local(name, vital=True) for name in _TIMES},
    price_cents=cents("price_amount"),
    cancel_reason=text("customer.cancel_reason"),
    exported_after=local(MADE_AFTER),
)


def _finish(payload: dict[str, Any], headers: Mapping[str, str]) -> None:
    finish_customer(payload)
    if "status" in payload:
        payload["status"] = payload["status"].lower()
    # The id is made of the buyer, the product and the start. The plan is left out, because it can change.
    parts = [personal.customer_key(payload.get("customer", {}).get("email")), payload.get("product_name")]
    if all(parts) and "started_at" in payload:
        payload["id"] = EXPORTED + jsontext.digest([*parts, payload["started_at"][:16]])[:20]


def _caveats(headers: Mapping[str, str]) -> Iterator[str]:
    if "canceled_at" not in headers:
        yield "has no column `Canceled At`, so a cancellation is dated at the end of the paid period"
    if not headers.keys() & {"last_payment_at", "current_period_start"}:
        yield "has no column `Last Payment At`, so a subscription counts in MRR only if its charges are already stored"


def map_subscription(payload: dict[str, Any], context: Context) -> list[Record]:
    notes: Notes = []
    row = carried(_SUBSCRIPTION.read(payload, notes))
    if (key := id_of(payload)) is None or not row.keys() >= {"started_at", "status"}:
        raise Unreadable("its status, buyer's e-mail, product or start is missing")
    if buyer := personal.key_of(payload, row.get("email")):
        row["customer_key"] = buyer
    at = max(row[name] for name in ("started_at", "last_payment_at", "canceled_at") if name in row)
    version = Version(SourceKind.EXPORT, at, file_order=(str(row.get("exported_after")),))
    document = Document(EXPORT.kind, payload)
    source = deliveries.source_name(document, sorted(row))
    return [Record("exported_subscriptions", key, row, [], document.packed(), source, version, tuple(notes))]


EXPORT = Export(
    "export-subscription",
    "subscription",
    _COLUMNS,
    required=("status", "product_name", "customer.email", "started_at"),
    past=("started_at", "last_payment_at", "canceled_at"),
    finish=_finish,
    caveats=_caveats,
    is_year_first=True,
    has_ids=False,
)
