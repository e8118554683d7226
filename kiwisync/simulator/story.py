"""This module invents the demo's seller, who has four accounts and a year of sales, subscribers and edits."""

import threading
from collections import deque
from collections.abc import Iterator
from copy import deepcopy
from datetime import datetime, timedelta
from itertools import chain

from kiwisync.simulator import orders
from kiwisync.simulator.chargefy import Chargefy
from kiwisync.simulator.checkout import check_out, is_on_sale
from kiwisync.simulator.edits import edit_catalogues
from kiwisync.simulator.kiwify import Kiwify
from kiwisync.simulator.recurrente import Recurrente
from kiwisync.simulator.selectwin import Selectwin
from kiwisync.simulator.server import Simulator
from kiwisync.simulator.shoppers import keep_buying
from kiwisync.simulator.store import EVERY_SCOPE
from kiwisync.simulator.subscribers import Life, Readings
from kiwisync.simulator.upstream import Payload, Upstream

_POPULARITY = (8, 0, 6, 3, 5, 4, 0, 6, 2, 2)
"""These are the products' weights in the one-time sales. The two clubs sell only subscriptions."""
_CART_BUYERS = range(2500, 2520)


class Story:
    def __init__(self, simulator: Simulator) -> None:
        self._kiwify, self._chargefy = simulator.add(Kiwify), simulator.add(Chargefy)
        self._recurrente, self._selectwin = simulator.add(Recurrente), simulator.add(Selectwin)
        self.upstreams, self._closing = simulator.upstreams, simulator.closing
        self.deliveries: list[Payload] = []
        self.lives: list[Life] = []
        self.catalogues: list[tuple[datetime, dict[Upstream, dict[str, Payload]]]] = []
        """These are the times of past edits, each with the products of the edited accounts as they then stood."""
        self._random, self._now = self._kiwify.random, simulator.clock.now()
        self._products = self._kiwify.add_products(10)
        for other in (self._chargefy, self._recurrente, self._selectwin):
            other.add_products(3)
        self._sell()
        for buyer in range(160):
            self._subscribe(buyer)
        self._fill_the_store()

    def relive(self) -> Iterator[tuple[datetime, list[str]]]:
        """Put the catalogues back as they were after each past edit, and yield its time and the edited platforms.

        Today's catalogues return at the end.
        """
        today = {upstream: upstream.products for upstream in self.upstreams}
        try:
            for at, edited in self.catalogues:
                for upstream, products in edited.items():
                    upstream.products = products
                yield at, [upstream.platform for upstream in edited]
        finally:
            for upstream, products in today.items():
                upstream.products = products

    def sell_elsewhere(self) -> list[Payload]:
        """Give the other three accounts some sales, refunds and subscribers, and return Recurrente's deliveries.

        Those are needed because Recurrente's API shows no refund.
        """
        deliveries = []
        for shop in (self._chargefy, self._recurrente, self._selectwin):
            sales = shop.add_sales(40, 90)
            whole, part, *_ = (sale["id"] for sale in sales if sale["status"] in ("succeeded", "approved"))
            sent = [*shop.refund(whole), *shop.refund(part, 1000)]
            deliveries += sent if shop is self._recurrente else []
            shop.add_subscriptions(6)
        return deliveries

    def move_on(self) -> str:
        """Change a few records in the simulated accounts, and return a description of the changes."""
        course = self._products[0]
        course["price"] += 3000
        course["offers"].pop()
        del self._kiwify.products[self._products[-1]["id"]]
        next(iter(self._selectwin.products.values()))["variants"][0]["pricing"]["unitPrice"] += 500
        self._kiwify.set_status(self._old_sale, "refunded")
        for buyer in range(4000, 4003):
            check_out(self._kiwify, course | {"bumps": []}, self._kiwify.clock.now(), buyer, "paid")
        return "two prices rise, an offer and a product go, an old sale is refunded and three come in"

    def keep_selling(self, webhook_url: str, token: str) -> None:
        """Keep making sales and sending their webhooks until the simulator closes."""
        threading.Thread(
            target=keep_buying, args=(self._kiwify, webhook_url, token, self._closing), daemon=True
        ).start()

    def _sell(self) -> None:
        """Make the year's one-time sales and catalogue edits in the order of time, so that they agree."""
        visits = deque(sorted([*self._visits(), *self._abandon_carts()]))
        rounds = edit_catalogues(self.upstreams, self._now)
        at, edited = next(rounds)
        for until, edited_next in chain(rounds, [(self._now, ())]):
            self.catalogues.append((at, {upstream: deepcopy(upstream.products) for upstream in edited}))
            while visits and visits[0][0] < until:
                self._buy(*visits.popleft())
            at, edited = until, edited_next

    def _visits(self) -> Iterator[tuple[datetime, int]]:
        """Yield the time and the buyer of each order."""
        for back in range(366):
            day = self._now - timedelta(days=back)
            launch = {40: 3.5, 39: 2.6, 38: 1.7, 12: 2.2, 11: 1.5}.get(back, 1)
            demand = (10 - back / 60) * launch * (0.7 if day.weekday() >= 5 else 1) * self._random.uniform(0.7, 1.3)
            for _ in range(round(demand)):
                yield day - timedelta(hours=self._random.uniform(0.3, 21)), self._random.randrange(_CART_BUYERS[0])

    def _abandon_carts(self) -> Iterator[tuple[datetime, int]]:
        """Record the abandoned carts, and yield the time and the buyer of each that is recovered."""
        for buyer in _CART_BUYERS:
            at = self._now - timedelta(days=self._random.uniform(0, 30))
            cart = orders.abandoned_cart(self._random, self._products[0], self._kiwify.store_id, at, buyer)
            self.deliveries.append(cart)
            if buyer % 4 == 0:
                yield at + timedelta(hours=20), buyer

    def _buy(self, at: datetime, buyer: int) -> None:
        if buyer in _CART_BUYERS:
            check_out(self._kiwify, self._products[0], at, buyer, "paid")
            return
        weights = [
            weight * (product["id"] in self._kiwify.products and is_on_sale(product, at))
            for product, weight in zip(self._products, _POPULARITY, strict=True)
        ]
        check_out(self._kiwify, self._random.choices(self._products, weights)[0], at, buyer)

    def _subscribe(self, buyer: int) -> None:
        club = self._random.choice([product for product in self._products if product["subscriptions"]])
        start = self._now - timedelta(days=self._random.triangular(1, 365, 1))
        life = Life(self._kiwify, club, buyer, start, Readings(cancellation_has_own_time=True))
        self.lives.append(life)
        self.deliveries += [body for _, body in life.deliveries]

    def _fill_the_store(self) -> None:
        store, ledger, now = self._kiwify.store, self._kiwify.sales, self._now
        self._kiwify.scope = EVERY_SCOPE
        store.add_balance(available=1_284_050, pending=2_931_770)
        for week in range(12):
            store.add_payout(self._random.randrange(60, 120) * 10_000, now - timedelta(days=7 * week + 2))
        for product in self._products:
            for email in ("afiliada@example.org", "sem-vendas@example.org") if product["affiliate_enabled"] else ():
                created = datetime.fromisoformat(product["created_at"])
                store.add_affiliate(product, email, max(created, now - timedelta(days=370)))
        paid = (ledger.get(key) for key, entry in ledger.entries.items() if entry.status == "paid")
        first, *others = (sale for sale in paid if sale["product"]["id"] == self._products[0]["id"])
        self._old_sale = first["id"]
        for sale in others:
            if self._random.random() < 0.03:
                store.add_plan(sale, 6, now)
