"""`status` reports each stream's last run, age and open problems. It reads only the database."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta

import sqlalchemy as sa

from kiwisync.clock import CLOCK_SKEW
from kiwisync.commands import webhook_alarms
from kiwisync.commands.sales_gaps import SalesGaps, count_disputed, find_gaps
from kiwisync.engine.selection import only_receives, pick
from kiwisync.model.problems import Problem
from kiwisync.platforms import PLATFORMS
from kiwisync.platforms.base import Platform
from kiwisync.settings.model import Settings
from kiwisync.store.database import Database
from kiwisync.store.migrate import require_current
from kiwisync.store.state import accounts, health, positions, problems
from kiwisync.store.subscriptions import queue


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
    """This counts, by event name, the deliveries that were stored but not processed because the event is unknown."""
    refused: int = 0
    """This counts the requests with a wrong signature or token since the receiver started."""
    lost: int = 0
    """This counts the paid sales for which a webhook was expected but none arrived."""
    gaps: SalesGaps | None = None
    """For the stream `sales`, this says what its figures lack."""
    disputed: int = 0
    """This counts the sales with an open dispute."""

    @property
    def is_left_out(self) -> bool:
        """The key may not read this stream."""
        return self.last_outcome == "skipped"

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
    """This is None for a problem that is computed rather than stored, and so cannot be dismissed."""


@dataclass(frozen=True)
class Status:
    streams: list[StreamStatus]
    problems: list[OpenProblem]
    filling: list[str]
    """These accounts' stored payloads have yet to be mapped again after an upgrade."""


def read_status(
    database: Database,
    settings: Settings,
    names: Sequence[str] | None,
    max_age: timedelta | None,
    now: datetime,
    for_report: bool = False,
) -> Status:
    """Return the status of the named accounts, or of all.

    With `for_report`, the views must be current, and rows are not counted, which takes seconds in a large database.
    """
    needs_remap, counts_rows = require_current(database, reads_views=for_report).needs_remap, not for_report
    status = Status([], [], [name for name in needs_remap if not names or name in names])
    with database.read(snapshot=True) as connection:
        scheduled = {account.name: account.platform for account in settings.accounts if not only_receives(account)}
        platforms = {name: row.platform for name, row in accounts.known(connection).items()} | scheduled
        for name in pick(platforms, names):
            found = _problems(connection, name)
            status.problems.extend(found)
            troubles = Counter(problem.stream for problem in found)
            platform, stored = PLATFORMS[platforms[name]], positions.load(connection, name)
            own = {}
            for stream in platform.stream_names:
                is_optional = stream in platform.optional_streams
                rows = health.live_rows(connection, name, platform.table_of(stream)) if counts_rows else {}
                synced = _synced(
                    connection,
                    name,
                    platform,
                    stream,
                    stored,
                    name in scheduled and not is_optional,
                    troubles,
                    max_age,
                    now,
                )
                if not is_optional or synced.last_outcome or any(rows.values()):
                    own[stream] = replace(synced, rows=rows)
            if "sales" in own:
                disputed = count_disputed(connection, name) if counts_rows else 0
                own["sales"] = replace(own["sales"], gaps=find_gaps(connection, name, platform), disputed=disputed)
            status.streams.extend(own.values())
            if platform.webhooks:
                _add_webhooks(
                    status,
                    connection,
                    settings,
                    own.get("sales", own["products"]),
                    troubles["webhooks"],
                    max_age,
                    now,
                    counts_rows and platform.has_carts,
                )
    return status


def _add_webhooks(
    status: Status,
    connection: sa.Connection,
    settings: Settings,
    sales: StreamStatus,
    open_problems: int,
    max_age: timedelta | None,
    now: datetime,
    counts_rows: bool,
) -> None:
    """Add the status of an account's webhooks, if it has had any delivery or a receiver."""
    name = sales.account
    states, last = health.deliveries_by_state(connection, name, now)
    receiver, lost, alarms = webhook_alarms.examine(connection, settings, name, now)
    if not (states or receiver):
        return
    rows = health.live_rows(connection, name, "customer_subscriptions", "abandoned_carts") if counts_rows else {}
    waiting = health.oldest_waiting(connection, name, sales.last_success)
    outcome = receiver.outcome if receiver else None
    status.problems.extend(_unstored(name, alarms))
    status.streams.append(
        StreamStatus(
            name,
            "webhooks",
            outcome,
            last,
            _age(last, now),
            stale=max_age is not None and (bool(alarms) or (waiting is not None and abs(now - waiting) > max_age)),
            rows=rows | {f"deliveries_{state}": number for state, number in states.items()},
            backfill=None,
            open_problems=open_problems + len(alarms),
            last_error=" ".join(alarm.message for alarm in alarms) or (health.KILLED if outcome == "killed" else None),
            unknown_events=health.unknown_events(connection, name) if "unknown" in states else {},
            refused=receiver.refused if receiver else 0,
            lost=lost,
        )
    )


def _unstored(name: str, found: Sequence[Problem]) -> list[OpenProblem]:
    return [OpenProblem(name, item.stream, item.record_id, item.kind, item.message) for item in found]


def _problems(connection: sa.Connection, name: str) -> list[OpenProblem]:
    stored, unknown = problems.open_ones(connection, name), problems.unknown_statuses(connection, name)
    return [
        *(OpenProblem(name, *key, row.message, row.id) for key, row in stored.items()),
        *_unstored(name, unknown),
    ]


def _synced(
    connection: sa.Connection,
    name: str,
    platform: Platform,
    stream: str,
    stored: Mapping[str, str],
    scheduled: bool,
    troubles: Counter[str],
    max_age: timedelta | None,
    now: datetime,
) -> StreamStatus:
    """Return the status of one synced stream, without its row counts."""
    outcome, error, success, last_stop = health.last_runs(connection, name, stream, now)
    as_of = positions.freshness(stored, stream)
    if last_stop and (success is None or last_stop > success) and as_of and as_of <= now + CLOCK_SKEW:
        # Runs that end at --max-time count as one success when together they have covered everything.
        success = max(success or as_of, as_of)
    expected = (scheduled or outcome is not None) and outcome != "skipped"
    stale = max_age is not None and expected and (success is None or now - success > max_age)
    backfill = None if stream == "products" else platform.stream(stream).unfinished(stored)
    if stream == "sales" and outcome != "running" and (behind := queue.length(connection, name)):
        backfill = "; ".join(filter(None, [backfill, f"subscriptions: {behind:,} changes still to process"]))
    age = _age(success, now)
    return StreamStatus(name, stream, outcome, success, age, stale, {}, backfill, troubles[stream], error)


def _age(moment: datetime | None, now: datetime) -> int | None:
    return None if moment is None else max(int((now - moment).total_seconds()), 0)
