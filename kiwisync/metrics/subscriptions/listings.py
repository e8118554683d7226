"""This module gives the timeline of a subscription that a platform's API lists.

Until the first listing, the charges tell its history by the usual rules, and the listing stands in for missing ones.
From then on each listing decides the state and the price until the next, so that no later one changes the past.
"""

from collections import Counter
from collections.abc import Sequence
from datetime import datetime, timedelta
from functools import partial
from itertools import accumulate

from kiwisync.metrics.subscriptions import charges as charging
from kiwisync.metrics.subscriptions.facts import Charge, Listing
from kiwisync.metrics.subscriptions.periods import BillingPeriod, common_days, of_days
from kiwisync.metrics.subscriptions.subscription import Subscription
from kiwisync.metrics.subscriptions.timeline import LATE, PAYING, Pricing, State, TimelineBuilder

_LISTED = "listed"
"""This stands in place of a sale's id for the time that a listing shows as paid."""
_NEVER_PAID = timedelta(days=1)
"""A subscription that was cancelled this soon after its first payment fell due is taken not to have paid."""


def set_timeline(item: Subscription, as_of: datetime) -> None:
    builder = _ListedTimelineBuilder(item.charges, item.listings, item.stated_start, as_of)
    item.timeline = builder.build()
    item.presumed += builder.presumed


def _applies_from(listing: Listing, previous: Listing | None) -> datetime:
    """Return when the subscription became as listed: by the platform's own times, or else when it was read."""
    stated = [listing.updated_at]
    if listing.status == "active":
        stated.append(listing.period_start)
    elif listing.status == "canceled":
        stated = [listing.canceled_at or listing.updated_at or (None if previous else listing.period_end)]
    at = max(filter(None, stated), default=listing.seen_at)
    return listing.seen_at if previous and at <= previous.seen_at else min(at, listing.seen_at)


def _unpaid_since(listing: Listing, at: datetime) -> datetime:
    """Return when a late subscription's payment fell due. Its current period may be the paid one or the unpaid one."""
    return max((it for it in (listing.period_start, listing.period_end) if it and it <= listing.seen_at), default=at)


def _length_of_period(listing: Listing) -> BillingPeriod | None:
    start, end = listing.period_start, listing.period_end
    is_trial = listing.status == "trial" or end == listing.trial_end
    return of_days(common_days(end - start)) if start and end and not is_trial else None


class _ListedTimelineBuilder(TimelineBuilder):
    def __init__(
        self, charges: Sequence[Charge], listings: Sequence[Listing], started_at: datetime | None, as_of: datetime
    ) -> None:
        first = listings[0]
        started_at = started_at or first.period_start or first.seen_at
        super().__init__(charges, (), {}, max(as_of, listings[-1].seen_at), started_at, (), None)
        self._first, self._due = first, max(started_at, first.trial_end or started_at)
        self._first_due = self._due
        self._usual_period = next(filter(None, map(_length_of_period, listings)), None) or self._own_period
        self._in_force: Listing | None = None
        self.presumed: list[tuple[datetime, datetime]] = []
        """In these spans no charge shows that the subscription paid, and the first listing stands in."""
        # A later version never applies before an earlier one, whatever the clock said when each was read.
        times = list(accumulate(map(_applies_from, listings, [None, *listings]), max))
        if until := self._presumed_until(times[0]):
            self._at(self._due, partial(self._presume, until))
            self.presumed.append((self._due, min(until, times[0])))
        for listing, at in zip(listings, times, strict=True):
            self._at(at, partial(self._apply, listing))

    def _presumed_until(self, listed_at: datetime) -> datetime | None:
        """Return the time up to which the subscription must have paid although no charge shows it, if there is one."""
        first, due = self._first, self._due
        if first.status in ("trial", "pending") or any(it.ordered_at <= due + LATE for it in self._charges):
            return None
        if paid := [it.paid_at for it in self._charges if it.paid_at and it.paid_at < listed_at and charging.pays(it)]:
            return min(paid)
        if first.status == "active":
            return listed_at if listed_at > due else None
        if first.status == "late":
            until = _unpaid_since(first, listed_at)
        elif first.status == "canceled":
            until = listed_at
        elif first.period_start and first.period_start > due + LATE:  # It was renewed, so it had paid.
            until = min(listed_at, first.period_end or listed_at)
        else:
            return None
        return until if until > due + _NEVER_PAID else None

    def _presume(self, until: datetime, at: datetime) -> None:
        paid = next(filter(charging.pays, self._charges), Charge("", at))
        self._timeline.pricing = self._pricing(at, None, None, paid.price_cents, paid.currency)
        self._timeline.first_paid_at, self._covers[_LISTED] = at, until
        self._enter(at, "active")

    def _apply(self, listing: Listing, at: datetime) -> None:
        timeline, previous = self._timeline, self._in_force
        self._in_force = listing
        timeline.pricing = self._pricing(at, None, None, timeline.pricing.price_cents, timeline.pricing.currency)
        state = self._state_of(listing)
        if state == "active":
            timeline.first_paid_at = timeline.first_paid_at or at
            self._covers[_LISTED] = listing.period_end or at
        elif state == "late" and previous and previous.status == "active":
            self._covers[_LISTED] = _unpaid_since(listing, at)
        elif state == "canceled" and listing.paid_until and listing.paid_until > self._due + _NEVER_PAID:
            # It may have paid and been cancelled between two reads of the list.
            timeline.first_paid_at = timeline.first_paid_at or min(self._due, at)
            self._covers[_LISTED] = listing.paid_until
        # One that has ended already keeps that date.
        super()._enter(at, state, timeline.ended_at)

    def _state_of(self, listing: Listing) -> State:
        state, has_paid = self._timeline.state, self._timeline.first_paid_at is not None
        match listing.status:
            case "active" | "canceled" | "trial" | "pending":
                return listing.status
            case _ if not has_paid:
                return "pending"
            case "late":
                return "late" if state in PAYING else "lapsed"
        return "lapsed"

    def _enter(self, at: datetime, state: State, dated: datetime | None = None) -> None:
        """Record a change. While a listing applies, no charge or refund changes the state, but a late one can lapse."""
        if self._in_force and state != "lapsed":
            state, dated = self._timeline.state, self._timeline.ended_at
        super()._enter(at, state, dated)

    def _next_change(self) -> tuple[datetime, State] | None:
        return None if self._in_force and self._timeline.state != "late" else super()._next_change()

    def _charge(self, charge: Charge, at: datetime) -> None:
        is_first = self._timeline.last_paid_at is None and at <= self._due + LATE
        super()._charge(charge, at)
        if is_first:  # The listing may have shown it as active a moment before.
            self._timeline.kinds[charge.sale_id] = "purchase"

    def _pricing(
        self, at: datetime, plan_id: str | None, name: str | None, price: int | None, currency: str | None
    ) -> Pricing:
        listing = self._in_force or self._first
        period = listing.period or self._usual_period
        if listing.amount_cents is not None and (self._in_force or price is None):
            price, currency = listing.amount_cents, listing.currency or currency
        elif listing.amount_cents not in (None, price):
            # Charges at another price may be those of an earlier plan, which had a period of its own.
            alike = charging.gaps(it for it in self._charges if it.price_cents == price)
            period = charging.usual(Counter(alike.values())) or period
        monthly = period.monthly(price) if period and price is not None else None
        return Pricing(listing.plan_id, listing.plan_name, period, price, currency or listing.currency, monthly)
