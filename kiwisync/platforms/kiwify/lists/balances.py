"""Sync one balance for each legal entity and day. The API gives only today's, so a day without a sync has none."""

from collections.abc import Iterator
from datetime import date
from typing import Any

from kiwisync.errors import RefusedError
from kiwisync.http.client import Client, is_object
from kiwisync.mapping.fields import Context, Notes, Shape, Unreadable, day, id_of, money, reference, require_id
from kiwisync.model.records import Document, Record
from kiwisync.platforms.base import has_data
from kiwisync.platforms.collections import Collection, Part
from kiwisync.platforms.kiwify import api
from kiwisync.platforms.paging import path
from kiwisync.platforms.streams import Reading

_ENTITY = "legal_entity_id"
_BALANCE = Shape(
    legal_entity_id=reference(_ENTITY),
    balance_date=day("kiwisync_date"),
    available_cents=money("available"),
    pending_cents=money("pending"),
)


def _complete(payloads: list[dict[str, Any]], read_on: date) -> list[dict[str, Any]]:
    """Give each balance the day on which it was read, and an id made of its legal entity and that day."""
    dated = [{"kiwisync_date": read_on.isoformat()} | item for item in payloads]
    return [it | {"id": f"{id_of(it, _ENTITY)}@{it['kiwisync_date']}"} if id_of(it, _ENTITY) else it for it in dated]


def _default(client: Client) -> list[Any]:
    """Fetch `/balance`. Kiwify documents it as listing all balances, but it is known to return only one."""
    body = api.get(client, "financial", "/balance", {}, lambda body: isinstance(body, dict | list)).body
    return list(body["data"] if has_data(body) else body if isinstance(body, list) else [body])


def _entities(client: Client) -> dict[str | None, bool]:
    """Return the ids of the legal entities, each with whether it is known to be active and so must have a balance.

    Listing them needs the `stats` scope. Without it, they are taken from the first page of payouts.
    """
    if "stats" in api.scopes(client):
        listed = api.get(client, "stats", "/account-details", {}, is_object).body.get("legal_entities")
        return {id_of(it): it.get("active") is True for it in listed if id_of(it)} if isinstance(listed, list) else {}
    payouts = api.get(client, "financial", "/payouts", {"page_number": 1, "page_size": 100}, has_data).body["data"]
    return {id_of(item, _ENTITY): False for item in payouts}


def _read(client: Client, reading: Reading) -> Iterator[Part]:
    found, entities, trouble = _default(client), _entities(client), None
    for entity in sorted(filter(None, entities.keys() - {id_of(item, _ENTITY) for item in found})):
        try:
            found.append({_ENTITY: entity} | api.get(client, "financial", path("balance", entity), {}, is_object).body)
        except RefusedError as error:
            if entities[entity] or error.status != 404:
                trouble = f"The balance of a legal entity is missing: {error}"
    yield Part(found, trouble, covers=None)


def _map(payload: dict[str, Any], context: Context) -> list[Record]:
    notes: Notes = []
    require_id(payload, _ENTITY)
    key, row = require_id(payload), _BALANCE.read(payload, notes)
    if not row.get("balance_date"):
        raise Unreadable("its day is missing")
    return [Record("balances", key, row, [], Document("balance", payload).packed(), notes=tuple(notes))]


COLLECTION = Collection(
    "balances",
    table="balances",
    scope="financial",
    kind="balance",
    recognise=lambda payload: {_ENTITY, "available"} <= payload.keys(),
    ping=_default,
    read=_read,
    map=_map,
    complete=_complete,
    import_note="A saved balance has no date, so it is stored under the day on which its file was last changed.",
)
