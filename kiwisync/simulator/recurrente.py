"""This module simulates Recurrente's API."""

import math
from datetime import datetime, timedelta
from typing import ClassVar, Literal

from kiwisync.simulator import invent
from kiwisync.simulator.recurrente_sales import GUATEMALA, Seller
from kiwisync.simulator.upstream import Payload, Request, Response

_NAMES = ("Club de Lectura", "Taller de Tejido", "Yoga en Línea", "Clases de Marimba")


class Recurrente(Seller):
    """Each attribute after `credentials` chooses one reading of something that Recurrente does not publish."""

    platform = "recurrente"
    credentials: ClassVar = {"secret_key": "simulated-recurrente-key"}
    lists_custom_fields = True
    may_read_sales = True
    order: Literal["newest", "oldest"] = "newest"
    includes_bounds = True
    widest_window: timedelta | None = None
    shortens_wide_windows = False
    """A window that is too wide is then cut short without a word. Otherwise it is refused."""
    largest_page: int | None = None
    """A request for a larger page is refused."""
    states_totals = True
    lists_whole_sales = True
    lists_cancelled = True

    def add_products(self, number: int) -> list[Payload]:
        added = [self._product(len(self.products) + index) for index in range(number)]
        self.products |= {product["id"]: product for product in added}
        return added

    def error(self, status: int, code: str, message: str) -> Response:
        return Response(status, {"message": message, "errors": {code: [message]}})

    def answer(self, request: Request) -> Response:
        if request.headers.get("x-secret-key") != self.credentials["secret_key"]:
            return self.error(401, "authentication", "Llave desconocida.")
        route, _, key = request.path.lstrip("/").partition("/")
        if route in ("intents", "subscriptions") and not self.may_read_sales:
            return self.error(403, "authorization", "Esta llave no tiene acceso.")
        if key:
            records = {"products": self.products, "intents": self.sales, "subscriptions": self.subscriptions}
            return self.one(records.get(route, {}).get(key) or self.other_intents.get(key))
        if self.largest_page and int(request.query.get("items", 10)) > self.largest_page:
            return self.error(400, "items", "Demasiados elementos.")
        if route == "intents":
            return self._list_intents(request)
        if route == "subscriptions":
            rows = [it for it in self.subscriptions.values() if self.lists_cancelled or it["status"] != "cancelled"]
            return self._page(request, sorted(rows, key=lambda row: row["created_at"], reverse=True))
        if route != "products":
            return self.one(None)
        hidden = () if self.lists_custom_fields else ("custom_fields", "has_dynamic_pricing")
        return self._page(request, list(reversed(self.products.values())), hidden)

    def _list_intents(self, request: Request) -> Response:
        start, end = (datetime.fromisoformat(request.query[name]) for name in ("from_time", "until_time"))
        if self.widest_window and end - start > self.widest_window:
            if not self.shortens_wide_windows:
                return self.error(422, "until_time", "El periodo es demasiado largo.")
            start = end - self.widest_window
        # Every intent's time has the same offset and length, so the texts compare as the times do.
        first, last = (f"{moment.astimezone(GUATEMALA):%Y-%m-%dT%H:%M:%S}" for moment in (start, end))
        rows = [
            row
            for row in (*self.sales.values(), *self.other_intents.values())
            if first <= (second := row["created_at"][:19]) <= last
            and (self.includes_bounds or second not in (first, last))
        ]
        rows.sort(key=lambda row: row["created_at"], reverse=self.order == "newest")
        response = self._page(request, rows, () if self.lists_whole_sales else ("details", "payment", "products"))
        return response if self.states_totals else Response(200, response.body)

    def _page(self, request: Request, rows: list[Payload], hidden: tuple[str, ...] = ()) -> Response:
        size = min(int(request.query.get("items", 10)), self.page_cap)
        pages = max(math.ceil(len(rows) / size), 1)
        page = min(int(request.query.get("page", 1)), pages)  # past the end, the last page comes again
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
