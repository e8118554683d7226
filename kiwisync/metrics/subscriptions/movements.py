"""These functions compare a subscriber's MRR at each month's end with that at the end of the month before."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from datetime import date, tzinfo
from itertools import groupby

from kiwisync.metrics.subscriptions.subscription import Subscription
from kiwisync.metrics.subscriptions.timeline import PAYING, StateChange


def movements(subscriptions: Sequence[Subscription], zone: tzinfo) -> dict[tuple[str, date], Counter[str]]:
    """Return, by currency and month, how one subscriber's figures differ from those at the previous month's end."""
    subscriptions = [item for item in subscriptions if not item.is_referred]
    history = [(entry, place) for place, item in enumerate(subscriptions) for entry in item.timeline.history]
    history.sort(key=lambda it: it[0].since)
    current: dict[int, StateChange] = {}
    before: dict[str, Counter[str]] = {}
    found = {}
    for month, changes in groupby(history, lambda it: it[0].since.astimezone(zone).date().replace(day=1)):
        current |= {place: entry for entry, place in changes}
        now = _figures([(entry, subscriptions[place]) for place, entry in current.items()])
        for currency in now.keys() | before.keys():
            if (figures := now.get(currency, Counter())) != before.get(currency, Counter()):
                found[currency, month] = _difference(before.get(currency), figures)
                before[currency] = figures
    return found


def _figures(history: Iterable[tuple[StateChange, Subscription]]) -> dict[str, Counter[str]]:
    """Return one subscriber's figures by currency, given each subscription with its state."""
    standing: dict[str, Counter[str]] = defaultdict(Counter)
    for entry, item in history:
        if entry.state in PAYING:
            figures, cents = standing[entry.pricing.currency or ""], entry.pricing.monthly_cents
            is_estimated = item.source == "estimated" or any(start <= entry.since < end for start, end in item.presumed)
            figures["subscribers"] = 1
            figures["unpriced_subscribers"] |= cents is None
            figures["mrr_cents"] += cents or 0
            figures["late_mrr_cents"] += (cents or 0) * (entry.state == "late")
            figures["estimated_mrr_cents"] += (cents or 0) * is_estimated
    return standing


def _difference(before: Counter[str] | None, now: Counter[str]) -> Counter[str]:
    """Return the change in the figures, classed as new, reactivation, churn, expansion or contraction.

    `before` is None for a subscriber who has never been paying at a month's end.
    """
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
