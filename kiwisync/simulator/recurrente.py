"""This module simulates Recurrente's API."""

import math
from typing import ClassVar

from kiwisync.simulator import invent
from kiwisync.simulator.upstream import Payload, Request, Response, Upstream

_NAMES = ("Club de Lectura", "Taller de Tejido", "Yoga en Línea", "Clases de Marimba")


class Recurrente(Upstream):
    platform = "recurrente"
    credentials: ClassVar = {"secret_key": "simulated-recurrente-key"}
    lists_custom_fields = True

    def add_products(self, number: int) -> list[Payload]:
        added = [self._product(len(self.products) + index) for index in range(number)]
        self.products |= {product["id"]: product for product in added}
        return added

    def error(self, status: int, code: str, message: str) -> Response:
        return Response(status, {"message": message, "errors": {code: [message]}})

    def answer(self, request: Request) -> Response:
        if request.headers.get("x-secret-key") != self.credentials["secret_key"]:
            return self.error(401, "authentication", "Llave desconocida.")
        if request.path != "/products":
            return self.one(self.products.get(request.path.removeprefix("/products/")))
        rows = list(reversed(self.products.values()))
        size = min(int(request.query.get("items", 10)), self.page_cap)
        pages = max(math.ceil(len(rows) / size), 1)
        page = min(int(request.query.get("page", 1)), pages)  # past the end, the last page comes again
        hidden = () if self.lists_custom_fields else ("custom_fields", "has_dynamic_pricing")
        items = [{key: row[key] for key in row if key not in hidden} for row in rows[(page - 1) * size : page * size]]
        paging = {"Current-Page": page, "Total-Pages": pages, "Total-Count": len(rows), "Page-Items": size}
        return Response(200, items, {name: str(value) for name, value in paging.items()})

    def _product(self, number: int) -> Payload:
        def new_id(prefix: str) -> str:
            return f"{prefix}_{invent.code(self.random, 8).lower()}"

        edition, name = divmod(number, len(_NAMES))
        prices = [
            {
                "id": new_id("price"),
                "amount_in_cents": self.random.choice((7500, 15000, 32000)) // (1 if recurring else 5),
                "currency": "GTQ" if recurring else "USD",
                "charge_type": "recurring" if recurring else "one_time",
                "billing_interval": "month" if recurring else "",
                "billing_interval_count": int(recurring),
                "periods_before_automatic_cancellation": None,
                "free_trial_interval": "week" if recurring else "",
                "free_trial_interval_count": int(recurring),
                "proration_behavior": "none",
                "billing_cycle_anchor_day": None,
                "defer_to_billing_day": False,
            }
            for recurring in (True, False)
        ]
        field = {
            "id": new_id("ccf"),
            "key": "nivel",
            "type": "dropdown",
            "label": {"_original": "Tu nivel", "es": "Tu nivel", "en": "Your level"},
            "optional": True,
            "minimum_length": None,
            "maximum_length": None,
            "default_value": "inicial",
            "options": [{"label": "Inicial", "value": "inicial"}, {"label": "Avanzado", "value": "avanzado"}],
        }
        return {
            "id": new_id("prod"),
            "status": "active",
            "name": _NAMES[name] + (f" {edition + 1}" if edition else ""),
            "description": "Una sesión por semana",
            "success_url": "https://academia.example/listo",
            "cancel_url": None,
            "custom_terms_and_conditions": None,
            **dict.fromkeys(("phone_requirement", "address_requirement", "billing_info_requirement"), "none"),
            "has_dynamic_pricing": False,
            "storefront_link": f"academia.example/s/producto-{number}",
            "metadata": {},
            "prices": prices,
            "custom_fields": [field],
        }
