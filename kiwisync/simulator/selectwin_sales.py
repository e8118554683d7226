"""This module simulates the sales, the subscriptions and the webhooks of a Selectwin account."""

import copy
import hmac
from datetime import datetime, timedelta
from typing import Any, Literal

from kiwisync.clock import Clock
from kiwisync.simulator import invent
from kiwisync.simulator.upstream import Payload, Upstream

_MERCHANT = {"name": "Loja Simulada", "merchantId": "bus_simulated", "isSubAccount": False}
_OUTCOMES = {"approved": 80, "pending": 7, "refused": 5, "failed": 1, "canceled": 3, "refunded": 3, "chargeback": 1}
_UNUSED_PAYMENT = (
    *("refused", "billetUrl", "billetBarcode", "billetSequence", "billetDocumentNumber", "billetReferenceNumber"),
    *("pixQrCodeEmv", "pixQrCodeUrl", "pixQrCodeImage", "acquirerTransactionNumber", "cardFirstDigits", "cardId"),
    *("cardLastDigits", "cardBrand", "expirationDate", "paidAt", "invoiceLink", "invoicePathLink"),
)


def _nulls(names: str) -> Payload:
    return dict.fromkeys(names.split())


def _times(moment: datetime) -> Payload:
    return dict.fromkeys(("createdAt", "updatedAt"), invent.iso(moment))


def _cycle(number: int, start: datetime, status: str) -> Payload:
    cycle = {"cycle": number, "status": status, "endDate": invent.iso(start + timedelta(days=30))}
    return cycle | dict.fromkeys(("startDate", "dueDate", "billedAt"), invent.iso(start)) | _times(start)


class SelectwinSales(Upstream):
    """Each of these attributes but the first chooses a reading of something that Selectwin's documents leave open."""

    may_read_sales = True
    order: Literal["newest", "oldest", "id"] = "newest"
    max_limit = 100
    logs_events = True
    lists_canceled = True
    partial_refund_status = "approved"
    partial_refund_moves_update_time = True
    refund_lowers_net = False
    parts_repeat_items = True

    def __init__(self, base_url: str, clock: Clock, seed: int) -> None:
        super().__init__(base_url, clock, seed)
        self.sales: dict[str, Payload] = {}
        self.subscriptions: dict[str, Payload] = {}
        self.events: list[Payload] = []

    def add_sales(self, number: int, days: float = 30) -> list[Payload]:
        """Add sales of all kinds, which were made at random times in the last `days`."""
        added = []
        with self.lock:
            for _ in range(number):
                created = self.clock.now() - timedelta(days=days * self.random.random(), seconds=1)
                status = self.random.choices(list(_OUTCOMES), list(_OUTCOMES.values()))[0]
                method = "billet" if status == "pending" else self.random.choice(("credit", "credit", "pix", "billet"))
                added.append(self.add_sale(created, status, method))
        return added

    def add_sale(self, created: datetime | None = None, status: str = "approved", method: str = "credit") -> Payload:
        created = created or self.clock.now() - timedelta(milliseconds=5)
        times = _times(created)
        variants = [it for product in self.products.values() for it in product["variants"] if it["primary"]]
        chosen: list[Payload] = self.random.sample(variants, min(len(variants), self.random.choice((1, 1, 1, 2))))
        items = [self._line(variant, place > 0) | times for place, variant in enumerate(chosen or [{}])]
        amount = sum(item["unitPrice"] * item["quantity"] for item in items)
        fees, share = amount // 20, amount // 10 if self.random.random() < 0.2 else 0
        payment = dict.fromkeys(_UNUSED_PAYMENT) | {"provider": "selectwin", "version": "1.1", "installments": 1}
        payment |= dict.fromkeys(("reusable", "cardRegistered", "allowRenewPayment"), False)
        if method == "credit":
            payment |= {"cardBrand": "visa", "cardLastDigits": f"{self.random.randrange(10_000):04}"}
        if method == "billet":
            payment["billetUrl"] = f"https://boletos.example/{invent.code(self.random, 12)}"
            payment["expirationDate"] = invent.iso(created + timedelta(days=3))
        if status in ("approved", "refunded", "dispute", "chargeback"):
            payment["paidAt"] = times["createdAt"]
        split = {"id": self._id("split"), "recipient": "bus_partner", "amount": share, "grossAmount": share}
        split |= {"percentage": "10", "chargeProcessingFee": False, **_nulls("receivable description"), **times}
        receivables = [self._receivable("bus_simulated", None, amount - fees - share) | times]
        receivables += [self._receivable("bus_partner", split["id"], share) | times] if share else []
        sale: Payload = {
            "id": self._id("tra"),
            "customId": invent.code(self.random, 12).upper(),
            "amount": amount,
            "originalAmount": amount,
            "fees": fees,
            "net": amount - fees,
            "currency": "BRL",
            "status": status,
            "method": method,
            "payment": payment,
            "items": items,
            "receivables": receivables,
            "customer": self._customer(created),
            "billing": {"address": self._address()},
            "shippable": False,
            "spplited": bool(share),
            "splits": [split] if share else None,
            "timeline": [],
            **_nulls("discount discounts externalReference shipping refunds disputes callback paymentGroup metadata"),
            "processingTimeMs": 900,
            "utm": {"source": "instagram"},
            "merchant": _MERCHANT,
            **times,
        }
        if status == "refunded":
            sale["refunds"] = [self._refund(amount, created)]
        with self.lock:
            self.sales[sale["id"]] = sale
            self._log(f"transaction.{status}", sale, created)
        return sale

    def add_order_in_two_parts(self) -> list[Payload]:
        """Add one order that a card and a Pix pay together. The card is approved, and the Pix is not paid yet."""
        card, pix = self.add_sale(), self.add_sale(status="pending", method="pix")
        group = {"id": self._id("pgr"), "status": "pending", "totalAmount": card["amount"] + pix["amount"]}
        for place, part in enumerate((card, pix)):
            part["paymentGroup"] = group | {"legIndex": place, "isPrimary": place == 0}
        pix |= {"customer": card["customer"], "items": card["items"] if self.parts_repeat_items else None}
        return [card, pix]

    def set_status(self, sale_id: str, status: str) -> list[Payload]:
        """Pay, cancel or dispute a sale, and return the deliveries that Selectwin would send."""
        with self.lock:
            sale, now = self.sales[sale_id], self.clock.now()
            sale |= {"status": status, "updatedAt": invent.iso(now)}
            if status == "approved":
                sale["payment"]["paidAt"] = sale["payment"]["paidAt"] or sale["updatedAt"]
                for part in self.sales.values() if sale["paymentGroup"] else ():
                    if part["paymentGroup"] and part["paymentGroup"]["id"] == sale["paymentGroup"]["id"]:
                        part["paymentGroup"]["status"] = "paid"
            return self._announce(f"transaction.{status}", sale)

    def refund(self, sale_id: str, cents: int | None = None) -> list[Payload]:
        """Refund this much of a sale or all that is left, and return the deliveries that Selectwin would send."""
        with self.lock:
            sale, now = self.sales[sale_id], self.clock.now()
            earlier = sale["refunds"] or []
            left = sale["amount"] - sum(refund["amount"] for refund in earlier)
            cents = left if cents is None else cents
            sale["refunds"] = [*earlier, self._refund(cents, now)]
            sale["status"] = "refunded" if cents >= left else self.partial_refund_status
            if cents >= left or self.partial_refund_moves_update_time:
                sale["updatedAt"] = invent.iso(now)
            if self.refund_lowers_net:
                sale["net"] -= cents
                sale["receivables"][0]["amount"] -= cents
            return self._announce("transaction.refunded", sale)

    def add_subscriptions(self, number: int) -> list[Payload]:
        """Add monthly subscriptions. Of every six, one is late and one is cancelled."""
        added = []
        for place in range(number):
            status, cycles = {4: "pastdue", 5: "canceled"}.get(place % 6, "active"), self.random.randint(2, 8)
            age = 45 if status == "canceled" else self.random.randint(1, 25)
            start = self.clock.now() - timedelta(days=age)
            created, end = start - timedelta(days=30 * (cycles - 1)), start + timedelta(days=30)
            subscription = self.subscribe(created)
            subscription |= {"status": status, "updatedAt": invent.iso(start)}
            subscription["currentCycle"] |= _cycle(cycles, start, "failed" if status == "pastdue" else "paid")
            if status == "canceled":
                subscription |= dict.fromkeys(("canceledAt", "updatedAt"), invent.iso(end))
                subscription["billing"]["autoRenew"] = False
            added.append(subscription)
        return added

    def subscribe(self, start: datetime) -> Payload:
        """Add a monthly subscription, whose first period is still to be billed."""
        cycle = {"id": self._id("scy")} | _cycle(0, start, "pending")
        item = self._line({}, False) | {"name": "Clube mensal", "enabled": True, "pricingSchema": "unit"}
        terms = {"frequency": "monthly", "frequencyCount": 1, "autoRenew": True}
        subscription: Payload = {
            "id": self._id("subs"),
            "status": "active",
            "currency": "BRL",
            "method": "credit",
            "type": "recurring",
            "currentCycle": cycle,
            "customer": self._customer(start),
            "items": [item | _times(start)],
            "billing": terms | _nulls("endDate exactDay freeTrialDays") | {"address": self._address()},
            **_nulls("canceledAt discount discounts shipping splits callback geolocation externalReference metadata"),
            "shippable": False,
            "spplited": False,
            **_times(start),
        }
        with self.lock:
            self.subscriptions[subscription["id"]] = subscription
        return subscription

    def bill(self, subscription_id: str, at: datetime) -> list[Payload]:
        """Begin a paid cycle at this time, and return the deliveries. No sale names a subscription, so none is made."""
        with self.lock:
            subscription = self.subscriptions[subscription_id]
            subscription["currentCycle"] |= _cycle(subscription["currentCycle"]["cycle"] + 1, at, "paid")
            subscription["updatedAt"] = invent.iso(at)
            return self._announce("subscription.active", subscription)

    def cancel(self, subscription_id: str) -> list[Payload]:
        with self.lock:
            subscription, now = self.subscriptions[subscription_id], invent.iso(self.clock.now())
            subscription |= {"status": "canceled", "canceledAt": now, "updatedAt": now}
            return self._announce("subscription.canceled", subscription)

    def delivery(self, event: str, subject: Payload) -> Payload:
        body = {"id": self._id("wbh"), "type": event, "source": "automatic", **_times(self.clock.now())}
        return body | {"payload": {"object": copy.deepcopy(subject)}}

    def sign(self, secret: str, body: bytes) -> dict[str, str]:
        sent = int(self.clock.now().timestamp())
        plain, timed = (hmac.new(secret.encode(), it, "sha256").hexdigest() for it in (body, b"%d.%b" % (sent, body)))
        return {"X-Selectwin-Signature": f"sha256={plain}", "X-Selectwin-Signature-v1": f"t={sent},v1={timed}"}

    def _announce(self, event: str, subject: Payload) -> list[Payload]:
        self._log(event, subject, self.clock.now())
        return [self.delivery(event, subject)]

    def _log(self, event: str, subject: Payload, moment: datetime) -> None:
        entry = {"id": self._id("wbh"), "type": event, "resource": event.partition(".")[0], "resourceId": subject["id"]}
        self.events.append(entry | {"source": "automatic", "delivered": True, "attempts": 1} | _times(moment))

    def _id(self, prefix: str) -> str:
        return f"{prefix}_{self.random.getrandbits(80):020x}"

    def _line(self, variant: Payload, is_bump: bool) -> Payload:
        price = variant["pricing"]["unitPrice"] if variant else self.random.choice(invent.PRICES[:5])
        name = self.products[variant["productId"]]["name"] if variant else "Item avulso"
        line = {"id": self._id("tri"), "name": name, "variantId": variant.get("id"), "unitPrice": price, "quantity": 1}
        line |= {"currency": "BRL", "isUpsell": False, "isOrderbump": is_bump}
        return line | _nulls("description images externalReference metadata")

    def _receivable(self, recipient: str, split: Any, amount: int) -> Payload:
        row = {"id": self._id("rec"), "recipient": recipient, "split": split, "amount": amount, "grossAmount": amount}
        row |= {"status": "scheduled", "currency": "BRL", "installmentNumber": 1, "liable": True}
        row |= _nulls("anticipationFee description authorizationCode paidAt refundedAt canceledAt expectedOn")
        return row | {"chargeProcessingFee": split is None}

    def _refund(self, cents: int, moment: datetime) -> Payload:
        unused = _nulls("description receiptId category observations")
        return {"id": self._id("trf"), "amount": cents, **unused, **_times(moment)}

    def _customer(self, created: datetime) -> Payload:
        surname, phone = f"Simulada{invent.code(self.random, 6)}", f"9{self.random.randrange(10**8):08}"
        return {
            "id": self._id("cus"),
            "firstName": "Ana",
            "lastName": surname,
            "email": f"{surname.lower()}@example.com",
            "document": {"type": "cpf", "number": f"{self.random.randrange(10**11):011}"},
            "telephone": {"countryCode": "55", "areaCode": "11", "number": phone, "line": f"5511{phone}"},
            "available": True,
            "delinquent": False,
            **_times(created),
            **_nulls("birthdate gender externalReference additionalEmails metadata"),
        }

    def _address(self) -> Payload:
        address = {"street": f"Rua {invent.code(self.random, 9)}", "number": "10", "district": "Centro"}
        address |= {"city": "Campinas", "state": "SP", "postcode": "13000000", "country": "BR"}
        unused = "complement line line1 line2 line3 id ownerId ownerType latitude longitude fingerprint"
        return address | _nulls(f"{unused} createdAt updatedAt")
