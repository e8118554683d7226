"""Parse webhook deliveries and store them in the inbox, where they wait to be processed."""

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import datetime
from typing import NamedTuple

import sqlalchemy as sa

from kiwisync import jsontext
from kiwisync.engine.privacy import Guard
from kiwisync.mapping.fields import id_of, require_id
from kiwisync.model.records import Document, Row
from kiwisync.platforms import UNRECOGNISED
from kiwisync.platforms.base import Platform
from kiwisync.platforms.webhooks import Contents, Webhooks
from kiwisync.store.state import inbox

_LONGEST_EVENT_NAME = 100


class Arrival(NamedTuple):
    """This is a delivery that has yet to be stored."""

    account: str
    platform: Platform
    document: Document
    header_id: str | None = None
    """This is the delivery's id, where a header gave one. A saved delivery has no headers."""


def parse(account: str, platform: Platform, kind: str, body: bytes, headers: Mapping[str, str]) -> Arrival:
    """A body that is not JSON is kept as text. One that is too large or too deep raises jsontext.LimitError."""
    webhooks = webhooks_of(platform)
    try:
        payload = webhooks.strip_wrapper(jsontext.loads(body))
    except jsontext.LimitError:
        raise
    except ValueError:
        payload = jsontext.clean(body.decode(errors="backslashreplace"))
    header_id = headers.get(webhooks.id_header) if webhooks.id_header else None
    return Arrival(account, platform, Document(kind, payload), header_id)


def accept(
    connection: sa.Connection, arrivals: Sequence[Arrival], personal_data: bool, now: datetime, is_live: bool = False
) -> set[str]:
    """Store the deliveries that are not repeats, and return the digests of all of them."""
    guard = Guard(connection, personal_data)
    read = [(it, contents_of(webhooks_of(it.platform), it.document)) for it in arrivals]
    guard.prefetch_documents((it.platform, it.document, said.sale_id, said.subscription_id) for it, said in read)
    rows: list[Row] = [inbox_row(arrival, guard, now) | {"is_live": is_live} for arrival in arrivals]
    guard.save(now)
    inbox.add(connection, rows)
    return {row["digest"] for row in rows}


def inbox_row(arrival: Arrival, guard: Guard, now: datetime) -> Row:
    """Return the delivery's row of `sync_deliveries`, without secrets or personal data that must not be stored."""
    platform = arrival.platform
    document = platform.without_secrets(arrival.document)
    contents = contents_of(webhooks_of(platform), document)
    allowed = guard.document(platform, document, contents.sale_id, contents.subscription_id)
    return {
        "account": arrival.account,
        "kind": document.kind,
        "digest": _digest(arrival),
        "state": "pending",
        "event": contents.event,
        "sale_id": contents.sale_id,
        "payload": jsontext.dumps(allowed.payload),
        "received_at": now,
    }


def contents_of(webhooks: Webhooks, delivery: Document) -> Contents:
    """Ask the platform what a delivery says, and check the names and ids that will be stored.

    A delivery that the platform cannot read becomes a document that no mapper takes, so that it is set aside.
    """
    unreadable = Contents(None, [Document(UNRECOGNISED, delivery.payload)])
    if not isinstance(delivery.payload, dict):
        return unreadable
    try:
        contents = webhooks.read(delivery)
        return replace(
            contents,
            event=str(contents.event)[:_LONGEST_EVENT_NAME] if contents.event else None,
            sale_id=id_of({"id": contents.sale_id}),
            subscription_id=id_of({"id": contents.subscription_id}),
            reread={stream: [require_id({"id": key}) for key in ids] for stream, ids in contents.reread.items()},
        )
    except Exception:  # An authentic delivery must be stored, whatever its shape.
        return unreadable


def webhooks_of(platform: Platform) -> Webhooks:
    assert platform.webhooks is not None
    return platform.webhooks


def _digest(arrival: Arrival) -> str:
    """Return the hash by which a repeat is known: that of the delivery's id, or else that of its body."""
    document, id_field = arrival.document, webhooks_of(arrival.platform).id_field
    delivery_id = arrival.header_id or (id_field and id_of(document.payload, id_field))
    identity = f"id:{delivery_id}" if delivery_id else jsontext.dumps(document.payload)
    return hashlib.blake2b(f"{document.kind}:{identity}".encode(), digest_size=16).hexdigest()
