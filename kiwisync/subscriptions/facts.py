"""What is known about subscriptions, apart from their events."""

from datetime import datetime
from typing import NamedTuple

from kiwisync.subscriptions.periods import Period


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
