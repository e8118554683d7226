"""Store mapped records: remove forbidden personal data, write the rows, and open or close their problems."""

from collections.abc import Collection, Mapping, Sequence
from functools import partial

import sqlalchemy as sa

from kiwisync import jsontext
from kiwisync.engine import isolation, reporting
from kiwisync.engine.privacy import Guard
from kiwisync.engine.run import Mapped, Run
from kiwisync.model.problems import Problem, ProblemKey
from kiwisync.model.records import WHOLE_RECORD, Record, Rejected
from kiwisync.store.state import problems
from kiwisync.store.subscriptions import queue
from kiwisync.store.writing import writer


def write(run: Run, mapped: Mapped, origin: str) -> None:
    if mapped:
        isolation.transact(run, lambda connection: store(run, connection, mapped, origin))


def store(
    run: Run, connection: sa.Connection, mapped: Mapped, origin: str, gone: Collection[str] = (), corrects: bool = False
) -> list[queue.Item]:
    """Store a batch in this transaction, and return the items that it queued for the subscriptions to be updated.

    `origin` is `api`, `file` or `webhook` for new payloads, `stored` for a replay, and `fill` for the remapping after
    an upgrade. `gone` has the ids of products to mark as deleted. `corrects` means that these payloads were stored
    before, so a value that changes is corrected in the product's current version, and makes no new one.
    """
    records: Sequence[Record] = [item for item in mapped if isinstance(item, Record)]
    rejected = [item for item in mapped if isinstance(item, Rejected)]
    # A delivery is set aside as a whole, which the code that processes it has already done.
    if origin != "webhook":
        records, culprits = run.suspects.admit(records, _payload_key)
        rejected += [Rejected(record.id, reason, record.payload.unpacked()) for record, reason in culprits]
    if not (records or rejected or gone):
        return []
    guard = Guard(connection, run.job.settings.personal_data)
    guard.prefetch_documents((run.platform, item.document, item.id, None) for item in rejected)
    stored, records = writer.ask(connection, run.name, records, gone, guard.prefetch_records, run.now())()
    records = guard.records(run.platform, records, run.map)
    # The time is taken only now, because the wait for the account's lock may have been long.
    now = run.now()
    # A dry run writes nothing, so a record that is read again would be counted as a change again.
    if run.job.dry_run:
        fresh = {(record.table, record.id): record for record in records}
        records = [record for key, record in fresh.items() if key not in run.preview.compared]
    revives = partial(_revives, origin)
    plan = writer.plan(stored, records, run.map, now, run.context.zone, revives, origin == "fill", corrects)
    run.counts.add(plan.diff)
    queued = []
    if run.job.dry_run:
        run.preview.compared.update(fresh)
        for change in plan.diff.changes():
            run.preview.add(change)
        run.preview.overruled += plan.overruled()
    else:
        writer.apply(connection, plan, run.id)
        guard.save(now)
        # Unchanged records are queued too if they come from a webhook, whose event can still change a subscription,
        # or from a replay, which must also repair the subscriptions.
        news = [
            it
            for it in plan.merged
            if origin not in ("api", "file") or plan.diff.fates.get((it.table, it.id)) != "unchanged"
        ]
        queued = list(queue.items_of(filter(queue.concerns, news)))
        queued += queue.items_of_exported_sales(connection, run.name, news, plan.renamed)
        queued += queue.items_of_priced_products(connection, run.name, news)
        enqueue(run, connection, queued)
    found = [_set_aside(run, item, origin, guard) for item in rejected]
    _settle_problems(run, connection, plan.current, found, origin, stored.open_problems(), stored.pairs)
    return queued


def is_unstorable(run: Run, item: Record | Rejected) -> bool:
    """Tell whether the transaction in progress sets this item aside instead of storing it."""
    culprits = run.suspects.culprits
    return isinstance(item, Rejected) or (bool(culprits) and _payload_key(item) in culprits)


def _payload_key(record: Record) -> str:
    return jsontext.digest(record.payload)


def remove(run: Run, connection: sa.Connection, root: str, ids: Collection[str]) -> None:
    """Mark these records as deleted, with their children."""
    plan = writer.plan_removal(connection, run.name, root, ids, run.now())
    run.counts.add(plan.diff)
    if run.job.dry_run:
        for change in plan.diff.changes():
            run.preview.add(change)
        return
    writer.apply(connection, plan, run.id)
    kinds = {"sales": queue.SALE, "customer_subscriptions": queue.SUBSCRIPTION, queue.LISTED: queue.SUBSCRIPTION}
    if kind := kinds.get(root):
        enqueue(run, connection, [queue.Item("", kind, key) for key in ids])


def enqueue(run: Run, connection: sa.Connection, items: Sequence[queue.Item]) -> None:
    queue.add(connection, run.name, items)
    run.has_queued |= bool(items)


def _revives(origin: str, record: Record) -> bool:
    """Tell whether the record restores a deleted row. Stored payloads and saved copies of archived products do not."""
    return origin == "api" or (origin not in ("stored", "fill") and record.row.get("status") != "deleted")


def _set_aside(run: Run, item: Rejected, origin: str, guard: Guard) -> Problem:
    stream = "webhooks" if origin == "webhook" else run.platform.stream_of(item.document.kind)
    document = item.document if stream == "products" else guard.document(run.platform, item.document, item.id)
    name = item.id or f"no-id-{jsontext.digest(item.document.payload)[:12]}"
    message = f"Set aside {name}: {item.reason}. Its payload is in sync_problems."
    return Problem(stream, name, "set_aside", message, document)


def _settle_problems(
    run: Run,
    connection: sa.Connection,
    current: Sequence[Record],
    found: list[Problem],
    origin: str,
    open_before: problems.Open,
    real_ids: Mapping[str, str],
) -> None:
    def stream(record: Record) -> str:
        own = run.platform.stream_of(record.payload.kind)
        return "webhooks" if origin == "webhook" else record.table if own == "webhooks" else own

    for record in current:
        # A remapping reports nothing, because it would reopen the problems that the user has dismissed.
        if record.notes and origin != "fill":
            message = f"Stored {record.id} with null where {'; '.join(dict.fromkeys(record.notes))}."
            found.append(Problem(stream(record), record.id, "unreadable_field", message))
    whole = [item for item in current if item.source == WHOLE_RECORD or item.version] if open_before else []
    good = {(stream(item), item.id): item for item in whole}

    def is_mended(key: ProblemKey, met_in: str) -> bool:
        record = good.get((key.stream, real_ids.get(key.record_id, key.record_id)))
        if record is None or key.kind == "unreadable_field":
            return record is not None and not record.notes
        # An old file or a stored payload does not show that the API's record is readable again.
        return origin == "api" or (origin == "file" and met_in == "file")

    reporting.close(run, connection, is_mended, open_before)
    reporting.report(run, connection, found, origin)
