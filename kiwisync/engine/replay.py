"""Map the stored payloads again, with no request to the API.

A replay does so when the user asks. A remap does so by itself after an upgrade, and saves its position as it goes.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import sqlalchemy as sa

from kiwisync.engine import isolation, linking, reporting, subscriptions, writing
from kiwisync.engine.deliveries import processing, reprocessing
from kiwisync.engine.run import Run
from kiwisync.model.records import Record, Rejected
from kiwisync.store.state import inbox, problems, remaps
from kiwisync.store.writing import payloads

BATCH = 500

Stage = Callable[[Run, sa.Connection, Any, int], Any]
"""A stage takes the last id it handled (None at first) and a batch size. It returns the next one, or None if done."""


def replay(run: Run) -> None:
    stages: list[Stage] = [reprocessing.review_stored, _map_payloads, _retry_set_aside]
    for stage in stages:
        after = None
        while True:
            if run.job.runtime.halt.is_set():
                run.messages.flag("The replay stopped before its end. Run `kiwisync replay` again.")
                return
            if (after := _take_batch(run, stage, after)) is None:
                break
    with run.transaction() as connection:
        inbox.requeue(connection, run.name)
    if run.platform.webhooks:
        processing.process_pending(run)
        reporting.flag_open(run, "webhooks", origin="webhook")
    linking.link_products(run)


def _take_batch(run: Run, stage: Stage, after: Any) -> Any:
    return isolation.transact(run, lambda connection: stage(run, connection, after, BATCH))


def remap_batch(run: Run, size: int) -> bool:
    """Remap the account's next batch, and return whether more is left.

    The cursor and the payloads are read inside the account's write transaction. So a remap needs no lock of its own,
    and any number of processes can take turns at it, beside a sync and a receiver.
    """
    # A stored cursor holds an index into this list, so changing the list needs a new MAPPERS_REVISION.
    stages: list[Stage] = [
        reprocessing.review_stored,
        partial(_map_payloads, is_remap=True),
        partial(_retry_set_aside, is_remap=True),
        reprocessing.retry_unprocessed,
        reprocessing.process_released,
        lambda run, connection, after, size: subscriptions.step(run, connection, size) or None,
    ]

    def work(connection: sa.Connection) -> bool:
        cursor = remaps.load(connection, run.name)
        if cursor is None:
            return False
        for index in range(cursor.stage, len(stages)):
            after = stages[index](run, connection, cursor.after if index == cursor.stage else None, size)
            if after is not None:
                remaps.save(connection, run.name, remaps.Cursor(index, after))
                return True
        remaps.save(connection, run.name, None)
        return False

    return isolation.transact(run, work)


def _map_payloads(run: Run, connection: sa.Connection, after: str | None, size: int, is_remap: bool = False) -> Any:
    rows = payloads.next_batch(connection, run.name, after, size)
    mapped = [payloads.record_of(row, run.map) for row in sorted(rows, key=lambda row: row["stored_at"])]
    tell = run.messages.say if is_remap else run.messages.flag
    for item in mapped:
        if isinstance(item, Rejected):
            tell(f"The stored payload of {item.id} no longer maps: {item.reason}. Its rows stay as they are.")
    records = [item for item in mapped if isinstance(item, Record)]
    writing.store(run, connection, records, "fill" if is_remap else "stored", corrects=True)
    return max((row["record_id"] for row in rows), default=None)


def _retry_set_aside(run: Run, connection: sa.Connection, after: int | None, size: int, is_remap: bool = False) -> Any:
    batch = [
        (key, problem)
        for key, problem in problems.open_ones(connection, run.name).items()
        if key.kind == "set_aside" and key.stream != "webhooks" and problem.id > (after or 0)
    ][: max(size // 10, 1)]  # The batch is smaller, because each record is written separately.
    for key, problem in batch:
        mapped = run.map(problems.document_of(connection, problem.id))
        if not mapped or (
            isinstance(first := mapped[0], Record)
            and not writing.is_unstorable(run, first)
            and _may_store(run, connection, key.record_id, problem.origin, first)
        ):
            writing.store(run, connection, mapped, "stored")
            problems.close(connection, [problem.id], run.job.runtime.clock.now())
        elif not is_remap:
            run.messages.flag(problem.message)
    return batch[-1][1].id if batch else None


def _may_store(run: Run, connection: sa.Connection, set_aside_id: str, origin: str, record: Record) -> bool:
    """Say whether a payload that was set aside may be stored now that it maps.

    If it was set aside under another id, it may be a duplicate of a stored record, which it must not replace.
    """
    if record.id == set_aside_id:
        return True
    return origin != "api" and not payloads.load(connection, run.name, record.table, [record.id])
