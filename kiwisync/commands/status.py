"""How fresh and how sound each stream is, from the database alone."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta

import sqlalchemy as sa

from kiwisync.pipeline.selection import only_receives, pick
from kiwisync.platforms import PLATFORMS
from kiwisync.settings.model import Settings
from kiwisync.store import accounts, health, positions, problems
from kiwisync.store.database import Database
from kiwisync.store.migrate import require_current
from kiwisync.store.timelines import queue
from kiwisync.streams.registry import STREAMS


@dataclass(frozen=True)
class StreamStatus:
    account: str
    stream: str
    last_outcome: str | None
    last_success: datetime | None
    age_seconds: int | None
    stale: bool
    rows: dict[str, int]
    backfill: str | None
    open_problems: int
    last_error: str | None
    unknown_events: dict[str, int] = field(default_factory=dict)
    """Deliveries that were kept but not booked, by their event's name."""

    @property
    def failing(self) -> bool:
        return self.last_outcome in health.FAILURES


@dataclass(frozen=True)
class OpenProblem:
    account: str
    stream: str
    record_id: str
    kind: str
    message: str
    id: int | None = None
    """None for one that is worked out from the tables, and so cannot be dismissed."""


@dataclass(frozen=True)
class Status:
    streams: list[StreamStatus]
    problems: list[OpenProblem]
    filling: list[str]
    """The accounts whose stored rows an upgrade has yet to fill."""


def read_status(
    database: Database,
    settings: Settings,
    names: Sequence[str] | None,
    max_age: timedelta | None,
    now: datetime,
    counts_rows: bool = True,
) -> Status:
    """Counting the rows reads every table through, which takes seconds in a large database."""
    unfilled = require_current(database).unfilled
    status = Status([], [], [name for name in unfilled if not names or name in names])
    with database.read(snapshot=True) as connection:
        scheduled = {account.name: account.platform for account in settings.accounts if not only_receives(account)}
        platforms = {name: row.platform for name, row in accounts.known(connection).items()} | scheduled
        for name in pick(platforms, names):
            found = _problems(connection, name)
            status.problems.extend(found)
            troubles = Counter(problem.stream for problem in found)
            platform, stored = PLATFORMS[platforms[name]], positions.load(connection, name)
            own = {}
            for stream in platform.streams:
                is_optional = stream in platform.collections
                rows = health.live_rows(connection, name, platform.table_of(stream)) if counts_rows else {}
                synced = _synced(
                    connection, name, stream, stored, name in scheduled and not is_optional, troubles, max_age, now
                )
                if not is_optional or synced.last_outcome or any(rows.values()):
                    own[stream] = replace(synced, rows=rows)
            status.streams.extend(own.values())
            states, last = health.deliveries_by_state(connection, name)
            if states:
                rows = health.live_rows(connection, name, "customer_subscriptions", "abandoned_carts")
                rows |= {f"deliveries_{state}": number for state, number in states.items()}
                outcome, error, *_ = health.last_runs(connection, name, "webhooks", "serve")
                # Silence may only mean that nobody bought. A delivery that nobody books is another matter.
                waiting = health.oldest_waiting(connection, name, own["sales"].last_success)
                stale = max_age is not None and waiting is not None and now - waiting > max_age
                age = _age(last, now)
                unknown = health.unknown_events(connection, name) if "unknown" in states else {}
                status.streams.append(
                    StreamStatus(
                        name, "webhooks", outcome, last, age, stale, rows, None, troubles["webhooks"], error, unknown
                    )
                )
    return status


def _problems(connection: sa.Connection, name: str) -> list[OpenProblem]:
    stored, unknown = problems.open_ones(connection, name), problems.unknown_statuses(connection, name)
    return [
        *(OpenProblem(name, *key, row.message, row.id) for key, row in stored.items()),
        *(OpenProblem(name, item.stream, item.record_id, item.kind, item.message) for item in unknown),
    ]


def _synced(
    connection: sa.Connection,
    name: str,
    stream: str,
    stored: Mapping[str, str],
    scheduled: bool,
    troubles: Counter[str],
    max_age: timedelta | None,
    now: datetime,
) -> StreamStatus:
    outcome, error, success, last_stop = health.last_runs(connection, name, stream, "sync")
    if last_stop and (success is None or last_stop > success):
        # Runs that end at --max-time count as one success when together they have covered everything.
        success = max(filter(None, (success, positions.freshness(stored, stream))), default=None)
    expected = (scheduled or outcome is not None) and outcome != "skipped"
    stale = max_age is not None and expected and (success is None or now - success > max_age)
    backfill = STREAMS[stream].unfinished(stored)
    if stream == "sales" and outcome != "running" and (behind := queue.length(connection, name)):
        backfill = "; ".join(filter(None, [backfill, f"subscriptions: {behind:,} changes still to work in"]))
    age = _age(success, now)
    return StreamStatus(name, stream, outcome, success, age, stale, {}, backfill, troubles[stream], error)


def _age(moment: datetime | None, now: datetime) -> int | None:
    return None if moment is None else max(int((now - moment).total_seconds()), 0)
