"""Fetch and map Selectwin's products and their variants. Each variant has one price, which takes the variant's id."""

import re
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

from kiwisync.http.client import Client
from kiwisync.mapping import billing
from kiwisync.mapping.catalogue import headline_price, status_from_flag
from kiwisync.mapping.fields import (
    Context,
    Notes,
    Shape,
    currency,
    flag,
    id_of,
    instant,
    json,
    money,
    objects,
    one_per_id,
    require_id,
    text,
    whole,
)
from kiwisync.model.records import COMPLETE, PARTIAL, WHOLE_RECORD, ChildList, Document, Record, Row
from kiwisync.platforms.base import Catalogue, has_data, is_array
from kiwisync.platforms.paging import Listing, Page, Position, attach, by_product, list_all, path, with_vanished
from kiwisync.platforms.selectwin import api

_SHARED = {
    "name": text("name"),
    "slug": text("slug"),
    "description": text("description"),
    "active": flag("enabled"),
    "external_reference": text("externalReference"),
    "images": json("images"),
    "fiscal": json("fiscal"),
    "metadata": json("metadata"),
    "created_at": instant("createdAt"),
    "updated_at": instant("updatedAt"),
}
_PRODUCT = Shape(
    **_SHARED,
    type=text("type"),
    category=text("category"),
    language=text("language"),
    sales_page=text("salesPage"),
    sales_qty=whole("salesQty"),
    warranty_days=whole("warrantyDays"),
    image_asset_ids=json("imageAssetIds"),
)
_VARIANT = Shape(
    "variants",
    **_SHARED,
    sku=text("sku"),
    is_primary=flag("primary"),
    checkout_url=text("checkoutUrl"),
    attributes=json("attributes"),
)
_PRICING = Shape(
    "pricing",
    type=text("type"),
    pricing_schema=text("schema"),
    amount_cents=money("unitPrice"),
    old_price_cents=money("oldPrice"),
    cost_per_item_cents=money("costPerItem"),
    currency=currency("currency"),
    frequency=text("billingFrequency"),
    billing_interval_count=whole("billingFrequencyCount"),
    billing_type=text("billingType"),
    billing_cycle_anchor_day=whole("billingExactDay"),
    cycles=whole("cycles"),
    trial_days=whole("daysTrial"),
    trial_interval=text("trialInterval"),
    trial_interval_count=whole("trialIntervalCount"),
    tiers_mode=text("tiersMode"),
    package_size=whole("transformQuantity.divideBy"),
    package_round=text("transformQuantity.round"),
    usage_type=text("usageType"),
    usage_aggregation=text("usageAggregation"),
    meter_event_name=text("meterEventName"),
    renewal_shipping=flag("renewalShipping"),
    renewal_method_discount=flag("renewalMethodDiscount"),
)
_TIER = Shape("tiers", up_to=whole("upTo"), unit_price_cents=money("unitPrice"), flat_price_cents=money("flatPrice"))


def _list_products(client: Client) -> Listing:
    return attach(api.list_whole(client, "/products"), _list_variants(client), "variants", "productId")


def _list_variants(client: Client) -> Listing:
    """List all variants, because it is unconfirmed whether a product's payload includes its disabled ones."""

    def read(position: Position) -> Page:
        return Page(client.get("/variants", {"offset": position.offset, "limit": position.size}, is_array).body)

    return list_all(read, size=2000)


def _fetch(
    client: Client, product_id: str, listed: dict[str, Any] | None, price_ids: Collection[str]
) -> Document | None:
    if (product := listed or client.find(path("products", product_id))) is None:
        return None
    return Document("product-with-all-variants", with_vanished(client, product, "variants", "productId", price_ids))


def _locate(client: Client, ids: Sequence[str]) -> Listing:
    """Return the products that these product or variant ids belong to, each with the ids of its variants."""
    variants = by_product(_list_variants(client), "productId")
    located: dict[str, set[str]] = {}
    for given in ids:
        if not given.startswith(("var_", "prv_")):
            located.setdefault(given, variants.get(given, set()))
        elif product_id := id_of(client.find(path("variants", given)), "productId"):
            located.setdefault(product_id, variants.get(product_id, set())).add(given)
    return Listing(extra_products=located)


def _price(variant: Row, pricing: Any, notes: Notes) -> Row:
    row = _PRICING.read(pricing, notes, {key: variant[key] for key in ("id", "name", "active") if key in variant})
    if row.get("type") == "oneTime":
        row["type"] = "one_time"
    if "type" in row or "frequency" in row:
        recurs = row.get("type") != "one_time"
        row |= billing.interval("billing", recurs and row.get("frequency"), row.get("billing_interval_count"))
        unit, count = row.get("trial_interval"), row.get("trial_interval_count")
        if not (unit and count):
            unit, count = "day", row.get("trial_days") or 0
        row |= billing.interval("trial", recurs and unit, count)
    return row


def _tiers(price: Row, pricing: dict[str, Any], notes: Notes) -> list[Row] | None:
    if (items := objects(pricing, "tiers")) is None:
        # A missing list leaves the stored tiers alone, unless the price is of a kind that has no tiers.
        return [] if price.get("pricing_schema") in ("unit", "package") else None
    rows = sorted(
        (_TIER.read(item, notes) for item in items),
        key=lambda row: (row.get("up_to") is None, row.get("up_to") or 0, row.get("unit_price_cents") or 0),
    )
    shared = {"price_id": price["id"], "currency": price.get("currency")}
    return [row | shared | {"id": f"{price['id']}:{place}", "position": place} for place, row in enumerate(rows, 1)]


def _variants(items: list[dict[str, Any]], notes: Notes, complete_for: str | None) -> list[ChildList]:
    """Map variants to lists of variants, prices and tiers. A variant that gives no tiers keeps its stored ones."""
    variants, prices, tiers, untold = [], [], [], []
    for item in one_per_id(item | {"id": require_id(item, label="variants")} for item in items):
        variants.append(_VARIANT.read(item, notes, {"id": item["id"]}))
        pricing = item.get("pricing", {})
        prices.append(_price(variants[-1], pricing, notes))
        if (rows := _tiers(prices[-1], pricing or {}, notes)) is None:
            untold.append(f"{item['id']}:")
        else:
            tiers.append(ChildList("price_tiers", rows, f"{item['id']}:"))
    of_removed_variants = ChildList("price_tiers", [], complete_for, tuple(untold))
    return [
        ChildList("variants", variants, complete_for),
        ChildList("prices", prices, complete_for),
        of_removed_variants,
        *tiers,
    ]


def _map_product(payload: dict[str, Any], all_variants: bool) -> list[Record]:
    product_id = require_id(payload)
    notes: Notes = []
    product = _PRODUCT.read(payload, notes, {"platform": "selectwin"})
    status_from_flag(product)
    children = []
    if (items := objects(payload, "variants")) is not None:
        children = _variants(items, notes, COMPLETE if all_variants else PARTIAL)
        primary = min((row["id"] for row in children[0].rows if row.get("is_primary")), default=None)
        if all_variants or primary:
            product |= headline_price(children[1].rows, primary)
    document = Document("product-with-all-variants" if all_variants else "product", payload)
    source = WHOLE_RECORD if all_variants else "product"
    return [Record("products", product_id, product, children, document.packed(), source, notes=tuple(notes))]


def _map_lone_variant(payload: dict[str, Any], context: Context) -> list[Record]:
    """Map a variant that comes without its product, as in a saved file. Other variants are left alone."""
    notes: Notes = []
    children = _variants([payload], notes, PARTIAL)
    product_id, document = require_id(payload, "productId"), Document("variant", payload)
    source = require_id(payload)
    return [
        Record(
            "products", product_id, {"platform": "selectwin"}, children, document.packed(), source, notes=tuple(notes)
        )
    ]


def recognise(payload: dict[str, Any]) -> str | None:
    """Return the kind of a catalogue payload, or None. Other objects have similar fields, so the id's prefix counts."""
    prefix, is_prefixed, _ = str(payload.get("id")).strip().partition("_")
    if is_prefixed and prefix not in ("prd", "var"):
        return None
    if payload.keys() & {"productId", "pricing"}:
        return "variant"
    has_own_field = payload.keys() & {"variants", "salesQty", "warrantyDays", "salesPage"}
    return "product" if has_own_field or (prefix == "prd" and "createdAt" in payload) else None


CATALOGUE = Catalogue(
    list=_list_products,
    fetch=_fetch,
    ping=lambda client: client.get("/products", {"offset": 0, "limit": 1}, has_data),
    is_id=lambda given: re.fullmatch(r"(prd|pro|var|prv)_[\w-]+", given, re.ASCII) is not None,
    locate=_locate,
)
MAPPERS: Mapping[str, Callable[[dict[str, Any], Context], list[Record]]] = {
    "product": lambda payload, context: _map_product(payload, all_variants=False),
    "product-with-all-variants": lambda payload, context: _map_product(payload, all_variants=True),
    "variant": _map_lone_variant,
}
