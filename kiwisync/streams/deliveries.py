"""Take deliveries in, and book them through the one writer."""

import hashlib
import json
import logging
from collections.abc import Collection, Sequence
from datetime import datetime
from typing import NamedTuple

import sqlalchemy as sa

from kiwisync import jsontext
from kiwisync.pipeline import reporting, writing
from kiwisync.pipeline.privacy import Guard
from kiwisync.pipeline.run import Run
from kiwisync.platforms.base import Envelope, Webhooks
from kiwisync.records import Document, Record, Rejected, Row
from kiwisync.settings.model import external_id
from kiwisync.store import accounts, inbox, payloads, problems

log = logging.getLogger(__name__)

_BATCH = 250
_FAULTY = ("unlinked", "set_aside")
_OPAQUE = Envelope(None, None, None, False)


class Arrival(NamedTuple):
    account: str
    webhooks: Webhooks
    document: Document


def parse(webhooks: Webhooks, kind: str, body: bytes) -> Document:
    """A body that is not JSON is kept as text. Raises jsontext.LimitError."""
    try:
        return Document(kind, webhooks.unwrap(jsontext.loads(body)))
    except jsontext.LimitError:
        raise
    except ValueError:
        return Document(kind, jsontext.clean(body.decode(errors="backslashreplace")))


def accept(connection: sa.Connection, arrivals: Sequence[Arrival], personal_data: bool, now: datetime) -> set[str]:
    """Put deliveries in the inbox, each once. Returns their digests."""
    guard = Guard(connection, personal_data)
    rows = [_inbox_row(*arrival, guard, now) for arrival in arrivals]
    guard.save(now)
    inbox.add(connection, rows)
    return {row["digest"] for row in rows}


def _inbox_row(account: str, webhooks: Webhooks, document: Document, guard: Guard, now: datetime) -> Row:
    envelope = _envelope(webhooks, document)
    text = jsontext.dumps(document.payload)
    allowed = guard.document(document, envelope.sale_id, envelope.subscription_id)
    return {
        "account": account,
        "kind": document.kind,
        "digest": hashlib.blake2b(f"{document.kind}:{text}".encode(), digest_size=16).hexdigest(),
        "state": "pending",
        "event": envelope.event,
        "sale_id": envelope.sale_id,
        "payload": text if allowed is document else jsontext.dumps(allowed.payload),
        "received_at": now,
    }


def unwrap_stored(run: Run, connection: sa.Connection, after: int | None, size: int) -> int | None:
    """Book again the rows of a log table that schema 0002's release took for the deliveries inside them."""
    webhooks = run.platform.webhooks
    if not webhooks or not (batch := inbox.next_batch(connection, run.name, after or 0, size)):
        return None
    guard = Guard(connection, run.job.settings.personal_data)
    unwrapped: set[int] = set()
    orphans: set[str] = set()
    for row in batch:
        if (body := webhooks.unwrap(stored := json.loads(row.payload))) != stored:
            fresh = _inbox_row(run.name, webhooks, Document(row.kind, body), guard, row.received_at)
            inbox.rewrite(connection, row.id, fresh)
            unwrapped.add(row.id)
            orphans |= payloads.discard(connection, run.name, "sales", row.sale_id, stored)
    guard.save(run.job.runtime.clock.now())
    if unwrapped:
        rewritten = [row for row in inbox.next_batch(connection, run.name, after or 0, size) if row.id in unwrapped]
        _book(run, connection, rewritten, reported={row.id for row in batch if row.state in _FAULTY})
        # One that gets no payload back came from the test button, or is another store's.
        kept = {row["record_id"] for row in payloads.load(connection, run.name, "sales", orphans)}
        writing.remove_sales(run, connection, orphans - kept)
    return int(batch[-1].id)


def retry_unbooked(run: Run, connection: sa.Connection, after: int | None, size: int) -> int | None:
    """These are not queued again, because a receiver would then report their old faults as new."""
    # Without the account id, another store's deliveries would pass for ours.
    held = ["held"] if external_id(run.account) or run.claim.external_id else []
    if not (batch := inbox.next_batch(connection, run.name, after or 0, size, *_FAULTY, "test", *held)):
        return None
    _book(run, connection, batch, reported={row.id for row in batch if row.state in _FAULTY})
    return int(batch[-1].id)


def book_released(run: Run, connection: sa.Connection, after: int | None, size: int) -> int | None:
    """Book those that were waiting for another one. New arrivals are left to whoever received them."""
    batch = inbox.next_batch(connection, run.name, after or 0, size, "pending")
    if released := [row for row in batch if row.processed_at]:
        _book(run, connection, released)
    return batch[-1].id if batch else None


def book_confirmed(run: Run) -> None:
    """Book the deliveries that were waiting for the API to confirm their sale."""
    if run.platform.webhooks and not run.job.dry_run:
        with run.job.database.read() as connection:
            is_waiting = inbox.ask_bookable(connection, run.name)()
        if is_waiting:
            with run.transaction() as connection:
                inbox.release(connection, run.name, "held")
            book_pending(run)


def book_pending(run: Run) -> None:
    while book_batch(run):
        pass


def book_batch(run: Run) -> int:
    with run.transaction() as connection:
        if batch := inbox.pending(connection, run.name, _BATCH):
            _book(run, connection, batch)
    return len(batch)


def _book(run: Run, connection: sa.Connection, batch: Sequence[inbox.Delivery], reported: Collection[int] = ()) -> None:
    """If one of `reported` still fails, its problem stays as it is: open, or dismissed."""
    webhooks = run.platform.webhooks
    assert webhooks is not None
    store_id = external_id(run.account) or accounts.known(connection)[run.name].external_id
    still_open = problems.ask_open(connection, run.name)
    sales = inbox.stored_sales(connection, run.name, {row.sale_id for row in batch if row.sale_id})
    mapped: list[Record | Rejected] = []
    states: dict[int, str] = {}
    known = set(sales)  # and those that this batch creates
    for row in batch:
        document = Document(row.kind, json.loads(row.payload))
        envelope, sale = _envelope(webhooks, document), sales.get(row.sale_id, {})
        ours = store_id is not None and envelope.store_id == store_id
        foreign = store_id is not None and envelope.store_id not in (None, store_id)
        if envelope.looks_like_test and not ours and not sale.get("confirmed"):
            states[row.id] = "test"
        elif foreign and not sale.get("confirmed"):
            states[row.id] = "held"
            message = f"Holding a delivery of the store {envelope.store_id}, which is not the account id {store_id}."
            log.info(message, extra={"action": "hold", "account": run.name})
        else:
            if envelope.lacks_subscription and sale.get("subscription_id"):
                document = webhooks.with_subscription(document, sale["subscription_id"])
            result = run.map(document)
            if isinstance(first := result[0], Rejected):
                unlinked = envelope.lacks_subscription and not sale.get("subscription_id")
                states[row.id] = "unlinked" if unlinked else "set_aside"
                result = [Rejected(f"delivery-{row.id}", first.reason, document)]
            elif _is_orphan(first, known):
                # It is stored all the same, so that it counts as soon as its sale comes.
                states[row.id] = "set_aside"
                reason = "it has no creation time, and its sale is not stored (sync, then replay)"
                result = [*result, Rejected(f"delivery-{row.id}", reason, document)]
            else:
                states[row.id] = "booked"
                known.update(item.id for item in result if isinstance(item, Record) and item.creates)
            mapped += [item for item in result if isinstance(item, Record) or row.id not in reported]
    writing.store(run, connection, mapped, "webhook")
    settled = {f"delivery-{key}" for key, state in states.items() if state not in _FAULTY}
    reporting.close(run, connection, lambda key, _: key.stream == "webhooks" and key.record_id in settled, still_open())
    inbox.mark(connection, states, run.job.runtime.clock.now())
    inbox.release(connection, run.name, "unlinked")


def _is_orphan(record: Record, known: Collection[str]) -> bool:
    """Whether it tells of a sale's status, but can neither create that sale nor find it."""
    return not record.creates and "status" in record.row and record.id not in known


def _envelope(webhooks: Webhooks, document: Document) -> Envelope:
    return webhooks.envelope(document) if isinstance(document.payload, dict) else _OPAQUE
