"""These functions infer cancellations and missing payments from rows of the dashboard's subscriptions export."""

from collections.abc import Sequence
from datetime import datetime, timedelta

from kiwisync.metrics.subscriptions import charges as charging
from kiwisync.metrics.subscriptions import statuses
from kiwisync.metrics.subscriptions.facts import Charge, ExportedSubscription
from kiwisync.metrics.subscriptions.periods import BillingPeriod, common_days, of_days
from kiwisync.model.events import SubscriptionEvent
from kiwisync.model.records import EXPORTED

INFERRED = f"{EXPORTED}inferred-"
"""The id of a payment begins with this if it was inferred from the export, and no stored sale stands behind it."""
_SAME_PAYMENT = timedelta(days=3)
_CURRENCY = "BRL"  # The export names no currency, and plans are in reais.


def period_of(row: ExportedSubscription) -> BillingPeriod | None:
    """Return the common billing period that the row's current period is near to, if there is one."""
    start, end = row.period_start or row.last_payment_at, row.period_end
    return of_days(common_days(end - start)) if start and end else None


def events(rows: Sequence[ExportedSubscription], charges: Sequence[Charge]) -> list[SubscriptionEvent]:
    """Return the events that one subscription's rows imply: a cancellation, or a status that is not recognised."""
    found = [_cancellation(row) for row in rows if row.is_canceled or row.ended_at]
    newest = max(rows, key=_seen_at, default=None)
    if newest and not newest.ended_at and statuses.is_unknown(newest.status):
        # The export does not date a status. We date it at the export or at the end of the row's period, whichever is
        # earlier, but never before the last payment.
        last = newest.last_payment_at or newest.started_at
        paid = [it.paid_at for it in charges if it.paid_at and it.ordered_at < last + _SAME_PAYMENT]
        at = max([min(_seen_at(newest), newest.period_end or _seen_at(newest)), *paid])
        found.append(SubscriptionEvent(newest.id, "notice", says=newest.status, at=at))
    return found


def _seen_at(row: ExportedSubscription) -> datetime:
    """Return the earliest time at which the row can have been exported."""
    return row.exported_after or row.started_at


def _cancellation(row: ExportedSubscription) -> SubscriptionEvent:
    return SubscriptionEvent(
        row.id, "canceled", ended_at=row.ended_at, next_payment=row.period_end, stored_at=_seen_at(row)
    )


def with_payments(charges: Sequence[Charge], rows: Sequence[ExportedSubscription]) -> list[Charge]:
    """Return the charges, in order of payment, plus the payments that the rows imply and no charge shows.

    The export's price may be the net amount, so it is used only if there is no paid charge to take a price from.
    """
    found = list(charges)
    free = [charge.paid_at for charge in charges if charge.paid_at and charge.is_free]
    for row in rows:
        paid = [charge for charge in found if charging.pays(charge)]
        if (last := row.last_payment_at) is None:
            continue
        near = period.length / 2 if (period := period_of(row)) else _SAME_PAYMENT
        times = [at for at in _assumed_payment_times(row, last) if not any(abs(at - other) < near for other in free)]
        if not paid:
            like = Charge("", last, price_cents=row.price_cents, currency=_CURRENCY, plan_name=row.plan_name)
            found += [_inferred(like, row, at) for at in times]
            continue
        first, latest = (min(paid, key=_time), max(paid, key=_time))
        found += [_inferred(latest, row, at) for at in times if at > _time(latest) + near]
        if not any(charge.is_confirmed for charge in paid):  # The API would have shown earlier payments.
            found += [_inferred(first, row, at) for at in times if at < _time(first) - near]
    plan_name = rows[-1].plan_name
    with_plan = [it if it.plan_id or it.plan_name else it._replace(plan_name=plan_name) for it in found]
    return sorted(with_plan, key=lambda charge: (_time(charge), charge.sale_id))


def _time(charge: Charge) -> datetime:
    return charge.paid_at or charge.ordered_at


def _assumed_payment_times(row: ExportedSubscription, last: datetime) -> list[datetime]:
    """Return the payment times up to `last`, assuming that the subscription paid every period since it began."""
    times, period = [last], period_of(row)
    while period and (earlier := period.after(last, -len(times))) > row.started_at - period.length / 3:
        times.append(max(earlier, row.started_at))
    return times[::-1]


def _inferred(like: Charge, row: ExportedSubscription, at: datetime) -> Charge:
    sale_id = f"{INFERRED}{row.id}-{at:%Y%m%d}"
    return like._replace(sale_id=sale_id, ordered_at=at, paid_at=at, returns=())
