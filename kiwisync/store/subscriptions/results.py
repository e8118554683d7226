"""This module stores computed subscriptions, their charges and their MRR movements. It writes only rows that differ."""

from collections.abc import Callable, Iterator, Sequence
from datetime import date, datetime, tzinfo

import sqlalchemy as sa

from kiwisync.metrics.subscriptions import charges as charging
from kiwisync.metrics.subscriptions.access import access_of
from kiwisync.metrics.subscriptions.exports import INFERRED
from kiwisync.metrics.subscriptions.movements import movements
from kiwisync.metrics.subscriptions.subscription import LONG_AGO, Subscription
from kiwisync.metrics.subscriptions.timeline import PAYING
from kiwisync.model.records import Row
from kiwisync.store import bulk
from kiwisync.store.schema import timelines
from kiwisync.store.subscriptions.inputs import Inputs

_Day = Callable[[datetime | None], date | None]


def save(connection: sa.Connection, account: str, inputs: Inputs, zone: tzinfo, as_of: datetime) -> None:
    def day(moment: datetime | None) -> date | None:
        return moment.astimezone(zone).date() if moment else None

    wanted: dict[sa.Table, list[Row]] = {table: [] for table in inputs.results}
    for key, subscriber in inputs.subscribers.items():
        own = {"account": account, "member": key}
        # A subscription that only a set-aside delivery names may have no date yet, and then it has no charge either.
        subscriptions = [item for item in subscriber.subscriptions if item.started_at != LONG_AGO]
        for item in subscriptions:
            wanted[timelines.subscriptions].append(own | _subscription_row(item, day) | _access(item, as_of))
            wanted[timelines.charges] += (own | row for row in _charges(item))
        for (currency, month), change in movements(subscriptions, zone).items():
            figures = {name: change[name] for name in (*timelines.MOVEMENTS, *timelines.CAUSES)}
            place = {"currency": currency, "month": month, "product_id": subscriptions[0].product[0]}
            wanted[timelines.movements].append(own | place | figures)
    for table, rows in wanted.items():
        _replace(connection, table, inputs.results[table], rows)


def _replace(connection: sa.Connection, table: sa.Table, stored: Sequence[Row], wanted: Sequence[Row]) -> None:
    names, key = table.c.keys(), table.primary_key.columns.keys()
    old, new = ({tuple(map(row.get, key)): row for row in rows} for rows in (stored, wanted))
    bulk.delete(connection, table, [row for place, row in old.items() if new.get(place) != row])
    bulk.insert(
        connection, table, names, ([*map(row.get, names)] for place, row in new.items() if old.get(place) != row)
    )


def _subscription_row(item: Subscription, day: _Day) -> Row:
    timeline, webhook, pricing = item.timeline, item.webhook, item.timeline.pricing
    return {
        "key": webhook.id
        if webhook
        else item.exports[0].id
        if item.exports
        else f"estimated-{item.charges[0].sale_id}",
        "exports": " ".join(row.id for row in item.exports) or None,
        "subscription_id": webhook.id if webhook else None,
        "source": item.source,
        "last_sale_id": next(
            (it.sale_id for it in reversed(item.charges) if not it.sale_id.startswith(INFERRED)), None
        ),
        "product_id": item.product[0],
        "product_name": item.product[1],
        **_plan(item),
        "state": timeline.state,
        "start_date": day(item.started_at),
        "first_paid_date": day(timeline.first_paid_at),
        "paid_through": day(timeline.paid_through),
        "end_date": day(timeline.ended_at),
        "monthly_cents": pricing.monthly_cents,
        "currency": pricing.currency,
        "uses_catalogue_price": timeline.uses_catalogue_price,
        "is_referred": item.is_referred,
    }


def _access(item: Subscription, as_of: datetime) -> Row:
    reason, until, due_at = access_of(item, as_of) or (None, None, None)
    soonest = min(filter(None, (item.timeline.due_at, due_at)), default=None)
    return {"access_reason": reason, "access_until": until, "due_at": soonest}


def _plan(item: Subscription) -> Row:
    pricing = item.timeline.pricing
    unit, number = pricing.period or (None, None)
    return {
        "plan_id": pricing.plan_id,
        "plan_name": pricing.plan_name,
        "billing_interval": unit,
        "billing_interval_count": number,
    }


def _charges(item: Subscription) -> Iterator[Row]:
    gaps, plans = charging.gaps(item.charges), {charge.sale_id: charge.plan_id for charge in item.charges}
    for sale_id, kind in item.timeline.kinds.items():
        if sale_id.startswith(INFERRED):
            continue
        yield {
            "sale_id": sale_id,
            "subscription_id": item.webhook.id if item.webhook else None,
            "kind": kind,
            "plan_id": plans.get(sale_id),
            "gap_days": gaps.get(sale_id),
        }


def computed_columns(item: Subscription, zone: tzinfo) -> Row:
    """Return the columns of `customer_subscriptions` that are computed from the whole timeline.

    Events come late and out of order, so no single one can be trusted with them.
    """
    timeline, events = item.timeline, item.events
    about_the_plan = next(
        (it for it in reversed(events) if it.plan_id == timeline.pricing.plan_id and it.frequency), None
    )
    # The latest end of access wins, so that a stale event cannot shorten it. Only the cancellation in force can.
    relevant = [timeline.cancellation] if timeline.cancellation and timeline.cancellation.access_until else events
    access = max(relevant, key=lambda it: (it.access_until or it.at or it.stored_at, it.stored_at), default=None)
    access_until = max(filter(None, (it.access_until for it in relevant)), default=None)
    next_payment = max(filter(None, (it.next_payment for it in events)), default=None)
    if timeline.state in PAYING and timeline.paid_through:
        next_payment = timeline.paid_through
        access_until = access_until and max(access_until, timeline.paid_through)
    is_running = {"active": True, "lapsed": False, "completed": False}.get(timeline.state)
    return {
        "status": "waiting_payment" if timeline.state == "pending" else timeline.state,
        **_plan(item),
        "frequency": about_the_plan.frequency if about_the_plan else None,
        "qty_charges": about_the_plan.charges if about_the_plan else None,
        "amount_cents": timeline.pricing.price_cents if timeline.first_paid_at else None,
        "currency": timeline.pricing.currency if timeline.first_paid_at else None,
        "last_paid_at": timeline.last_paid_at,
        "canceled_day": timeline.ended_at.astimezone(zone).date()
        if timeline.ended_at and timeline.state == "canceled"
        else None,
        "next_payment": next_payment,
        "access_until": access_until,
        "has_access": True if timeline.state == "active" else access.has_access if access else None,
        "active_period": (access.active_period if access else None) if is_running is None else is_running,
    }
