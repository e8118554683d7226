"""The platforms, which keep changing, and what is true of them."""

import itertools
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from datetime import datetime, timedelta

import httpx

from kiwisync.simulator import exports, invent, orders
from kiwisync.simulator.subscribers import Readings
from tests.soak.history import CatalogueLog
from tests.soak.sellers import SELLERS, Delivery
from tests.support import truth
from tests.support.lives import Population
from tests.support.shops import fill_store

CHILDREN = {"kiwify": "offers", "chargefy": "prices", "recurrente": "prices", "selectwin": "variants"}


@dataclass
class Subscriber:
    """One who joins during the soak."""

    sale: dict
    state: dict
    price: int
    canceled_at: datetime | None = None
    is_named: bool = False
    """Whether any delivery with its id is on its way."""

    @property
    def row(self):
        status = "canceled" if self.canceled_at else "active"
        return {"status": status, "amount_cents": self.price, "next_payment": self.state["next_payment"]}


class World:
    def __init__(self, site, random, seed):
        self.site, self.random = site, random
        # The past's deliveries arrive only now, so nothing but a cancellation's own time could date it.
        self.past = Population(site, 25, Readings(cancellation_has_own_time=True), seed, days=400)
        self.kiwify = kiwify = self.past.kiwify
        self.club = list(kiwify.products.values())[1]
        kiwify.add_products(18)
        kiwify.sales.shuffle_ties, kiwify.sales.descending = True, seed % 2 == 0
        self._scripted = set(kiwify.sales.entries)
        kiwify.add_sales(1000, days=390)
        fill_store(kiwify)
        self.sellers = {it.kind.platform: it(site, random) for it in SELLERS}
        self.catalogues = {name: CatalogueLog(upstream) for name, upstream in site.upstreams.items()}
        for upstream in site.upstreams.values():
            upstream.latency = (0.05, 0.25)  # so that a run lasts long enough for a fault to meet it
        self.unacknowledged, self.sent, self.lost = [], [], 0
        self.unsent_past = [body for _, body in random.sample(self.past.deliveries, len(self.past.deliveries))]
        self.subscribers, self.carts, self.loses_deliveries = {}, {}, False
        self.forgotten = {}
        """This maps the e-mail of each erased buyer to the values that must be gone."""
        self._removed, self._buyers = defaultdict(list), itertools.count(300_000)

    def change(self):
        upstream = self.random.choice(list(self.site.upstreams.values()))
        with upstream.lock:
            self._edit_catalogue(upstream)
            self.catalogues[upstream.platform].record()
        if seller := self.sellers.get(upstream.platform) if self.random.random() < 0.6 else None:
            made = seller.change(self.loses_deliveries)
            self.lost += len(made) * self.loses_deliveries
            self.unacknowledged += [] if self.loses_deliveries else made
        with self.kiwify.lock:
            self._sell()
            if self.random.random() < 0.1:
                self._edit_store()
                self.catalogues["kiwify"].record()
        self.unacknowledged += self.unsent_past[:2]
        del self.unsent_past[:2]

    def deliver(self, receiver):
        """Post six at once in no order, and again until acknowledged. A route that refuses one holds up only its own.

        A `Delivery` goes to its seller's route, and a bare body to Kiwify's.
        """
        waiting, self.unacknowledged, refusing = self.unacknowledged, [], set()
        self.random.shuffle(waiting)

        def post(delivery):
            route = delivery.account if isinstance(delivery, Delivery) else "kiwify"
            if route not in refusing and self._is_acknowledged(receiver, route, delivery):
                self.sent.append(delivery)
            else:
                refusing.add(route)
                self.unacknowledged.append(delivery)

        with ThreadPoolExecutor(6) as pool:
            list(pool.map(post, waiting))

    def _is_acknowledged(self, receiver, route, delivery):
        try:
            status = receiver.post(delivery) if route == "kiwify" else self.sellers[route].post(receiver, delivery)
        except httpx.TransportError:
            return False
        return status == 200

    def forget_someone(self):
        """Return the e-mail of a buyer on any platform, whom the caller must erase."""
        if seller := self.sellers.get(self.random.choice(list(self.site.upstreams))):
            email, *details = self.random.choice(seller.buyers())
        else:
            sales = self.random.choice([list(self.kiwify.sales.entries), [*self._scripted, *self.subscribers]])
            buyer = self.kiwify.sales.get(self.random.choice(sorted(sales)))["customer"]
            email, *details = (buyer[key] for key in ("email", "name", "mobile", "instagram"))
        self.forgotten[email] = [email, *details]
        return email

    def sales_export(self):
        """The newest sales, of which some have not been synced yet, and a few old ones."""
        with self.kiwify.lock:
            ids = list(self.kiwify.sales.entries)
            chosen = {*ids[-60:], *self.random.sample(ids, 40)}
            return exports.sales(map(self.kiwify.sales.get, chosen), self.site.clock.now())

    def subscriptions_export(self):
        return [
            exports.subscription([it.sale], datetime.fromisoformat(it.state["next_payment"]), it.canceled_at)
            for it in self.subscribers.values()
        ]

    def _edit_catalogue(self, upstream):
        kept = {self.club["id"], *self.kiwify.store.participants}
        product = self.random.choice([it for it in upstream.products.values() if it["id"] not in kept])
        children, roll = product[CHILDREN[upstream.platform]], self.random.random()
        removed = self._removed[upstream.platform]
        if roll < 0.1 and len(upstream.products) > 10:
            removed.append((upstream.products, upstream.products.pop(product["id"])))
        elif roll < 0.2 and len(children) > 1:
            removed.append((children, children.pop()))
        elif roll < 0.35 and removed:
            home, item = removed.pop(self.random.randrange(len(removed)))
            home.append(item) if isinstance(home, list) else home.update({item["id"]: item})
        elif roll < 0.4 and len(upstream.products) < 24:
            upstream.add_products(1)
        elif roll < 0.7 and children:
            priced = children[0].get("pricing", children[0])
            field = next(key for key in ("price", "unit_amount", "amount_in_cents", "unitPrice") if key in priced)
            priced[field] = self.random.choice(invent.PRICES)
        else:
            product["name"] = f"Produto {self.random.randrange(1000)}"

    def _edit_store(self):
        store, pick, now = self.kiwify.store, self.random.choice, self.site.clock.now()
        ((event, tickets),), roll = store.participants.items(), self.random.random()
        event = self.kiwify.products[event]
        if roll < 0.15:
            store.add_payout(self.random.randrange(1000, 90_000), now)
        elif roll < 0.3:
            pick(store.payouts).update(status=pick(("paid", "failed")), updated_at=invent.iso(now))
        elif roll < 0.45:
            pick(list(store.balances.values()))["available"] = self.random.randrange(1_000_000)
        elif roll < 0.55:
            store.add_affiliate(event, f"afiliado{next(self._buyers)}@example.org", now)
        elif roll < 0.65 and len(store.affiliates) > 7:
            store.affiliates.remove(pick(store.affiliates))
        elif roll < 0.75:
            store.add_participant(event, self.kiwify.add_sale(product=event, status="paid"))
        elif roll < 0.9:
            pick(tickets).update(checkin_at=invent.iso(now), updated_at=invent.iso(now))
        elif (charges := (plan := pick(store.plans))["charges"])["future"]:
            charges["completed"].append(charges["future"].pop(0) | {"status": "paid"})
            plan["next_charge_date"] = next((it["due_date"] for it in charges["future"]), None)

    def _sell(self):
        kiwify, roll, now = self.kiwify, self.random.random(), self.site.clock.now()
        if roll < 0.3:
            self._tell(kiwify.add_sale(status="waiting_payment"))
        elif roll < 0.35:  # visible only now, though made days ago
            kiwify.add_sale(now - timedelta(days=self.random.uniform(2, 390)), status="refused")
        elif roll < 0.42:
            self._subscribe(now)
        elif roll < 0.46 and self.subscribers:
            self._cancel(self.random.choice(list(self.subscribers.values())), now)
        elif roll < 0.5:
            cart = orders.abandoned_cart(self.random, self.club, kiwify.store_id, now, 1)
            self.unacknowledged.append(cart)
            self.carts[cart["id"], cart["id"]] = truth.columns(cart, ["country"])
        else:
            ids = list(kiwify.sales.entries)
            self._move_on(kiwify.sales.get(self.random.choice(ids[-40:] if roll < 0.75 else ids)), now)

    def _subscribe(self, now):
        plan = self.club["subscriptions"][0]
        sale = self.kiwify.add_sale(product=self.club, status="paid", plan=plan, buyer=next(self._buyers))
        state = orders.subscription(invent.uuid(self.random), plan, now, now + timedelta(days=30), "active")
        subscriber = self.subscribers[sale["id"]] = Subscriber(sale, state, plan["price"])
        self._tell_of(subscriber, None, "active")

    def _cancel(self, subscriber, now):
        if not subscriber.canceled_at:
            subscriber.canceled_at = now
            self._tell_of(subscriber, "subscription_canceled", "canceled")

    def _move_on(self, sale, now):
        subscriber = self.subscribers.get(sale["id"])
        returned = "refunded" if subscriber or self.random.random() < 0.8 else "chargedback"
        following = {"waiting_payment": "paid", "paid": returned}.get(sale["status"])
        if following and datetime.fromisoformat(sale["updated_at"]) < now and sale["id"] not in self._scripted:
            changed = self.kiwify.set_status(sale["id"], following)
            if subscriber:  # a refund cancels the subscription
                subscriber.canceled_at = subscriber.canceled_at or now
            if self.random.random() < 0.5:  # the other half must be found through the API
                self._tell(changed)

    def _tell_of(self, subscriber, event, status):
        subscriber.is_named |= self._tell(subscriber.sale, event, subscriber.state | {"status": status})

    def _tell(self, sale, event=None, state=None):
        """Returns whether the delivery will arrive."""
        self.lost += self.loses_deliveries
        if not self.loses_deliveries:
            self.unacknowledged.append(orders.webhook(sale, self.kiwify.store_id, event, state))
        return not self.loses_deliveries
