"""These functions recompute subscriptions when their charges or events change, or when a payment falls due."""

from collections.abc import Collection, Sequence
from datetime import datetime

import sqlalchemy as sa

from kiwisync.clock import Stopped
from kiwisync.engine import isolation, reporting
from kiwisync.engine.run import Run
from kiwisync.metrics.subscriptions.subscribers import build_timelines
from kiwisync.model.problems import Problem
from kiwisync.model.records import Document
from kiwisync.store import bulk
from kiwisync.store.schema import timelines
from kiwisync.store.state import problems
from kiwisync.store.subscriptions import future_times, inputs, plans, queue, results
from kiwisync.store.subscriptions.queue import Backlog, Item
from kiwisync.store.writing import writer
from kiwisync.store.writing.diff import Diff, amend

BATCH = 2000


def catch_up(run: Run, size: int = BATCH) -> None:
    """Recompute subscriptions in batches until none is out of date.

    A run that was told to stop still does one batch, so that runs which always hit their time limit make progress.
    """
    if run.job.dry_run or {"sales", queue.STREAM}.isdisjoint(run.platform.stream_names):
        return
    # Only an API's clock can show that a stored time lies in the future, since this machine's may be behind.
    knows_time = run.job.runtime.clock_of(run.name).has_heard
    with run.job.database.read() as connection:
        is_misdated = future_times.ask_any(connection, run.name, run.now()) if knows_time else lambda: False
        has_work, must_correct = bool(_next_items(run, connection, 1)[0]), is_misdated()
    if must_correct:
        with run.transaction() as connection:
            future_times.correct(connection, run.name, run.now())
    while has_work or must_correct:
        recompute_batch(run, size)
        has_work, must_correct = is_behind(run), False
        if has_work and run.job.runtime.halt.is_set():
            raise Stopped


def recompute_batch(run: Run, size: int) -> None:
    """Recompute one batch in a transaction of its own."""
    isolation.transact(run, lambda connection: step(run, connection, size))


def is_behind(run: Run) -> bool:
    with run.job.database.read() as connection:
        return bool(_next_items(run, connection, 1)[0])


def step(run: Run, connection: sa.Connection, size: int) -> bool:
    """Recompute one batch in the caller's transaction, and return whether there was anything to do."""
    items, backlog = _next_items(run, connection, size)
    admitted, culprits = run.suspects.admit(items, lambda item: item)
    recompute(run, connection, admitted, backlog)
    if culprits:
        _set_aside(run, connection, culprits)
    return bool(items)


def _set_aside(run: Run, connection: sa.Connection, culprits: Sequence[tuple[Item, str]]) -> None:
    """Take items that keep failing off the queue, and report each as a problem.

    Their subscriptions keep their last results, and are tried again when they next change.
    """
    items, table = [item for item, _ in culprits], timelines.subscriptions
    queue.remove(connection, run.name, items)
    theirs = table.update().where(table.c.account == run.name, table.c.key.in_([item.record_id for item in items]))
    bulk.later(connection, theirs.values(due_at=None))
    found = []
    for item, reason in culprits:
        message = f"The subscription of {item.record_id} is not up to date, so MRR may be wrong: {reason}."
        document = Document("timeline", {"id": item.record_id})
        found.append(Problem("sales", _problem_id(item), "set_aside", message, document))
    reporting.report(run, connection, found)


def _problem_id(item: Item) -> str:
    return f"timeline-{item.record_id}"


def _next_items(run: Run, connection: sa.Connection, size: int) -> tuple[list[Item], Backlog]:
    """Return the queued items or, if there are none, the subscriptions whose state is due to change with time."""
    due = queue.ask_next_due(connection, run.name, size // 10 + 1)  # Each subscription loads all its charges.
    backlog = queue.ask_backlog(connection, run.name, size)()
    if backlog.items or (as_of := _complete_until(run, backlog)) is None:
        return backlog.items, backlog
    return [item for at, item in due() if at < min(as_of, run.now())], backlog


def _complete_until(run: Run, backlog: Backlog) -> datetime | None:
    """Return the time up to which subscriptions are known. A platform's own list tells that without any sales."""
    if queue.STREAM in run.platform.stream_names:
        return backlog.listed_at or backlog.synced_at or backlog.newest
    return backlog.synced_at or backlog.newest


def recompute(run: Run, connection: sa.Connection, items: Collection[Item], backlog: Backlog | None = None) -> None:
    """Recompute and store the subscriptions of the subscribers whom these items concern."""
    if not items:
        return
    now, zone = run.now(), run.context.zone
    asked = queue.ask_backlog(connection, run.name, 0) if backlog is None else lambda: backlog
    still_open = problems.ask_open_about(connection, run.name, set(map(_problem_id, items)))
    found = inputs.gather(connection, run.name, items)
    everyone = [item for subscriber in found.subscribers.values() for item in subscriber.subscriptions]
    events = [event for item in everyone for event in item.events]
    queue.remove(connection, run.name, items)

    known_until = asked()
    newest = known_until.newest
    times = [*(event.at for event in events), *(row.exported_after for item in everyone for row in item.exports)]
    if (latest := max(filter(None, times), default=None)) and (not newest or latest > newest):
        queue.save_newest(connection, run.name, newest := latest)
    as_of = min(_complete_until(run, known_until._replace(newest=newest)) or now, now)

    plan_ids = {it.plan_id for it in events} | {charge.plan_id for item in everyone for charge in item.charges}
    plan_ids |= {charge.plan_id for subscriber in found.subscribers.values() for charge in subscriber.unlinked}
    plan_ids |= {item.record_id for item in items if item.table_name == queue.PLAN}
    known = plans.refresh(connection, run.name, set(filter(None, plan_ids)), events)
    in_force = {key: it.versions() for key, it in known.items()}
    for subscriber in found.subscribers.values():
        build_timelines(subscriber, in_force, as_of)
    results.save(connection, run.name, found, zone, as_of)
    plans.learn_gaps(connection, run.name, known)
    reporting.close(run, connection, lambda key, origin: True, still_open())

    # The first values of a new row are no change, and so have no history.
    first, later = Diff(now, is_remap=True), Diff(now, is_remap=run.stream == "payloads")
    for item in everyone:
        if item.webhook and not item.listings:
            stored = found.subscription_rows[item.webhook.id]
            amend(
                later if stored["status"] else first,
                "customer_subscriptions",
                stored,
                results.computed_columns(item, zone),
            )
    run.counts.add(later)
    for diff in (first, later):
        writer.apply(connection, writer.Plan(run.name, diff), run.id)
