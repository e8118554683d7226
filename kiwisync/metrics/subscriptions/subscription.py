"""A subscriber is one buyer of one product. One who cancels and returns, or holds two plans, has two subscriptions."""

from dataclasses import dataclass, field
from datetime import UTC, datetime

from kiwisync.metrics.subscriptions.facts import Charge, ExportedSubscription, Listing, WebhookSubscription
from kiwisync.metrics.subscriptions.timeline import Timeline
from kiwisync.model.events import SubscriptionEvent

LONG_AGO = datetime.min.replace(tzinfo=UTC)


@dataclass
class Subscription:
    """This holds all that is known about one subscription, and the timeline that is computed from it."""

    webhook: WebhookSubscription | None
    """This is None if the subscription is known only from charges or an export."""
    events: list[SubscriptionEvent] = field(default_factory=list)
    charges: list[Charge] = field(default_factory=list)
    timeline: Timeline = field(default_factory=Timeline)
    exports: list[ExportedSubscription] = field(default_factory=list)
    presumed: list[tuple[datetime, datetime]] = field(default_factory=list)
    """These spans are estimated: their charges are missing, or a later charge may place them otherwise."""

    @property
    def is_referred(self) -> bool:
        """Return whether the account is only the affiliate who brought this subscriber."""
        return any(it.is_referred for it in self.charges[:1]) or any(row.is_referred for row in self.exports[:1])

    @property
    def listings(self) -> tuple[Listing, ...]:
        return self.webhook.listings if self.webhook else ()

    @property
    def source(self) -> str:
        if self.listings:
            return "api"
        return "webhook" if self.webhook else "export" if self.exports else "estimated"

    @property
    def stated_start(self) -> datetime | None:
        return (self.webhook and self.webhook.started_at) or min((it.started_at for it in self.exports), default=None)

    @property
    def started_at(self) -> datetime:
        stated = [self.stated_start, self.timeline.first_paid_at]
        seen = [*(charge.ordered_at for charge in self.charges), *(it.at or it.stored_at for it in self.events)]
        seen += [it.period_start or it.seen_at for it in self.listings]
        return min(filter(None, stated), default=None) or min(seen, default=LONG_AGO)

    @property
    def product(self) -> tuple[str | None, str | None]:
        """Return the product's id and name."""
        stated = [self.webhook, *self.exports, *reversed(self.charges)]
        unlinked = None, self.exports[0].product_name if self.exports else None
        return next(((it.product_id, it.product_name) for it in stated if it and it.product_id), unlinked)


@dataclass
class Subscriber:
    subscriptions: list[Subscription] = field(default_factory=list)
    unlinked: list[Charge] = field(default_factory=list)
    """These are the subscriber's charges that no webhook links to a subscription."""
