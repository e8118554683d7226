"""These functions find the subscription of a charge that no webhook links to one.

A buyer can hold two plans of a product. A charge for another plan therefore replaces the old plan only if that is not
charged again, is not named as alive, and had no longer a period. Otherwise the two run side by side.
"""

from collections.abc import Sequence
from datetime import datetime, timedelta
from typing import NamedTuple

from kiwisync.metrics.subscriptions import exports
from kiwisync.metrics.subscriptions.charges import pays
from kiwisync.metrics.subscriptions.facts import Charge
from kiwisync.metrics.subscriptions.periods import YEAR, BillingPeriod
from kiwisync.metrics.subscriptions.plans import Plans, terms_at
from kiwisync.metrics.subscriptions.subscription import LONG_AGO, Subscriber, Subscription
from kiwisync.metrics.subscriptions.timeline import EARLY, GRACE, LATE

_BEFORE_THE_START = timedelta(hours=1)
"""A first charge may be timed a little before its subscription."""
_BEFORE_AN_EXPORTED_START = timedelta(hours=4)
"""The export's times are probably Brasília's, but may be in UTC."""
_AT_THE_START = timedelta(days=1)


class _Held(NamedTuple):
    """This is the plan that a subscription is on at some time, with its latest payment and the day that it is due."""

    plan_id: str | None
    payment: Charge
    due: datetime


def place(subscriber: Subscriber, plans: Plans) -> None:
    """Give each unlinked charge to one of the subscriber's subscriptions, or to a new, estimated one."""
    own = subscriber.subscriptions
    own.sort(key=lambda item: item.started_at)
    starts = {id(item): item.started_at for item in own}
    payments = [it for it in (*subscriber.unlinked, *(it for item in own for it in item.charges)) if pays(it)]
    has_one_plan = len({it.plan_id for it in payments}) <= 1
    for charge in sorted(subscriber.unlinked, key=lambda it: (it.ordered_at, it.sale_id)):
        if len(own) == 1 and has_one_plan:
            own[0].charges.append(charge)
            continue
        begun = [item for item in own if starts.get(id(item), LONG_AGO) <= charge.ordered_at + _margin(item)] or own[:1]
        free = [(item, _held(item, charge.ordered_at, plans)) for item in begun]
        if pays(charge):
            free = [(item, held) for item, held in free if not _runs_beside(item, held, charge, payments, plans)]
        starting = [
            it for it in free if not it[1] and charge.ordered_at - starts.get(id(it[0]), LONG_AGO) < _AT_THE_START
        ]
        renewed = [it for it in free if it[1] and _renews(charge, it[1])]
        home, _ = (starting or renewed or free or [(Subscription(None), None)])[-1]
        if not free:
            own.append(home)
        home.charges.append(charge)
        if pays(charge) and not has_one_plan:
            due = (_period(charge.plan_id, charge.ordered_at, plans) or YEAR).after(charge.ordered_at)
            home.presumed.append((charge.ordered_at, due + LATE))
    subscriber.unlinked = []


def _margin(item: Subscription) -> timedelta:
    return _BEFORE_THE_START if item.webhook else _BEFORE_AN_EXPORTED_START


def _period(plan_id: str | None, at: datetime, plans: Plans) -> BillingPeriod | None:
    return terms_at(plans.get(plan_id or "", ()), at).period


def _held(item: Subscription, at: datetime, plans: Plans) -> _Held | None:
    paid = (it for it in item.charges if pays(it) and it.ordered_at <= at)
    if (last := max(paid, key=lambda it: it.ordered_at, default=None)) is None:
        return None
    changes = [it for it in item.events if it.kind == "plan_change" and it.at and last.ordered_at <= it.at <= at]
    period = _period(last.plan_id, last.ordered_at, plans) or next(map(exports.period_of, item.exports), None) or YEAR
    return _Held(changes[-1].plan_id if changes else last.plan_id, last, period.after(last.paid_at or last.ordered_at))


def _renews(charge: Charge, held: _Held) -> bool:
    """Return whether the charge is for the held plan, and in time. An exported sale has only its price to tell by."""
    is_same = charge.plan_id == held.plan_id if charge.plan_id else charge.price_cents == held.payment.price_cents
    return is_same and charge.ordered_at <= held.due + GRACE


def _runs_beside(
    item: Subscription, held: _Held | None, charge: Charge, payments: Sequence[Charge], plans: Plans
) -> bool:
    """Return whether the subscription goes on with another plan, so that this charge cannot be one of its own."""
    at = charge.ordered_at

    def is_charged(plan_id: str | None, since: datetime, until: datetime) -> bool:
        return any(it.plan_id == plan_id and since < it.ordered_at <= until + LATE for it in payments)

    if held is None:
        # Its known payments are all later, so the question is whether this charge's plan goes on beside the first.
        first = min(filter(pays, item.charges), key=lambda it: it.ordered_at, default=None)
        if first is None or not (first.plan_id and charge.plan_id) or first.plan_id == charge.plan_id:
            return False
        if any(it.plan_id == charge.plan_id and it.at and at <= it.at < first.ordered_at for it in item.events):
            return False  # A delivery shows that the subscription itself was on this plan then.
        period = _period(charge.plan_id, at, plans) or YEAR
        return is_charged(charge.plan_id, first.ordered_at, period.after(first.ordered_at))
    if not (held.plan_id and charge.plan_id) or held.plan_id == charge.plan_id:
        return False
    old, new = _period(held.plan_id, held.payment.ordered_at, plans), _period(charge.plan_id, at, plans)
    returns = [movement for movement, moved_at in held.payment.returns if moved_at <= at]
    is_paid_up = at < held.due - EARLY and returns[-1:] in ([], ["reversal"])
    is_longer = bool(old and new and old.length > new.length) and is_paid_up
    alive = (it.at for it in item.events if it.plan_id == held.plan_id and it.says == "active" and it.kind == "order")
    is_named_alive = any(said and at + _AT_THE_START < said <= held.due + LATE for said in alive)
    return is_longer or is_named_alive or is_charged(held.plan_id, at, held.due)
