"""Sync the payouts. Old ones can change and the list has no date filter, so each run reads them all."""

from collections.abc import Iterator
from typing import Any

from kiwisync.http.client import Client
from kiwisync.mapping.fields import Context, Notes, Shape, instant, money, reference, require_id, text
from kiwisync.model.records import Document, Record
from kiwisync.platforms.collections import Collection, Part, by_update_time
from kiwisync.platforms.kiwify import api
from kiwisync.platforms.streams import Reading

_PAYOUT = Shape(
    amount_cents=money("amount"),
    status=text("status"),
    legal_entity_id=reference("legal_entity_id"),
    created_at=instant("created_at", vital=True),
    updated_at=instant("updated_at", vital=True),
)


def _read(client: Client, reading: Reading) -> Iterator[Part]:
    yield Part.of(api.list_whole(client, "financial", "/payouts"))


def _map(payload: dict[str, Any], context: Context) -> list[Record]:
    notes: Notes = []
    key, row = require_id(payload), _PAYOUT.read(payload, notes)
    source = Document("payout", payload).packed()
    return [Record("payouts", key, row, [], source, version=by_update_time(row), notes=tuple(notes))]


COLLECTION = Collection(
    "payouts",
    table="payouts",
    scope="financial",
    kind="payout",
    recognise=lambda payload: {"legal_entity_id", "amount"} <= payload.keys(),
    ping=lambda client: api.first_item(client, "financial", "/payouts"),
    read=_read,
    map=_map,
)
