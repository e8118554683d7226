"""A member is one buyer of one product, under however many subscription ids."""

import hashlib
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import UTC, date, datetime, timedelta, tzinfo
from itertools import chain, groupby

from kiwisync.metrics.subscriptions import charges as charging
from kiwisync.metrics.subscriptions import exports
from kiwisync.metrics.subscriptions.facts import Charge, Exported, Named, Plan
from kiwisync.metrics.subscriptions.timeline import PAYING, Spell, Timeline, work_out
from kiwisync.model.events import SubscriptionEvent
from kiwisync.model.records import EXPORTED, plain_name

_LONG_AGO = datetime.min.replace(tzinfo=UTC)
_BEFORE_THE_START = timedelta(hours=1)
"""A first charge may be timed a little before its subscription."""
_BEFORE_AN_EXPORTED_START = timedelta(hours=4)
"""The export's times are probably Brasília's, but may be in UTC."""
_SAME_START, _SAME_MOMENT = timedelta(days=1), timedelta(minutes=2)


@dataclass
class Subscription:
    named: Named | None
    """None if no delivery has named it."""
    events: list[SubscriptionEvent] = field(default_factory=list)
    charges: list[Charge] = field(default_factory=list)
    timeline: Timeline = field(default_factory=Timeline)
    exports: list[Exported] = field(default_factory=list)

    @property
    def source(self) -> str:
        return "webhook" if self.named else "export" if self.exports else "estimated"

    @property
    def stated_start(self) -> datetime | None:
        return (self.named and self.named.started_at) or min((it.started_at for it in self.exports), default=None)

    @property
    def started_at(self) -> datetime:
        told = [self.stated_start, self.timeline.first_paid_at]
        seen = [*(charge.ordered_at for charge in self.charges), *(it.at or it.stored_at for it in self.events)]
        return min(filter(None, told), default=None) or min(seen, default=_LONG_AGO)

    @property
    def product(self) -> tuple[str | None, str | None]:
        """Its id and name."""
        told = [self.named, *self.exports, *reversed(self.charges)]
        unlinked = None, self.exports[0].product_name if self.exports else None
        return next(((it.product_id, it.product_name) for it in told if it and it.product_id), unlinked)


def subscriber_key(product_id: str | None, buyer: str) -> str:
    return hashlib.blake2b(f"{product_id}:{buyer}".encode(), digest_size=12, person=b"kiwisync-member").hexdigest()


def group(
    named: Iterable[Named], events: Iterable[SubscriptionEvent], charges: Iterable[Charge], rows: Iterable[Exported]
) -> dict[str, list[Subscription]]:
    """By member. A charge goes to the subscription that any delivery names for it, else to its buyer's."""
    known = {item.id: Subscription(item) for item in sorted(named, key=lambda item: item.id)}
    owners: dict[str, str] = {}
    for event in sorted((it for it in events if it.subscription_id in known), key=_in_order):
        known[event.subscription_id].events.append(event)
        for sale_id in event.order_ids:
            owners.setdefault(sale_id, event.subscription_id)
    unnamed, planless = [], []
    for charge in sorted(charges, key=lambda charge: (charge.ordered_at, charge.sale_id)):
        if owner := known.get(owners.get(charge.sale_id) or charge.subscription_id or ""):
            owner.charges.append(charge)
        elif charge.plan_id:
            unnamed.append(charge)
        elif charge.sale_id.startswith(EXPORTED):
            planless.append(charge)
    members: dict[str, list[Subscription]] = defaultdict(list)
    for key, item in known.items():
        buyer = next((it.buyer for it in (item.named, *item.charges) if it and it.buyer), key)
        members[subscriber_key(item.product[0], buyer)].append(item)
    by_name = _add_exports(members, rows, [*unnamed, *filter(None, (item.named for item in known.values()))])
    for own in members.values():
        own.sort(key=lambda item: item.started_at)
    starts = {
        id(item): item.started_at - (_BEFORE_THE_START if item.named else _BEFORE_AN_EXPORTED_START)
        for own in members.values()
        for item in own
        if item.started_at > _LONG_AGO
    }
    homes = [(charge, subscriber_key(charge.product_id, charge.buyer or charge.sale_id)) for charge in unnamed]
    homes += [(charge, home) for charge in planless if (home := by_name.get(_naming(charge)))]
    for charge, key in homes:
        if not (own := members[key]):
            own.append(Subscription(None))
        begun = [item for item in own if starts.get(id(item), _LONG_AGO) <= charge.ordered_at]
        (begun[-1] if begun else own[0]).charges.append(charge)
    return members


def _naming(fact: Charge | Named | Exported) -> tuple[str | None, str]:
    return fact.buyer, plain_name(fact.product_name or "")


def _add_exports(
    members: dict[str, list[Subscription]], rows: Iterable[Exported], others: Sequence[Charge | Named]
) -> dict[tuple[str | None, str], str]:
    """Each row joins the subscription that it is about, or is one. Returns their members, by buyer and product name."""
    if not (rows := sorted(rows, key=lambda row: (row.started_at, row.exported_after or _LONG_AGO, row.id))):
        return {}
    # Two products may share a name, but what the buyer bought under it is known.
    bought = {_naming(it): it.product_id for it in others if it.product_id and it.buyer}
    exported = set(map(_naming, rows))
    renamed: dict[str | None, list[Charge | Named]] = defaultdict(list)
    for it in others:
        if it.product_id and it.buyer and _naming(it) not in exported:
            renamed[it.buyer].append(it)
    linked = [
        row._replace(product_id=bought.get(_naming(row), row.product_id) or _begun_with(row, renamed[row.buyer]))
        for row in rows
    ]
    homes: dict[object, str] = {}
    for row in sorted(linked, key=lambda row: not row.product_id):  # a known product wins over a bare name
        homes.setdefault(_likeness(row), _member_of(row))
    by_member: dict[str, list[Exported]] = defaultdict(list)
    for row in linked:
        by_member[_member_of(row) if row.product_id else homes[_likeness(row)]].append(row)
    for key, own in by_member.items():
        _match(members[key], own)
    return {_naming(row): key for key, own in by_member.items() for row in own if row.buyer}


def _member_of(row: Exported) -> str:
    return subscriber_key(row.product_id or _naming(row)[1], row.buyer or row.id)


def _likeness(row: Exported) -> object:
    """Where no catalogue links a product's two names, all else about the subscription is still the same."""
    return row.buyer or row.id, row.started_at, row.plan_name, row.price_cents


def _begun_with(row: Exported, facts: Iterable[Charge | Named]) -> str | None:
    """The one product that the buyer began at that moment, under a name that it has since lost."""
    times = ((it.product_id, it.ordered_at if isinstance(it, Charge) else it.started_at) for it in facts)
    products = {product_id for product_id, at in times if at and abs(at - row.started_at) < _SAME_MOMENT}
    return products.pop() if len(products) == 1 else None


def _match(subscriptions: list[Subscription], rows: Sequence[Exported]) -> None:
    """By the nearest start. Failing that, a row is about a subscription that was alive when it was."""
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


def _was_alive(item: Subscription, row: Exported) -> bool:
    signs = [item.started_at, *(charge.ordered_at for charge in item.charges), *(it.at for it in item.events)]
    end = row.ended_at or (row.period_end if row.is_canceled else None)
    return any(at and row.started_at <= at and (end is None or at < end) for at in signs)


def _in_order(event: SubscriptionEvent) -> tuple[datetime, str]:
    return event.at or event.ordered_at or event.stored_at, repr(event)


def work_out_all(subscriptions: Sequence[Subscription], plans: Mapping[str, Plan], as_of: datetime) -> None:
    """Fill in the timelines of one member's subscriptions."""
    for item in subscriptions:
        item.charges = charging.completed(item.charges, item.events)
        if item.exports:
            item.charges = exports.with_payments(item.charges, item.exports)
    payments = [[it.paid_at for it in item.charges if it.paid_at and charging.pays(it)] for item in subscriptions]
    for item, own in zip(subscriptions, payments, strict=True):
        replaced_at = min((other[0] for other in payments if own and other and other[0] > own[-1]), default=None)
        events = [*item.events, *exports.events(item.exports, item.charges)]
        period = exports.period_of(item.exports[-1]) if item.exports else None
        item.timeline = work_out(item.charges, events, plans, as_of, item.stated_start, replaced_at, period)


def movements(subscriptions: Sequence[Subscription], zone: tzinfo) -> dict[tuple[str, date], Counter[str]]:
    """By currency and month, how the member's figures differ from those at the end of the month before."""
    spells = [(spell, place) for place, item in enumerate(subscriptions) for spell in item.timeline.spells]
    spells.sort(key=lambda it: it[0].since)
    current: dict[int, Spell] = {}
    before: dict[str, Counter[str]] = {}
    found = {}
    for month, changes in groupby(spells, lambda it: it[0].since.astimezone(zone).date().replace(day=1)):
        current |= {place: spell for spell, place in changes}
        now = _standing([(spell, subscriptions[place].source == "estimated") for place, spell in current.items()])
        for currency in now.keys() | before.keys():
            if (figures := now.get(currency, Counter())) != before.get(currency, Counter()):
                found[currency, month] = _difference(before.get(currency), figures)
                before[currency] = figures
    return found


def _standing(spells: Iterable[tuple[Spell, bool]]) -> dict[str, Counter[str]]:
    standing: dict[str, Counter[str]] = defaultdict(Counter)
    for spell, is_estimated in spells:
        if spell.state in PAYING:
            figures, cents = standing[spell.terms.currency or ""], spell.terms.monthly_cents
            figures["subscribers"] = 1
            figures["unpriced_subscribers"] |= cents is None
            figures["mrr_cents"] += cents or 0
            figures["late_mrr_cents"] += (cents or 0) * (spell.state == "late")
            figures["estimated_mrr_cents"] += (cents or 0) * is_estimated
    return standing


def _difference(before: Counter[str] | None, now: Counter[str]) -> Counter[str]:
    """`before` is None for a member who has never subscribed at a month's end."""
    change = now.copy()
    change.subtract(before or {})
    if change["subscribers"] > 0:
        movement = "new" if before is None else "reactivation"
        change["new_subscribers" if before is None else "reactivated_subscribers"] = 1
    elif change["subscribers"] < 0:
        movement, change["churned_subscribers"] = "churned", 1
    else:
        movement = "expansion" if change["mrr_cents"] > 0 else "contraction"
    change[f"{movement}_mrr_cents"] = change["mrr_cents"]
    return change
