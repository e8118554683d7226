"""This module simulates Selectwin's API. A product's variants are kept in its `variants`."""

import math
import operator
from collections.abc import Callable
from datetime import datetime
from typing import ClassVar

from kiwisync.simulator import invent
from kiwisync.simulator.selectwin_sales import SelectwinSales
from kiwisync.simulator.upstream import Payload, Request, Response

_TIMES = {"createdAt": "2026-02-10T09:30:00.000Z", "updatedAt": "2026-02-10T09:30:00.000Z"}
_UNUSED_PRICING = (
    *("oldPrice", "unitPrice", "costPerItem", "daysTrial", "billingType", "billingFrequency"),
    *("billingFrequencyCount", "billingExactDay", "cycles", "trialInterval", "trialIntervalCount"),
    *("tiersMode", "tiers", "transformQuantity", "usageAggregation", "meterEventName"),
)
_DATE_FILTERS = {f"daterange{name}": getattr(operator, name.replace("te", "e")) for name in ("gt", "gte", "lt", "lte")}
_SUMMARY = ("id", "customId", "status", "method", "currency", "fees", "updatedAt", "createdAt")


class Selectwin(SelectwinSales):
    platform = "selectwin"
    credentials: ClassVar = {"api_key": "sl_test_simulated_key"}
    nests_disabled = True
    lists_disabled = True

    def add_products(self, number: int) -> list[Payload]:
        added = [self._product(len(self.products) + index) for index in range(number)]
        self.products |= {product["id"]: product for product in added}
        return added

    def error(self, status: int, code: str, message: str) -> Response:
        return Response(status, {"error": {"status": code, "statusCode": status, "code": code, "message": message}})

    def too_many(self, wait: float) -> Response:
        response = super().too_many(wait)
        response.body["error"]["retryAfterMinutes"] = wait / 60
        return response

    def answer(self, request: Request) -> Response:
        if request.headers.get("selectkey") != self.credentials["api_key"]:
            return self.error(401, "unauthorized", "Unknown key.")
        collection, _, wanted = request.path[1:].partition("/")
        offset, limit = int(request.query.get("offset", 0)), int(request.query.get("limit", 20))
        if limit > (2000 if collection == "variants" else 100):
            return self.error(400, "invalidParameters", "The limit is too large.")
        if collection in ("transactions", "subscriptions", "webhooks"):
            return self._answer_about_sales(collection, wanted, request.query)
        page = slice(offset, offset + min(limit, self.page_cap))
        if collection == "variants":
            variants = {item["id"]: item for product in self.products.values() for item in product["variants"]}
            listed = [item for item in variants.values() if item["enabled"] or self.lists_disabled]
            return self.one(variants.get(wanted)) if wanted else Response(200, listed[page])
        if wanted or collection != "products":
            return self.one(self._shown(self.products[wanted]) if wanted in self.products else None)
        return self._page(list(self.products.values()), request.query, self._shown)

    def _answer_about_sales(self, collection: str, wanted: str, query: dict[str, str]) -> Response:
        if not self.may_read_sales:
            return self.error(403, "forbidden", "The key lacks this permission.")
        if int(query.get("limit", 20)) > self.max_limit:
            return self.error(400, "invalidParameters", "The limit is too large.")
        if collection == "webhooks":
            return self._page(self._filtered(self.events if self.logs_events else [], query), query, dict)
        if collection == "subscriptions":
            if wanted:
                return self.one(self.subscriptions.get(wanted))
            shows_all = self.lists_canceled or "status" in query
            rows = [it for it in self.subscriptions.values() if shows_all or it["status"] != "canceled"]
            return self._page(self._filtered(rows, query), query, dict)
        if wanted:
            return self.one(self._detail(self.sales[wanted]) if wanted in self.sales else None)
        return self._page(self._filtered(list(self.sales.values()), query), query, self._summary)

    def _filtered(self, rows: list[Payload], query: dict[str, str]) -> list[Payload]:
        for key in query.keys() & {"status", "method", "resource"}:
            rows = [row for row in rows if row.get(key) == query[key]]
        for name in query.keys() & _DATE_FILTERS.keys():
            bound, passes = invent.iso(datetime.fromisoformat(query[name])), _DATE_FILTERS[name]
            rows = [row for row in rows if passes(row["createdAt"], bound)]
        place = operator.itemgetter("id" if self.order == "id" else "createdAt")
        return sorted(rows, key=place, reverse=self.order == "newest")

    def _detail(self, sale: Payload) -> Payload:
        days = (self.clock.now() - datetime.fromisoformat(sale["createdAt"])).days
        return sale | {"delivery": {"required": False, "state": "not_required", "daysSinceApproval": days}}

    def _summary(self, sale: Payload) -> Payload:
        row = {key: sale[key] for key in _SUMMARY} | {key: str(sale[key]) for key in ("amount", "originalAmount")}
        row |= {"approvedAt": sale["payment"]["paidAt"], "cardBrand": sale["payment"]["cardBrand"], "images": []}
        return row | {"customerId": sale["customer"] and sale["customer"]["id"]}

    def _page(self, rows: list[Payload], query: dict[str, str], show: Callable[[Payload], Payload]) -> Response:
        offset, limit, total = int(query.get("offset", 0)), int(query.get("limit", 20)), len(rows)
        page = slice(offset, offset + min(limit, self.page_cap))
        pages = max(math.ceil(total / limit), 1)
        last = (pages - 1) * limit
        offsets = {
            "first": 0,
            "prev": max(offset - limit, 0),
            "next": min(offset + limit, last),
            "last": last,
        }
        body = {"offset": offset, "limit": limit, "total": total, "hasMore": page.stop < total}
        data = [show(row) for row in rows[page]]
        return Response(
            200,
            body | {"page": {"offset": offsets, "current": offset // limit + 1, "total": pages}, "data": data},
        )

    def _shown(self, product: Payload) -> Payload:
        return product | {"variants": [item for item in product["variants"] if item["enabled"] or self.nests_disabled]}

    def _product(self, number: int) -> Payload:
        product_id, price = f"prd_{self.random.getrandbits(80):020x}", self.random.choice(invent.PRICES[:5])
        monthly = {
            "type": "recurring",
            "billingType": "prepaid",
            "billingFrequency": "monthly",
            "billingFrequencyCount": 1,
        }
        tiers = [
            {"upTo": 5, "unitPrice": price, "flatPrice": None},
            {"upTo": None, "unitPrice": price // 2, "flatPrice": 990},
        ]
        pricings = {
            "Individual": monthly | {"schema": "unit", "unitPrice": price, "daysTrial": 7},
            "Para equipes": monthly | {"schema": "tiered", "tiersMode": "graduated", "tiers": tiers},
        }
        return {
            "id": product_id,
            "name": invent.title("Caixa", number + 10),
            "slug": f"caixa-{number}",
            "salesPage": f"https://loja.example/caixa-{number}",
            "description": "Material entregue todo mês",
            "language": "pt-BR",
            "enabled": True,
            "salesQty": 0,
            "type": "physical",
            "category": "assinaturas",
            "warrantyDays": 7,
            **dict.fromkeys(("externalReference", "images", "imageAssetIds", "fiscal")),
            "variants": [self._variant(product_id, name, pricing) for name, pricing in pricings.items()],
            **_TIMES,
        }

    def _variant(self, product_id: str, name: str, pricing: Payload) -> Payload:
        variant_id = f"var_{self.random.getrandbits(80):020x}"
        fixed = {
            "currency": "BRL",
            "usageType": "licensed",
            "renewalShipping": True,
            "renewalMethodDiscount": False,
        }
        return {
            "id": variant_id,
            "productId": product_id,
            "name": name,
            "sku": invent.code(self.random).upper(),
            "primary": pricing["schema"] == "unit",
            "enabled": True,
            "pricing": dict.fromkeys(_UNUSED_PRICING) | fixed | pricing,
            "checkoutUrl": f"https://loja.example/checkout/{variant_id}",
            **dict.fromkeys(("slug", "description", "images", "metadata", "attributes", "externalReference", "fiscal")),
            **_TIMES,
        }
