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


class Listing(NamedTuple):
    """A listing is what a platform's API said about a subscription, from `seen_at` until it said something else."""

    seen_at: datetime
    status: str | None
    plan_id: str | None = None
    plan_name: str | None = None
    amount_cents: int | None = None
    currency: str | None = None
    period: BillingPeriod | None = None
    period_start: datetime | None = None
    period_end: datetime | None = None
    trial_end: datetime | None = None
    canceled_at: datetime | None = None
    updated_at: datetime | None = None
    paid_until: datetime | None = None


class WebhookSubscription(NamedTuple):
    """This is a subscription under the platform's own id, which webhooks or the API's list have given."""

    id: str
    product_id: str | None = None
    product_name: str | None = None
    buyer: str | None = None
    started_at: datetime | None = None
    listings: tuple[Listing, ...] = ()
    """These are the versions that the API has listed, oldest first."""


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
