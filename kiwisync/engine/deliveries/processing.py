"""Take deliveries in, and book them through the one writer."""

import hashlib
import json
import logging
from collections.abc import Collection, Sequence
from datetime import datetime
from typing import NamedTuple

import sqlalchemy as sa

from kiwisync import jsontext
from kiwisync.engine import isolation, reporting, subscriptions, writing
from kiwisync.engine.privacy import Guard
from kiwisync.engine.run import Run
from kiwisync.model.events import SubscriptionEvent
from kiwisync.model.records import Document, Record, Rejected, Row
from kiwisync.platforms.webhooks import Envelope, Webhooks
from kiwisync.settings.model import external_id
from kiwisync.store.state import accounts, inbox, lost_deliveries, problems

log = logging.getLogger(__name__)

_BATCH = 250
FAULTY = ("unlinked", "set_aside")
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


def accept(
    connection: sa.Connection, arrivals: Sequence[Arrival], personal_data: bool, now: datetime, is_live: bool = False
) -> set[str]:
    """Put deliveries in the inbox, each once. Returns their digests."""
    guard = Guard(connection, personal_data)
    rows: list[Row] = [inbox_row(*arrival, guard, now) | {"is_live": is_live} for arrival in arrivals]
    guard.save(now)
    inbox.add(connection, rows)
    return {row["digest"] for row in rows}


def inbox_row(account: str, webhooks: Webhooks, document: Document, guard: Guard, now: datetime) -> Row:
    envelope = envelope_of(webhooks, document)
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


def process_confirmed(run: Run) -> None:
    """Book the deliveries that were waiting for the API to confirm their sale."""
    if run.platform.webhooks and not run.job.dry_run:
        with run.job.database.read() as connection:
            is_waiting = inbox.ask_processable(connection, run.name)()
        if is_waiting:
            with run.transaction() as connection:
                inbox.release(connection, run.name, "held")
            process_pending(run)


def process_pending(run: Run) -> None:
    while process_batch(run):
        pass


def process_batch(run: Run) -> int:
    def work(connection: sa.Connection) -> int:
        if batch := inbox.pending(connection, run.name, _BATCH):
            process(run, connection, batch)
        return len(batch)

    return isolation.transact(run, work)


def process(
    run: Run, connection: sa.Connection, batch: Sequence[inbox.Delivery], reported: Collection[int] = ()
) -> None:
    """If one of `reported` still fails, its problem stays as it is: open, or dismissed."""
    webhooks = run.platform.webhooks
    assert webhooks is not None
    store_id = external_id(run.account) or accounts.known(connection)[run.name].external_id
    still_open = problems.ask_open(connection, run.name)
    sales = inbox.stored_sales(connection, run.name, {row.sale_id for row in batch if row.sale_id})
    mapped: list[Record | Rejected] = []
    states: dict[int, str] = {}
    events: dict[int, SubscriptionEvent] = {}
    live: list[Record] = []
    known = set(sales)  # and those that this batch creates
    admitted, culprits = run.suspects.admit(batch, lambda row: row.id)
    for row, reason in culprits:
        states[row.id] = "set_aside"
        if row.id not in reported:
            mapped.append(Rejected(f"delivery-{row.id}", reason, Document(row.kind, json.loads(row.payload))))
    for row in admitted:
        document = Document(row.kind, json.loads(row.payload))
        envelope, sale = envelope_of(webhooks, document), sales.get(row.sale_id, {})
        ours = store_id is not None and envelope.store_id == store_id
        foreign = store_id is not None and envelope.store_id not in (None, store_id)
        if envelope.looks_like_test and not ours and not sale.get("confirmed"):
            states[row.id] = "test"
        elif not envelope.is_known:
            states[row.id] = "unknown"
        elif foreign and not sale.get("confirmed"):
            states[row.id] = "held"
            message = f"Holding a delivery of the store {envelope.store_id}, which is not the account id {store_id}."
            log.info(message, extra={"action": "hold", "account": run.name})
        else:
            document = linked(webhooks, document, sale)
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
                if event := webhooks.event(document):
                    events[row.id] = event
                live += [item for item in result if isinstance(item, Record) and row.is_live]
                known.update(item.id for item in result if isinstance(item, Record) and item.creates)
            mapped += [item for item in result if isinstance(item, Record) or row.id not in reported]
    queued = writing.store(run, connection, mapped, "webhook")
    inbox.note_events(connection, events)
    lost_deliveries.note(connection, run.name, live, run.job.runtime.clock.now())
    if run.stream != "payloads":  # a replay does them all at its end, when their charges are in
        subscriptions.rework(run, connection, queued)
    settled = {f"delivery-{key}" for key, state in states.items() if state not in FAULTY}
    reporting.close(run, connection, lambda key, _: key.stream == "webhooks" and key.record_id in settled, still_open())
    inbox.mark(connection, states, run.job.runtime.clock.now())
    inbox.release(connection, run.name, "unlinked")


def linked(webhooks: Webhooks, document: Document, sale: Row) -> Document:
    """An event that names only an order is about that order's subscription."""
    if sale.get("subscription_id") and envelope_of(webhooks, document).lacks_subscription:
        return webhooks.with_subscription(document, sale["subscription_id"])
    return document


def _is_orphan(record: Record, known: Collection[str]) -> bool:
    """Whether it tells of a sale's status, but can neither create that sale nor find it."""
    return not record.creates and "status" in record.row and record.id not in known


def envelope_of(webhooks: Webhooks, document: Document) -> Envelope:
    return webhooks.envelope(document) if isinstance(document.payload, dict) else _OPAQUE
