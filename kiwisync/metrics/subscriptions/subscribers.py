"""These functions group charges, events and export rows by subscriber, and compute each subscriber's timelines."""

import hashlib
from collections import defaultdict
from collections.abc import Iterable, Sequence
from datetime import datetime, timedelta
from itertools import chain

from kiwisync.metrics.subscriptions import charges as charging
from kiwisync.metrics.subscriptions import exports, listings, placing
from kiwisync.metrics.subscriptions.facts import Charge, ExportedSubscription, WebhookSubscription
from kiwisync.metrics.subscriptions.plans import Plans
from kiwisync.metrics.subscriptions.subscription import LONG_AGO, Subscriber, Subscription
from kiwisync.metrics.subscriptions.timeline import build_timeline
from kiwisync.model.events import SubscriptionEvent
from kiwisync.model.records import EXPORTED, plain_name

_SAME_START, _SAME_MOMENT = timedelta(days=1), timedelta(minutes=2)


def subscriber_key(product_id: str | None, buyer: str) -> str:
    return hashlib.blake2b(f"{product_id}:{buyer}".encode(), digest_size=12, person=b"kiwisync-member").hexdigest()


def group(
    from_webhooks: Iterable[WebhookSubscription],
    events: Iterable[SubscriptionEvent],
    charges: Iterable[Charge],
    rows: Iterable[ExportedSubscription],
) -> dict[str, Subscriber]:
    """Return the subscribers by key. Each subscription has its events, its export rows and the charges linked to it."""
    known = {item.id: Subscription(item) for item in sorted(from_webhooks, key=lambda item: item.id)}
    owners: dict[str, str] = {}
    for event in sorted((it for it in events if it.subscription_id in known), key=_in_order):
        known[event.subscription_id].events.append(event)
        for sale_id in event.order_ids:
            owners.setdefault(sale_id, event.subscription_id)
    without_subscription, planless = [], []
    for charge in sorted(charges, key=lambda charge: (charge.ordered_at, charge.sale_id)):
        if owner := known.get(owners.get(charge.sale_id) or charge.subscription_id or ""):
            owner.charges.append(charge)
        elif charge.plan_id:
            without_subscription.append(charge)
        elif charge.sale_id.startswith(EXPORTED):
            planless.append(charge)
    subscribers: dict[str, list[Subscription]] = defaultdict(list)
    for key, item in known.items():
        buyer = next((it.buyer for it in (item.webhook, *item.charges) if it and it.buyer), key)
        subscribers[subscriber_key(item.product[0], buyer)].append(item)
    by_name = _add_exports(
        subscribers, rows, [*without_subscription, *filter(None, (item.webhook for item in known.values()))]
    )
    found = defaultdict(Subscriber, {key: Subscriber(own) for key, own in subscribers.items()})
    owner_keys = [
        (charge, subscriber_key(charge.product_id, charge.buyer or charge.sale_id)) for charge in without_subscription
    ]
    owner_keys += [(charge, home) for charge in planless if (home := by_name.get(_buyer_and_product_name(charge)))]
    for charge, key in owner_keys:
        found[key].unlinked.append(charge)
    return found


def _buyer_and_product_name(fact: Charge | WebhookSubscription | ExportedSubscription) -> tuple[str | None, str]:
    return fact.buyer, plain_name(fact.product_name or "")


def _add_exports(
    subscribers: dict[str, list[Subscription]],
    rows: Iterable[ExportedSubscription],
    others: Sequence[Charge | WebhookSubscription],
) -> dict[tuple[str | None, str], str]:
    """Attach each export row to the subscription that it describes, or add a subscription for it.

    Return the rows' subscriber keys, by buyer and product name.
    """
    if not (rows := sorted(rows, key=lambda row: (row.started_at, row.exported_after or LONG_AGO, row.id))):
        return {}
    # Two products may share a name, so the product that this buyer bought under that name decides.
    bought = {_buyer_and_product_name(it): it.product_id for it in others if it.product_id and it.buyer}
    exported = set(map(_buyer_and_product_name, rows))
    renamed: dict[str | None, list[Charge | WebhookSubscription]] = defaultdict(list)
    for it in others:
        if it.product_id and it.buyer and _buyer_and_product_name(it) not in exported:
            renamed[it.buyer].append(it)
    linked = [
        row._replace(
            product_id=bought.get(_buyer_and_product_name(row), row.product_id)
            or _product_ordered_at_start(row, renamed[row.buyer])
        )
        for row in rows
    ]
    owner_keys: dict[object, str] = {}
    for row in sorted(linked, key=lambda row: not row.product_id):  # a known product wins over a bare name
        owner_keys.setdefault(_identity_without_product(row), _subscriber_of(row))
    by_subscriber: dict[str, list[ExportedSubscription]] = defaultdict(list)
    for row in linked:
        by_subscriber[_subscriber_of(row) if row.product_id else owner_keys[_identity_without_product(row)]].append(row)
    for key, own in by_subscriber.items():
        _match(subscribers[key], own)
    return {_buyer_and_product_name(row): key for key, own in by_subscriber.items() for row in own if row.buyer}


def _subscriber_of(row: ExportedSubscription) -> str:
    return subscriber_key(row.product_id or _buyer_and_product_name(row)[1], row.buyer or row.id)


def _identity_without_product(row: ExportedSubscription) -> object:
    """Return what identifies a row apart from its product's name, so that it matches across a product's renaming."""
    return row.buyer or row.id, row.started_at, row.plan_name, row.price_cents


def _product_ordered_at_start(row: ExportedSubscription, facts: Iterable[Charge | WebhookSubscription]) -> str | None:
    """Return the id of the only product that the buyer ordered when the row began, whatever its name was then."""
    times = ((it.product_id, it.ordered_at if isinstance(it, Charge) else it.started_at) for it in facts)
    products = {product_id for product_id, at in times if at and abs(at - row.started_at) < _SAME_MOMENT}
    return products.pop() if len(products) == 1 else None


def _match(subscriptions: list[Subscription], rows: Sequence[ExportedSubscription]) -> None:
    """Attach each row to the subscription whose start is nearest, within a day.

    Failing that, the row goes to a subscription that shows activity during the row's lifetime, or else to a new one.
    """
    left = list(rows)
    pairs = [(abs(item.started_at - row.started_at), item, row) for item in subscriptions for row in rows]
    for distance, item, row in sorted(pairs, key=lambda pair: pair[0]):
        if distance <= _SAME_START and row in left and not item.exports:
            item.exports.append(row)
            left.remove(row)
    for row in left:
        # Once a product is renamed, a later file has its rows under new ids.
        same = (item for item in subscriptions if item.exports and item.exports[0].started_at == row.started_at)
        alive = (item for item in subscriptions if not item.exports and _was_alive(item, row))
        if (found := next(chain(same, alive), None)) is None:
            subscriptions.append(found := Subscription(None))
        found.exports.append(row)


def _was_alive(item: Subscription, row: ExportedSubscription) -> bool:
    signs = [item.started_at, *(charge.ordered_at for charge in item.charges), *(it.at for it in item.events)]
    end = row.ended_at or (row.period_end if row.is_canceled else None)
    return any(at and row.started_at <= at and (end is None or at < end) for at in signs)


def _in_order(event: SubscriptionEvent) -> tuple[datetime, str]:
    return event.at or event.ordered_at or event.stored_at, repr(event)


def build_timelines(subscriber: Subscriber, plans: Plans, as_of: datetime) -> None:
    """Place and complete one subscriber's charges, and set the timeline of each subscription."""
    placing.place(subscriber, plans)
    subscriptions = subscriber.subscriptions
    for item in subscriptions:
        item.charges = charging.completed(item.charges, item.events)
        if item.exports:
            item.charges = exports.with_payments(item.charges, item.exports)
    payments = [[it.paid_at for it in item.charges if it.paid_at and charging.pays(it)] for item in subscriptions]
    for item, own in zip(subscriptions, payments, strict=True):
        if item.listings:
            listings.set_timeline(item, as_of)
            continue
        others = [other[0] for other in payments if other and other is not own]
        events = [*item.events, *exports.events(item.exports, item.charges)]
        period = exports.period_of(item.exports[-1]) if item.exports else None
        item.timeline = build_timeline(item.charges, events, plans, as_of, item.stated_start, others, period)
