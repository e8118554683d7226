"""These records, together with the events, are the inputs from which subscriptions are computed."""

from datetime import datetime
from typing import NamedTuple

from kiwisync.metrics.subscriptions import statuses
from kiwisync.metrics.subscriptions.periods import BillingPeriod


class Charge(NamedTuple):
    """A charge is one order of a subscription, whether it was paid or not."""

    sale_id: str
    ordered_at: datetime
    paid_at: datetime | None = None
    price_cents: int | None = None
    """This is the listed price, which may differ from what the buyer was charged."""
    currency: str | None = None
    plan_id: str | None = None
    plan_name: str | None = None
    returned_at: datetime | None = None
    is_refunded: bool = False
    """If this is false and `returned_at` is set, the money went back by a chargeback."""
    is_confirmed: bool = False
    """This is true if the API has shown the sale, or it was deleted. Events then cannot mark it as paid."""
    subscription_id: str | None = None
    product_id: str | None = None
    product_name: str | None = None
    buyer: str | None = None
    is_free: bool = False
    """This is true if the buyer was charged nothing, as with a full coupon."""


class WebhookSubscription(NamedTuple):
    """This is a subscription as webhooks describe it. Only they give the platform's own id of it."""

    id: str
    product_id: str | None = None
    product_name: str | None = None
    buyer: str | None = None
    started_at: datetime | None = None


class SubscriptionPlan(NamedTuple):
    """A plan says how often its subscribers are charged, how many times, and how much."""

    period: BillingPeriod | None = None
    charges: int | None = None
    """The plan ends by itself after this many charges. None means that it has no fixed term."""
    price_cents: int | None = None
    """This is the catalogue's current price."""
    currency: str | None = None


class ExportedSubscription(NamedTuple):
    """This is a subscription as one row of the dashboard's subscriptions export describes it."""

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
