"""Turn the deliveries that wait in the inbox into rows, and record what became of each."""

import json
import logging
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from datetime import datetime

import sqlalchemy as sa

from kiwisync.clock import CLOCK_SKEW
from kiwisync.engine import isolation, reporting, subscriptions, writing
from kiwisync.engine.deliveries.intake import contents_of, webhooks_of
from kiwisync.engine.run import Run
from kiwisync.model.events import SubscriptionEvent
from kiwisync.model.records import Document, Record, Rejected, Row
from kiwisync.platforms.webhooks import Contents, Webhooks
from kiwisync.settings.model import external_id
from kiwisync.store.state import accounts, inbox, lost_deliveries, positions, problems

log = logging.getLogger(__name__)

_BATCH = 250
FAULTY = ("unlinked", "set_aside")
"""A delivery in one of these states has a row in `sync_problems`."""


@dataclass
class _Outcome:
    """This is the result of processing one delivery."""

    state: str
    records: Sequence[Record] = ()
    fault: Rejected | None = None
    event: SubscriptionEvent | None = None
    rereads: dict[str, str] = field(default_factory=dict)
    """These entries of sync_state ask a stream to read a record again."""


def process_confirmed(run: Run) -> None:
    """Process the pending deliveries, and the held ones whose sale the API has now confirmed."""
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
    """Process the oldest pending deliveries in one transaction, and return how many there were."""

    def work(connection: sa.Connection) -> int:
        if batch := inbox.pending(connection, run.name, _BATCH):
            process(run, connection, batch)
        return len(batch)

    return isolation.transact(run, work)


def process(
    run: Run, connection: sa.Connection, batch: Sequence[inbox.Delivery], reported: Collection[int] = ()
) -> None:
    """Write what these deliveries say, and save their new states.

    `reported` has the ids of deliveries that already have a problem. If one fails again, a dismissed problem stays so.
    """
    account_id = external_id(run.account) or accounts.known(connection)[run.name].external_id
    still_open = problems.ask_open_about(connection, run.name, [f"delivery-{row.id}" for row in batch])
    last_sync = positions.ask_entries(connection, run.name, ["sales:as_of"])
    sales = inbox.stored_sales(connection, run.name, {row.sale_id for row in batch if row.sale_id})
    _allow_for_a_slow_clock(run, connection, batch, positions.freshness(last_sync().texts, "sales"))
    known_sales = set(sales)
    admitted, culprits = run.suspects.admit(batch, lambda row: row.id)
    outcomes = {row.id: _Outcome("set_aside", fault=_fault(row, reason, document_of(row))) for row, reason in culprits}
    for row in admitted:
        outcome = outcomes[row.id] = _decide(run, row, sales.get(row.sale_id, {}), account_id, known_sales)
        if outcome.state == inbox.PROCESSED:
            known_sales.update(record.id for record in outcome.records if record.creates)

    records = [record for outcome in outcomes.values() for record in outcome.records]
    faults = [outcome.fault for key, outcome in outcomes.items() if outcome.fault and key not in reported]
    queued = writing.store(run, connection, [*records, *faults], "webhook")
    now = run.now()
    inbox.save_events(connection, {key: outcome.event for key, outcome in outcomes.items() if outcome.event})
    if rereads := {name: value for outcome in outcomes.values() for name, value in outcome.rereads.items()}:
        positions.save(connection, run.name, rereads)
    live = [outcomes[row.id] for row in admitted if row.is_live and outcomes[row.id].state == inbox.PROCESSED]
    lost_deliveries.record_delivered_payments(connection, run.name, [it for each in live for it in each.records], now)
    if run.stream != "payloads":  # A replay updates all subscriptions at its end, when their charges are stored.
        subscriptions.recompute(run, connection, queued)
    settled = {f"delivery-{key}" for key, outcome in outcomes.items() if outcome.state not in FAULTY}
    reporting.close(run, connection, lambda key, _: key.stream == "webhooks" and key.record_id in settled, still_open())
    inbox.save_states(connection, {key: outcome.state for key, outcome in outcomes.items()}, now)
    inbox.release(connection, run.name, "unlinked")


def _allow_for_a_slow_clock(
    run: Run, connection: sa.Connection, batch: Sequence[inbox.Delivery], synced_at: datetime | None
) -> None:
    """Date new deliveries and their rows by the last sync, if this machine's clock is behind that and no API tells."""
    clock, run.not_before = run.job.runtime.clock_of(run.name), None
    if synced_at and not clock.has_heard and (now := clock.now()) < synced_at - CLOCK_SKEW:
        run.not_before = synced_at
        inbox.redate(connection, [row.id for row in batch if abs(row.received_at - now) < CLOCK_SKEW], synced_at)


def document_of(row: inbox.Delivery) -> Document:
    return Document(row.kind, json.loads(row.payload))


def link_to_subscription(webhooks: Webhooks, delivery: Document, sale: Row) -> tuple[Document, Contents]:
    """Return the delivery and its contents, with the sale's subscription added if the delivery names only the sale."""
    contents = contents_of(webhooks, delivery)
    if contents.with_subscription and sale.get("subscription_id"):
        delivery = contents.with_subscription(sale["subscription_id"])
        contents = contents_of(webhooks, delivery)
    return delivery, contents


def _decide(run: Run, row: inbox.Delivery, sale: Row, account_id: str | None, known_sales: Collection[str]) -> _Outcome:
    """Map one delivery. `sale` is the stored sale that it names, and is empty if there is none."""
    webhooks = webhooks_of(run.platform)
    delivery, contents = link_to_subscription(webhooks, document_of(row), sale)
    is_ours = account_id is not None and contents.account_id == account_id
    is_foreign = account_id is not None and contents.account_id not in (None, account_id)
    if contents.is_test or (contents.resembles_test and not is_ours and not sale.get("confirmed")):
        return _Outcome("test")
    if not contents.is_known:
        return _Outcome("unknown")
    if is_foreign and not sale.get("confirmed"):
        message = f"A delivery is held, because it names the store {contents.account_id} and yours is {account_id}."
        log.info(message, extra={"action": "hold", "account": run.name})
        return _Outcome("held")

    mapped = [item for document in contents.documents for item in run.map(document)]
    if rejected := next((item for item in mapped if isinstance(item, Rejected)), None):
        state = "unlinked" if contents.with_subscription else "set_aside"
        return _Outcome(state, fault=_fault(row, rejected.reason, delivery))
    records = [item for item in mapped if isinstance(item, Record)]
    # The value differs for each delivery, so that a stream can tell when another came while it was reading.
    value = json.dumps(row.digest)
    rereads = {f"reread:{stream}:{key}": value for stream, ids in contents.reread.items() for key in ids}
    if records and not rereads and _updates_missing_sale(records[0], known_sales):
        # The records are stored all the same, so that they count as soon as the sale arrives.
        reason = "it has no creation time, and its sale is not stored (sync, then replay)"
        return _Outcome("set_aside", records, _fault(row, reason, delivery), rereads=rereads)
    return _Outcome(inbox.PROCESSED, records, event=webhooks.subscription_event(delivery), rereads=rereads)


def _fault(row: inbox.Delivery, reason: str, delivery: Document) -> Rejected:
    return Rejected(f"delivery-{row.id}", reason, delivery)


def _updates_missing_sale(record: Record, known_sales: Collection[str]) -> bool:
    """Say whether the record changes the status of a sale that is not stored, and has too little to create it.

    A refund is no such fault, since it often comes before its sale.
    """
    is_change = not record.creates and "status" in record.row and not record.rows_of("sale_refunds")
    return is_change and record.id not in known_sales
