"""This module invents subscribers: what each one really did, and the sales and webhooks that report it."""

import random
from dataclasses import dataclass
from datetime import datetime, timedelta

from kiwisync.simulator import invent, orders
from kiwisync.simulator.kiwify import Kiwify
from kiwisync.simulator.upstream import Payload

_MONTHS = {"monthly": 1, "quarterly": 3, "annually": 12}
_DAY = timedelta(days=1)
_GRACE = 30 * _DAY
_NO_ORDER = dict.fromkeys(("order_id", "order_ref", "order_status", "approved_date", "Commissions"))


@dataclass(frozen=True)
class Readings:
    """These switches choose between the possible behaviours of subscriptions where Kiwify documents none."""

    cancellation_has_own_time: bool = False
    chargeback_cancels: bool = False
    return_keeps_id: bool = False
    fixed_term_is_canceled: bool = False
    top_up_has_plan: bool = False
    upgrade_takes_new_id: bool = False
    refuses_early: bool = False
    body_lacks_id: bool = False


class Life:
    """This simulates one buyer of one product, from `start` until now, and adds the sales to the simulated account."""

    def __init__(self, kiwify: Kiwify, product: Payload, buyer: int, start: datetime, readings: Readings) -> None:
        self._kiwify, self._product, self._buyer, self._readings = kiwify, product, buyer, readings
        self._random: random.Random = kiwify.random
        self._now = kiwify.clock.now()
        self.sale_ids: list[str] = []
        self.deliveries: list[tuple[datetime, Payload]] = []
        """These are the webhooks, each with the time at which it was sent."""
        self.doubts: list[tuple[datetime, datetime]] = []
        """In these spans of time, the true MRR cannot be told from the charges alone."""
        self.top_ups: list[str] = []
        """These are the ids of the sales that paid for a change of plan."""
        self.first_payments: dict[str, datetime] = {}
        """This holds the time of each subscription's first payment, by its id."""
        self.is_late = False
        """This is true if the last thing that happened was a failed renewal or a chargeback."""
        self._worth: list[tuple[datetime, int]] = []
        plans = product["subscriptions"]
        self._open_plans = [plan for plan in plans if not plan["qty_charges"]]
        self._plan = self._random.choices(plans, [12 / _MONTHS[plan["frequency"]] for plan in plans])[0]
        self._take_id(start)
        self._live(start)

    def mrr_at(self, moment: datetime) -> int:
        """Return the subscriber's true MRR at that moment, in cents."""
        return next((cents for since, cents in reversed(self._worth) if since <= moment), 0)

    def _live(self, start: datetime) -> None:
        first_due = self._try_out(start) if self._happens(0.15) else start
        ended = first_due and self._pay_from(first_due)
        while ended and self._open_plans and self._happens(0.25):
            back = ended + self._days(2, 200)
            if not self._readings.return_keeps_id:
                self._take_id(back)
            self._plan = self._random.choice(self._open_plans)
            ended = self._pay_from(back)

    def _try_out(self, start: datetime) -> datetime | None:
        self._due = start + 7 * _DAY
        self._trial = {"trial_start": invent.iso(start), "trial_end": invent.iso(self._due)}
        self._sale = self._order(start, "waiting_payment", self._plan)
        self._tell(start, "subscription_trial_started", "trial", _NO_ORDER | {"order_status": "trial"})
        if self._happens(0.4):
            gone = _NO_ORDER | {"order_status": "canceled"}
            self._tell(start + self._days(1, 6), "subscription_trial_canceled", "canceled", gone)
            return None
        return self._due

    def _pay_from(self, anchor: datetime) -> datetime | None:
        """Simulate the payments from `anchor` on. Return when the subscription ended, or None if it still runs."""
        paid_at, months, payments = anchor, 0, 0
        while paid_at < self._now:
            months, payments = months + _MONTHS[self._plan["frequency"]], payments + 1
            self._due = _months_after(anchor, months)
            self._charge(paid_at, "paid")
            self._tell(paid_at, "order_approved")
            if payments > 1:
                self._tell(paid_at, "subscription_renewed")
            self._set_worth(paid_at)
            self.first_payments.setdefault(self._id, paid_at)
            if payments == self._plan["qty_charges"]:
                return self._complete(paid_at)
            meanwhile = paid_at + (self._due - 3 * _DAY - paid_at) * self._random.uniform(0.05, 0.95)
            if self._happens(0.05 * _MONTHS[self._plan["frequency"]] ** 0.7):
                return self._cancel(meanwhile)
            if self._happens(0.02):
                return self._cancel(self._give_back(paid_at + self._days(1, 7), "refunded", "order_refunded"))
            if not self._plan["qty_charges"] and self._happens(0.015):
                self._give_back(meanwhile, "chargedback", "chargeback")
                if self._readings.chargeback_cancels:
                    return self._cancel(meanwhile)
                if meanwhile + _GRACE < self._due:  # The subscription lapses until the next charge.
                    self._worth.append((meanwhile + _GRACE, 0))
                paid_at = self._due
                continue
            if len(self._open_plans) > 1 and not self._plan["qty_charges"] and self._happens(0.05):
                plan = self._random.choice([plan for plan in self._open_plans if plan is not self._plan])
                if self._readings.upgrade_takes_new_id and plan["price"] > self._plan["price"]:
                    self._cancel(meanwhile)
                    self._take_id(again := meanwhile + timedelta(minutes=5))
                    self._plan = plan
                    return self._pay_from(again)
                self._change_plan(meanwhile, plan)
            if (renewed := self._renew()) is None:
                return self._cancel(self._due + self._days(6, 40), latest=self._due + _GRACE)
            paid_at = renewed
        return None

    def _renew(self) -> datetime | None:
        """Return when the next charge is paid, after any failed attempts.

        Paying late does not move the renewal date.
        """
        if not self._happens(0.1):
            return self._due
        if self._readings.refuses_early:
            self._charge(self._due - _DAY, "refused")
            self._tell(self._due - _DAY, "order_rejected")
        failures = self._random.choice((1, 2, 4, 5, 5))
        for day in range(failures):
            self._charge(self._due + day * _DAY, "refused")
            for event in ("order_rejected", "subscription_late"):
                self._tell(self._due + day * _DAY, event, "waiting_payment")
        return self._due + failures * _DAY if failures < 5 else None

    def _change_plan(self, at: datetime, plan: Payload) -> None:
        applied, extra = {"plan_change": {"status": "applied"}}, plan["price"] - self._plan["price"]
        if extra > 0 and self._happens(0.7):
            listed = plan if self._readings.top_up_has_plan else None
            self._sale = self._order(at, "paid", listed and listed | {"price": extra // 2})
            self._keep(at)
            self.top_ups.append(self._sale["id"])
            self._send(at, orders.webhook(self._sale, self._kiwify.store_id))
            self._plan = plan
            self._tell(at, "subscription_plan_changed", changes=applied)
        else:
            if self._happens(0.5):
                self._tell(
                    at, "subscription_plan_changed", changes=_NO_ORDER | {"plan_change": {"status": "scheduled"}}
                )
                at = self._due - timedelta(minutes=2)
            self._plan = plan
            self._tell(at, "subscription_plan_changed", changes=_NO_ORDER | applied)
        self._set_worth(at)
        # A top-up passes for a charge, which covers a whole period of the new plan.
        self.doubts.append((at, max(self._due, _months_after(at, _MONTHS[plan["frequency"]])) + _GRACE))

    def _complete(self, paid_at: datetime) -> datetime:
        if self._readings.fixed_term_is_canceled:
            self._tell(paid_at + timedelta(hours=1), "subscription_canceled", "canceled")
        self._worth.append((self._due, 0))
        self.doubts.append((self._due - 3 * _DAY, self._due + 3 * _DAY))  # not every month has a 31st
        return self._due

    def _cancel(self, at: datetime, latest: datetime | None = None) -> datetime:
        self._tell(at, "subscription_canceled", "canceled", has_own_time=self._readings.cancellation_has_own_time)
        ended = min(at, latest or at)
        self._worth.append((ended, 0))
        # The day of renewal, too, is a guess, by as much as a payment may be early or late.
        self.doubts.append((min(ended, self._due + _GRACE - 5 * _DAY), self._due + _GRACE + 10 * _DAY))
        return at

    def _give_back(self, at: datetime, status: str, event: str) -> datetime:
        times = {"updated_at": invent.iso(at), "refunded_at": invent.iso(at) if status == "refunded" else None}
        self._sale = self._sale | times | {"status": status}
        self._keep(at)
        self._tell(at, event)
        return at

    def _take_id(self, at: datetime) -> None:
        self._id, self._started_at, self._trial = invent.uuid(self._random), at, {}

    def _set_worth(self, at: datetime) -> None:
        self._worth.append((at, int(self._plan["price"] / _MONTHS[self._plan["frequency"]] + 0.5)))

    def _order(self, at: datetime, status: str, plan: Payload | None) -> Payload:
        return orders.sale(self._random, self._product, at, at, status=status, plan=plan, buyer=self._buyer)

    def _charge(self, at: datetime, status: str) -> None:
        self._sale = self._order(at, status, self._plan)
        self._keep(at)

    def _keep(self, at: datetime) -> None:
        if at < self._now:
            self.sale_ids.append(self._kiwify.sales.put(self._sale)["id"])

    def _tell(
        self,
        at: datetime,
        event: str,
        status: str = "active",
        changes: Payload | None = None,
        has_own_time: bool = True,
    ) -> None:
        """Record a webhook about the subscription. Like Kiwify's, it carries the latest order."""
        state = orders.subscription(self._id, self._plan, self._started_at, self._due, status) | self._trial
        sale = self._sale | {"updated_at": invent.iso(at)} if has_own_time else self._sale
        body = orders.webhook(sale, self._kiwify.store_id, event, state) | (changes or {})
        if self._readings.body_lacks_id:
            del state["id"]
        self._send(at, body)

    def _send(self, at: datetime, body: Payload) -> None:
        if at < self._now:
            self.deliveries.append((at, body))
            self.is_late = body["webhook_event_type"] in ("subscription_late", "chargeback")

    def _happens(self, chance: float) -> bool:
        return self._random.random() < chance

    def _days(self, least: float, most: float) -> timedelta:
        return self._random.uniform(least, most) * _DAY


def _months_after(moment: datetime, months: int) -> datetime:
    """Return the time that many months later. A day that the month lacks runs over into the next month."""
    year, month = divmod(moment.year * 12 + moment.month - 1 + months, 12)
    return moment.replace(year, month + 1, 1) + (moment.day - 1) * _DAY
