"""This module reads from a subscription's timeline what access it gives its buyer."""

from datetime import datetime, timedelta
from typing import Literal, NamedTuple

from kiwisync.metrics.subscriptions import charges as charging
from kiwisync.metrics.subscriptions.periods import YEAR
from kiwisync.metrics.subscriptions.subscription import Subscription

Reason = Literal["subscription", "trial", "late", "canceled", "completed", "lapsed", "refunded", "chargedback"]

RETRIES = timedelta(days=5)
"""Kiwify retries a failed payment for this long, and the buyer keeps access meanwhile."""


class Access(NamedTuple):
    """This is why a buyer has access or has lost it, and when it ends. The view compares that with the clock."""

    reason: Reason
    until: datetime | None
    due_at: datetime | None = None
    """The reason changes once the sales are complete up to this time, unless a payment comes first."""


def access_of(item: Subscription, as_of: datetime) -> Access | None:
    """Return the access that a subscription gives, or None if it was never paid for or tried.

    A payment counts as missing only up to `as_of`, the time up to which the data is complete.
    """
    timeline = item.timeline
    if timeline.taken_back:
        movement, at = timeline.taken_back
        return Access("refunded" if movement == "refund" else "chargedback", at)
    if timeline.state == "trial":
        return Access("trial", _trial_end(item))
    free_until = _free_until(item)
    paid_until = max(filter(None, (timeline.paid_through, free_until)), default=None)
    was_tried = _trial_end(item) is not None or any(change.state == "trial" for change in timeline.history)
    if not (timeline.first_paid_at or free_until or was_tried):
        return None
    if timeline.state == "canceled":
        stated = timeline.cancellation.access_until if timeline.cancellation else None
        return Access("canceled", paid_until or stated or timeline.ended_at)
    if timeline.state == "completed" or (timeline.state == "active" and timeline.is_paid_off):
        return Access("completed", paid_until or timeline.ended_at or timeline.due_at)
    if timeline.state == "active":
        return Access("subscription", paid_until)
    if free_until and free_until == paid_until and free_until >= as_of:
        return Access("subscription" if timeline.first_paid_at else "trial", free_until, free_until)
    if timeline.state == "pending":
        return Access("lapsed", paid_until or _trial_end(item))
    end = (paid_until or _late_since(item)) + RETRIES
    if timeline.state == "late" and end >= as_of:
        return Access("late", end, end)
    return Access("lapsed", min(end, timeline.ended_at or end))


def _trial_end(item: Subscription) -> datetime | None:
    return max(filter(None, (it.trial_end for it in item.listings[-1:] or item.events)), default=None)


def _late_since(item: Subscription) -> datetime:
    history = item.timeline.history
    last_active = max((place for place, change in enumerate(history[:-1]) if change.state == "active"), default=-1)
    return history[last_active + 1].since


def _free_until(item: Subscription) -> datetime | None:
    """Return the end of the last period that cost nothing, as with a full coupon. It has no MRR, but it gives access.

    The order that opens a trial is free too, and lasts only as long as the trial.
    """
    trial_end, period = _trial_end(item), item.timeline.pricing.period
    free = [it.paid_at for it in item.charges if it.paid_at and not charging.pays(it) and not it.returns]
    if item.listings or not free or max(free) < max(filter(None, (trial_end, item.timeline.last_paid_at, free[0]))):
        return None
    return (period or YEAR).after(max(free), 1)
