"""This module keeps a simulated Chargefy account's sales and subscriptions, and makes the events of each change."""

import base64
import copy
import hmac
import json
from datetime import UTC, datetime, timedelta
from typing import Any

from kiwisync.clock import Clock
from kiwisync.simulator import invent
from kiwisync.simulator.upstream import Payload, Upstream

_PERIOD = timedelta(days=30)


def stamp(moment: datetime) -> str:
    return f"{moment.astimezone(UTC):%Y-%m-%dT%H:%M:%SZ}"


def nested(rows: list[Payload]) -> Payload:
    return {"object": "list", "data": rows, "has_more": False}


class Billing(Upstream):
    """Each method that changes something returns the events that Chargefy would list and deliver."""

    organization = "org_Simulated001"
    livemode = True
    dispute_prefix = "charge.dispute"
    """The names of a dispute's events are unknown."""
    clears_disputed = True
    """This says whether a charge stops being `disputed` when the seller wins."""
    dates_the_request = True
    """This says whether `canceled_at` is when the cancellation was asked for, rather than when it took effect."""

    def __init__(self, base_url: str, clock: Clock, seed: int) -> None:
        super().__init__(base_url, clock, seed)
        self.sales: dict[str, Payload] = {}
        self.charges: dict[str, Payload] = {}
        self.invoices: dict[str, Payload] = {}
        self.customers: dict[str, Payload] = {}
        self.subscriptions: dict[str, Payload] = {}
        self.disputes: dict[str, Payload] = {}
        self.events: dict[str, Payload] = {}
        self.paid_at: dict[str, str] = {}

    def add_sales(self, number: int, days: float = 30) -> list[Payload]:
        """Add sales at random times of the last days. Most are paid, and most have an invoice."""
        added, pick = [], self.random
        for _ in range(number):
            at = self.clock.now() - timedelta(days=pick.uniform(0, days))
            method = pick.choice(("credit_card", "credit_card", "pix", "boleto"))
            sale = self.add_sale(at, method, lines=pick.choice((0, 1, 1, 1, 2)))
            if pick.random() < 0.85:
                self.pay(sale["id"], at)
            elif method == "credit_card":
                self.decline(sale["id"], at)
            added.append(sale)
        return added

    def add_sale(self, at: datetime | None = None, method: str = "pix", lines: int = 1, of: Any = None) -> Payload:
        """Add an unpaid sale, which has no invoice if it has no lines. `of` is the subscription that it renews."""
        at = at or self.clock.now()
        items = [item | {"id": self._id("ili")} for item in of["items"]["data"]] if of else self._lines(lines, False)
        amount = sum(item["amount_total"] for item in items) or self.random.choice(invent.PRICES)
        customer = self.customers[of["customer"]] if of else self._customer(at)
        shared = {"amount": amount, "currency": "brl", "customer": customer["id"], "invoice": None}
        sale = self._add(self.sales, "pi", "payment_intent", at, **shared, status="pending", amount_received=0)
        charge = self._add(self.charges, "ch", "charge", at, **shared, status="pending", payment_intent=sale["id"])
        card = {"card": {"brand": "visa", "last4": "4242", "installments": 1}} if method == "credit_card" else {}
        charge |= {"paid": False, "refunded": False, "disputed": False, "amount_refunded": 0, "refunds": nested([])}
        charge |= {"amount_captured": 0, "payment_method_details": {"type": method, **card}, "billing_details": {}}
        secret = f"{sale['id']}_secret_{invent.code(self.random, 12)}"
        sale |= {"number": invent.code(self.random, 6).upper(), "latest_charge": charge["id"], "client_secret": secret}
        sale |= {"payment_method_types": [method], "last_payment_error": None, "canceled_at": None}
        sale["next_action"] = {"redirect_to_url": {"url": f"https://pay.example.org/?client_secret={secret}"}}
        if items:
            buyer = {f"customer_{key}": customer[key] for key in ("name", "email", "document", "document_type")}
            invoice = self._add(self.invoices, "inv", "invoice", at, **buyer, customer=customer["id"], status="open")
            invoice |= {"line_items": items, "amount_total": amount, "currency": "brl", "paid_at": None}
            invoice |= {"payment_intent": sale["id"], "subscription": of and of["id"]}
            sale["invoice"] = charge["invoice"] = invoice["id"]
        return sale

    def add_subscriptions(self, number: int) -> list[Payload]:
        """Add monthly subscriptions with their paid renewals. Every fifth has been cancelled."""
        added = []
        for _ in range(number):
            periods = self.random.randint(2, 5)
            start = self.clock.now() - _PERIOD * (periods - 1) - timedelta(days=self.random.uniform(1, 25))
            it = self.subscribe(start)
            has_ended = len(self.subscriptions) % 5 == 0
            for period in range(periods - has_ended):
                self.bill(it["id"], start + _PERIOD * period)
            if has_ended:
                self.cancel(it["id"], datetime.fromisoformat(it["current_period_end"]))
            added.append(it)
        return added

    def subscribe(self, start: datetime) -> Payload:
        """Add a monthly subscription, whose first period is still to be billed."""
        customer, items = self._customer(start), nested(self._lines(1, True))
        it = self._add(self.subscriptions, "sub", "subscription", start, customer=customer["id"], items=items)
        it |= dict.fromkeys(("cancel_at", "canceled_at", "ended_at", "trial_end"))
        it |= {"status": "active", "currency": "brl", "start_date": stamp(start), "cancel_at_period_end": False}
        return it

    def bill(self, subscription_id: str, at: datetime) -> list[Payload]:
        """Charge a subscription for the period that begins at this time."""
        it = self.subscriptions[subscription_id]
        events = self.pay(self.add_sale(at, "credit_card", of=it)["id"], at)
        it |= {"current_period_start": stamp(at), "current_period_end": stamp(at + _PERIOD), "updated_at": stamp(at)}
        return events

    def cancel(self, subscription_id: str, at: datetime | None = None) -> list[Payload]:
        at = at or self.clock.now()
        asked = stamp(at - timedelta(days=3 * self.dates_the_request))
        subscription = self.subscriptions[subscription_id]
        return self._change(
            subscription, "subscription.canceled", at, status="canceled", canceled_at=asked, ended_at=stamp(at)
        )

    def pay(self, sale_id: str, at: datetime | None = None) -> list[Payload]:
        at, sale = at or self.clock.now(), self.sales[sale_id]
        charge, amount = self.charges[sale["latest_charge"]], sale["amount"]
        self.paid_at[sale_id] = stamp(at)
        events = self._change(charge, "charge.succeeded", at, status="succeeded", paid=True, amount_captured=amount)
        events += self._change(sale, "payment.intent.succeeded", at, status="succeeded", amount_received=amount)
        if sale["invoice"]:
            events += self._change(self.invoices[sale["invoice"]], "invoice.paid", at, status="paid", paid_at=stamp(at))
        return events

    def decline(self, sale_id: str, at: datetime | None = None) -> list[Payload]:
        at, sale = at or self.clock.now(), self.sales[sale_id]
        sale |= {"status": "requires_payment_method", "last_payment_error": {"code": "insufficient_funds"}}
        sale["updated_at"] = stamp(at)
        return self._change(self.charges[sale["latest_charge"]], "charge.failed", at, status="failed")

    def refund(self, sale_id: str, cents: int | None = None) -> list[Payload]:
        """Refund part of a sale, or all that is left of it. The payment intent does not change."""
        now, charge = self.clock.now(), self.charges[self.sales[sale_id]["latest_charge"]]
        cents = cents or charge["amount"] - charge["amount_refunded"]
        refund = self._add({}, "re", "refund", now, amount=cents, currency="brl", charge=charge["id"])
        charge["refunds"]["data"].append(refund)
        total = charge["amount_refunded"] + cents
        events = self._change(refund, "refund.created", now, status="succeeded", payment_intent=sale_id)
        is_whole = total == charge["amount"]
        return events + self._change(charge, "charge.refunded", now, amount_refunded=total, refunded=is_whole)

    def dispute(self, sale_id: str) -> list[Payload]:
        now, charge = self.clock.now(), self.charges[self.sales[sale_id]["latest_charge"]]
        charge |= {"disputed": True, "updated_at": stamp(now)}
        dispute = self._add(self.disputes, "dp", "dispute", now, charge=charge["id"], payment_intent=sale_id)
        dispute |= {"amount": charge["amount"], "currency": "brl", "closed_at": None}
        return self._change(dispute, f"{self.dispute_prefix}.created", now, status="under_review")

    def close_dispute(self, sale_id: str, status: str) -> list[Payload]:
        now, dispute = self.clock.now(), next(it for it in self.disputes.values() if it["payment_intent"] == sale_id)
        if status == "won" and self.clears_disputed:
            self.charges[dispute["charge"]] |= {"disputed": False, "updated_at": stamp(now)}
        return self._change(dispute, f"{self.dispute_prefix}.closed", now, status=status, closed_at=stamp(now))

    def sign(self, secret: str, body: bytes) -> dict[str, str]:
        """Return the headers with which Chargefy would deliver this event now."""
        event_id, timestamp = json.loads(body)["id"], str(int(self.clock.now().timestamp()))
        key = base64.b64decode(secret.removeprefix("whsec_"))
        signature = base64.b64encode(hmac.digest(key, f"{event_id}.{timestamp}.".encode() + body, "sha256")).decode()
        return {"webhook-id": event_id, "webhook-timestamp": timestamp, "webhook-signature": f"v1,{signature}"}

    def _id(self, prefix: str) -> str:
        return f"{prefix}_{invent.code(self.random, 12)}"

    def _add(self, to: dict[str, Payload], prefix: str, kind: str, at: datetime, **fields: Any) -> Payload:
        made = {"id": self._id(prefix), "object": kind, "created_at": stamp(at), "livemode": self.livemode, **fields}
        to[made["id"]] = made
        return made

    def _change(self, target: Payload, name: str, at: datetime, **fields: Any) -> list[Payload]:
        target |= {**fields, "updated_at": stamp(at)}
        if self.clock.now() - at > timedelta(days=30):
            return []
        data = {"object": copy.deepcopy(target)}
        return [self._add(self.events, "evt", "event", at, type=name, organization=self.organization, data=data)]

    def _customer(self, at: datetime) -> Payload:
        number = len(self.customers) + 1
        contact = {"name": f"Cliente Chargefy {number}", "email": f"cliente{number}@chargefy.example.org"}
        contact |= {"phone": f"+55119{number:08}", "document": f"7{number:010}", "document_type": "cpf"}
        return self._add(self.customers, "cus", "customer", at, **contact)

    def _lines(self, number: int, recurs: bool) -> list[Payload]:
        """Make the lines of an invoice or the items of a subscription, each of another product."""
        lines = []
        on_sale = [it for it in self.products.values() if any(bool(p["recurring"]) == recurs for p in it["prices"])]
        for product in self.random.sample(on_sale, min(number, len(on_sale))):
            price = next(price for price in product["prices"] if bool(price["recurring"]) == recurs)
            line = {"id": self._id("si" if recurs else "ili"), "product": product["id"], "price": price["id"]}
            line |= {"description": product["name"], "quantity": 1, "currency": "brl", "proration": False}
            line |= {"unit_amount": price["unit_amount"], "amount_total": price["unit_amount"]}
            period = {"recurring": {"interval": "month", "interval_count": 1}, "recurring_interval": "month"}
            lines.append(line | (period if recurs else {}))
        return lines
