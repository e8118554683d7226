"""One subscription's life, from its charges and events."""

import heapq
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from functools import partial
from itertools import count
from typing import Literal, NamedTuple

from kiwisync.metrics.subscriptions import charges as charging
from kiwisync.metrics.subscriptions import statuses
from kiwisync.metrics.subscriptions.facts import Charge, Plan
from kiwisync.metrics.subscriptions.periods import YEAR, Period
from kiwisync.model.events import SubscriptionEvent

State = Literal["trial", "pending", "active", "late", "canceled", "lapsed", "completed"]
Kind = Literal["purchase", "renewal", "plan_change"]

PAYING = ("active", "late")
GRACE = timedelta(days=30)

# Within this of the renewal date, a payment is for the period that starts on it: paying late does not move the date.
_EARLY, _LATE = timedelta(days=3), timedelta(days=10)
# An order's own update time trails its payment by a little. Only a time beyond this is the event's own.
_SETTLING = timedelta(minutes=10)
# Events are timed to the minute, and come after any charge of that minute.
_MINUTE = timedelta(seconds=59, microseconds=999_999)
_EVER = datetime.max.replace(tzinfo=UTC)
_NO_PLAN = Plan()


class Terms(NamedTuple):
    """What the subscriber is on."""

    plan_id: str | None = None
    plan_name: str | None = None
    period: Period | None = None
    price_cents: int | None = None
    currency: str | None = None
    monthly_cents: int | None = None


class Spell(NamedTuple):
    since: datetime
    state: State
    terms: Terms


@dataclass
class Timeline:
    spells: list[Spell] = field(default_factory=list)
    state: State = "pending"
    terms: Terms = field(default_factory=Terms)
    first_paid_at: datetime | None = None
    last_paid_at: datetime | None = None
    paid_through: datetime | None = None
    """None also where the period is unknown."""
    ended_at: datetime | None = None
    cancellation: SubscriptionEvent | None = None
    """The event behind a state of `canceled`."""
    due_at: datetime | None = None
    """When time alone would change the state."""
    kinds: dict[str, Kind] = field(default_factory=dict)
    """By sale id."""
    uses_catalogue_price: bool = False


def work_out(
    charges: Sequence[Charge],
    events: Sequence[SubscriptionEvent],
    plans: Mapping[str, Plan],
    as_of: datetime,
    started_at: datetime | None = None,
    replaced_at: datetime | None = None,
    exported_period: Period | None = None,
) -> Timeline:
    """Charges and events always count. Time alone changes a state only up to `as_of`, when the data is complete.

    `charges` are as `charges.completed` gives them. `replaced_at` is when another of the buyer's subscriptions to the
    product first paid, if that was after this one's last payment.
    """
    return _Life(charges, events, plans, as_of, started_at, replaced_at or _EVER, exported_period).live()


class _Life:
    def __init__(
        self,
        charges: Sequence[Charge],
        events: Sequence[SubscriptionEvent],
        plans: Mapping[str, Plan],
        as_of: datetime,
        started_at: datetime | None,
        replaced_at: datetime,
        exported_period: Period | None,
    ) -> None:
        self._charges, self._events, self._plans = charges, events, plans
        self._as_of, self._replaced_at, self._exported_period = as_of, replaced_at, exported_period
        self._line = Timeline(kinds=dict.fromkeys(charging.top_ups(events), "plan_change"))
        self._next_payments, self._own_period = charging.next_payments(events), charging.own_period(charges, events)
        self._trial_end = max((event.trial_end for event in events if event.trial_end), default=None)
        self._first_due = self._trial_end or started_at
        self._covers: dict[str, datetime] = {}
        """By sale id, until when each payment covers."""
        self._cycle: tuple[datetime, int] | None = None
        """The date that renewals are counted from, and how many periods have been paid since."""
        self._payments = 0
        self._agenda: list[tuple[datetime, int, Callable[[datetime], None]]] = []
        self._turn = count()

    def live(self) -> Timeline:
        for charge in self._charges:
            self._at(charge.paid_at or charge.ordered_at, partial(self._charge, charge))
            if charge.paid_at and charge.returned_at:
                self._at(max(charge.returned_at, charge.paid_at), partial(self._give_back, charge))
        for event in self._events:
            self._schedule(event)
        for at in _unknown_status_times(self._events):
            self._at(at + _MINUTE, self._lapse)
        while self._agenda:
            at, _, step = heapq.heappop(self._agenda)
            self._pass_time(min(at, self._as_of))
            step(at)
        self._pass_time(self._as_of)
        line = self._line
        line.due_at = change[0] if (change := self._next_change()) else None
        if self._covers and (line.terms.period or self._next_payments.keys() & self._covers.keys()):
            line.paid_through = self._paid_until
        return line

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
                before_next = event.next_payment and min(event.next_payment - _EARLY, event.stored_at)
                self._at((ordered or before_next or at) + _MINUTE, partial(self._date_cancellation, event))
        elif event.kind == "late" or event.says in statuses.LATE:
            self._at(at + _MINUTE, partial(self._fall_behind, event))
        else:
            self._at(at, partial(self._introduce, event))

    def _order_time(self, event: SubscriptionEvent) -> datetime | None:
        """Of the latest order that an event carries or lists, as the earliest witness has it."""
        if event.order_id is None:
            return None
        times = [other.ordered_at for other in self._events if other.order_id == event.order_id]
        own = [charge for charge in self._charges if charge.sale_id == event.order_id]
        times += [charge.paid_at or charge.ordered_at for charge in own]
        known = [min(filter(None, times), default=None), *(at for _, at in event.paid_orders)]
        known += [charge.paid_at for charge in own if event.is_paid]  # it shows the payment, so it came after it
        return max(filter(None, known), default=None)

    @property
    def _paid_until(self) -> datetime:
        return max(self._covers.values())

    @property
    def _is_paid_off(self) -> bool:
        return 0 < (self._plans.get(self._line.terms.plan_id or "", _NO_PLAN).charges or 0) <= self._payments

    def _next_change(self) -> tuple[datetime, State] | None:
        state = self._line.state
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
        line = self._line
        at = max(at, line.spells[-1].since) if line.spells else at
        line.ended_at = (dated or at) if state in ("canceled", "lapsed", "completed") else None
        line.state, line.cancellation = state, None
        line.spells.append(Spell(at, state, line.terms))

    def _terms(self, plan_id: str | None, name: str | None, price: int | None, currency: str | None) -> Terms:
        plan = self._plans.get(plan_id or "", _NO_PLAN)
        period = (plan.period or self._exported_period) if plan_id else (self._exported_period or self._own_period)
        if price is None:
            self._line.uses_catalogue_price = True
            price, currency = plan.price_cents, plan.currency or currency
        return Terms(plan_id, name, period, price, currency, period.monthly(price) if period and price else None)

    def _introduce(self, event: SubscriptionEvent, at: datetime) -> None:
        """Until something is paid, the plan is the one that was ordered."""
        line = self._line
        if line.first_paid_at is None and event.plan_id not in (None, line.terms.plan_id):
            line.terms = self._terms(event.plan_id, event.plan_name, event.price_cents, event.currency)
        if event.kind == "trial" and line.state not in PAYING and not (line.cancellation and line.ended_at):
            self._enter(at, "trial")

    def _charge(self, charge: Charge, at: datetime) -> None:
        line = self._line
        is_older = not line.spells and self._first_due is not None and at > self._first_due + _LATE
        line.kinds[charge.sale_id] = "renewal" if line.state in PAYING or is_older else "purchase"
        if not charging.pays(charge):
            if line.first_paid_at is None:
                line.terms = self._terms(charge.plan_id, charge.plan_name, charge.price_cents, charge.currency)
            return
        plan = (charge.plan_id, charge.plan_name) if charge.plan_id or not line.terms.plan_id else line.terms[:2]
        terms = self._terms(*plan, charge.price_cents, charge.currency)
        if line.state not in PAYING or (terms.plan_id, terms.period) != (line.terms.plan_id, line.terms.period):
            self._covers, self._cycle, self._payments = {}, None, 0
        line.terms, line.first_paid_at, line.last_paid_at = terms, line.first_paid_at or at, at
        self._covers[charge.sale_id] = self._end_of_period(charge, at)
        self._payments += 1
        self._enter(at, "active")

    def _end_of_period(self, charge: Charge, at: datetime) -> datetime:
        # With no period known, nobody can be called late before the longest has passed.
        period, told = self._line.terms.period, self._next_payments.get(charge.sale_id)
        shortest, longest = (period.length / 3, period.length * 2) if period else (_EARLY, YEAR.length * 2)
        if told and shortest < told - at < longest:
            self._cycle = (told, 0)
            return told
        start, periods = self._cycle or (at, 0)
        delay = at - (period or YEAR).after(start, periods)
        if not -min(_EARLY, shortest) <= delay <= min(_LATE, shortest):
            start, periods = at, 0
        self._cycle = (start, periods + 1)
        return (period or YEAR).after(start, periods + 1)

    def _give_back(self, charge: Charge, at: datetime) -> None:
        if charge.sale_id not in self._covers:
            return
        self._covers[charge.sale_id] = min(self._covers[charge.sale_id], at)
        self._payments -= 1
        if self._line.state in PAYING and self._paid_until <= at:
            # Refunding cancels a subscription. Whether a chargeback does is not known.
            self._enter(at, "canceled" if charge.is_refunded else "late")

    def _fall_behind(self, event: SubscriptionEvent, at: datetime) -> None:
        line = self._line
        self._introduce(event, at)
        if line.state != "active" or line.last_paid_at is None or event.is_paid or self._is_paid_off:
            return
        is_newer = at - _MINUTE > line.last_paid_at and event.order_id not in self._covers
        is_stale = event.next_payment is not None and event.next_payment < self._paid_until - _LATE
        # Any unpaid order can show the subscription as waiting, even one for a change of plan.
        is_meant = event.kind == "late" or at > self._paid_until - _EARLY
        if is_newer and is_meant and not is_stale:
            self._enter(at, "late")

    def _lapse(self, at: datetime) -> None:
        if self._line.state in PAYING:
            self._enter(at, "lapsed")

    def _change_plan(self, event: SubscriptionEvent, at: datetime) -> None:
        line, old = self._line, self._line.terms
        if event.plan_id in (None, old.plan_id):
            return
        new = self._terms(event.plan_id, event.plan_name, None, old.currency)
        line.terms = new if new.monthly_cents else old._replace(plan_id=new.plan_id, plan_name=new.plan_name)
        self._payments = 0
        if line.state in PAYING:
            if event.next_payment and event.next_payment > self._paid_until:
                self._covers[max(self._covers, key=self._covers.__getitem__)] = event.next_payment
            self._enter(at, line.state)

    def _date_cancellation(self, event: SubscriptionEvent, ordered: datetime) -> None:
        """It has no time of its own, but came after its order, before the next payment and before it was stored."""
        guess = event.stored_at if event.is_live else self._paid_until if self._covers else ordered
        later = _paid_after(self._charges, ordered)
        dated = max(min(guess, later, max(self._replaced_at, ordered)), ordered - _MINUTE)
        at = max(min(dated, event.stored_at), ordered)
        self._at(at - timedelta(microseconds=1) if at == later else at, partial(self._cancel, event, dated))

    def _cancel(self, event: SubscriptionEvent, dated: datetime | None, at: datetime) -> None:
        line = self._line
        self._introduce(event, at)
        if line.state == "completed" or (line.state in PAYING and self._is_paid_off):
            return  # the last period of a fixed term still runs
        if line.state != "canceled":
            # A subscriber who has lapsed left on that day.
            self._enter(at, "canceled", line.ended_at or dated or at - _MINUTE)
        line.cancellation = line.cancellation or event


def _unknown_status_times(events: Sequence[SubscriptionEvent]) -> list[datetime]:
    """Return when the subscription showed a status that is not known, unless a known one came after it."""
    told = [(it, max(filter(None, (it.at, it.ordered_at)), default=it.stored_at)) for it in events if it.says]
    known = [at for event, at in told if event.says in statuses.KNOWN - statuses.CANCELED]
    unknown = [at for event, at in told if statuses.is_unknown(event.says) and event.kind not in ("late", "canceled")]
    return [at for at in unknown if not known or at >= max(known)]


def _paid_after(charges: Iterable[Charge], moment: datetime) -> datetime:
    return min(
        (it.paid_at for it in charges if it.paid_at and it.paid_at > moment and charging.pays(it)), default=_EVER
    )
