"""What a webhook delivery says about a subscription, in words that are the same on every platform."""

from datetime import UTC, datetime
from typing import Literal

from msgspec import Struct

EventKind = Literal["order", "trial", "late", "canceled", "plan_change", "notice"]
"""`plan_change` is one that has been applied. A `notice`, such as a scheduled change, changes nothing yet."""


class SubscriptionEvent(Struct, frozen=True, omit_defaults=True):
    """What one delivery says about a subscription. It is stored as JSON, and holds nothing personal."""

    subscription_id: str
    kind: EventKind
    says: str | None = None
    """This is the subscription's status as it was sent, in lower case."""
    at: datetime | None = None
    """The time that it carries, which may only be that of its order."""
    ended_at: datetime | None = None
    order_id: str | None = None
    ordered_at: datetime | None = None
    """When that order was paid, or else made."""
    is_paid: bool = False
    paid_orders: tuple[tuple[str, datetime], ...] = ()
    """Every paid order that it mentions."""
    price_cents: int | None = None
    currency: str | None = None
    plan_id: str | None = None
    plan_name: str | None = None
    frequency: str | None = None
    period: tuple[str, int] | None = None
    charges: int | None = None
    next_payment: datetime | None = None
    trial_end: datetime | None = None
    access_until: datetime | None = None
    has_access: bool | None = None
    active_period: bool | None = None
    stored_at: datetime = datetime.fromtimestamp(0, UTC)
    is_live: bool = False
    """Whether the receiver got it, so that `stored_at` is about when it happened. A file can be of any age."""

    @property
    def order_ids(self) -> list[str]:
        return [*filter(None, [self.order_id]), *(order_id for order_id, _ in self.paid_orders)]
