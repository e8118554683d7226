"""What a webhook delivery says about a subscription, in words that are the same on every platform."""

from datetime import UTC, datetime
from typing import Literal

from msgspec import Struct

EventKind = Literal["order", "trial", "late", "canceled", "plan_change", "notice"]
"""A `plan_change` has taken effect. A `notice`, such as that of a scheduled change, changes nothing yet."""


class SubscriptionEvent(Struct, frozen=True, omit_defaults=True):
    """What one delivery says about a subscription. It is stored as JSON, and holds nothing personal."""

    subscription_id: str
    kind: EventKind
    says: str | None = None
    """This is the subscription's status as it was sent, in lower case."""
    at: datetime | None = None
    """This is the time in the delivery. It may be the time of the order, and not of the event."""
    ended_at: datetime | None = None
    order_id: str | None = None
    ordered_at: datetime | None = None
    """This is when the order was paid, or when it was made if it is unpaid."""
    is_paid: bool = False
    paid_orders: tuple[tuple[str, datetime], ...] = ()
    """These are the id and the time of every paid order that the delivery mentions."""
    price_cents: int | None = None
    currency: str | None = None
    plan_id: str | None = None
    plan_name: str | None = None
    frequency: str | None = None
    period: tuple[str, int] | None = None
    """This is the billing interval, as a unit and a count."""
    charges: int | None = None
    next_payment: datetime | None = None
    trial_end: datetime | None = None
    access_until: datetime | None = None
    has_access: bool | None = None
    active_period: bool | None = None
    stored_at: datetime = datetime.fromtimestamp(0, UTC)
    is_live: bool = False
    """This is true if the receiver got the delivery, so that `stored_at` is close to the time of the event.

    An imported delivery can be of any age.
    """

    @property
    def order_ids(self) -> list[str]:
        return [*filter(None, [self.order_id]), *(order_id for order_id, _ in self.paid_orders)]
