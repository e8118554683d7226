"""Turn a delivery into a subscription event. `metrics/subscriptions` later works out the state from all the events."""

from contextlib import suppress
from datetime import datetime
from typing import Any

from kiwisync.mapping import billing, values
from kiwisync.mapping.fields import id_of
from kiwisync.model import statuses
from kiwisync.model.events import EventKind, SubscriptionEvent
from kiwisync.model.records import Row


def event(kind: EventKind, order_id: str | None, sale: Row, subscription: Row, listed: Any = None) -> SubscriptionEvent:
    """Build the event from a delivery's mapped columns. `listed` is its `Subscription.charges.completed`."""
    ordered_at = (sale.get("approved_date") or sale.get("created_at")) if order_id else None
    is_paid = order_id is not None and sale.get("status") in statuses.EVER_PAID
    # The delivery's own order counts by its status, even if the list of completed charges already has it.
    paid_orders = {key: at for key, at in _paid_orders(listed) if is_paid or key != order_id}
    if order_id and is_paid and ordered_at and sale.get("charge_amount_cents") != 0:
        paid_orders[order_id] = ordered_at
    period = tuple(billing.interval("billing", subscription.get("frequency")).values())
    return SubscriptionEvent(
        sale["subscription_id"],
        kind,
        says=subscription.get("raw_status", "").lower() or None,
        at=subscription.get("updated_at") or sale.get("updated_at") or ordered_at or sale.get("created_at"),
        ended_at=subscription.get("canceled_at"),
        order_id=order_id,
        ordered_at=ordered_at,
        is_paid=is_paid,
        paid_orders=tuple(sorted(paid_orders.items())),
        price_cents=sale.get("product_base_price_cents"),
        currency=sale.get("product_base_currency") or sale.get("currency"),
        plan_id=subscription.get("plan_id"),
        plan_name=subscription.get("plan_name"),
        frequency=subscription.get("frequency"),
        period=(period[0], period[1]) if period[0] else None,
        charges=subscription.get("qty_charges"),
        next_payment=subscription.get("next_payment") or subscription.get("current_cycle_end"),
        trial_end=subscription.get("trial_end"),
        access_until=subscription.get("access_until"),
        has_access=subscription.get("has_access"),
        active_period=subscription.get("active_period"),
    )


def _paid_orders(listed: Any) -> list[tuple[str, datetime]]:
    found = []
    for item in listed if isinstance(listed, list) else ():
        if (
            (order_id := id_of(item, "order_id"))
            and item.get("status") in statuses.PAID
            and item.get("amount") not in (0, "0")
        ):
            with suppress(ValueError):
                found.append((order_id, values.instant(item.get("created_at"))))
    return found
