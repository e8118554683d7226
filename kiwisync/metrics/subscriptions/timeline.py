"""This module replays one subscription's charges and events in time order, to find the states that it went through."""

import heapq
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from functools import partial
from itertools import count
from typing import Literal, NamedTuple

from kiwisync.metrics.subscriptions import charges as charging
from kiwisync.metrics.subscriptions import statuses
from kiwisync.metrics.subscriptions.facts import Charge
from kiwisync.metrics.subscriptions.periods import YEAR, BillingPeriod
from kiwisync.metrics.subscriptions.plans import Plans, terms_at
from kiwisync.model.events import SubscriptionEvent

State = Literal["trial", "pending", "active", "late", "canceled", "lapsed", "completed"]
Kind = Literal["purchase", "renewal", "plan_change"]

PAYING = ("active", "late")
GRACE = timedelta(days=30)
"""A subscription that is late for this long has lapsed, and no longer counts in MRR."""

# A payment this close to the renewal date is for the period that starts then, so paying late does not move the date.
EARLY, LATE = timedelta(days=3), timedelta(days=10)
# An event may carry only its order's update time, which trails the payment by a little. A time that is more than this
# after the order is taken to be the time of the event itself.
_SETTLING = timedelta(minutes=10)
# Events are timed to the minute, and come after any charge of that minute.
_MINUTE = timedelta(seconds=59, microseconds=999_999)
_EVER = datetime.max.replace(tzinfo=UTC)
# A cancellation this soon after a chargeback is taken to be its result, and ends with it if the dispute is won.
_WITH_THE_CHARGEBACK = timedelta(days=1)


class Pricing(NamedTuple):
    """This is the plan and the price that apply to a subscription at one time."""

    plan_id: str | None = None
    plan_name: str | None = None
    period: BillingPeriod | None = None
    price_cents: int | None = None
    currency: str | None = None
    monthly_cents: int | None = None
    charges: int | None = None


class StateChange(NamedTuple):
    """From `since` until the next change, the subscription had this state and this pricing."""

    since: datetime
    state: State
    pricing: Pricing


@dataclass
class Timeline:
    """A timeline holds a subscription's history, oldest first, and how the subscription stands at the end of it."""

    history: list[StateChange] = field(default_factory=list)
    state: State = "pending"
    pricing: Pricing = field(default_factory=Pricing)
    first_paid_at: datetime | None = None
    last_paid_at: datetime | None = None
    paid_through: datetime | None = None
    """This is the end of the time that is paid for. It is None if nothing is paid or the billing period is unknown."""
    ended_at: datetime | None = None
    cancellation: SubscriptionEvent | None = None
    """This is the event that cancelled the subscription, if one did."""
    due_at: datetime | None = None
    """The state will change at this time unless a charge or an event comes first."""
    kinds: dict[str, Kind] = field(default_factory=dict)
    """This says, by sale id, whether each charge was a purchase, a renewal or a change of plan."""
    uses_catalogue_price: bool = False
    is_paid_off: bool = False
    taken_back: tuple[str, datetime] | None = None
    """This is the refund or the chargeback that left nothing paid for, with its time, if one did."""


def build_timeline(
    charges: Sequence[Charge],
    events: Sequence[SubscriptionEvent],
    plans: Plans,
    as_of: datetime,
    started_at: datetime | None = None,
    others_began: Sequence[datetime] = (),
    exported_period: BillingPeriod | None = None,
) -> Timeline:
    """Return the timeline of one subscription.

    Every charge and event counts, but the passing of time makes a subscription late or lapsed only up to `as_of`, the
    time up to which the data is complete. So an outage of the sync does not look like churn.

    `charges` must come from `charges.completed`. `others_began` holds the first payment of each of the subscriber's
    other subscriptions.
    """
    return TimelineBuilder(charges, events, plans, as_of, started_at, others_began, exported_period).build()


class TimelineBuilder:
    """This state machine puts each charge and event on an agenda, and applies them in time order."""

    def __init__(
        self,
        charges: Sequence[Charge],
        events: Sequence[SubscriptionEvent],
        plans: Plans,
        as_of: datetime,
        started_at: datetime | None,
        others_began: Sequence[datetime],
        exported_period: BillingPeriod | None,
    ) -> None:
        self._charges, self._events, self._plans = charges, events, plans
        self._as_of, self._others_began, self._exported_period = as_of, others_began, exported_period
        self._timeline = Timeline(kinds=dict.fromkeys(charging.top_ups(events), "plan_change"))
        self._next_payments, self._own_period = charging.next_payments(events), charging.own_period(charges, events)
        self._trial_end = max((event.trial_end for event in events if event.trial_end), default=None)
        self._first_due = self._trial_end or started_at
        self._covers: dict[str, datetime] = {}
        """This holds, by sale id, the end of the time that each payment pays for."""
        self._returned: dict[str, datetime] = {}
        """This holds, by sale id, when a payment went back. It covers nothing after that."""
        self._has_unknown_status = False
        self._cycle: tuple[datetime, int] | None = None
        """This holds the date that renewals are counted from, and how many periods have been paid since."""
        self._payments = 0
        self._agenda: list[tuple[datetime, int, Callable[[datetime], None]]] = []
        self._turn = count()

    def build(self) -> Timeline:
        for charge in self._charges:
            self._at(charge.paid_at or charge.ordered_at, partial(self._charge, charge))
            for movement, at in charge.returns if charge.paid_at else ():
                self._at(max(at, charge.paid_at or at), partial(self._move_money, charge, movement))
        for event in self._events:
            self._schedule(event)
        for at, is_unknown in _status_times(self._events):
            self._at(at + _MINUTE, partial(self._note_status, is_unknown))
        while self._agenda:
            at, _, step = heapq.heappop(self._agenda)
            self._pass_time(min(at, self._as_of))
            step(at)
        self._pass_time(self._as_of)
        timeline = self._timeline
        timeline.due_at = change[0] if (change := self._next_change()) else None
        if self._covers and (timeline.pricing.period or self._next_payments.keys() & self._covers.keys()):
            timeline.paid_through = self._paid_until
        timeline.is_paid_off, timeline.taken_back = self._is_paid_off, self._taken_back()
        return timeline

    def _taken_back(self) -> tuple[str, datetime] | None:
        """Return how and when the last payment went back, unless something else pays for the time after that."""
        paid = [charge for charge in self._charges if charge.sale_id in self._covers]
        if not paid or paid[-1].sale_id not in self._returned:
            return None
        last, at = paid[-1], self._returned[paid[-1].sale_id]
        is_covered = any(self._covers[it.sale_id] > at for it in paid if it.sale_id not in self._returned)
        # A platform's list can show a later period than any charge does.
        is_renewed = self._paid_until > max(at, self._covers[last.sale_id] + LATE)
        return None if is_covered or is_renewed else (last.returns[-1][0], at)

    def _at(self, at: datetime, step: Callable[[datetime], None]) -> None:
        heapq.heappush(self._agenda, (at, next(self._turn), step))

    def _schedule(self, event: SubscriptionEvent) -> None:
        at = event.ordered_at or event.at or event.stored_at
        if event.kind == "plan_change":
            self._at((event.at or at) + _MINUTE, partial(self._change_plan, event))
        elif event.kind == "canceled" or event.says in statuses.CANCELED:
            ordered = self._order_time(event)
            if event.ended_at or (event.at and (ordered is None or event.at > ordered + _SETTLING)):
                self._at((event.ended_at or event.at or at) + _MINUTE, partial(self._cancel, event, None))
            else:
                before_next = event.next_payment and min(event.next_payment - EARLY, event.stored_at)
                self._at((ordered or before_next or at) + _MINUTE, partial(self._date_cancellation, event))
        elif event.kind == "late" or event.says in statuses.LATE:
            self._at(at + _MINUTE, partial(self._mark_late, event))
        else:
            self._at(at, partial(self._apply_plan_and_trial, event))

    def _order_time(self, event: SubscriptionEvent) -> datetime | None:
        """Return the time of the latest order that the event mentions.

        Where sources disagree on the time of the event's own order, the earliest counts.
        """
        if event.order_id is None:
            return None
        times = [other.ordered_at for other in self._events if other.order_id == event.order_id]
        own = [charge for charge in self._charges if charge.sale_id == event.order_id]
        times += [charge.paid_at or charge.ordered_at for charge in own]
        known = [min(filter(None, times), default=None), *(at for _, at in event.paid_orders)]
        known += [charge.paid_at for charge in own if event.is_paid]  # An event that shows a payment came after it.
        return max(filter(None, known), default=None)

    @property
    def _paid_until(self) -> datetime:
        return max(min(end, self._returned.get(sale_id, end)) for sale_id, end in self._covers.items())

    @property
    def _replaced_at(self) -> datetime:
        """Return when the buyer first paid under another id, after the latest payment so far under this one."""
        return min((at for at in self._others_began if at > (self._timeline.last_paid_at or _EVER)), default=_EVER)

    @property
    def _is_paid_off(self) -> bool:
        """Return whether the plan has a fixed number of charges, and all of them are paid."""
        return 0 < (self._timeline.pricing.charges or 0) <= self._payments

    def _next_change(self) -> tuple[datetime, State] | None:
        """Return the time and the state of the next change that needs no charge or event, if there is one."""
        state = self._timeline.state
        if state == "trial" and self._trial_end:
            return self._trial_end, "pending"
        if state not in PAYING:
            return None
        until = self._paid_until
        if state == "active":
            return until, "completed" if self._is_paid_off else "late"
        # Once the buyer pays under another id, waiting for this one would count them twice.
        return min(until + GRACE, max(until, self._replaced_at)), "lapsed"

    def _pass_time(self, until: datetime) -> None:
        while (change := self._next_change()) and change[0] < until:
            self._enter(*change)

    def _enter(self, at: datetime, state: State, dated: datetime | None = None) -> None:
        """Record a change of state. `dated` is the end date to show, where it differs from `at`."""
        timeline = self._timeline
        at = max(at, timeline.history[-1].since) if timeline.history else at
        timeline.ended_at = (dated or at) if state in ("canceled", "lapsed", "completed") else None
        timeline.state, timeline.cancellation = state, None
        timeline.history.append(StateChange(at, state, timeline.pricing))

    def _pricing(
        self, at: datetime, plan_id: str | None, name: str | None, price: int | None, currency: str | None
    ) -> Pricing:
        plan = terms_at(self._plans.get(plan_id or "", ()), at)
        period = (plan.period or self._exported_period) if plan_id else (self._exported_period or self._own_period)
        if price is None:
            self._timeline.uses_catalogue_price = True
            price, currency = plan.price_cents, plan.currency or currency
        else:
            price = plan.recurring_part(price, is_first=self._timeline.state not in PAYING)
        monthly = period.monthly(price) if period and price else None
        return Pricing(plan_id, name, period, price, currency, monthly, plan.charges)

    def _apply_plan_and_trial(self, event: SubscriptionEvent, at: datetime) -> None:
        """Take the plan from the event while nothing is paid yet, and start a trial if the event announces one."""
        timeline = self._timeline
        if timeline.first_paid_at is None and event.plan_id not in (None, timeline.pricing.plan_id):
            timeline.pricing = self._pricing(at, event.plan_id, event.plan_name, event.price_cents, event.currency)
        if event.kind == "trial" and timeline.state not in PAYING and not (timeline.cancellation and timeline.ended_at):
            self._enter(at, "trial")

    def _charge(self, charge: Charge, at: datetime) -> None:
        timeline = self._timeline
        is_older = not timeline.history and self._first_due is not None and at > self._first_due + LATE
        timeline.kinds[charge.sale_id] = "renewal" if timeline.state in PAYING or is_older else "purchase"
        if not charging.pays(charge):
            if timeline.first_paid_at is None:
                timeline.pricing = self._pricing(
                    at, charge.plan_id, charge.plan_name, charge.price_cents, charge.currency
                )
            return
        plan = (
            (charge.plan_id, charge.plan_name)
            if charge.plan_id or not timeline.pricing.plan_id
            else timeline.pricing[:2]
        )
        pricing = self._pricing(at, *plan, charge.price_cents, charge.currency)
        if timeline.state not in PAYING or (pricing.plan_id, pricing.period) != (
            timeline.pricing.plan_id,
            timeline.pricing.period,
        ):
            self._covers, self._cycle, self._payments = {}, None, 0
        timeline.pricing, timeline.first_paid_at, timeline.last_paid_at = pricing, timeline.first_paid_at or at, at
        self._covers[charge.sale_id] = self._end_of_period(charge, at)
        self._payments, self._has_unknown_status = self._payments + 1, False
        self._enter(at, "active")

    def _end_of_period(self, charge: Charge, at: datetime) -> datetime:
        # If the billing period is unknown, a year is assumed, so that nobody is called late too soon.
        period, stated = self._timeline.pricing.period, self._next_payments.get(charge.sale_id)
        shortest, longest = (period.length / 3, period.length * 2) if period else (EARLY, YEAR.length * 2)
        if stated and shortest < stated - at < longest:
            self._cycle = (stated, 0)
            return stated
        start, periods = self._cycle or (at, 0)
        delay = at - (period or YEAR).after(start, periods)
        if not -min(EARLY, shortest) <= delay <= min(LATE, shortest):
            start, periods = at, 0
        self._cycle = (start, periods + 1)
        return (period or YEAR).after(start, periods + 1)

    def _move_money(self, charge: Charge, movement: str, at: datetime) -> None:
        """Stop a payment from covering when it goes back, and let it cover again when a dispute is won."""
        timeline, sale_id = self._timeline, charge.sale_id
        if sale_id not in self._covers:
            return
        if movement != "reversal" and sale_id not in self._returned:
            self._returned[sale_id] = at
            self._payments -= 1
            if timeline.state in PAYING and self._paid_until <= at:
                # Refunding cancels a subscription. Whether a chargeback does is not known.
                self._enter(at, "canceled" if movement == "refund" else "late")
        elif movement == "reversal" and (lost_at := self._returned.pop(sale_id, None)):
            self._payments += 1
            has_left = (
                timeline.cancellation and not lost_at <= timeline.history[-1].since <= lost_at + _WITH_THE_CHARGEBACK
            )
            if at < self._covers[sale_id] and not (has_left or self._has_unknown_status):
                self._enter(at, "active")

    def _mark_late(self, event: SubscriptionEvent, at: datetime) -> None:
        timeline = self._timeline
        self._apply_plan_and_trial(event, at)
        if timeline.state != "active" or timeline.last_paid_at is None or event.is_paid or self._is_paid_off:
            return
        is_newer = at - _MINUTE > timeline.last_paid_at and event.order_id not in self._covers
        is_stale = event.next_payment is not None and event.next_payment < self._paid_until - LATE
        # Any unpaid order can show the subscription as waiting, even one for a change of plan.
        is_meant = event.kind == "late" or at > self._paid_until - EARLY
        if is_newer and is_meant and not is_stale:
            self._enter(at, "late")

    def _note_status(self, is_unknown: bool, at: datetime) -> None:
        """Leave the MRR when the status is not recognised, and come back if a known one follows in the paid period."""
        state = self._timeline.state
        if is_unknown and state in PAYING:
            self._enter(at, "lapsed")
        elif not is_unknown and self._has_unknown_status and state == "lapsed" and at < self._paid_until:
            self._enter(at, "active")
        self._has_unknown_status = is_unknown

    def _change_plan(self, event: SubscriptionEvent, at: datetime) -> None:
        timeline, old = self._timeline, self._timeline.pricing
        if event.plan_id in (None, old.plan_id):
            return
        new = self._pricing(at, event.plan_id, event.plan_name, None, old.currency)
        timeline.pricing = (
            new
            if new.monthly_cents
            else old._replace(plan_id=new.plan_id, plan_name=new.plan_name, charges=new.charges)
        )
        self._payments = 0
        if timeline.state in PAYING:
            if event.next_payment and event.next_payment > self._paid_until:
                self._covers[max(self._covers, key=self._covers.__getitem__)] = event.next_payment
            self._enter(at, timeline.state)

    def _date_cancellation(self, event: SubscriptionEvent, ordered: datetime) -> None:
        """Estimate the time of a cancellation that carries none, and put it on the agenda.

        The estimate is when the receiver got it or, for one from a file, the end of the paid period. It is never before
        the cancellation's order, nor after the next payment.
        """
        guess = event.stored_at if event.is_live else self._paid_until if self._covers else ordered
        later = _paid_after(self._charges, ordered)
        dated = max(min(guess, later, max(self._replaced_at, ordered)), ordered - _MINUTE)
        at = max(min(dated, event.stored_at), ordered)
        self._at(at - timedelta(microseconds=1) if at == later else at, partial(self._cancel, event, dated))

    def _cancel(self, event: SubscriptionEvent, dated: datetime | None, at: datetime) -> None:
        timeline = self._timeline
        self._apply_plan_and_trial(event, at)
        if timeline.state == "completed" or (timeline.state in PAYING and self._is_paid_off):
            return  # the last period of a fixed term still runs
        if timeline.state != "canceled":
            # A subscription that has already lapsed keeps that earlier end date.
            self._enter(at, "canceled", timeline.ended_at or dated or at - _MINUTE)
        timeline.cancellation = timeline.cancellation or event


def _status_times(events: Sequence[SubscriptionEvent]) -> list[tuple[datetime, bool]]:
    """Return when each status was shown, and whether it is unknown. At one time, the unknown ones come last."""
    stated = [(it, max(filter(None, (it.at, it.ordered_at)), default=it.stored_at)) for it in events if it.says]
    known = [at for event, at in stated if event.says in statuses.KNOWN - statuses.CANCELED]
    unknown = [at for event, at in stated if statuses.is_unknown(event.says) and event.kind not in ("late", "canceled")]
    return [*((at, False) for at in known), *((at, True) for at in unknown)] if unknown else []


def _paid_after(charges: Iterable[Charge], moment: datetime) -> datetime:
    return min(
        (it.paid_at for it in charges if it.paid_at and it.paid_at > moment and charging.pays(it)), default=_EVER
    )
