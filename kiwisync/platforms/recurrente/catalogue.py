"""Fetch and map Recurrente's catalogue: products with their prices and custom checkout fields."""

import re
from collections.abc import Callable, Collection, Mapping
from typing import Any

from kiwisync.http.client import Client
from kiwisync.mapping import billing
from kiwisync.mapping.catalogue import headline_price
from kiwisync.mapping.fields import (
    Context,
    Notes,
    Shape,
    child_list,
    currency,
    flag,
    json,
    money,
    objects,
    require_id,
    text,
    whole,
)
from kiwisync.model.records import WHOLE_RECORD, Document, Record, Row
from kiwisync.platforms.base import Catalogue, is_array
from kiwisync.platforms.paging import Listing, path
from kiwisync.platforms.recurrente import api

_PRODUCT = Shape(
    name=text("name"),
    description=text("description"),
    status=text("status"),
    success_url=text("success_url"),
    cancel_url=text("cancel_url"),
    storefront_link=text("storefront_link"),
    custom_terms_and_conditions=text("custom_terms_and_conditions"),
    phone_requirement=text("phone_requirement"),
    address_requirement=text("address_requirement"),
    billing_info_requirement=text("billing_info_requirement"),
    has_dynamic_pricing=flag("has_dynamic_pricing"),
    metadata=json("metadata"),
)
_PRICE = Shape(
    "prices",
    type=text("charge_type"),
    amount_cents=money("amount_in_cents"),
    currency=currency("currency"),
    frequency=text("billing_interval"),
    billing_interval_count=whole("billing_interval_count"),
    trial_interval=text("free_trial_interval"),
    trial_interval_count=whole("free_trial_interval_count"),
    cycles=whole("periods_before_automatic_cancellation"),
    proration_behavior=text("proration_behavior"),
    billing_cycle_anchor_day=whole("billing_cycle_anchor_day"),
    defer_to_billing_day=flag("defer_to_billing_day"),
)
_CUSTOM_FIELD = Shape(
    "custom_fields",
    key=text("key"),
    type=text("type"),
    optional=flag("optional"),
    minimum_length=whole("minimum_length"),
    maximum_length=whole("maximum_length"),
    default_value=text("default_value"),
    options=json("options"),
)
_LABEL = Shape("custom_fields", label=text("label._original"), label_translations=json("label"))


def _list_products(client: Client) -> Listing:
    listing = api.list_whole(client, "/products")
    # Deleting only archives a product, and an archived one may stay in the list.
    listing.items = {key: item for key, item in listing.items.items() if item.get("status") != "deleted"}
    return listing


def _fetch(
    client: Client, product_id: str, listed: dict[str, Any] | None, price_ids: Collection[str]
) -> Document | None:
    product = listed if listed and _is_whole(listed) else client.find(path("products", product_id))
    return None if product is None or product.get("status") == "deleted" else Document("product", product)


def _is_whole(item: dict[str, Any]) -> bool:
    """Return whether a list item has every field of the product's own endpoint, so that it need not be fetched."""
    return "has_dynamic_pricing" in item and all(isinstance(item.get(key), list) for key in ("custom_fields", "prices"))


def _price(payload: dict[str, Any], notes: Notes) -> Row:
    row = _PRICE.read(payload, notes, {"id": require_id(payload, label="prices"), "active": True})
    if "type" in row or "frequency" in row:
        recurs = row.get("type") != "one_time"  # A one-time price may still have the interval "month".
        row |= billing.interval("billing", recurs and row.get("frequency"), row.get("billing_interval_count"))
        row |= billing.interval("trial", recurs and row.get("trial_interval"), row.get("trial_interval_count"))
    if row.get("frequency") == "":
        row["frequency"] = None
    return row


def _custom_field(payload: dict[str, Any], notes: Notes) -> Row:
    row = _CUSTOM_FIELD.read(payload, notes, {"id": require_id(payload, label="custom_fields")})
    label = payload.get("label")
    return _LABEL.read({"label": {"_original": label}} if isinstance(label, str) else payload, notes, row)


def _map_product(payload: dict[str, Any], context: Context) -> list[Record]:
    product_id = require_id(payload)
    notes: Notes = []
    product = _PRODUCT.read(payload, notes, {"platform": "recurrente"})
    if (link := product.get("storefront_link")) and "://" not in link:
        product["storefront_link"] = f"https://{link.lstrip('/')}"
    children = []
    if (prices := objects(payload, "prices")) is not None:
        children.append(child_list("prices", [_price(item, notes) for item in prices]))
        product |= headline_price(children[0].rows)
    if (fields := objects(payload, "custom_fields")) is not None:
        children.append(child_list("custom_fields", [_custom_field(item, notes) for item in fields]))
    source = WHOLE_RECORD if "custom_fields" in payload else "list"
    return [
        Record(
            "products", product_id, product, children, Document("product", payload).packed(), source, notes=tuple(notes)
        )
    ]


def recognise(payload: dict[str, Any]) -> str | None:
    has_own_field = payload.keys() & {"storefront_link", "phone_requirement", "has_dynamic_pricing"}
    is_like_a_product = str(payload.get("id")).startswith("prod_") and payload.keys() & {"prices", "custom_fields"}
    return "product" if (has_own_field or is_like_a_product) and "object" not in payload else None


CATALOGUE = Catalogue(
    list=_list_products,
    fetch=_fetch,
    ping=lambda client: client.get("/products", {"page": 1, "items": 1}, is_array),
    is_id=lambda given: re.fullmatch(r"prod_[\w-]+", given, re.ASCII) is not None,
)
MAPPERS: Mapping[str, Callable[[dict[str, Any], Context], list[Record]]] = {"product": _map_product}
