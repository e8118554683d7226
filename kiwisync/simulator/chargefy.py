"""This module simulates Chargefy's API. Its attributes choose a reading where the documents are silent."""

from datetime import timedelta
from itertools import islice
from typing import ClassVar, Literal

from kiwisync.clock import Clock
from kiwisync.simulator import invent
from kiwisync.simulator.chargefy_billing import Billing, nested, stamp
from kiwisync.simulator.upstream import Payload, Request, Response


class Chargefy(Billing):
    platform = "chargefy"
    credentials: ClassVar = {"api_key": "simulated-chargefy-key"}
    takes_all = True
    """This says whether the API accepts `is_active=all`."""
    nests_prices = True
    """This says whether the API sends a product with its prices inside it."""
    may_read_sales = True
    time_filter: Literal["obeys", "ignores", "refuses"] = "obeys"
    """This is what the list of sales does with `created_at[gte]`."""
    lists_disputes = True
    nested_cap = 10
    """No more refunds or subscription items than this come inside their parent."""

    def __init__(self, base_url: str, clock: Clock, seed: int) -> None:
        super().__init__(base_url, clock, seed)
        self._sorted: dict[str, tuple[list[Payload], dict[str, int]]] = {}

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
        """Check the key, and return one object or a page of them."""
        if request.headers.get("authorization") != f"Bearer {self.credentials['api_key']}":
            return self.error(401, "authentication_failed", "Unknown key.")
        collection, _, wanted = request.path[1:].partition("/")
        if collection not in ("products", "prices"):
            return self._answer_billing(collection, wanted, request.query)
        rows = {
            "products": [item if self.nests_prices else item | {"prices": []} for item in self.products.values()],
            "prices": [price for item in self.products.values() for price in item["prices"]],
        }[collection]
        if wanted:
            return self.one(next((row for row in rows if row["id"] == wanted), None))
        limit, active = int(request.query.get("limit", 10)), request.query.get("is_active", "true")
        if not 1 <= limit <= 100 or (active == "all" and not self.takes_all):
            return self.error(400, "parameter_invalid", "A parameter is out of range.")
        after, size = request.query.get("starting_after", ""), min(limit, self.page_cap)
        shown = (row for row in rows if row["id"] > after and active in ("all", str(row["is_active"]).lower()))
        rows = sorted(shown, key=lambda row: row["id"])
        return Response(200, {"object": "list", "data": rows[:size], "has_more": len(rows) > size})

    def _answer_billing(self, collection: str, wanted: str, query: dict[str, str]) -> Response:
        if not self.may_read_sales:
            return self.error(403, "permission_denied", "This key lacks the permission.")
        if collection == "refunds" and query.get("charge") in self.charges:
            return Response(200, nested(self.charges[query["charge"]]["refunds"]["data"]))
        if collection == "subscription-items" and query.get("subscription") in self.subscriptions:
            return Response(200, self.subscriptions[query["subscription"]]["items"])
        objects = {
            "payment-intents": self.sales,
            "charges": self.charges,
            "invoices": self.invoices,
            "customers": self.customers,
            "subscriptions": self.subscriptions,
            "events": self.events,
            "disputes": self.disputes if wanted or self.lists_disputes else None,
        }.get(collection)
        if objects is None:
            return self.one(None)
        if wanted:
            return self.one(self._shown(objects[wanted], query) if wanted in objects else None)
        return self._page(collection, objects, query)

    def _page(self, collection: str, objects: dict[str, Payload], query: dict[str, str]) -> Response:
        if collection not in self._sorted or len(self._sorted[collection][0]) != len(objects):
            ordered = sorted(objects.values(), key=lambda row: (row["created_at"], row["id"]), reverse=True)
            self._sorted[collection] = ordered, {row["id"]: place for place, row in enumerate(ordered, 1)}
        rows, places = self._sorted[collection]
        limit, after, since = int(query.get("limit", 10)), query.get("starting_after"), query.get("created_at[gte]", "")
        reading = self.time_filter if collection == "payment-intents" else "obeys"
        if not 1 <= limit <= 100 or (after and after not in places) or (since and reading == "refuses"):
            return self.error(400, "parameter_invalid", "A parameter is out of range.")
        since = since if reading == "obeys" else ""
        if collection == "events":
            since = max(since, stamp(self.clock.now() - timedelta(days=30)))
        hides_cancelled = collection == "subscriptions" and query.get("status") != "all"
        matching = (
            row
            for row in islice(rows, places.get(after or "", 0), None)
            if row["created_at"] >= since
            and not (hides_cancelled and row["status"] == "canceled")
            and query.get("payment_intent") in (None, row.get("payment_intent"))
        )
        page = [self._shown(row, query) for row in islice(matching, min(limit, self.page_cap))]
        return Response(200, nested(page) | {"has_more": next(matching, None) is not None})

    def _shown(self, row: Payload, query: dict[str, str]) -> Payload:
        if row["object"] == "payment_intent" and query.get("expand[]") == "latest_charge":
            return row | {"latest_charge": self._shown(self.charges[row["latest_charge"]], query)}
        for key in row.keys() & {"refunds", "items"}:
            rows = row[key]["data"]
            row = row | {key: nested(rows[: self.nested_cap]) | {"has_more": len(rows) > self.nested_cap}}
        return row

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
