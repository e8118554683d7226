"""Fetch and map Chargefy's catalogue. Products and prices each have a list of their own."""

import re
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

from kiwisync.errors import RefusedError
from kiwisync.http.client import Client
from kiwisync.mapping import billing
from kiwisync.mapping.catalogue import headline_price, status_from_flag
from kiwisync.mapping.fields import (
    Context,
    Notes,
    Shape,
    child_list,
    currency,
    flag,
    id_of,
    instant,
    json,
    money,
    objects,
    reference,
    require_id,
    text,
    whole,
)
from kiwisync.model.records import COMPLETE, PARTIAL, WHOLE_RECORD, Document, Record, Row
from kiwisync.platforms.base import Catalogue, has_data
from kiwisync.platforms.chargefy import api
from kiwisync.platforms.paging import Listing, Page, Position, attach, by_product, list_all, path, with_vanished

_PRODUCT = Shape(
    name=text("name"),
    description=text("description"),
    active=flag("is_active"),
    default_price_id=reference("default_price"),
    image_url=text("image_url"),
    is_tax_applicable=flag("is_tax_applicable"),
    livemode=flag("livemode"),
    metadata=json("metadata"),
    created_at=instant("created_at"),
    updated_at=instant("updated_at"),
)
_PRICE = Shape(
    "prices",
    name=text("name"),
    type=text("type"),
    active=flag("is_active"),
    amount_cents=money("unit_amount"),
    currency=currency("currency"),
    frequency=text("recurring.interval"),
    billing_interval_count=whole("recurring.interval_count"),
    trial_days=whole("recurring.trial_period_days"),
    usage_type=text("recurring.usage_type"),
    tax_behavior=text("tax_behavior"),
    livemode=flag("livemode"),
    metadata=json("metadata"),
    created_at=instant("created_at"),
    updated_at=instant("updated_at"),
)


def _list(client: Client, collection: str) -> Listing:
    """List the products or the prices, both active and inactive.

    Inactive ones are hidden unless asked for, and it is unconfirmed which values of `is_active` the API accepts.
    """

    def listing(**filters: str) -> Listing | None:
        asked: list[Position] = []

        def read(position: Position) -> Page:
            asked.append(position)
            return api.fetch_page(client, f"/{collection}", position, filters)

        try:
            return list_all(read)
        except RefusedError as error:
            # Only a first request can have been refused for its filter.
            if not filters or len(asked) > 1 or error.status not in (400, 422):
                raise
            return None

    # The API may refuse `all`, or treat it as true or false. So a state that it does not return is asked for by name.
    every = listing(is_active="all")
    shown = [item.get("is_active") for item in every.items.values()] if every else []
    others = [listing(is_active=str(state).lower()) for state in (True, False) if state not in shown]
    if every is None and None in others:
        others.append(listing())
    parts = [part for part in (every, *others) if part]
    items = {key: item for part in parts for key, item in part.items.items()}
    return Listing(items, [item for part in parts for item in part.without_id], all(part.complete for part in parts))


def _list_products(client: Client) -> Listing:
    return attach(_list(client, "products"), _list(client, "prices"), "prices", "product")


def _locate(client: Client, ids: Sequence[str]) -> Listing:
    """Return the given product ids, each with the ids of its listed prices."""
    prices = by_product(_list(client, "prices"), "product")
    return Listing(extra_products={product_id: prices.get(product_id, set()) for product_id in ids})


def _fetch(
    client: Client, product_id: str, listed: dict[str, Any] | None, price_ids: Collection[str]
) -> Document | None:
    """Return a product with all its prices, or None if it is gone. Known prices that it lacks are fetched by id."""
    if (product := listed or client.find(path("products", product_id))) is None:
        return None
    known = {*price_ids, *filter(None, [id_of(product, "default_price")])}
    return Document("product-with-all-prices", with_vanished(client, product, "prices", "product", known))


def _price(payload: dict[str, Any], notes: Notes) -> Row:
    row = _PRICE.read(payload, notes, {"id": require_id(payload, label="prices")})
    if "type" in row or "frequency" in row:
        recurs = row.get("type") != "one_time"
        row |= billing.interval("billing", recurs and row.get("frequency"), row.get("billing_interval_count"))
        row |= billing.interval("trial", recurs and "day", row.get("trial_days") or 0)
    return row


def _map_product(payload: dict[str, Any], all_prices: bool) -> list[Record]:
    product_id = require_id(payload)
    notes: Notes = []
    product = _PRODUCT.read(payload, notes, {"platform": "chargefy"})
    status_from_flag(product)
    children = []
    if (items := objects(payload, "prices")) is not None:
        # The nested list, as Chargefy gives it, may lack prices that exist.
        children.append(
            child_list("prices", [_price(item, notes) for item in items], COMPLETE if all_prices else PARTIAL)
        )
        prices, default = children[0].rows, product.get("default_price_id")
        if all_prices or any(price["id"] == default for price in prices):
            product |= headline_price(prices, default)
    document = Document("product-with-all-prices" if all_prices else "product", payload)
    source = WHOLE_RECORD if all_prices else "product"
    return [Record("products", product_id, product, children, document.packed(), source, notes=tuple(notes))]


def _map_lone_price(payload: dict[str, Any], context: Context) -> list[Record]:
    """Map a price that comes without its product, as in a saved file. The product's other prices are left alone."""
    notes: Notes = []
    price = _price(payload, notes)
    children = [child_list("prices", [price], PARTIAL)]
    product_id, document = require_id(payload, "product"), Document("price", payload).packed()
    return [
        Record(
            "products",
            product_id,
            {"platform": "chargefy"},
            children,
            document,
            price["id"],
            notes=tuple(notes),
        )
    ]


def recognise(payload: dict[str, Any]) -> str | None:
    return payload["object"] if payload.get("object") in ("product", "price") else None


CATALOGUE = Catalogue(
    list=_list_products,
    fetch=_fetch,
    ping=lambda client: client.get("/products", {"limit": 1}, has_data),
    is_id=lambda given: re.fullmatch(r"prod_[\w-]+", given, re.ASCII) is not None,
    locate=_locate,
)
MAPPERS: Mapping[str, Callable[[dict[str, Any], Context], list[Record]]] = {
    "product": lambda payload, context: _map_product(payload, all_prices=False),
    "product-with-all-prices": lambda payload, context: _map_product(payload, all_prices=True),
    "price": _map_lone_price,
}
