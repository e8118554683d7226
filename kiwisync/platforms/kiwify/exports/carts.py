"""The export of abandoned carts."""

import re
from collections.abc import Mapping
from typing import Any

from kiwisync.mapping import personal
from kiwisync.mapping.fields import Context, Notes, Shape, Unreadable, reference, require_id, text
from kiwisync.mapping.sheets import Column, Export
from kiwisync.model.records import Document, Record, Version
from kiwisync.platforms.kiwify import deliveries
from kiwisync.platforms.kiwify.deliveries import carried
from kiwisync.platforms.kiwify.exports.shared import EMAIL, finish_customer, local, prose, wear

_COLUMNS = {
    "id": Column(("Cart Id",), looks_like=r"[\w-]{12,40}"),
    "sale_type": Column(("Type",)),
    "product_name": Column(("Product name",)),
    "customer.name": Column(("Customer Name",)),
    "customer.email": Column(("Customer Email",), looks_like=EMAIL),
    "customer.document": Column(("Customer Document Number",)),
    "customer.phone": Column(("Customer Phone",)),
    "created_at": Column(("Creation Date",), "time"),
    "customer.link": Column(("Checkout Link",)),  # its query repeats the buyer's details
}
_CART = Shape(
    created_at=local("created_at", vital=True),
    product_name=prose("product_name"),
    checkout_link=reference("link_id"),
    name=prose("customer.name"),
    **{name: text(f"customer.{name}") for name in ("email", "phone", "cpf", "cnpj")},
)


def _finish(payload: dict[str, Any], headers: Mapping[str, str]) -> None:
    finish_customer(payload)
    if link := re.match(r"https?://[^/?#]+/(\w+)", payload.get("customer", {}).get("link", "")):
        payload["link_id"] = link[1]


def map_cart(payload: dict[str, Any], context: Context) -> list[Record]:
    notes: Notes = []
    cart_id, row = require_id(payload), carried(_CART.read(payload, notes, {"status": "abandoned"}))
    if "created_at" not in row:
        raise Unreadable("its creation time is missing")
    if key := personal.key_of(payload, row.get("email")):
        row["customer_key"] = key
    document, stamp = Document(EXPORT.kind, payload), Version(row["created_at"], 0, exact=False, edition=(True,))
    slot = deliveries.slot(document, sorted(row), wear(row))
    return [
        Record("abandoned_carts", cart_id, row, [], document.packed(), slot, stamp, frozenset(row), notes=tuple(notes))
    ]


EXPORT = Export("export-cart", "cart", _COLUMNS, required=("id", "created_at"), past=("created_at",), finish=_finish)
