"""Authenticate and unwrap webhook deliveries, and build records from their columns.

Kiwify's own webhooks and the normalised events of a relay both use this module.
"""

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
from kiwisync.model.records import PARTIAL, ChildList, Document, Record, Row, SourceKind, Version
from kiwisync.platforms.webhooks import Request

BRASILIA = ZoneInfo("America/Sao_Paulo")
TEST_PRODUCT = "Example product"
NO_TIME = datetime.fromtimestamp(0, UTC)
"""A payload that has no time at all gets this one, so that any other payload is newer."""

_SOURCE_KINDS = {"webhook": SourceKind.WEBHOOK, "normalized": SourceKind.RELAY}
_MAX_NESTING = 4
# A buyer can type anything into these parts of a delivery, so we never look for a wrapped delivery inside them.
_BUYER_CONTROLLED = frozenset(
    {"Customer", "customer", "TrackingParameters", "tracking", "lead_tracking", "Subscription", "metadata"}
)
_DELIVERY_FIELDS = frozenset(
    {"order_id", "order_ref", "order_status", "webhook_event_type", "store_id", "Product", "Customer", "Commissions"}
    | {"Subscription", "TrackingParameters", "checkout_link", "lead_tracking", "products", "transaction", "checkout"}
)
# Only these columns of a subscription are stored as sent. The others are worked out from all of its events.
_AS_SENT = frozenset(
    {"raw_status", "start_date", "updated_at", "canceled_at", "cancellation_reason", "charged_times"}
    | {"current_cycle", "current_cycle_start", "current_cycle_end"}
)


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
    """Return `webhook` or `normalized` by the payload's fields, or None if it looks like no delivery."""
    keys = payload.keys()
    if keys & {"order_id", "webhook_event_type"} or payload.get("status") == "abandoned":
        return "webhook"
    if "lead_tracking" in keys or ("products" in keys and keys & {"transaction", "order", "checkout"}):
        return "normalized"
    return None


def unwrap(payload: Any) -> Any:
    """Return the delivery inside a log row or a relay's wrapper, without the URL and signature, which are secret."""
    if not isinstance(payload, dict):
        return payload
    body = max(_bodies(payload, _MAX_NESTING), key=_count_known_fields, default=payload)
    kept = {KEPT_KEY: payload[KEPT_KEY]} if KEPT_KEY in payload else {}
    return {key: value for key, value in body.items() if key not in ("url", "signature")} | kept


def _bodies(holder: dict[str, Any], depth: int) -> Iterator[dict[str, Any]]:
    """Yield each object that looks like a delivery, innermost first, since a wrapper may repeat some of its fields."""
    # A cart has what the buyer typed at its top level, so none of its fields is searched.
    is_cart = holder.get("status") == "abandoned" and "checkout_link" in holder
    for key, value in holder.items() if depth else ():
        if key not in _BUYER_CONTROLLED and not is_cart and isinstance(inner := _parsed(value), dict):
            yield from _bodies(inner, depth - 1)
    # A nested object with only an order's id may just refer to that order, as an item in a list of charges does.
    if kind_of(holder) and (_count_known_fields(holder) > 1 or "order_id" not in holder or depth == _MAX_NESTING):
        yield holder


def _count_known_fields(body: dict[str, Any]) -> int:
    return sum(body.get(key) is not None for key in _DELIVERY_FIELDS)


def _parsed(value: Any) -> Any:
    """Decode a value that is JSON text, which some tools encode twice, and unpack an array of one item."""
    for _ in range(2):
        if isinstance(value, str) and value.lstrip()[:1] in ("{", "[", '"'):
            with suppress(ValueError):
                value = jsontext.loads(value.encode())
    return value[0] if isinstance(value, list) and len(value) == 1 else value


def carried(row: Row) -> Row:
    """Return the columns that have a value. Deliveries send null or "" for unknowns, which must erase nothing."""
    return {column: value for column, value in row.items() if value is not None and value != ""}


def source_name(document: Document, *parts: Any) -> str:
    """Return a `Record.source` that is the same for all payloads that carry the same fields.

    Only the newest payload of a source is stored, so this ensures that no field is lost with an older one.
    """
    return f"{document.kind}-{jsontext.digest(parts)[:12]}"


def happened_at(sale: Row) -> datetime | None:
    """Return the time of the latest change that a delivery shows in its sale."""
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
    notes: Notes,
    context: Context,
    uncertain: frozenset[str] = frozenset(),
) -> Record:
    at = happened_at(sale)
    assert at is not None
    row: Row = {**sale, "confirmed": False}
    if "created_at" in row:
        row["sale_date"] = row["created_at"].astimezone(context.zone).date()
    children = [*splits, ChildList("buyers", [buyer | {"id": sale_id}], PARTIAL)] if buyer else splits
    roles = [child.complete_for for child in splits]
    source = source_name(document, sale.get("status"), sorted(sale), sorted(buyer), roles)
    version = Version(_SOURCE_KINDS[document.kind], at, has_update_time="updated_at" in sale or "refunded_at" in sale)
    return Record("sales", sale_id, row, children, document.packed(), source, version, tuple(notes), uncertain)


def subscription_record(
    document: Document,
    subscription_id: str,
    row: Row,
    sale: Row,
    at: datetime,
    context: Context,
) -> Record:
    """Return a subscription's record. `sale` holds the order's columns and its buyer's."""
    row = {key: row[key] for key in sorted(row.keys() & _AS_SENT)}
    row |= {key: sale[key] for key in ("product_id", "product_name", "customer_key", "email") if key in sale}
    if "start_date" in row:
        row["start_day"] = row["start_date"].astimezone(context.zone).date()
    row["updated_at"] = row.get("updated_at", at)
    source, version = source_name(document, sorted(row)), Version(_SOURCE_KINDS[document.kind], at)
    return Record("customer_subscriptions", subscription_id, row, [], document.packed(), source, version)
