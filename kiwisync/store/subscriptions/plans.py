"""This module keeps what is known about each subscription plan.

A plan's billing period comes from a webhook, else from the catalogue, else from the usual gap between its charges.
"""

from collections.abc import Collection, Iterable
from datetime import datetime

import msgspec
import sqlalchemy as sa
from msgspec.structs import replace

from kiwisync.metrics.subscriptions.charges import usual
from kiwisync.metrics.subscriptions.facts import SubscriptionPlan
from kiwisync.metrics.subscriptions.periods import BillingPeriod
from kiwisync.model.events import SubscriptionEvent
from kiwisync.store import bulk
from kiwisync.store.schema import catalogue, timelines
from kiwisync.store.subscriptions import queue


class PlanSources(msgspec.Struct, frozen=True):
    """This holds what each source says about one plan. It is stored as JSON, so the fields keep their names."""

    listed: SubscriptionPlan = msgspec.field(default_factory=SubscriptionPlan)
    """This is the plan as the catalogue lists it."""
    told: SubscriptionPlan = msgspec.field(default_factory=SubscriptionPlan)
    """This is the plan as the newest webhook describes it, which was at `told_at`."""
    told_at: datetime | None = None
    usual: BillingPeriod | None = None
    """This is the most frequent gap between the plan's charges."""

    @property
    def plan(self) -> SubscriptionPlan:
        """Return the plan that results when the sources are combined."""
        charges = self.listed.charges if self.told.charges is None else self.told.charges
        return self.listed._replace(
            period=self.told.period or self.listed.period or self.usual, charges=charges or None
        )


def refresh(
    connection: sa.Connection, account: str, ids: Collection[str], events: Iterable[SubscriptionEvent]
) -> dict[str, PlanSources]:
    """Update these plans from the catalogue and the events, and return them by id.

    If a plan has changed, the subscriptions that depend on it are queued to be recomputed.
    """
    asked = bulk.ask_rows(connection, timelines.plans, account, "plan_id", ids)
    # A deleted plan still says what its charges were for.
    listed = bulk.select(connection, catalogue.subscriptions, account, "id", ids)
    before = {row["plan_id"]: msgspec.json.decode(row["facts"], type=PlanSources) for row in asked()}
    known = {plan_id: before.get(plan_id, PlanSources()) for plan_id in ids}
    for row in listed:
        period = (
            BillingPeriod(row["billing_interval"], row["billing_interval_count"]) if row["billing_interval"] else None
        )
        plan = SubscriptionPlan(period, row["qty_charges"], row["price_cents"], row["currency"])
        known[row["id"]] = replace(known[row["id"]], listed=plan)
    for event in events:
        if event.plan_id and event.period:
            old, told = known[event.plan_id], SubscriptionPlan(BillingPeriod(*event.period), event.charges or 0)
            at = event.at or event.ordered_at or event.stored_at
            if old.told_at is None or (at, told) > (old.told_at, old.told):
                known[event.plan_id] = replace(old, told=told, told_at=at)
    _save(connection, account, before, known)
    return known


def learn_gaps(connection: sa.Connection, account: str, known: dict[str, PlanSources]) -> None:
    """Infer the billing period of each plan that has none from the gaps between its charges, which must be stored."""
    if not (lacking := [key for key, it in known.items() if not (it.told.period or it.listed.period)]):
        return
    charges, seen = timelines.charges.c, {key: dict[int, int]() for key in lacking}
    query = sa.select(charges.plan_id, charges.gap_days, sa.func.count()).group_by(charges.plan_id, charges.gap_days)
    query = query.where(charges.account == account, charges.plan_id.in_(lacking), charges.gap_days.is_not(None))
    for plan_id, days, number in connection.execute(query):
        seen[plan_id][days] = number
    _save(connection, account, known, {key: replace(known[key], usual=usual(days)) for key, days in seen.items()})


def _save(connection: sa.Connection, account: str, before: dict[str, PlanSources], now: dict[str, PlanSources]) -> None:
    changed = {key: known for key, known in now.items() if known != before.get(key)}
    rows = [
        {"account": account, "plan_id": key, "facts": msgspec.json.encode(it).decode()} for key, it in changed.items()
    ]
    bulk.upsert(connection, timelines.plans, rows)
    differing = [key for key in changed if key in before and before[key].plan != now[key].plan]
    if retimed := [key for key in differing if before[key].plan[:2] != now[key].plan[:2]]:
        queue.add_subscriptions_on(connection, account, retimed, price_only=False)
    if repriced := [key for key in differing if key not in retimed]:
        queue.add_subscriptions_on(connection, account, repriced, price_only=True)
