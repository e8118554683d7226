"""Hand mapped records to the store: past the privacy guard, through the writer, and with their problems noted."""

from collections.abc import Collection, Sequence
from functools import partial

import sqlalchemy as sa

from kiwisync import jsontext
from kiwisync.pipeline.privacy import Guard
from kiwisync.pipeline.run import Checkpoint, Mapped, Run
from kiwisync.records import WHOLE, Draft, Record, Rejected
from kiwisync.store import drafts, problems, writer
from kiwisync.store.problems import Problem

Read = Record | Draft | Rejected

_COMPARED_AT_ONCE = 2000


def write(run: Run, mapped: Mapped, origin: str) -> None:
    with run.transaction() as connection:
        store(run, connection, mapped, origin)


def write_pages(run: Run, read: Sequence[Read], checkpoint: Checkpoint | None = None) -> None:
    """Commit what the API gave, and with the last of it the checkpoint that covers it."""
    left = None
    while left != []:
        with run.transaction() as connection:
            left = _insert_unseen(run, connection, read) if left is None else left
            part, left = left[:_COMPARED_AT_ONCE], left[_COMPARED_AT_ONCE:]
            store(run, connection, [record for item in part for record in _in_full(run, item)], "api")
            if checkpoint and not left and not run.job.dry_run:
                checkpoint(connection)


def store(run: Run, connection: sa.Connection, mapped: Mapped, origin: str, gone: Collection[str] = ()) -> None:
    """`origin` is `api`, `file`, `webhook`, or `stored` for a replay, which brings no news."""
    if not mapped and not gone:
        return
    guard, now = Guard(connection, run.job.settings.personal_data), run.clock.now()
    records = guard.records([item for item in mapped if isinstance(item, Record)], run.map)
    if run.job.dry_run:  # nothing is written, so a second read would count twice
        fresh = {(record.table, record.id): record for record in records}
        records = [record for key, record in fresh.items() if key not in run.compared]
        run.compared.update(fresh)
    plan = writer.plan(connection, run.name, records, run.map, now, gone, partial(_revives, origin))
    run.count(plan.diff.counts, plan.diff.fates)
    if run.job.dry_run:
        for change in plan.diff.changes():
            run.list_change(change)
        run.overruled += plan.overruled()
    else:
        writer.apply(connection, plan, run.id)
        guard.save(now)
    found = [_set_aside(run, item, origin, guard) for item in mapped if isinstance(item, Rejected)]
    _settle_problems(run, connection, plan.current, found, origin)


def remove_sales(run: Run, connection: sa.Connection, ids: Collection[str]) -> None:
    """Mark them as deleted, with their children."""
    plan = writer.plan_removal(connection, run.name, "sales", ids, run.clock.now())
    run.count(plan.diff.counts, plan.diff.fates)
    writer.apply(connection, plan, run.id)


def _revives(origin: str, record: Record) -> bool:
    """Whether it shows that a deleted row is back. A saved copy of an archived product shows the opposite."""
    return origin == "api" or (origin != "stored" and record.row.get("status") != "deleted")


def _insert_unseen(run: Run, connection: sa.Connection, read: Sequence[Read]) -> list[Read]:
    """Returns the rest, which must be compared."""
    drafted = [item for item in read if isinstance(item, Draft)]
    if not drafted or not Guard(connection, run.job.settings.personal_data).lets_all_pass:
        return list(read)
    troubled = {key.record_id for key in problems.open_ones(connection, run.name)}
    new = drafts.unseen(connection, run.name, drafted, troubled)
    rows = drafts.insert(connection, run.name, new, run.clock.now())
    run.count({"inserted": rows}, {(item.table, item.id): "inserted" for item in new})
    if len(new) == len(read):
        return []
    inserted = {item.id for item in new}
    return [item for item in read if not isinstance(item, Draft) or item.id not in inserted]


def _in_full(run: Run, item: Read) -> Mapped:
    return run.map(item.source.unpacked()) if isinstance(item, Draft) else [item]


def _set_aside(run: Run, item: Rejected, origin: str, guard: Guard) -> Problem:
    stream = "webhooks" if origin == "webhook" else run.platform.stream_of(item.document.kind)
    document = item.document if stream == "products" else guard.document(item.document, item.id)
    name = item.id or f"no-id-{jsontext.digest(item.document.payload)[:12]}"
    message = f"Set aside {name}: {item.reason}. Its payload is in sync_problems."
    return Problem(stream, name, "set_aside", message, document)


def _settle_problems(
    run: Run, connection: sa.Connection, current: Sequence[Record], found: list[Problem], origin: str
) -> None:
    def stream(record: Record) -> str:
        return "webhooks" if origin == "webhook" else record.table

    for record in current:
        if record.notes:
            message = f"Stored {record.id} with null where {'; '.join(dict.fromkeys(record.notes))}."
            found.append(Problem(stream(record), record.id, "unreadable_field", message))
    good = {(stream(item), item.id): item for item in current if item.slot == WHOLE or item.version}

    def is_mended(key: problems.Key, met_in: str) -> bool:
        record = good.get((key.stream, key.record_id))
        if record is None or key.kind == "unreadable_field":
            return record is not None and not record.notes
        # An old file or a stored payload does not show that the API's record is readable again.
        return origin == "api" or (origin == "file" and met_in == "file")

    run.close_problems(connection, is_mended)
    run.report(connection, found, origin)
