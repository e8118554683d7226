"""These stages of a replay or a remap go over the stored deliveries again.

Each handles up to `size` deliveries after the id `after`, and returns the last id, or None if none was left.
"""

import json

import sqlalchemy as sa

from kiwisync.engine import writing
from kiwisync.engine.deliveries.intake import Arrival, contents_of, inbox_row
from kiwisync.engine.deliveries.processing import FAULTY, link_to_subscription, process
from kiwisync.engine.privacy import Guard
from kiwisync.engine.run import Run
from kiwisync.model.records import Document
from kiwisync.settings.model import external_id
from kiwisync.store.state import inbox
from kiwisync.store.writing import payloads


def review_stored(run: Run, connection: sa.Connection, after: int | None, size: int) -> int | None:
    """Save each processed delivery's subscription event again, and undo what an earlier release misread.

    An earlier release stored some deliveries with a wrapper still around them, and processed unknown events.
    """
    webhooks = run.platform.webhooks
    if not webhooks or not (batch := inbox.next_batch(connection, run.name, after or 0, size)):
        return None
    guard = Guard(connection, run.job.settings.personal_data)
    sales = inbox.stored_sales(connection, run.name, {row.sale_id for row in batch if row.sale_id})
    misread, events = set(), {}
    orphans: dict[str, set[str]] = {"sales": set(), "customer_subscriptions": set()}
    for row in batch:
        document = Document(row.kind, webhooks.strip_wrapper(stored := json.loads(row.payload)))
        contents = contents_of(webhooks, document)
        if document.payload != stored or (row.state == inbox.PROCESSED and not contents.is_known):
            inbox.rewrite(
                connection, row.id, inbox_row(Arrival(run.name, run.platform, document), guard, row.received_at)
            )
            misread.add(row.id)
            for table, record_id in zip(orphans, (row.sale_id, contents.subscription_id), strict=True):
                orphans[table] |= payloads.discard(connection, run.name, table, record_id, stored)
        elif row.state == inbox.PROCESSED:
            linked, _ = link_to_subscription(webhooks, document, sales.get(row.sale_id, {}))
            if event := webhooks.subscription_event(linked):
                events[row.id] = event
    inbox.save_events(connection, events)
    guard.save(run.job.runtime.clock.now())
    if misread:
        rewritten = [row for row in inbox.next_batch(connection, run.name, after or 0, size) if row.id in misread]
        process(run, connection, rewritten, reported={row.id for row in batch if row.state in FAULTY})
        for table, ids in orphans.items():  # A record left without a payload came only from a misreading.
            kept = {row["record_id"] for row in payloads.load(connection, run.name, table, ids)}
            writing.remove(run, connection, table, ids - kept)
    return int(batch[-1].id)


def retry_unprocessed(run: Run, connection: sa.Connection, after: int | None, size: int) -> int | None:
    """Try again the deliveries that could not be processed before.

    They are not set back to pending, because a receiver would then report their old faults as new ones.
    """
    # Without the account id, another store's deliveries would pass for ours.
    held = ["held"] if external_id(run.account) or run.account_state.external_id else []
    if not (batch := inbox.next_batch(connection, run.name, after or 0, size, *FAULTY, "test", "unknown", *held)):
        return None
    process(run, connection, batch, reported={row.id for row in batch if row.state in FAULTY})
    return int(batch[-1].id)


def process_released(run: Run, connection: sa.Connection, after: int | None, size: int) -> int | None:
    """Process the deliveries whose wait for another one has ended. New arrivals are left to the receiver."""
    batch = inbox.next_batch(connection, run.name, after or 0, size, "pending")
    if released := [row for row in batch if row.processed_at]:
        process(run, connection, released)
    return batch[-1].id if batch else None
