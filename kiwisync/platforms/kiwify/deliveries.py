"""What native and normalised deliveries share: their secrets, their wrapping and their place in time."""

import hashlib
import hmac
from collections.abc import Iterator
from contextlib import suppress
from datetime import UTC, datetime
from typing import Any
from urllib.parse import unquote_plus
from zoneinfo import ZoneInfo

from kiwisync import jsontext
from kiwisync.mapping.fields import Context, Notes
from kiwisync.mapping.personal import KEPT_KEY
from kiwisync.model.records import PARTIAL, ChildList, Document, Record, Row, Version
from kiwisync.platforms.kiwify import sales
from kiwisync.platforms.webhooks import Request

BRASILIA = ZoneInfo("America/Sao_Paulo")
TEST_PRODUCT = "Example product"
TIMELESS = Version(datetime.fromtimestamp(0, UTC), 0, exact=False)
"""For a payload with no time at all, which any other outdates."""

_WRAPPERS = 4
# What a buyer types, or puts into a link, must never be taken for the delivery.
_PARTS = frozenset(
    {"Customer", "customer", "TrackingParameters", "tracking", "lead_tracking", "Subscription", "metadata"}
)
_OWN_FIELDS = frozenset(
    {"order_id", "order_ref", "order_status", "webhook_event_type", "store_id", "Product", "Customer", "Commissions"}
    | {"Subscription", "TrackingParameters", "checkout_link", "lead_tracking", "products", "transaction", "checkout"}
)
_STATE_RANK = {"active": 1, "canceled": 2}
# The rest of what a delivery says goes into its event, and reaches the row through the timeline.
_AS_SENT = frozenset(
    {"raw_status", "start_date", "updated_at", "canceled_at", "cancellation_reason", "charged_times"}
    | {"current_cycle", "current_cycle_start", "current_cycle_end"}
)
_RISING = frozenset({"updated_at"})


def is_signed(request: Request, secret: str) -> bool:
    expected = hmac.new(secret.encode(), request.body, hashlib.sha1).hexdigest()
    return hmac.compare_digest(expected.encode(), request.query.get("signature", "").lower().encode())


def has_token(request: Request, secret: str) -> bool:
    scheme, _, bearer = request.headers.get("authorization", "").partition(" ")
    offered = (bearer.strip() if scheme.lower() == "bearer" else "", request.query.get("token", ""))
    # People paste the token into the URL as it is, where a `+` is read as a space and `%41` as a letter.
    spellings = {secret, secret.replace("+", " "), unquote_plus(secret)}
    return any(hmac.compare_digest(known.encode(), token.encode()) for known in spellings for token in offered)


def kind_of(payload: dict[str, Any]) -> str | None:
    """Which kind of delivery this looks like."""
    keys = payload.keys()
    if keys & {"order_id", "webhook_event_type"} or payload.get("status") == "abandoned":
        return "webhook"
    if "lead_tracking" in keys or ("products" in keys and keys & {"transaction", "order", "checkout"}):
        return "normalized"
    return None


def unwrap(payload: Any) -> Any:
    """The delivery without what people and relays keep around it, which may hold a secret."""
    if not isinstance(payload, dict):
        return payload
    body = max(_bodies(payload, _WRAPPERS), key=_weight, default=payload)
    kept = {KEPT_KEY: payload[KEPT_KEY]} if KEPT_KEY in payload else {}
    return {key: value for key, value in body.items() if key not in ("url", "signature")} | kept


def _bodies(holder: dict[str, Any], depth: int) -> Iterator[dict[str, Any]]:
    """What looks like a delivery, innermost first: a log table's row repeats some fields of the body that it holds."""
    is_cart = holder.get("status") == "abandoned" and "checkout_link" in holder  # flat, with the buyer at its top
    for key, value in holder.items() if depth else ():
        if key not in _PARTS and not is_cart and isinstance(inner := _parsed(value), dict):
            yield from _bodies(inner, depth - 1)
    # An order's id alone may be a mere mention, as in a list of charges.
    if kind_of(holder) and (_weight(holder) > 1 or "order_id" not in holder or depth == _WRAPPERS):
        yield holder


def _weight(body: dict[str, Any]) -> int:
    return sum(body.get(key) is not None for key in _OWN_FIELDS)


def _parsed(value: Any) -> Any:
    """A column may hold JSON text, which some tools encode twice, or an array of the one body."""
    for _ in range(2):
        if isinstance(value, str) and value.lstrip()[:1] in ("{", "[", '"'):
            with suppress(ValueError):
                value = jsontext.loads(value.encode())
    return value[0] if isinstance(value, list) and len(value) == 1 else value


def carried(row: Row) -> Row:
    """Deliveries fill what they do not know with null or "", which must not blank what is known."""
    return {column: value for column, value in row.items() if value is not None and value != ""}


def slot(document: Document, *parts: Any) -> str:
    """Deliveries that carry the same fields share a slot, where the newest makes the others needless."""
    return f"{document.kind}-{jsontext.digest(parts)[:12]}"


def happened_at(sale: Row) -> datetime | None:
    if "updated_at" in sale:
        updated: datetime = sale["updated_at"]
        return max(updated, sale.get("refunded_at", updated))
    return max((sale[key] for key in ("created_at", "approved_date", "refunded_at") if key in sale), default=None)


def sale_record(
    document: Document,
    sale_id: str,
    sale: Row,
    buyer: Row,
    splits: list[ChildList],
    weak: frozenset[str],
    notes: Notes,
    context: Context,
) -> Record:
    at = happened_at(sale)
    assert at is not None
    row: Row = {**sale, "confirmed": False}
    if "created_at" in row:
        row["sale_date"] = row["created_at"].astimezone(context.zone).date()
    children = [*splits, ChildList("buyers", [buyer | {"id": sale_id}], PARTIAL)] if buyer else splits
    dated = "updated_at" in sale or "refunded_at" in sale
    shape = slot(document, sale.get("status"), sorted(sale), sorted(buyer), [child.complete_for for child in splits])
    stamp = sales.version(at, sale.get("status"), exact=False, dated=dated)
    weak |= {"confirmed"}
    creates = "created_at" in row
    return Record(
        "sales", sale_id, row, children, document.packed(), shape, stamp, weak, creates=creates, notes=tuple(notes)
    )


def subscription_record(
    document: Document,
    subscription_id: str,
    row: Row,
    sale: Row,
    at: datetime,
    weak: frozenset[str],
    context: Context,
) -> Record:
    row = {key: row[key] for key in sorted(row.keys() & _AS_SENT)}
    row |= {key: sale[key] for key in ("product_id", "product_name", "customer_key") if key in sale}
    if "start_date" in row:
        row["start_day"] = row["start_date"].astimezone(context.zone).date()
    row["updated_at"] = row.get("updated_at", at)
    stamp = Version(at, _STATE_RANK.get(row.get("raw_status", ""), 0), exact=False)
    shape = slot(document, sorted(row))
    return Record("customer_subscriptions", subscription_id, row, [], document.packed(), shape, stamp, weak, _RISING)
