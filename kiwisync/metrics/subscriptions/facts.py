"""What is known about subscriptions, apart from their events."""

from datetime import datetime
from typing import NamedTuple

from kiwisync.metrics.subscriptions import statuses
from kiwisync.metrics.subscriptions.periods import Period


class Charge(NamedTuple):
    """An order, paid or not."""

    sale_id: str
    ordered_at: datetime
    paid_at: datetime | None = None
    price_cents: int | None = None
    """The listed price."""
    currency: str | None = None
    plan_id: str | None = None
    plan_name: str | None = None
    returned_at: datetime | None = None
    is_refunded: bool = False
    """Otherwise money that went back was charged back."""
    is_confirmed: bool = False
    """Whether the API has shown it."""
    subscription_id: str | None = None
    product_id: str | None = None
    product_name: str | None = None
    buyer: str | None = None
    is_free: bool = False
    """Whether the buyer was charged nothing, as with a full coupon."""


class Named(NamedTuple):
    """A subscription whose id is known."""

    id: str
    product_id: str | None = None
    product_name: str | None = None
    buyer: str | None = None
    started_at: datetime | None = None


class Plan(NamedTuple):
    period: Period | None = None
    charges: int | None = None
    """How many there are before it ends by itself, if it does."""
    price_cents: int | None = None
    """In the catalogue."""
    currency: str | None = None


class Exported(NamedTuple):
    """A row of the subscriptions export."""

    id: str
    started_at: datetime
    product_id: str | None = None
    product_name: str | None = None
    buyer: str | None = None
    plan_name: str | None = None
    price_cents: int | None = None
    last_payment_at: datetime | None = None
    period_start: datetime | None = None
    period_end: datetime | None = None
    status: str | None = None
    ended_at: datetime | None = None
    exported_after: datetime | None = None

    @property
    def is_canceled(self) -> bool:
        return self.status in statuses.CANCELED
