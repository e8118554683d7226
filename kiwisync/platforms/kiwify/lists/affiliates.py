"""Sync the affiliates, as one row for each affiliate and product.

The API repeats each such pair for every user of the affiliate's store, so the repeats are merged.
"""

from collections.abc import Iterator
from datetime import date
from typing import Any

from kiwisync import jsontext
from kiwisync.http.client import Client
from kiwisync.mapping import personal
from kiwisync.mapping.fields import (
    Context,
    Notes,
    Shape,
    child_list,
    decimal,
    id_of,
    instant,
    reference,
    require_id,
    text,
)
from kiwisync.model.records import Document, Record
from kiwisync.platforms.collections import Collection, Part
from kiwisync.platforms.kiwify import api, sales
from kiwisync.platforms.streams import Reading

_PAYEES = "kiwisync_payee_keys"
_AFFILIATE = Shape(
    affiliate_id=reference("affiliate_id"),
    product_id=reference("product.id"),
    product_name=text("product.name"),
    commission=decimal("commission"),
    created_at=instant("created_at"),
    **{name: text(name) for name in ("status", "name", "email", "company_name", "company_cnpj")},
)


def _complete(payloads: list[dict[str, Any]], day: date) -> list[dict[str, Any]]:
    """Merge the items of each affiliate and product into one payload, with an id and the keys of all its users."""
    users: dict[str, list[dict[str, Any]]] = {}
    nameless = []
    for item in sorted(payloads, key=lambda item: jsontext.dumps(item | {"director_cpf": None})):
        if (affiliate := id_of(item, "affiliate_id")) and (product := id_of(item.get("product"))):
            users.setdefault(f"{affiliate}:{product}", []).append(item)
        else:
            nameless.append(item)
    return nameless + [own[0] | {"id": key, _PAYEES: _payee_keys(own)} for key, own in users.items()]


def _payee_keys(users: list[dict[str, Any]]) -> list[str]:
    """Return the pseudonymous keys by which a sale's commissions name these users."""
    emails = [email for user in users if isinstance(email := user.get("email"), str)]
    return sorted(set(filter(None, (sales.payee_key("affiliate", {"email": email}) for email in emails))))


def _read(client: Client, reading: Reading) -> Iterator[Part]:
    yield Part.of(api.list_whole(client, "affiliates", "/affiliates", may_repeat=True))


def _map(payload: dict[str, Any], context: Context) -> list[Record]:
    notes: Notes = []
    require_id(payload, "affiliate_id")
    key, row = require_id(payload), _AFFILIATE.read(payload, notes)
    if pseudonym := personal.key_of(payload, row.get("email")):
        row["customer_key"] = pseudonym
    keys = listed if isinstance(listed := payload.get(_PAYEES), list) else []
    payees = child_list("affiliate_payees", ({"id": require_id({_PAYEES: it}, _PAYEES)} for it in keys))
    return [Record("affiliates", key, row, [payees], Document("affiliate", payload).packed(), notes=tuple(notes))]


COLLECTION = Collection(
    "affiliates",
    table="affiliates",
    scope="affiliates",
    kind="affiliate",
    recognise=lambda payload: {"affiliate_id", "commission"} <= payload.keys(),
    ping=lambda client: api.first_item(client, "affiliates", "/affiliates"),
    read=_read,
    map=_map,
    complete=_complete,
)
