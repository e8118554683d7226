"""These records, together with the events, are the inputs from which subscriptions are computed."""

from datetime import datetime
from typing import NamedTuple

from kiwisync.metrics.subscriptions import statuses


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
    returns: tuple[tuple[str, datetime], ...] = ()
    """These are its refunds, chargebacks and reversals, each with its time, oldest first."""
    is_confirmed: bool = False
    """This is true if the API has shown the sale, or it was deleted. Events then cannot mark it as paid."""
    subscription_id: str | None = None
    product_id: str | None = None
    product_name: str | None = None
    buyer: str | None = None
    is_free: bool = False
    """This is true if the buyer was charged nothing, as with a full coupon."""
    is_referred: bool = False
    """This is true if the account is only the affiliate of the sale."""


class WebhookSubscription(NamedTuple):
    """This is a subscription as webhooks describe it. Only they give the platform's own id of it."""

    id: str
    product_id: str | None = None
    product_name: str | None = None
    buyer: str | None = None
    started_at: datetime | None = None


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
    is_referred: bool = False

    @property
    def is_canceled(self) -> bool:
        return self.status in statuses.CANCELED
