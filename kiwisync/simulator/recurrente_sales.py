"""This module simulates the payments, refunds, subscriptions and webhooks of a Recurrente account."""

import base64
import hashlib
import hmac
from datetime import datetime, timedelta, timezone

from kiwisync.clock import Clock
from kiwisync.simulator import invent
from kiwisync.simulator.upstream import Payload, Upstream

GUATEMALA = timezone(timedelta(hours=-6))
_MONTH = timedelta(days=30)


class Seller(Upstream):
    def __init__(self, base_url: str, clock: Clock, seed: int) -> None:
        super().__init__(base_url, clock, seed)
        self.sales: dict[str, Payload] = {}
        self.other_intents: dict[str, Payload] = {}
        """These are listed among the sales, but are outgoing payments or test data."""
        self.subscriptions: dict[str, Payload] = {}
        self.refunds: dict[str, list[Payload]] = {}
        """These are the refunds of each sale, by the sale's id."""
        self.shows_all_products = False
        self.shows_refunds_in_raw_status = False
        self.sends_legacy_events = True

    def add_sales(self, number: int, days: float = 30) -> list[Payload]:
        """Add sales from the last `days` days. Most are paid by card, some are declined and some transfers wait."""
        now = self.clock.now()
        kinds = [("succeeded", "payment"), ("succeeded", "bank_transfer"), ("failed", "payment")]
        kinds += [("pending", "bank_transfer"), ("canceled", "bank_transfer")]
        return [
            self.add_sale(now - timedelta(days=days * self.random.random()), status, method)
            for status, method in self.random.choices(kinds, (75, 8, 11, 4, 2), k=number)
        ]

    def add_sale(
        self,
        at: datetime | None = None,
        status: str = "succeeded",
        method: str = "payment",
        subscription: Payload | None = None,
        lines: int = 1,
    ) -> Payload:
        if subscription:
            products, buyer = [self.products[subscription["product"]["id"]]], subscription["subscriber"]
        else:
            products, buyer = self.random.sample(list(self.products.values()), lines), self._buyer()
        prices = [product["prices"][0 if subscription else -1] for product in products]
        amount, currency = sum(price["amount_in_cents"] for price in prices), prices[0]["currency"]
        paid_for = {"type": "Subscription" if subscription else "OneTimePayment", "phone_number": buyer["phone_number"]}
        card = {"type": "card", "card": {"last4": "4242", "network": "visa"}} if method == "payment" else None
        sale = {
            "type": method,
            "id": self._new_id("in"),
            "legacy_id": self._new_id("pa"),
            "created_at": (at or self.clock.now()).astimezone(GUATEMALA).isoformat(timespec="milliseconds"),
            "amount_in_cents": amount,
            "currency": currency,
            "customer_id": buyer["id"],
            "customer": {"id": buyer["id"], "email": buyer["email"], "nit": "CF"},
            "product": {"id": products[0]["id"]},
            "checkout": {"id": self._new_id("ch"), "live_mode": True, "transfer_setups": [], "payment_method": card},
            "payment": {"id": self._new_id("pa"), "paymentable": paid_for},
            "tax_invoice_url": None,
        }
        if subscription:
            sale["subscription"] = {"id": subscription["id"]}
        if self.shows_all_products:
            sale["products"] = [
                {"id": product["id"], "name": product["name"], "prices": [price], "quantity": 1}
                for product, price in zip(products, prices, strict=True)
            ]
        with self.lock:
            self.sales[sale["id"]] = sale
            self.set_status(sale["id"], status)
        return sale

    def set_status(self, sale_id: str, status: str) -> list[Payload]:
        """Change a sale's status, and return the deliveries that tell of it."""
        with self.lock:
            sale = self.sales[sale_id]
            details: Payload = {"failure_reason": "Fondos insuficientes." if status == "failed" else None}
            if status == "succeeded":
                amount, is_taxed = sale["amount_in_cents"], sale["currency"] == "GTQ"
                details |= {"fee": amount * 45 // 1000 + 25, "vat_withheld": amount * 16 // 1000 * is_taxed}
                details["tax_invoicing_fee"] = 25 * is_taxed
            sale |= {"status": status, "raw_status": status, "details": details}
            return self.deliveries(sale)

    def deliveries(self, intent: Payload) -> list[Payload]:
        event = {**intent, "event_type": f"intent.{intent['status']}", "live_mode": intent["checkout"]["live_mode"]}
        legacy = {key: intent[key] for key in ("created_at", "amount_in_cents", "currency", "customer", "checkout")}
        legacy |= {"event_type": f"{intent['type']}_intent.{intent['status']}", "id": intent["legacy_id"]}
        return [event, legacy] if self.sends_legacy_events else [event]

    def add_outgoing_payment(self) -> Payload:
        return self._set_apart(self.add_sale(status="paid", method="balance"))

    def add_test_payment(self) -> Payload:
        intent = self.add_sale()
        intent["checkout"]["live_mode"] = False
        return self._set_apart(intent)

    def refund(self, sale_id: str, cents: int | None = None) -> list[Payload]:
        """Refund a part of a sale, or all that is left of it, and return the deliveries. The list does not change."""
        sale, earlier = self.sales[sale_id], self.refunds.setdefault(sale_id, [])
        amount = sale["amount_in_cents"]
        cents = cents or amount - sum(refund["customer_refunded_amount_in_cents"] for refund in earlier)
        kept = amount - sale["details"]["fee"] - sale["details"]["vat_withheld"]
        refund = {
            "id": self._new_id("re"),
            "status": "succeeded",
            "customer": {key: sale["customer"][key] for key in ("id", "email")},
            "account_refunded_amount_in_cents": cents * kept // amount,
            "customer_refunded_amount_in_cents": cents,
            "currency": sale["currency"],
            "created_at": self.clock.now().astimezone(GUATEMALA).isoformat(timespec="milliseconds"),
        }
        earlier.append(refund)
        if self.shows_refunds_in_raw_status:
            sale["raw_status"] = "refunded"
        refunded = {"id": sale["legacy_id"], "live_mode": True, **{key: sale[key] for key in ("checkout", "payment")}}
        return [{"event_type": "refund.create", "refund": refund, "intentable": refunded}]

    def add_subscriptions(self, number: int) -> list[Payload]:
        """Add monthly subscriptions with their charges. Of every six, the fifth is late and the sixth is cancelled."""
        added = []
        for _ in range(number):
            status = (*["active"] * 4, "past_due", "cancelled")[len(self.subscriptions) % 6]
            product, charges = self.random.choice(list(self.products.values())), self.random.randint(1, 5)
            last = self.clock.now() - timedelta(days=self.random.uniform(1, 27) if status == "active" else 33)
            subscription = self.subscribe(last - _MONTH * (charges - 1), product)
            subscription |= {
                "status": status,
                "updated_at": invent.iso(last if status == "active" else last + _MONTH),
                "current_period_start": invent.iso(last),
                "current_period_end": invent.iso(last + _MONTH),
                "payment_retries": int(status == "past_due"),
            }
            for months in range(charges):
                self.add_sale(last - _MONTH * months, subscription=subscription)
            added.append(subscription)
        return added

    def subscribe(self, start: datetime, product: Payload | None = None) -> Payload:
        """Add a monthly subscription, whose first period is still to be billed."""
        product = product or self.random.choice(list(self.products.values()))
        subscription: Payload = {
            "id": self._new_id("su"),
            "description": product["name"],
            "status": "active",
            **dict.fromkeys(("created_at", "updated_at", "current_period_start"), invent.iso(start)),
            "current_period_end": invent.iso(start + _MONTH),
            "payment_retries": 0,
            "subscriber": self._buyer(),
            "checkout": {"id": self._new_id("ch")},
            "product": {"id": product["id"]},
        }
        with self.lock:
            self.subscriptions[subscription["id"]] = subscription
        return subscription

    def bill(self, subscription_id: str, at: datetime) -> list[Payload]:
        """Charge a subscription for the period that begins at this time, and return the deliveries."""
        subscription = self.subscriptions[subscription_id]
        subscription |= dict.fromkeys(("updated_at", "current_period_start"), invent.iso(at))
        subscription["current_period_end"] = invent.iso(at + _MONTH)
        return self.deliveries(self.add_sale(at, subscription=subscription))

    def cancel(self, subscription_id: str) -> list[Payload]:
        """Cancel a subscription, and return the deliveries that tell of it."""
        subscription = self.subscriptions[subscription_id]
        subscription |= {"status": "cancelled", "updated_at": invent.iso(self.clock.now())}
        buyer = subscription["subscriber"]
        named = {"customer_id": buyer["id"], "customer_email": buyer["email"], "customer_name": buyer["full_name"]}
        return [{"event_type": "subscription.cancel", "id": subscription_id, **named}]

    def sign(self, secret: str, body: bytes) -> dict[str, str]:
        """Return the headers with which Svix sends this body. The same body keeps its id, as a retry does."""
        message_id, sent = f"msg_{hashlib.sha256(body).hexdigest()[:24]}", str(int(self.clock.now().timestamp()))
        key = base64.b64decode(secret.removeprefix("whsec_"))
        signature = base64.b64encode(hmac.digest(key, f"{message_id}.{sent}.".encode() + body, "sha256")).decode()
        return {"svix-id": message_id, "svix-timestamp": sent, "svix-signature": f"v1,{signature}"}

    def _set_apart(self, intent: Payload) -> Payload:
        with self.lock:
            self.other_intents[intent["id"]] = self.sales.pop(intent["id"])
        return intent

    def _buyer(self) -> Payload:
        number = self.random.randrange(10**7)
        return {
            "id": f"us_{number:x}",
            "full_name": f"Clienta Ficticia {number}",
            "email": f"clienta{number}@example.org",
            "phone_number": f"+5020{number:07}",
        }

    def _new_id(self, prefix: str) -> str:
        return f"{prefix}_{invent.code(self.random, 10).lower()}"
