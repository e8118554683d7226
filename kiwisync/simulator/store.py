"""This module simulates what a Kiwify account has besides products and sales, and the endpoints that list it."""

import random
from datetime import date, datetime, timedelta
from typing import Any

from kiwisync.simulator import invent
from kiwisync.simulator.invent import iso
from kiwisync.simulator.orders import BRASILIA
from kiwisync.simulator.upstream import Payload

SCOPES = {
    "account-details": "stats",
    "stats": "stats",
    "balance": "financial",
    "payouts": "financial",
    "affiliates": "affiliates",
    "events": "events",
    "webhooks": "webhooks",
    "scheduled-installments": "scheduled_installments",
}
EVERY_SCOPE = " ".join(dict.fromkeys(["products", "sales", *SCOPES.values()]))
DIRECTOR_CPF, PIX_KEY = "00098765400", "chave-pix-inventada"


class Store:
    def __init__(self, rng: random.Random) -> None:
        self._random = rng
        self.balances: dict[str, Payload] = {}
        """The balances are keyed by legal entity."""
        self.payouts: list[Payload] = []
        self.affiliates: list[Payload] = []
        self.participants: dict[str, list[Payload]] = {}
        """The participants of events are keyed by product id."""
        self.plans: list[Payload] = []
        """Each instalment plan is kept as its detail endpoint shows it."""
        self.webhooks: list[Payload] = []
        self.end_day_counts = True

    def add_balance(self, available: int, pending: int) -> Payload:
        entity = invent.uuid(self._random)
        self.balances[entity] = {"available": available, "pending": pending, "legal_entity_id": entity}
        return self.balances[entity]

    def add_payout(self, amount: int, at: datetime) -> Payload:
        entity = self._random.choice(list(self.balances))
        payout = {
            "id": invent.uuid(self._random),
            "amount": amount,
            "status": "pending_review",
            "legal_entity_id": entity,
        }
        self.payouts.append(payout | {"created_at": iso(at), "updated_at": iso(at)})
        return self.payouts[-1]

    def add_affiliate(self, product: Payload, email: str, at: datetime) -> Payload:
        self.affiliates.append(
            {
                "affiliate_id": invent.uuid(self._random),
                "name": "Afiliada Fictícia",
                "email": email,
                "company_name": "Afiliada Fictícia ME",
                "director_cpf": DIRECTOR_CPF,
                "company_cnpj": "",
                "product": {key: product[key] for key in ("id", "name")},
                "commission": 3000,
                "status": "active",
                "created_at": iso(at),
            }
        )
        return self.affiliates[-1]

    def add_participant(self, event: Payload, sale: Payload) -> Payload:
        batch, customer = self._random.choice(event["event_batches"]), sale["customer"]
        ticket = {
            "id": invent.uuid(self._random),
            "external_id": f"ENTRADA{invent.code(self._random, 8)}",
            "batch_id": batch["id"],
            "batch_name": batch["name"],
            **{key: customer[key] for key in ("name", "email", "cpf")},
            "phone": customer["mobile"][3:],
            "order_id": sale["id"],
            "checkin_at": None,
            "created_at": sale["created_at"],
            "updated_at": sale["created_at"],
        }
        self.participants.setdefault(event["id"], []).append(ticket)
        return ticket

    def add_plan(self, sale: Payload, quantity: int, now: datetime) -> Payload:
        """Add an instalment plan. Each instalment costs as much as the sale, and is paid on the day that it is due."""
        first, amount = _day(sale["created_at"]), sale["payment"]["charge_amount"]
        days = [first + timedelta(days=30 * number) for number in range(quantity)]
        charges = [{"installment_number": n, "due_date": str(day), "amount": amount} for n, day in enumerate(days, 1)]
        paid = sum(day <= now.astimezone(BRASILIA).date() for day in days)
        self.plans.append(
            {
                "id": invent.uuid(self._random),
                "created_at": sale["created_at"],
                "status": "active" if paid < quantity else "settled",
                "payment_method": sale["payment_method"],
                "installment_quantity": quantity,
                "total_amount": amount * quantity,
                "interest_total": 0,
                "next_charge_date": str(days[paid]) if paid < quantity else None,
                "customer_access": {"has_access": True},
                "charges": {
                    "completed": [it | {"status": "paid"} for it in charges[:paid]],
                    "future": [it | {"status": "open"} for it in charges[paid:]],
                },
                "product": {key: sale["product"][key] for key in ("id", "name")},
                "customer": {key: sale["customer"][key] for key in ("name", "email")},
                "purchase_order": {"id": sale["id"], "ref_id": sale["reference"]},
            }
        )
        return self.plans[-1]

    def get(self, collection: str, rest: str, query: dict[str, str]) -> Any:
        """Return an endpoint's object, its whole list, or None if there is none. A bad parameter raises ValueError."""
        if collection == "account-details":
            owner = {"company_name": "Loja Fictícia", "director_cpf": DIRECTOR_CPF, "company_cnpj": ""}
            entities = [{"id": key, "active": True, "pix_key": PIX_KEY, **owner} for key in self.balances]
            return owner | {"legal_entities": entities}
        if collection == "balance":
            return self.balances.get(rest or next(iter(self.balances), ""))
        if collection == "events":
            return self.participants.get(rest.removesuffix("/participants"), [])
        if collection == "scheduled-installments":
            return next((it for it in self.plans if it["id"] == rest), None) if rest else self._listed_plans(query)
        return {"payouts": self.payouts, "affiliates": self.affiliates, "webhooks": self.webhooks}[collection]

    def _listed_plans(self, query: dict[str, str]) -> list[Payload]:
        plans = self.plans
        if query.keys() & {"created_start", "created_end"}:
            start, end = (date.fromisoformat(query[name]) for name in ("created_start", "created_end"))
            if not 0 <= (end - start).days <= 90:
                raise ValueError("the dates must be at most 90 days apart")
            plans = [it for it in plans if start <= _day(it["created_at"]) < end + timedelta(days=self.end_day_counts)]
        hidden = ("total_amount", "interest_total", "charges", "purchase_order")
        return [
            {key: value for key, value in it.items() if key not in hidden}
            | {"installments": {"paid": len(it["charges"]["completed"]), "total": it["installment_quantity"]}}
            for it in plans
        ]


def _day(instant: str) -> date:
    return datetime.fromisoformat(instant).astimezone(BRASILIA).date()
