"""These functions complete a subscription's charges from its events, and infer its billing period from them."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from datetime import datetime, timedelta
from itertools import pairwise

from kiwisync.metrics.subscriptions.facts import Charge
from kiwisync.metrics.subscriptions.periods import BillingPeriod, common_days, of_days
from kiwisync.model.events import SubscriptionEvent

_WITH_THE_PAYMENT = timedelta(days=3)


def top_ups(events: Iterable[SubscriptionEvent]) -> set[str]:
    """Return the ids of the orders that paid for a change of plan.

    They are revenue, but they neither pay for a billing period nor show the plan's price.
    """
    return {event.order_id for event in events if event.kind == "plan_change" and event.order_id}


def completed(stored: Iterable[Charge], events: Sequence[SubscriptionEvent]) -> list[Charge]:
    """Return the charges in order of payment, completed with the payments, plans and prices that events mention.

    An event lists earlier payments too, which may be missing from the stored sales. Top-ups are left out.
    """
    charges, left_out = {charge.sale_id: charge for charge in stored}, top_ups(events)
    relevant = [event for event in events if event.kind != "plan_change"]
    about: dict[str, SubscriptionEvent] = {}
    for event in relevant:
        if event.order_id:
            about.setdefault(event.order_id, event)
    for event in relevant:
        for sale_id, at in event.paid_orders:
            known = charges.get(sale_id, Charge(sale_id, at))
            if known.paid_at is None and not known.is_confirmed:
                charges[sale_id] = known._replace(paid_at=at)
            about.setdefault(sale_id, event)
    found = [_filled(charge, about.get(key)) for key, charge in charges.items() if key not in left_out]
    return sorted(found, key=lambda charge: (charge.paid_at or charge.ordered_at, charge.sale_id))


def _filled(charge: Charge, event: SubscriptionEvent | None) -> Charge:
    """Return the charge with its plan and price completed from the first event that mentions it.

    A later event would show the plan as it had become by then.
    """
    if event is None:
        return charge
    if event.plan_id and not (charge.is_confirmed and charge.plan_id):
        charge = charge._replace(plan_id=event.plan_id, plan_name=event.plan_name)
    if charge.price_cents is None and event.price_cents is not None and event.plan_id == charge.plan_id:
        charge = charge._replace(price_cents=event.price_cents, currency=event.currency)
    return charge


def pays(charge: Charge) -> bool:
    """Return whether the buyer paid money for this charge. An unknown price counts as money."""
    has_price = charge.price_cents is None or charge.price_cents > 0
    return charge.paid_at is not None and has_price and not charge.is_free


def gaps(charges: Iterable[Charge]) -> dict[str, int]:
    """Return, by sale id, the days since the previous payment on the same plan, rounded to a common billing period."""
    paid = [(charge, charge.paid_at) for charge in charges if charge.paid_at and pays(charge)]
    return {
        later.sale_id: days
        for (earlier, since), (later, until) in pairwise(paid)
        if earlier.plan_id == later.plan_id and (days := common_days(until - since))
    }


def usual(days: Mapping[int, int]) -> BillingPeriod | None:
    """Return the most frequent billing period, given how often each gap in days was seen.

    A tie goes to the shorter one, because a missed charge doubles a gap.
    """
    return of_days(min(days, key=lambda gap: (-days[gap], gap), default=None))


def own_period(charges: Iterable[Charge], events: Iterable[SubscriptionEvent]) -> BillingPeriod | None:
    """Return the billing period of charges that name no plan, such as those from a service that relays webhooks."""
    stated = (BillingPeriod(*event.period) for event in events if event.period and not event.plan_id)
    return next(stated, None) or usual(Counter(gaps(charge for charge in charges if not charge.plan_id).values()))


def next_payments(events: Iterable[SubscriptionEvent]) -> dict[str, datetime]:
    """Return, by the id of each paid order, the latest date that its events give for the next payment.

    A renewal sends two events, and the later one may carry the older date. An event that comes long after the
    payment, such as a chargeback, gives the date of a later period, and is left out.
    """
    found: dict[str, datetime] = {}
    for event in events:
        is_later = event.at and event.ordered_at and event.at > event.ordered_at + _WITH_THE_PAYMENT
        if event.kind == "order" and event.order_id and event.next_payment and event.is_paid and not is_later:
            found[event.order_id] = max(event.next_payment, found.get(event.order_id, event.next_payment))
    return found
