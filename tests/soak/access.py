"""`customer_access`, held to what each buyer really paid for."""

from collections import defaultdict
from datetime import datetime, timedelta
from typing import NamedTuple

_RETRIES = timedelta(days=5)
_REASONS = {True: "subscription trial late canceled completed", False: "canceled completed lapsed refunded chargedback"}


class Grant(NamedTuple):
    has_access: bool
    reason: str


def differences(world):
    site, grants = world.site, defaultdict(set)
    for account, email, product, grant in (*_of_kiwify(world), *_of_sellers(world)):
        if email not in world.forgotten:
            grants[account, email, product].add(grant)
    stored = defaultdict(list)
    for *key, has_access, reason in site.rows(
        "SELECT account, email, product_id, has_access, reason FROM customer_access"
    ):
        stored[tuple(key)].append(Grant(bool(has_access), reason))
    found = [f"customer_access lacks {key}: {grants[key]}" for key in grants.keys() - stored.keys()]
    for key, rows in stored.items():
        # Of several grants, the row shows one that gives access, if any does.
        right = {it for it in grants[key] if it.has_access} or grants[key]
        # Products that are known only by their names have a row each.
        if not right.issuperset(rows) or (len(rows) > 1 and key[2]):
            found.append(f"customer_access has {rows} for {key}, not {sorted(right)}")
    return found


def _of_kiwify(world):
    kiwify, club = world.kiwify, world.club["id"]
    scripted = {key for life in world.past.lives for key in life.sale_ids}
    for sale in map(kiwify.sales.get, kiwify.sales.entries.keys() - scripted):
        if sale["approved_date"]:
            subscriber = world.subscribers.get(sale["id"])
            standing = ("canceled" if subscriber.canceled_at else "subscription") if subscriber else "purchase"
            grant = Grant(True, standing) if sale["status"] == "paid" else Grant(False, sale["status"])
            yield "kiwify", sale["customer"]["email"], sale["product"]["id"], grant
    for life in world.past.lives:
        by_id = defaultdict(list)
        for _, body in life.deliveries:
            if body.get("Subscription"):
                by_id[body["subscription_id"]].append(body)
        for bodies in by_id.values():
            has_access = _has_access(kiwify, bodies, world.site.clock.now())
            for reason in _REASONS[has_access].split():
                yield "kiwify", bodies[0]["Customer"]["email"], club, Grant(has_access, reason)


def _has_access(kiwify, bodies, now):
    """Say whether a subscription of the past gives access. `bodies` are all its deliveries, in their true order."""
    paid = [body for body in bodies if body["webhook_event_type"] == "order_approved"]
    state = (paid or bodies)[-1]["Subscription"]
    has_ended = bodies[-1]["Subscription"]["status"] == "canceled" or 0 < state["plan"]["qty_charges"] <= len(paid)
    if not paid:
        return not has_ended
    if kiwify.sales.get(paid[-1]["order_id"])["status"] != "paid":
        return False
    return now < datetime.fromisoformat(state["next_payment"]) + _RETRIES * (not has_ended)


def _of_sellers(world):
    # Selectwin names only the variant. One that left the catalogue before any sync read it has no known product.
    owners = world.catalogues["selectwin"].owners("variants")
    seen = set(world.site.column("SELECT id FROM variants"))
    for account, seller in world.sellers.items():
        for it in seller.payments():
            lost = "chargedback" if it.charged_back_at else "refunded"
            for product in it.products:
                if product in owners:
                    product = owners[product] if product in seen else None
                yield account, it.email, product, Grant(True, "purchase") if it.left else Grant(False, lost)
        for it in seller.subscriptions:  # none is cancelled near the end of its paid period
            yield account, it.email, it.product, Grant(True, "canceled" if it.canceled_at else "subscription")
