"""The accounts on Chargefy, Recurrente and Selectwin: what happens to their sales, and what is true of them."""

import json
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import NamedTuple

from kiwisync.simulator.chargefy import Chargefy
from kiwisync.simulator.recurrente import Recurrente
from kiwisync.simulator.selectwin import Selectwin

SECRET = "whsec_c29hay1zaWduaW5nLWtleQ=="
_PERIOD = timedelta(days=30)
_CATALOGUE_PATHS = ("/products", "/prices", "/variants")


class Delivery(NamedTuple):
    account: str
    body: bytes


class Refund(NamedTuple):
    at: str
    gross: int
    net: int | None


class Payment(NamedTuple):
    """This is a sale that was paid. Amounts are in cents, and None where the platform does not state them."""

    id: str
    at: str
    gross: int
    net: int | None
    refunds: list[Refund]
    email: str
    products: list[str]
    """These are the products that it bought outright, so a subscription's charge has none."""
    charged_back_at: str | None = None

    @property
    def left(self):
        return 0 if self.charged_back_at else self.gross - sum(it.gross for it in self.refunds)


@dataclass
class Subscription:
    id: str
    email: str
    product: str | None
    prices: list[tuple[datetime, int]]
    """Each paid period's start and price."""
    canceled_at: datetime | None = None

    @property
    def paid_until(self):
        return self.prices[-1][0] + _PERIOD

    def mrr_at(self, moment):
        if self.canceled_at and self.canceled_at <= moment:
            return 0
        return next((cents for since, cents in reversed(self.prices) if since <= moment), 0)


class Seller:
    """Each subclass says how its platform sells, and reads its simulator's objects."""

    def __init__(self, site, random):
        self.random, self.clock, now = random, site.clock, site.clock.now()
        since = f"{now - timedelta(days=170):%Y-%m-%d}"
        self.upstream = upstream = site.add(self.kind, 12, sales_since=since, webhook_secret=SECRET)
        self.account, self.subscriptions, self._answer = upstream.platform, [], upstream.answer
        upstream.answer = self._answer_in_pages
        upstream.random.seed(random.random())
        upstream.add_sales(25, days=150)
        for place in range(12):
            # Every other subscription's period has just ended, so that it can renew during the soak.
            last = now - (_PERIOD + timedelta(hours=1) if place % 2 else timedelta(days=random.uniform(1, 25)))
            starts = [last - _PERIOD * back for back in range(random.randint(0, 2), -1, -1)]
            self._subscribe(starts[0])
            for start in starts[1:]:
                self._bill(self.subscriptions[-1], start)

    def change(self, loses_deliveries):
        """Make one change, and return the deliveries that tell of it."""
        with self.upstream.lock:
            bodies = self._change(self.random.random(), self.clock.now())
            if loses_deliveries:
                self.lose(bodies)
            return [Delivery(self.account, json.dumps(body).encode()) for body in bodies]

    def lose(self, bodies):
        """Note that these deliveries will never arrive. That matters only where the API does not tell the same."""

    def post(self, receiver, delivery):
        headers = self.upstream.sign(SECRET, delivery.body)
        return receiver.client.post(f"/webhooks/{self.account}", content=delivery.body, headers=headers).status_code

    def payments(self):
        return list(filter(None, map(self.payment, self.upstream.sales.values())))

    def may_refund(self, payment):
        return payment.left > 0 and not self.upstream.sales[payment.id].get("subscription")

    def may_renew(self, subscription):
        return True

    def _answer_in_pages(self, request):
        """The catalogue is short, so only small pages make a sync turn any."""
        self.upstream.page_cap = 5 if request.path.startswith(_CATALOGUE_PATHS) else 100
        return self._answer(request)

    def _change(self, roll, now):
        running = [it for it in self.subscriptions if not it.canceled_at]
        due = [it for it in running if it.paid_until < now and self.may_renew(it)]
        paid_up = [it for it in running if it.paid_until > now + timedelta(days=3)]
        if roll < 0.08:
            return self._subscribe(now)
        if roll < 0.16 and due:
            return self._bill(self.random.choice(due), now)
        if roll < 0.22 and paid_up:
            (subscription := self.random.choice(paid_up)).canceled_at = now
            return self.upstream.cancel(subscription.id)
        if roll < 0.5:
            return self.sell()
        sales = list(self.upstream.sales.values())
        sale = self.random.choice(sales[-6:] if roll < 0.8 else sales)
        if sale["status"] == "pending":
            return self.settle(sale["id"], is_paid=self.random.random() < 0.8)
        if (payment := self.payment(sale)) and self.may_refund(payment):
            part = self.random.randint(1, payment.left) if self.random.random() < 0.6 else None
            return self.upstream.refund(sale["id"], part)
        return []

    def _subscribe(self, start):
        made = self.upstream.subscribe(start)
        self.subscriptions.append(subscription := Subscription(made["id"], *self.subscriber(made), []))
        return self._bill(subscription, start)

    def _bill(self, subscription, start):
        bodies = self.upstream.bill(subscription.id, start)
        subscription.prices.append((start, self.price(self.upstream.subscriptions[subscription.id])))
        return bodies


class ChargefySeller(Seller):
    kind = Chargefy

    def sell(self):
        sale = self.upstream.add_sale(None, self.random.choice(("credit_card", "pix")), self.random.choice((0, 1, 2)))
        return self.upstream.pay(sale["id"]) if self.random.random() < 0.5 else []

    def settle(self, sale_id, is_paid):
        return (self.upstream.pay if is_paid else self.upstream.decline)(sale_id)

    def subscriber(self, subscription):
        return self.upstream.customers[subscription["customer"]]["email"], subscription["items"]["data"][0]["product"]

    def price(self, subscription):
        return subscription["items"]["data"][0]["amount_total"]

    def may_refund(self, payment):
        invoice = self.upstream.invoices.get(self.upstream.sales[payment.id]["invoice"], {})
        return payment.left > 0 and not invoice.get("subscription")

    def payment(self, sale):
        upstream = self.upstream
        if not (paid_at := upstream.paid_at.get(sale["id"])):
            return None
        listed = upstream.charges[sale["latest_charge"]]["refunds"]["data"]
        refunds = [Refund(it["created_at"], it["amount"], None) for it in listed]
        invoice = upstream.invoices.get(sale["invoice"], {"subscription": None, "line_items": [{"product": None}]})
        products = [] if invoice["subscription"] else [line["product"] for line in invoice["line_items"]]
        email = upstream.customers[sale["customer"]]["email"]
        return Payment(sale["id"], paid_at, sale["amount"], None, refunds, email, products)

    def buyers(self):
        return [(it["email"], it["phone"]) for it in self.upstream.customers.values()]


class RecurrenteSeller(Seller):
    kind = Recurrente

    def __init__(self, site, random):
        self._refunded_unseen = set()
        super().__init__(site, random)

    def sell(self):
        status, method = self.random.choice([("succeeded", "payment"), ("pending", "bank_transfer")])
        return self.upstream.deliveries(self.upstream.add_sale(None, status, method))

    def settle(self, sale_id, is_paid):
        return self.upstream.set_status(sale_id, "succeeded" if is_paid else "canceled")

    def lose(self, bodies):
        """Only its delivery tells of a refund. So a lost one leaves the truth, and its sale changes no more."""
        lost = {body["refund"]["id"] for body in bodies if "refund" in body}
        for sale_id, refunds in self.upstream.refunds.items():
            if refunds and refunds[-1]["id"] in lost:
                refunds.pop()
                self._refunded_unseen.add(sale_id)

    def subscriber(self, subscription):
        return subscription["subscriber"]["email"], subscription["product"]["id"]

    def price(self, subscription):
        return self.upstream.products[subscription["product"]["id"]]["prices"][0]["amount_in_cents"]

    def may_refund(self, payment):
        return super().may_refund(payment) and payment.id not in self._refunded_unseen

    def may_renew(self, subscription):
        return subscription.product in self.upstream.products

    def payment(self, sale):
        if sale["status"] != "succeeded":
            return None
        refunds = [
            Refund(it["created_at"], it["customer_refunded_amount_in_cents"], it["account_refunded_amount_in_cents"])
            for it in self.upstream.refunds.get(sale["id"], [])
        ]
        gross = sale["amount_in_cents"]
        net = gross - sum(sale["details"][name] for name in ("fee", "vat_withheld", "tax_invoicing_fee"))
        products = [] if "subscription" in sale else [sale["product"]["id"]]
        return Payment(sale["id"], sale["created_at"], gross, net, refunds, sale["customer"]["email"], products)

    def buyers(self):
        sales = self.upstream.sales.values()
        return [(it["customer"]["email"], it["payment"]["paymentable"]["phone_number"]) for it in sales]


class SelectwinSeller(Seller):
    """A line names only a variant, so a payment's `products` are the ids of variants."""

    kind = Selectwin

    def sell(self):
        status, method = self.random.choice([("approved", "credit"), ("pending", "billet")])
        return [self.upstream.delivery(f"transaction.{status}", self.upstream.add_sale(None, status, method))]

    def settle(self, sale_id, is_paid):
        return self.upstream.set_status(sale_id, "approved" if is_paid else "canceled")

    def subscriber(self, subscription):
        return subscription["customer"]["email"], None

    def price(self, subscription):
        return subscription["items"][0]["unitPrice"]

    def payment(self, sale):
        if not (paid_at := sale["payment"]["paidAt"]):
            return None
        gross, net = sale["amount"], sale["receivables"][0]["grossAmount"]
        listed = sale["refunds"] or []
        refunds = [Refund(it["createdAt"], it["amount"], net if it["amount"] == gross else None) for it in listed]
        variants = [line["variantId"] for line in sale["items"]]
        lost_at = sale["updatedAt"] if sale["status"] == "chargeback" else None
        return Payment(sale["id"], paid_at, gross, net, refunds, sale["customer"]["email"], variants, lost_at)

    def buyers(self):
        customers = [it["customer"] for it in (*self.upstream.sales.values(), *self.upstream.subscriptions.values())]
        return [(it["email"], it["lastName"], it["telephone"]["line"], it["document"]["number"]) for it in customers]


SELLERS = (ChargefySeller, RecurrenteSeller, SelectwinSeller)
