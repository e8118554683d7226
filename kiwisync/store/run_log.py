"""The run log."""

from collections.abc import Mapping
from datetime import datetime
from typing import Any

import sqlalchemy as sa

from kiwisync import jsontext
from kiwisync.store import bulk
from kiwisync.store.schema.bookkeeping import problems, runs


def start(connection: sa.Connection, account: str, stream: str, command: str, now: datetime) -> int:
    if command == "serve":  # receivers take no lock; one that is still alive says so with its next write
        others = runs.update().where(runs.c.account == account, runs.c.command == command, runs.c.outcome == "running")
        bulk.later(connection, others.values(outcome="killed"))
    row = {"account": account, "stream": stream, "command": command, "outcome": "running", "started_at": now}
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
    values: dict[str, Any] = {f"rows_{name}": counts[name] for name in ("inserted", "updated", "deleted", "unchanged")}
    statuses = {"requests_by_status": jsontext.dumps(traffic["requests_by_status"])}
    values |= {**traffic, **statuses, "outcome": "running", **ending}
    bulk.later(connection, runs.update().where(runs.c.id == run_id).values(values))


def touch(connection: sa.Connection, run_id: int) -> None:
    """Say that a receiver is alive. Unlike a transaction that changes nothing, this needs a disk that works."""
    bulk.later(connection, runs.update().where(runs.c.id == run_id).values(outcome="running"))


def last_outcome(connection: sa.Connection, account: str, stream: str, before: int) -> str | None:
    earlier = (runs.c.account == account) & (runs.c.stream == stream) & (runs.c.id < before)
    query = sa.select(runs.c.outcome).where(earlier, runs.c.command == "sync").order_by(runs.c.id.desc()).limit(1)
    outcome: str | None = connection.scalar(query)
    return outcome


def prune(connection: sa.Connection, account: str, before: datetime) -> None:
    """Drop old runs and closed problems, but never the last run of each outcome, which `status` shows."""
    own = runs.c.account == account
    last = sa.select(sa.func.max(runs.c.id)).where(own).group_by(runs.c.stream, runs.c.command, runs.c.outcome)
    bulk.later(connection, runs.delete().where(own, runs.c.started_at < before, runs.c.id.not_in(last)))
    bulk.later(connection, problems.delete().where(problems.c.account == account, problems.c.resolved_at < before))
