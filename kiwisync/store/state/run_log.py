"""This module keeps `sync_runs`, which has a row for each run of a stream, with its outcome and counts."""

from collections.abc import Collection, Mapping
from datetime import datetime
from typing import Any

import sqlalchemy as sa

from kiwisync import jsontext
from kiwisync.store import bulk
from kiwisync.store.schema.bookkeeping import problems, runs
from kiwisync.store.state import processes


def start(connection: sa.Connection, account: str, stream: str, command: str, now: datetime, is_lasting: bool) -> int:
    """Log the start of a run, and return its id. `is_lasting` is for a long-lived process that sends heartbeats."""
    if is_lasting:
        # Earlier runs are presumed dead. One that is alive, such as a second receiver, undoes this by its heartbeat.
        own = (runs.c.account == account) & (runs.c.stream == stream) & (runs.c.command == command)
        bulk.later(connection, runs.update().where(own, runs.c.outcome == "running").values(outcome="killed"))
    row = {"account": account, "stream": stream, "command": command, "outcome": "running", "started_at": now}
    row |= {"process": processes.own_name(), "alive_at": now if is_lasting else None}
    key = connection.execute(runs.insert(), row).inserted_primary_key
    assert key is not None
    return int(key[0])


def record(
    connection: sa.Connection,
    run_id: int,
    counts: Mapping[str, int],
    traffic: Mapping[str, Any],
    **ending: Any,
) -> None:
    """Save a run's counts so far. `ending` has the columns that are set when it ends, such as its outcome."""
    values: dict[str, Any] = {f"rows_{name}": counts[name] for name in ("inserted", "updated", "deleted", "unchanged")}
    statuses = {"requests_by_status": jsontext.dumps(traffic["requests_by_status"])}
    values |= {**traffic, **statuses, "outcome": "running", **ending}
    bulk.later(connection, runs.update().where(runs.c.id == run_id).values(values))


def touch(connection: sa.Connection, ids: Collection[int], now: datetime, **values: Any) -> None:
    """Record a heartbeat of these runs. Because it writes, it also fails if the database's disk does."""
    unfinished = runs.update().where(runs.c.id.in_(ids), runs.c.finished_at.is_(None))
    bulk.later(connection, unfinished.values(outcome="running", alive_at=now, **values))


def prune_idle_syncs(connection: sa.Connection, account: str, stream: str) -> None:
    """Delete the stream's syncs by `kiwisync run` that wrote nothing, except the last of each outcome.

    That command syncs a stream hundreds of times a day, which would flood the log. For products, one from each of the
    last ten days stays too, because the pace of ticket sales must tell a quiet week from a week without syncs.
    """
    own = (runs.c.account == account) & (runs.c.stream == stream) & (runs.c.command == "sync")
    last = sa.select(sa.func.max(runs.c.id)).where(own).group_by(runs.c.outcome)
    spare = own & runs.c.alive_at.is_not(None) & runs.c.id.not_in(last)
    if stream == "products":
        daily = sa.select(sa.func.max(runs.c.id)).where(own, runs.c.outcome.in_(("ok", "attention")))
        daily = daily.group_by(sa.func.date(runs.c.started_at)).order_by(sa.func.max(runs.c.id).desc())
        spare &= runs.c.id.not_in(daily.limit(10))
    is_idle = sa.func.coalesce(runs.c.rows_inserted + runs.c.rows_updated + runs.c.rows_deleted, 0) == 0
    bulk.later(connection, runs.delete().where(spare, is_idle))


def has_scheduled_sync(connection: sa.Connection, account: str) -> bool:
    """Return whether a separate `kiwisync sync`, such as one from cron, is logged as running on the account."""
    own = (runs.c.account == account) & (runs.c.command == "sync") & runs.c.alive_at.is_(None)
    return bool(connection.scalar(sa.select(sa.exists().where(own, runs.c.outcome == "running"))))


def last_outcome(connection: sa.Connection, account: str, stream: str, before: int) -> str | None:
    """Return the outcome of the stream's last sync before the run with the id `before`."""
    earlier = (runs.c.account == account) & (runs.c.stream == stream) & (runs.c.id < before)
    query = sa.select(runs.c.outcome).where(earlier, runs.c.command == "sync").order_by(runs.c.id.desc()).limit(1)
    outcome: str | None = connection.scalar(query)
    return outcome


def prune(connection: sa.Connection, account: str, before: datetime) -> None:
    """Drop old runs and closed problems, but never the last run of each outcome, which `status` shows."""
    own = runs.c.account == account
    last = sa.select(sa.func.max(runs.c.id)).where(own).group_by(runs.c.stream, runs.c.command, runs.c.outcome)
    is_old = (runs.c.started_at < before) & (runs.c.alive_at.is_(None) | (runs.c.alive_at < before))
    bulk.later(connection, runs.delete().where(own, is_old, runs.c.id.not_in(last)))
    bulk.later(connection, problems.delete().where(problems.c.account == account, problems.c.resolved_at < before))
