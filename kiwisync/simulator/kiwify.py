"""This module simulates Kiwify's API."""

from datetime import UTC, datetime, timedelta
from typing import Any, ClassVar

import msgspec

from kiwisync.clock import Clock
from kiwisync.simulator import invent, orders
from kiwisync.simulator.ledger import Ledger, Range
from kiwisync.simulator.store import SCOPES, Store
from kiwisync.simulator.upstream import Payload, Request, Response, Upstream

_LISTED = (
    "id",
    "name",
    "type",
    "created_at",
    "currency",
    "price",
    "affiliate_enabled",
    "status",
    "payment_type",
)
_SHORT_SALE = (
    *("id", "reference", "type", "created_at", "updated_at", "product", "shipping"),
    *("status", "payment_method", "net_amount", "currency", "customer"),
)


class Kiwify(Upstream):
    platform = "kiwify"
    credentials: ClassVar = {"client_id": "simulated-client", "client_secret": "simulated-client-secret"}

    def __init__(self, base_url: str, clock: Clock, seed: int) -> None:
        super().__init__(base_url, clock, seed)
        self.store_id = invent.code(self.random, 15)
        self.sales = Ledger(self.random)
        self.store = Store(self.random)
        self.scope = "products sales"
        self.token_seconds = 86400
        self.bad_token_status = 401
        self.tokens: dict[str, float] = {}
        """This holds when each token expires. Clearing it revokes them all."""

    @property
    def options(self) -> dict[str, str]:
        return super().options | {"account_id": self.store_id}

    def add_products(self, number: int) -> list[Payload]:
        added = []
        for _ in range(number):
            offered = next(iter(self.products.values()), None)
            offered = offered if offered and offered["links"] else None
            added.append(
                invent.kiwify_product(self.random, len(self.products), self.store_id, self.clock.now(), offered)
            )
            self.products[added[-1]["id"]] = added[-1]
        return added

    def add_sale(self, created: datetime | None = None, product: Payload | None = None, **details: Any) -> Payload:
        now = self.clock.now()
        product = product or self.random.choice(list(self.products.values()))
        return self.sales.put(orders.sale(self.random, product, created or now, now, **details))

    def add_sales(self, number: int, days: float, ending: timedelta = timedelta(hours=3)) -> None:
        """Add `number` sales, spread over a period of `days` that ended `ending` ago."""
        end, products = self.clock.now() - ending, list(self.products.values())
        for _ in range(number):
            created = end - timedelta(days=self.random.uniform(0, days))
            self.sales.put(orders.sale(self.random, self.random.choice(products), created, end))

    def set_status(self, sale_id: str, status: str) -> Payload:
        sale, now = self.sales.get(sale_id), self.clock.now()
        now = max(now, datetime.fromisoformat(sale["updated_at"]) + timedelta(milliseconds=1))
        moment = {"paid": "approved_date", "refunded": "refunded_at"}.get(status, "updated_at")
        return self.sales.put(sale | {"status": status, "updated_at": invent.iso(now), moment: invent.iso(now)})

    def error(self, status: int, code: str, message: str) -> Response:
        return Response(status, {"error": code, "message": message})

    def answer(self, request: Request) -> Response:
        if (request.method, request.path) == ("POST", "/oauth/token"):
            return self._token(request.query)
        token = request.headers.get("authorization", "").removeprefix("Bearer ")
        if self.tokens.get(token, 0) <= request.at:
            return self.error(self.bad_token_status, "TOKEN_INVALID", "The token is not valid.")
        if request.headers.get("x-kiwify-account-id") != self.store_id:
            return self.error(401, "auth_error", "The account is not the key's.")
        collection, _, wanted = request.path[1:].partition("/")
        if request.method != "GET" or collection not in ("products", "sales", *SCOPES):
            return self.one(None)
        if SCOPES.get(collection, collection) not in self.scope.split():
            return self.error(403, "auth_error", f"The scope {collection} is missing.")
        try:
            if collection in SCOPES:
                return self._of_the_store(collection, wanted, request.query)
            if collection == "sales":
                return self.one(None) if wanted else self._sales(request.query)
            return self.one(self.products.get(wanted)) if wanted else self._products(request.query)
        except (KeyError, ValueError) as error:
            return self.error(400, "validation_error", f"Bad parameter: {error}")

    def _token(self, form: dict[str, str]) -> Response:
        if any(form.get(key) != value for key, value in self.credentials.items()):
            return self.error(400, "auth_error", "Unknown client.")
        token = f"simulated.token.{len(self.requests)}"
        self.tokens[token] = self.clock.monotonic() + self.token_seconds
        body = {
            "access_token": token,
            "token_type": "Bearer",
            "expires_in": str(self.token_seconds),
            "scope": self.scope,
        }
        return Response(200, body)

    def _page(self, query: dict[str, str], total: int) -> tuple[slice, Payload]:
        number, size = int(query.get("page_number", 1)), min(int(query.get("page_size", 10)), self.page_cap)
        return slice((number - 1) * size, number * size), {
            "count": total,
            "page_number": number,
            "page_size": size,
        }

    def _of_the_store(self, collection: str, rest: str, query: dict[str, str]) -> Response:
        if collection == "stats":
            paid = [msgspec.json.decode(it.body) for it in self.sales.query(_range(query, ""), None, "paid")]
            return Response(200, {"total_sales": len(paid), "total_net_amount": sum(it["net_amount"] for it in paid)})
        if not isinstance(found := self.store.get(collection, rest, query), list):
            return self.one(found)
        page, pagination = self._page(query, len(found))
        data = {"issued_tickets": len(found), "participants": found[page]} if collection == "events" else found[page]
        return Response(200, {"pagination": pagination, "data": data})

    def _products(self, query: dict[str, str]) -> Response:
        page, pagination = self._page(query, len(self.products))
        items = [{key: item[key] for key in _LISTED if key in item} for item in list(self.products.values())[page]]
        return Response(200, {"pagination": pagination, "data": items})

    def _sales(self, query: dict[str, str]) -> Response:
        updated = _range(query, "updated_at_") if "updated_at_start_date" in query else None
        entries = self.sales.query(_range(query, ""), updated, query.get("status"))
        page, pagination = self._page(query, len(entries) + self.sales.overcount * bool(entries))
        if pagination["page_size"] > 100:
            raise ValueError("page_size")
        if page.stop > 10_000 or pagination["page_number"] > 100:
            return self.error(500, "internal_error", "Something went wrong.")
        items: list[Any] = [msgspec.Raw(entry.body) for entry in entries[page]]
        counts = {"total": pagination["count"], "capped": min(pagination["count"], 10_000), "page": len(items)}
        pagination["count"] = counts[self.sales.count]
        if query.get("view_full_sale_details") != "true":
            items = [{key: sale[key] for key in _SHORT_SALE} for sale in map(msgspec.json.decode, items)]
        return Response(200, {"pagination": pagination, "data": items})


def _range(query: dict[str, str], prefix: str) -> Range:
    bounds = (datetime.fromisoformat(query[f"{prefix}{name}_date"]) for name in ("start", "end"))
    start, end = (bound if bound.tzinfo else bound.replace(tzinfo=UTC) for bound in bounds)
    if not timedelta() <= end - start <= timedelta(days=90):
        raise ValueError("the dates must be at most 90 days apart")
    return start, end
