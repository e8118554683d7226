"""These queries give `kiwisync status` its facts: how runs ended, how many rows there are, and what is waiting."""

from datetime import datetime, timedelta
from typing import Any, NamedTuple

import sqlalchemy as sa

from kiwisync.clock import CLOCK_SKEW
from kiwisync.store.schema import metadata
from kiwisync.store.schema.bookkeeping import WAITING, deliveries, runs
from kiwisync.store.state import processes
from kiwisync.store.writing.diff import children_of

HEARTBEAT_SECONDS = 60
SILENT_MINUTES = 3
"""A process counts as killed after this many minutes without a heartbeat."""
FAILURES = ("failed", "killed")
KILLED = (
    "It ended without recording why. Look for a time limit, a lack of memory, a restart or a lost database connection."
)


class LastRuns(NamedTuple):
    """This sums up the recent syncs of one stream."""

    outcome: str | None
    error: str | None
    """This says why the latest run failed, if it did."""
    success: datetime | None
    """A run last reached its end at this time."""
    stop: datetime | None
    """A run last stopped early at this time, such as at its time limit."""


class Receiver(NamedTuple):
    """This is the state of a webhook receiver. `refused` counts the requests that had a wrong signature or token."""

    outcome: str
    seen_at: datetime
    refused: int


def _outcome(run: Any, now: datetime) -> str:
    is_silent = run.alive_at is not None and abs(now - run.alive_at) > timedelta(minutes=SILENT_MINUTES)
    is_dead = run.outcome == "running" and (is_silent or processes.is_known_to_be_gone(run.process))
    return "killed" if is_dead else str(run.outcome)


def receiver(connection: sa.Connection, account: str, now: datetime) -> Receiver | None:
    """Return the account's running webhook receiver, or else the one that was seen last, or None if none ever ran."""
    query = sa.select(*runs.c["outcome", "started_at", "finished_at", "alive_at", "process", "refused"])
    query = query.where(runs.c.account == account, runs.c.stream == "webhooks", runs.c.command == "serve")
    query = query.order_by(sa.func.coalesce(runs.c.alive_at, runs.c.started_at).desc()).limit(5)
    found = [
        Receiver(_outcome(row, now), row.finished_at or row.alive_at or row.started_at, row.refused or 0)
        for row in connection.execute(query)
    ]
    return max(found, key=lambda it: (it.outcome == "running", -abs(now - it.seen_at)), default=None)


def live_rows(connection: sa.Connection, account: str, *roots: str) -> dict[str, int]:
    """Count the rows that are not deleted in these root tables, and in those of their child tables that have any."""
    counts = {}
    for table in [table for root in roots for table in (metadata.tables[root], *children_of(root))]:
        live = sa.select(sa.func.count()).where(table.c.account == account, table.c.deleted_at.is_(None))
        if (number := connection.execute(live).scalar_one()) or table.name in roots:
            counts[table.name] = number
    return counts


def last_runs(connection: sa.Connection, account: str, stream: str, now: datetime) -> LastRuns:
    own = (runs.c.account == account) & (runs.c.stream == stream) & (runs.c.command == "sync")
    finished = sa.select(sa.func.max(runs.c.finished_at)).where(own, runs.c.finished_at <= now + CLOCK_SKEW)
    endings = sa.select(*runs.c["outcome", "message", "alive_at", "process"]).where(own)
    latest = [
        (_outcome(row, now), row.message) for row in connection.execute(endings.order_by(runs.c.id.desc()).limit(2))
    ]
    # A run that is killed on another machine shows as running until the next one starts. A job that is killed every
    # time would thus always look healthy, so the previous run's failure is shown until a run ends well.
    if len(latest) == 2 and latest[0][0] == "running" and latest[1][0] in FAILURES:
        latest = latest[1:]
    outcome, message = latest[0] if latest else (None, None)
    return LastRuns(
        outcome,
        {"failed": message and message.partition("\n")[0], "killed": KILLED}.get(outcome or ""),
        connection.scalar(finished.where(runs.c.outcome.in_(("ok", "attention")))),
        connection.scalar(finished.where(runs.c.outcome == "stopped")),
    )


def deliveries_by_state(
    connection: sa.Connection, account: str, now: datetime
) -> tuple[dict[str, int], datetime | None]:
    """Return the number of webhook deliveries in each state, and when the last one came."""
    came_at = sa.case((deliveries.c.received_at <= now + CLOCK_SKEW, deliveries.c.received_at))
    figures = sa.select(deliveries.c.state, sa.func.count(), sa.func.max(came_at))
    rows = connection.execute(figures.where(deliveries.c.account == account).group_by(deliveries.c.state)).all()
    return {row[0]: row[1] for row in sorted(rows)}, max((row[2] for row in rows if row[2]), default=None)


def unknown_events(connection: sa.Connection, account: str) -> dict[str, int]:
    """Count, by event name, the deliveries that were kept unprocessed because their event is not recognised."""
    query = sa.select(deliveries.c.event, sa.func.count()).where(deliveries.c.account == account)
    rows = connection.execute(query.where(deliveries.c.state == "unknown").group_by(deliveries.c.event))
    return {row[0]: row[1] for row in sorted(rows)}


def oldest_pending(connection: sa.Connection, account: str) -> datetime | None:
    query = sa.select(sa.func.min(deliveries.c.received_at)).where(deliveries.c.account == account)
    oldest: datetime | None = connection.scalar(query.where(WAITING, deliveries.c.state == "pending"))
    return oldest


def oldest_waiting(connection: sa.Connection, account: str, last_sync: datetime | None) -> datetime | None:
    """Return when the oldest delivery came that is pending, or is held for a sale that no sync has yet sought."""
    held = (deliveries.c.state == "held") & deliveries.c.sale_id.is_not(None)
    if last_sync:
        held &= deliveries.c.received_at > last_sync
    query = sa.select(sa.func.min(deliveries.c.received_at)).where(deliveries.c.account == account)
    oldest: datetime | None = connection.scalar(query.where(WAITING, (deliveries.c.state == "pending") | held))
    return oldest
