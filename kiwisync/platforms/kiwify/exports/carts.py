"""Map the rows of Kiwify's export of abandoned carts."""

import re
from collections.abc import Mapping
from typing import Any

from kiwisync.mapping import personal
from kiwisync.mapping.fields import Context, Notes, Shape, Unreadable, reference, require_id, text
from kiwisync.mapping.sheets import Column, Export
from kiwisync.model.records import Document, Record, SourceKind, Version
from kiwisync.platforms.kiwify import deliveries
from kiwisync.platforms.kiwify.deliveries import carried
from kiwisync.platforms.kiwify.exports.shared import EMAIL, finish_customer, local, possibly_damaged, prose

_COLUMNS = {
    "id": Column(("Cart Id",), looks_like=r"[\w-]{12,40}"),
    "sale_type": Column(("Type",)),
    "product_name": Column(("Product name",)),
    "customer.name": Column(("Customer Name",)),
    "customer.email": Column(("Customer Email",), looks_like=EMAIL),
    "customer.document": Column(("Customer Document Number",)),
    "customer.phone": Column(("Customer Phone",)),
    "created_at": Column(("Creation Date",), "time"),
    "customer.link": Column(("Checkout Link",)),  # The link's query repeats the buyer's personal data.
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
    document, version = Document(EXPORT.kind, payload), Version(SourceKind.EXPORT, row["created_at"])
    source = deliveries.source_name(document, sorted(row), possibly_damaged(row))
    return [Record("abandoned_carts", cart_id, row, [], document.packed(), source, version, tuple(notes))]


EXPORT = Export("export-cart", "cart", _COLUMNS, required=("id", "created_at"), past=("created_at",), finish=_finish)
