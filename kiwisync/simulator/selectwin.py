"""This module simulates Selectwin's API. A product's variants are kept in its `variants`."""

import math
from typing import ClassVar

from kiwisync.simulator import invent
from kiwisync.simulator.upstream import Payload, Request, Response, Upstream

_TIMES = {"createdAt": "2026-02-10T09:30:00.000Z", "updatedAt": "2026-02-10T09:30:00.000Z"}
_UNUSED_PRICING = (
    *("oldPrice", "unitPrice", "costPerItem", "daysTrial", "billingType", "billingFrequency"),
    *("billingFrequencyCount", "billingExactDay", "cycles", "trialInterval", "trialIntervalCount"),
    *("tiersMode", "tiers", "transformQuantity", "usageAggregation", "meterEventName"),
)


class Selectwin(Upstream):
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
        page = slice(offset, offset + min(limit, self.page_cap))
        if collection == "variants":
            variants = {item["id"]: item for product in self.products.values() for item in product["variants"]}
            listed = [item for item in variants.values() if item["enabled"] or self.lists_disabled]
            return self.one(variants.get(wanted)) if wanted else Response(200, listed[page])
        if wanted or collection != "products":
            return self.one(self._shown(self.products[wanted]) if wanted in self.products else None)
        total = len(self.products)
        pages = max(math.ceil(total / limit), 1)
        last = (pages - 1) * limit
        offsets = {
            "first": 0,
            "prev": max(offset - limit, 0),
            "next": min(offset + limit, last),
            "last": last,
        }
        body = {"offset": offset, "limit": limit, "total": total, "hasMore": page.stop < total}
        data = [self._shown(product) for product in list(self.products.values())[page]]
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
