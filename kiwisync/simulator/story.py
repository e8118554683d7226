"""This module invents the demo's seller, who has four accounts and a year of sales and subscribers."""

import threading
from datetime import datetime, timedelta

from kiwisync.simulator import invent, orders
from kiwisync.simulator.chargefy import Chargefy
from kiwisync.simulator.kiwify import Kiwify
from kiwisync.simulator.recurrente import Recurrente
from kiwisync.simulator.selectwin import Selectwin
from kiwisync.simulator.server import Simulator
from kiwisync.simulator.shoppers import keep_buying
from kiwisync.simulator.store import EVERY_SCOPE
from kiwisync.simulator.subscribers import Life, Readings
from kiwisync.simulator.upstream import Payload


class Story:
    def __init__(self, simulator: Simulator) -> None:
        self._kiwify, self._chargefy = simulator.add(Kiwify), simulator.add(Chargefy)
        self._recurrente, self._selectwin = simulator.add(Recurrente), simulator.add(Selectwin)
        self.upstreams, self._closing = simulator.upstreams, simulator.closing
        self.deliveries: list[Payload] = []
        self.lives: list[Life] = []
        self._random, self._now = self._kiwify.random, simulator.clock.now()
        self._products = self._kiwify.add_products(10)
        for other in (self._chargefy, self._recurrente, self._selectwin):
            other.add_products(3)
        self._sell()
        for buyer in range(160):
            self._subscribe(buyer)
        self._fill_the_store()

    def move_on(self) -> str:
        """Change a few records in the simulated accounts, and return a description of the changes."""
        course = self._products[0]
        course["price"] += 3000
        course["offers"].pop()
        del self._kiwify.products[self._products[-1]["id"]]
        next(iter(self._selectwin.products.values()))["variants"][0]["pricing"]["unitPrice"] += 500
        self._kiwify.set_status(self._old_sale, "refunded")
        for _ in range(3):
            self._kiwify.add_sale(product=course, status="paid")
        return "two prices rise, an offer and a product go, an old sale is refunded and three come in"

    def keep_selling(self, webhook_url: str, token: str) -> None:
        """Keep making sales and sending their webhooks until the simulator closes."""
        threading.Thread(
            target=keep_buying, args=(self._kiwify, webhook_url, token, self._closing), daemon=True
        ).start()

    def _sell(self) -> None:
        one_time = [product for product in self._products if product["price"]]
        for back in range(366):
            day = self._now - timedelta(days=back)
            launch = {40: 3.5, 39: 2.6, 38: 1.7, 12: 2.2, 11: 1.5}.get(back, 1)
            demand = (10 - back / 60) * launch * (0.7 if day.weekday() >= 5 else 1) * self._random.uniform(0.7, 1.3)
            for product in self._random.choices(one_time, range(len(one_time), 0, -1), k=round(demand)):
                self._check_out(day - timedelta(hours=self._random.uniform(0.3, 21)), product, bump=one_time[-1])
        self._old_sale = self._kiwify.add_sale(self._now - timedelta(days=200), one_time[0], status="paid")["id"]
        for buyer in range(3000, 3020):
            at = self._now - timedelta(days=self._random.uniform(0, 30))
            self.deliveries.append(orders.abandoned_cart(self._random, one_time[0], self._kiwify.store_id, at, buyer))
            if buyer % 4 == 0 and (back_at := at + timedelta(hours=20)) < self._now:
                self._kiwify.add_sale(back_at, one_time[0], status="paid", buyer=buyer)

    def _check_out(self, at: datetime, product: Payload, bump: Payload) -> None:
        buyer = self._random.randrange(2500)
        sale = self._kiwify.add_sale(at, product, buyer=buyer)
        if sale["status"] in ("refunded", "chargedback") and sale["updated_at"] >= invent.iso(self._now):
            # Its refund or chargeback would lie in the future, so it stays paid. Dating those today would make a spike.
            sale = self._kiwify.sales.put(sale | {"status": "paid", "refunded_at": None})
        if sale["tracking"]["utm_medium"] == "paid_social":
            ad = self._random.choice(("video-depoimento", "video-depoimento", "carrossel", "reels-bastidores"))
            sale = self._kiwify.sales.put(sale | {"tracking": sale["tracking"] | {"utm_content": ad}})
        if sale["status"] == "paid" and product is not bump and self._random.random() < 0.12:
            extra = self._kiwify.add_sale(at, bump, status="paid", buyer=buyer)
            self._kiwify.sales.put(
                extra | {"type": "bump", "parent_order_id": sale["id"], "tracking": sale["tracking"]}
            )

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
                store.add_affiliate(product, email, now - timedelta(days=370))
        events = {product["id"]: product for product in self._products if product["event_batches"]}
        for sale in (ledger.get(key) for key, entry in ledger.entries.items() if entry.status == "paid"):
            if event := events.get(sale["product"]["id"]):
                ticket = store.add_participant(event, sale)
                ticket["checkin_at"] = invent.iso(now) if self._random.random() < 0.8 else None
            elif sale["product"]["id"] == self._products[0]["id"] and self._random.random() < 0.04:
                store.add_plan(sale, 6, now)
