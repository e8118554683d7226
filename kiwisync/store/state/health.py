"""The facts behind `status`."""

from datetime import datetime, timedelta
from typing import Any, NamedTuple

import sqlalchemy as sa

from kiwisync.store.schema import metadata
from kiwisync.store.schema.bookkeeping import WAITING, deliveries, runs
from kiwisync.store.state import processes
from kiwisync.store.writing.diff import children_of

HEARTBEAT_SECONDS = 60
SILENT_MINUTES = 3
"""Without a heartbeat, after which a process counts as killed."""
CLOCK_SKEW = timedelta(minutes=5)
"""By which two machines may differ. A time further ahead was written by a wrong clock, so it is not fresh."""
FAILURES = ("failed", "killed")
KILLED = "It ended without a word. Look for a time limit, a lack of memory, a restart or a lost database connection."


class LastRuns(NamedTuple):
    outcome: str | None
    error: str | None
    """Why the latest run failed, if it did."""
    success: datetime | None
    """When a run last reached its end."""
    stop: datetime | None
    """When one last stopped early."""


class Receiver(NamedTuple):
    outcome: str
    seen_at: datetime
    refused: int


def _outcome(run: Any, now: datetime) -> str:
    is_silent = run.alive_at is not None and abs(now - run.alive_at) > timedelta(minutes=SILENT_MINUTES)
    is_dead = run.outcome == "running" and (is_silent or processes.is_known_to_be_gone(run.process))
    return "killed" if is_dead else str(run.outcome)


def receiver(connection: sa.Connection, account: str, now: datetime) -> Receiver | None:
    """Of several, one that is running, or else the last to have been. None if there never was one."""
    query = sa.select(*runs.c["outcome", "started_at", "finished_at", "alive_at", "process", "refused"])
    query = query.where(runs.c.account == account, runs.c.stream == "webhooks", runs.c.command == "serve")
    query = query.order_by(sa.func.coalesce(runs.c.alive_at, runs.c.started_at).desc()).limit(5)
    found = [
        Receiver(_outcome(row, now), row.finished_at or row.alive_at or row.started_at, row.refused or 0)
        for row in connection.execute(query)
    ]
    return max(found, key=lambda it: (it.outcome == "running", -abs(now - it.seen_at)), default=None)


def live_rows(connection: sa.Connection, account: str, *roots: str) -> dict[str, int]:
    """Of these tables, and of those of their children that have any."""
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
    # From another machine, only the next run finds that one was killed, so a job that always is would show as running.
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
    """Also returns when the last one came."""
    came_at = sa.case((deliveries.c.received_at <= now + CLOCK_SKEW, deliveries.c.received_at))
    figures = sa.select(deliveries.c.state, sa.func.count(), sa.func.max(came_at))
    rows = connection.execute(figures.where(deliveries.c.account == account).group_by(deliveries.c.state)).all()
    return {row[0]: row[1] for row in sorted(rows)}, max((row[2] for row in rows if row[2]), default=None)


def unknown_events(connection: sa.Connection, account: str) -> dict[str, int]:
    query = sa.select(deliveries.c.event, sa.func.count()).where(deliveries.c.account == account)
    rows = connection.execute(query.where(deliveries.c.state == "unknown").group_by(deliveries.c.event))
    return {row[0]: row[1] for row in sorted(rows)}


def oldest_pending(connection: sa.Connection, account: str) -> datetime | None:
    query = sa.select(sa.func.min(deliveries.c.received_at)).where(deliveries.c.account == account)
    oldest: datetime | None = connection.scalar(query.where(WAITING, deliveries.c.state == "pending"))
    return oldest


def oldest_waiting(connection: sa.Connection, account: str, last_sync: datetime | None) -> datetime | None:
    """Of the deliveries that nobody has booked, and the held orders that no sync has looked for since."""
    held = (deliveries.c.state == "held") & deliveries.c.sale_id.is_not(None)
    if last_sync:
        held &= deliveries.c.received_at > last_sync
    query = sa.select(sa.func.min(deliveries.c.received_at)).where(deliveries.c.account == account)
    oldest: datetime | None = connection.scalar(query.where(WAITING, (deliveries.c.state == "pending") | held))
    return oldest
