"""One run of one account and stream: its transactions, counts, problems and row in the log."""

import logging
import time
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from zoneinfo import ZoneInfo

import sqlalchemy as sa

from kiwisync import jsontext
from kiwisync.clock import Clock, Halt
from kiwisync.errors import DatabaseError
from kiwisync.fetch.client import Client, Traffic
from kiwisync.mapping.fields import Context
from kiwisync.pipeline.privacy import Guard
from kiwisync.platforms import PLATFORMS
from kiwisync.records import WHOLE, Document, Record, Rejected
from kiwisync.settings import Account, Settings
from kiwisync.store import accounts, problems, runs, writer
from kiwisync.store.database import Database
from kiwisync.store.problems import Problem
from kiwisync.store.schema import metadata
from kiwisync.summary import Change, Outcome, RunSummary

log = logging.getLogger(__name__)

Mapped = Sequence[Record | Rejected]
Checkpoint = Callable[[sa.Connection], None]

_MAX_CHANGES = 50_000
_MAX_MESSAGES = 20


@dataclass(frozen=True)
class Runtime:
    """What the caller, or a test, puts around a command."""

    clock: Clock = field(default_factory=Clock)
    halt: Halt = field(default_factory=Halt)
    progress: Callable[[str, int, int], None] = lambda label, done, total: None


@dataclass(frozen=True)
class Job:
    """One command."""

    command: str
    settings: Settings
    database: Database
    runtime: Runtime
    dry_run: bool = False


class Run:
    def __init__(
        self, job: Job, account: Account, stream: str, holder: str | None = None, client: Client | None = None
    ) -> None:
        self.job, self.account, self.stream = job, account, stream
        self.name, self.platform = account.name, PLATFORMS[account.platform]
        self.database, self.clock = job.database, job.runtime.clock
        self.context = Context(ZoneInfo(job.settings.timezone))
        self.external_id = account.options.get(self.platform.identity or "")
        self.id = 0
        self.outcome: Outcome = "ok"
        self._holder, self._client = holder, client
        self._traffic = client.traffic if client else Traffic()
        self._started = time.monotonic()
        self._counts: Counter[str] = Counter()
        self._uncommitted: Counter[str] = Counter()
        self._messages: list[str] = []
        self._changes: list[Change] = []
        self._compared: set[tuple[str, str]] = set()
        self._identity_saved = False

    @property
    def client(self) -> Client:
        assert self._client is not None
        return self._client

    @property
    def written(self) -> int:
        return self._counts["inserted"] + self._counts["updated"]

    def start(self) -> None:
        if not self.job.dry_run:
            with self.database.write() as connection:
                self.id = runs.start(connection, self.name, self.stream, self.job.command, self.clock.now())

    def map(self, document: Document) -> Mapped:
        return self.platform.map(document, self.context)

    def progress(self, done: int, total: int) -> None:
        self.job.runtime.progress(f"{self.name} {self.stream}", done, total)

    def say(self, message: str) -> None:
        """Tell the user something in the summary."""
        if message not in self._messages and len(self._messages) <= _MAX_MESSAGES:
            last = len(self._messages) == _MAX_MESSAGES
            self._messages.append("There is more: see `kiwisync status` and sync_problems." if last else message)

    def flag(self, message: str) -> None:
        """Finish, but with exit code 3."""
        self.outcome = "attention"
        self.say(message)

    def list_change(self, change: Change) -> None:
        if len(self._changes) >= _MAX_CHANGES:
            self.say(f"Only the first {_MAX_CHANGES:,} differences are listed; the counts are complete.")
        elif change.field and metadata.tables[change.table].c[change.field].info.get("personal"):
            self._changes.append(replace(change, old="(personal)", new="(personal)"))
        else:
            self._changes.append(change)

    def save_identity(self) -> None:
        """Call once the API has accepted the account id, so that a mistyped one is never remembered."""
        if self.external_id and not self._identity_saved and not self.job.dry_run:
            with self.database.write() as connection:
                accounts.check(connection, self.name, self.platform.name, self.external_id)
                accounts.change(connection, self.name, external_id=self.external_id)
        self._identity_saved = True

    @contextmanager
    def transaction(self) -> Iterator[sa.Connection]:
        """In a dry run, one that cannot write."""
        self._uncommitted = Counter()
        if self.job.dry_run:
            with self.database.read() as connection:
                yield connection
        else:
            with self.database.write() as connection:
                accounts.enter(connection, self.name, self._holder)
                yield connection
                runs.record(connection, self.id, self._counts + self._uncommitted, self._traffic.figures())
        self._counts += self._uncommitted

    def write(self, mapped: Mapped, checkpoint: Checkpoint | None = None, origin: str = "api") -> None:
        """Commit the records, their history and the checkpoint that covers them, together."""
        with self.transaction() as connection:
            if mapped:
                self.store(connection, mapped, origin)
            if checkpoint and not self.job.dry_run:
                checkpoint(connection)

    def store(self, connection: sa.Connection, mapped: Mapped, origin: str, gone: Collection[str] = ()) -> None:
        """`origin` is `api`, `file`, `webhook`, or `stored` for a replay, which brings no news."""
        guard = Guard(connection, self.job.settings.personal_data)
        records = guard.records([item for item in mapped if isinstance(item, Record)], self.map)
        if self.job.dry_run:  # nothing is written, so a second read would count twice
            fresh = {(record.table, record.id): record for record in records}
            records = [record for key, record in fresh.items() if key not in self._compared]
            self._compared.update(fresh)
        now = self.clock.now()
        plan = writer.plan(connection, self.name, records, self.map, now, gone_products=gone, revive=origin != "stored")
        self._uncommitted += plan.diff.counts
        if self.job.dry_run:
            for change in plan.diff.changes():
                self.list_change(change)
            for read, merged in plan.overruled() if self.job.command == "verify" else ():
                self.flag(
                    f"Sale {read.id} is {read.row['status']} in the API, but a later webhook made it "
                    f"{merged.row['status']}. Look it up on the platform; the API's next change settles it."
                )
        else:
            writer.apply(connection, plan, self.id)
            guard.save(now)
        found = [self._set_aside(item, origin, guard) for item in mapped if isinstance(item, Rejected)]
        self._settle_problems(connection, plan.current, found, origin)

    def report(self, connection: sa.Connection, found: Sequence[Problem], origin: str = "api") -> None:
        for problem in found:
            if problem.kind == "unreadable_field":
                self.say(problem.message)
            elif origin != "webhook":  # a later delivery of the same run may still mend it
                self.flag(problem.message)
            # A receiver has no summary to wait for.
            level = logging.WARNING if self.job.command == "serve" else logging.DEBUG
            log.log(level, problem.message, extra={"action": "problem", "account": self.name})
        if not self.job.dry_run:
            problems.note(connection, self.name, found, origin, self.id, self.clock.now())

    def close_problems(self, connection: sa.Connection, matching: Callable[[problems.Key, str], bool]) -> None:
        """Close the open problems whose key and origin match."""
        if not self.job.dry_run:
            still_open = problems.open_ones(connection, self.name)
            closed = [row.id for key, row in still_open.items() if matching(key, row.origin)]
            problems.close(connection, closed, self.clock.now())

    def flag_open_problems(self, of: str | None = None, origin: str = "api") -> None:
        """A run that did not meet a standing problem again must still not report success over it."""
        if self.job.dry_run:
            return
        with self.database.read() as connection:
            for (stream, _, kind), row in problems.open_ones(connection, self.name).items():
                if stream == (of or self.stream) and row.origin == origin and kind != "unreadable_field":
                    self.flag(row.message)

    def finish(self, outcome: Outcome | None = None, message: str | None = None) -> RunSummary:
        if outcome and not (outcome == "stopped" and self.outcome == "attention"):
            self.outcome = outcome
        if message:
            self._messages.insert(0, message)
        traffic = self._traffic.figures()
        if self.id:
            # If the database is what failed, that error is the one to show; the next run marks this one.
            with (
                suppress(*([DatabaseError] if outcome == "failed" else [])),
                self.database.write() as connection,
            ):
                ending = {"outcome": outcome or self.outcome, "message": "\n".join(self._messages) or None}
                runs.record(connection, self.id, self._counts, traffic, **ending, finished_at=self.clock.now())
        return RunSummary(
            self.name,
            self.stream,
            self.outcome,
            inserted=self._counts["inserted"],
            updated=self._counts["updated"],
            deleted=self._counts["deleted"],
            unchanged=self._counts["unchanged"],
            requests=traffic["requests"],
            retries=traffic["retries"],
            seconds=round(time.monotonic() - self._started, 3),
            messages=tuple(self._messages),
            changes=tuple(self._changes),
        )

    def _set_aside(self, item: Rejected, origin: str, guard: Guard) -> Problem:
        stream = "webhooks" if origin == "webhook" else self.platform.stream_of(item.document.kind)
        document = item.document if stream == "products" else guard.document(item.document, item.id)
        name = item.id or f"no-id-{jsontext.digest(item.document.payload)[:12]}"
        message = f"Set aside {name}: {item.reason}. Its payload is in sync_problems."
        return Problem(stream, name, "set_aside", message, document)

    def _settle_problems(
        self, connection: sa.Connection, current: Sequence[Record], found: list[Problem], origin: str
    ) -> None:
        def stream(record: Record) -> str:
            return "webhooks" if origin == "webhook" else record.table

        for record in current:
            if record.notes:
                message = f"Stored {record.id} with null where {'; '.join(dict.fromkeys(record.notes))}."
                found.append(Problem(stream(record), record.id, "unreadable_field", message))
        good = {(stream(item), item.id): item for item in current if item.slot == WHOLE or item.version}

        def is_mended(key: problems.Key, met_in: str) -> bool:
            record = good.get(key[:2])
            if record is None or key[2] == "unreadable_field":
                return record is not None and not record.notes
            # An old file or a stored payload does not show that the API's record is readable again.
            return origin == "api" or (origin == "file" and met_in == "file")

        self.close_problems(connection, is_mended)
        self.report(connection, found, origin)
