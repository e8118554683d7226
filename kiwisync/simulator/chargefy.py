"""This module simulates Chargefy's API. It serves products and prices, and keeps each price in its product."""

from typing import ClassVar

from kiwisync.simulator import invent
from kiwisync.simulator.upstream import Payload, Request, Response, Upstream


class Chargefy(Upstream):
    platform = "chargefy"
    credentials: ClassVar = {"api_key": "simulated-chargefy-key"}
    takes_all = True
    """This says whether the API accepts `is_active=all`."""
    nests_prices = True
    """This says whether the API sends a product with its prices inside it."""

    def add_products(self, number: int) -> list[Payload]:
        added = [self._product(len(self.products) + index) for index in range(number)]
        self.products |= {product["id"]: product for product in added}
        return added

    def error(self, status: int, code: str, message: str) -> Response:
        body = {
            "error": {
                "code": code.replace("not_found", "resource_missing"),
                "message": message,
                "type": "api_error",
            }
        }
        return Response(status, body)

    def too_many(self, wait: float) -> Response:
        response = super().too_many(wait)
        response.headers["Retry-After"] = str(int(wait) + 1)
        return response

    def respond(self, request: Request) -> Response:
        """Add a request id to every response, including faults and those of the rate limit."""
        response = super().respond(request)
        response.headers["X-Request-Id"] = f"req_{len(self.requests)}"
        return response

    def answer(self, request: Request) -> Response:
        """Check the key, and return one product or price, or a page of them."""
        if request.headers.get("authorization") != f"Bearer {self.credentials['api_key']}":
            return self.error(401, "authentication_failed", "Unknown key.")
        collection, _, wanted = request.path[1:].partition("/")
        rows = {
            "products": [item if self.nests_prices else item | {"prices": []} for item in self.products.values()],
            "prices": [price for item in self.products.values() for price in item["prices"]],
        }.get(collection)
        if wanted or rows is None:
            return self.one(next((row for row in rows or () if row["id"] == wanted), None))
        limit, active = int(request.query.get("limit", 10)), request.query.get("is_active", "true")
        if not 1 <= limit <= 100 or (active == "all" and not self.takes_all):
            return self.error(400, "parameter_invalid", "A parameter is out of range.")
        after, size = request.query.get("starting_after", ""), min(limit, self.page_cap)
        shown = (row for row in rows if row["id"] > after and active in ("all", str(row["is_active"]).lower()))
        rows = sorted(shown, key=lambda row: row["id"])
        return Response(200, {"object": "list", "data": rows[:size], "has_more": len(rows) > size})

    def _product(self, number: int) -> Payload:
        product_id, monthly = f"prod_{invent.code(self.random, 16)}", self.random.choice(invent.PRICES[:4])
        common = {
            "is_active": True,
            "livemode": True,
            "created_at": "2026-01-05T12:00:00Z",
            "updated_at": None,
        }
        prices = [
            {
                "id": f"price_{invent.code(self.random, 16)}",
                "object": "price",
                "product": product_id,
                "name": name,
                "currency": "brl",
                "unit_amount": amount,
                "type": "recurring" if interval else "one_time",
                "recurring": interval
                and {
                    "interval": interval,
                    "interval_count": 1,
                    "trial_period_days": 7,
                    "usage_type": "licensed",
                },
                "tax_behavior": "unspecified",
                "metadata": {},
                **common,
            }
            for name, interval, amount in (("Mensal", "month", monthly), ("Vitalício", None, monthly * 15))
        ]
        return {
            "id": product_id,
            "object": "product",
            "name": invent.title("Comunidade", number + 5),
            "description": "Encontros ao vivo e fórum",
            "default_price": prices[0]["id"],
            "image_url": None,
            "is_tax_applicable": True,
            "metadata": {"erp": f"COM-{number}"},
            "prices": prices,
            **common,
        }
