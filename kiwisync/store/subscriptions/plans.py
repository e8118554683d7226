"""This module keeps what is known about each subscription plan.

A plan's billing period comes from a webhook, else from the catalogue, else from the usual gap between its charges.
"""

from collections.abc import Collection, Iterable
from datetime import datetime
from itertools import groupby
from typing import Any

import msgspec
import sqlalchemy as sa
from msgspec.structs import replace

from kiwisync.metrics.subscriptions.charges import usual
from kiwisync.metrics.subscriptions.periods import BillingPeriod
from kiwisync.metrics.subscriptions.plans import Terms, Versions, terms_at
from kiwisync.metrics.subscriptions.subscription import LONG_AGO
from kiwisync.model.events import SubscriptionEvent
from kiwisync.model.records import Row
from kiwisync.store import bulk
from kiwisync.store.schema import catalogue, timelines
from kiwisync.store.schema.history import HISTORIES
from kiwisync.store.subscriptions import queue


class PlanSources(msgspec.Struct, frozen=True):
    """This holds what each source says about one plan. It is stored as JSON, so the fields keep their names."""

    in_catalogue: tuple[tuple[datetime, Terms], ...] = ()
    in_webhooks: tuple[tuple[datetime, Terms], ...] = ()
    """Each of these terms has the time of the first webhook that gave it."""
    usual: BillingPeriod | None = None
    """This is the most frequent gap between the plan's charges."""
    listed: Any = msgspec.UNSET
    told: Any = msgspec.UNSET
    told_at: Any = msgspec.UNSET
    """The release of schema 0009 keeps its facts in these three fields, so they are written back unchanged.

    Otherwise a process of that release and one of this would each see a changed plan, and requeue it without end.
    """

    def versions(self) -> Versions:
        """Return the terms that result when the sources are combined."""
        times = sorted({LONG_AGO, *(since for since, _ in (*self.in_catalogue, *self.in_webhooks))})
        return _changes((at, self._terms_at(at)) for at in times)

    def _terms_at(self, at: datetime) -> Terms:
        listed, told = terms_at(self.in_catalogue, at), terms_at(self.in_webhooks, at)
        # A webhook does not overrule what the catalogue had listed before the webhook's time.
        if listed.period and self.in_webhooks and max(at, self.in_catalogue[0][0]) < self.in_webhooks[0][0]:
            told = Terms()
        charges = listed.charges if told.charges is None else told.charges
        return listed._replace(period=told.period or listed.period or self.usual, charges=charges or None)


def _changes(versions: Iterable[tuple[datetime, Terms]]) -> tuple[tuple[datetime, Terms], ...]:
    """Return the versions without those that repeat the one before."""
    return tuple(next(same) for _, same in groupby(versions, lambda version: version[1]))


def _listed(row: Row) -> tuple[datetime, Terms]:
    period = BillingPeriod(row["billing_interval"], row["billing_interval_count"]) if row["billing_interval"] else None
    fee = (row["setup_fee_cents"] or 0) if row["setup_fee_enabled"] else 0
    return row["valid_from"], Terms(period, row["qty_charges"], row["price_cents"], row["currency"], fee)


def refresh(
    connection: sa.Connection, account: str, ids: Collection[str], events: Iterable[SubscriptionEvent]
) -> dict[str, PlanSources]:
    """Update these plans from the catalogue and the events, and return them by id.

    If a plan has changed, the subscriptions that depend on it are queued to be recomputed.
    """
    asked = bulk.ask_rows(connection, timelines.plans, account, "plan_id", ids)
    listed = bulk.select(connection, HISTORIES[catalogue.subscriptions.name], account, "id", ids)
    before = {row["plan_id"]: msgspec.json.decode(row["facts"], type=PlanSources) for row in asked()}
    known = {plan_id: before.get(plan_id, PlanSources()) for plan_id in ids}
    for plan_id, rows in groupby(sorted(listed, key=lambda row: (row["id"], row["valid_from"])), lambda row: row["id"]):
        known[plan_id] = replace(known[plan_id], in_catalogue=_changes(map(_listed, rows)))
    for event in events:
        if event.plan_id and event.period:
            told = Terms(BillingPeriod(*event.period), event.charges or 0)
            at = min(filter(None, (event.at, event.ordered_at)), default=event.stored_at)
            first = {terms: since for since, terms in known[event.plan_id].in_webhooks}
            if told not in first or at < first[told]:
                versions = sorted((since, terms) for terms, since in (first | {told: at}).items())
                known[event.plan_id] = replace(known[event.plan_id], in_webhooks=tuple(versions))
    _save(connection, account, before, known)
    return known


def learn_gaps(connection: sa.Connection, account: str, known: dict[str, PlanSources]) -> None:
    """Infer the billing period of each plan that has none from the gaps between its charges, which must be stored."""
    if not (lacking := [key for key, it in known.items() if not _has_stated_period(it)]):
        return
    charges, seen = timelines.charges.c, {key: dict[int, int]() for key in lacking}
    query = sa.select(charges.plan_id, charges.gap_days, sa.func.count()).group_by(charges.plan_id, charges.gap_days)
    query = query.where(charges.account == account, charges.plan_id.in_(lacking), charges.gap_days.is_not(None))
    for plan_id, days, number in connection.execute(query):
        seen[plan_id][days] = number
    _save(connection, account, known, {key: replace(known[key], usual=usual(days)) for key, days in seen.items()})


def _has_stated_period(plan: PlanSources) -> bool:
    return any(terms.period for _, terms in (*plan.in_catalogue, *plan.in_webhooks))


def _apart_from_price(plan: PlanSources) -> Versions:
    """Return what every subscription on the plan depends on. The price counts only where it shows a joining fee."""
    return _changes(
        (since, terms if terms.joining_fee_cents else Terms(terms.period, terms.charges))
        for since, terms in plan.versions()
    )


def _save(connection: sa.Connection, account: str, before: dict[str, PlanSources], now: dict[str, PlanSources]) -> None:
    changed = {key: known for key, known in now.items() if known != before.get(key)}
    rows = [
        {"account": account, "plan_id": key, "facts": msgspec.json.encode(it).decode()} for key, it in changed.items()
    ]
    bulk.upsert(connection, timelines.plans, rows)
    differing = [key for key in changed if key in before and before[key].versions() != now[key].versions()]
    if retimed := [key for key in differing if _apart_from_price(before[key]) != _apart_from_price(now[key])]:
        queue.add_subscriptions_on(connection, account, retimed, price_only=False)
    if repriced := [key for key in differing if key not in retimed]:
        queue.add_subscriptions_on(connection, account, repriced, price_only=True)
