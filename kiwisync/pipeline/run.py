"""One run of one account and stream: its transactions, counts, problems and row in the log."""

import logging
import time
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from zoneinfo import ZoneInfo

import sqlalchemy as sa

from kiwisync.clock import Clock, Halt
from kiwisync.errors import DatabaseError
from kiwisync.fetch.client import Client, Traffic
from kiwisync.mapping.fields import Context
from kiwisync.platforms import PLATFORMS
from kiwisync.records import Document, Record, Rejected
from kiwisync.settings.model import Account, Settings, external_id
from kiwisync.store import accounts, problems, run_log, writer
from kiwisync.store.database import Database
from kiwisync.store.problems import Problem
from kiwisync.store.schema import metadata
from kiwisync.store.tally import Fates, Tally
from kiwisync.summary import Change, Outcome, RunSummary

log = logging.getLogger(__name__)

Mapped = Sequence[Record | Rejected]
Checkpoint = Callable[[sa.Connection], None]

_MAX_CHANGES = 50_000
_MAX_MESSAGES = 20
_BRINGING_SALES = ("sync", "backfill", "import", "replay")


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
        self.external_id = external_id(account)
        self.id = 0
        self.outcome: Outcome = "ok"
        self.compared: set[tuple[str, str]] = set()
        """In a dry run, the tables and ids of the records seen so far."""
        self.overruled: list[writer.Overruled] = []
        """In a dry run, the reads whose status loses to another source's."""
        self._holder, self._client = holder, client
        self._traffic = client.traffic if client else Traffic()
        self._started = time.monotonic()
        self._counts: Counter[str] = Counter()
        self._uncommitted: Counter[str] = Counter()
        self._tally = Tally(stream) if stream in self.platform.streams else Tally()
        self._uncommitted_fates: list[Fates] = []
        self._messages: list[str] = []
        self._changes: list[Change] = []
        self._identity_saved = False
        self._gave_up = False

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
                self.id = run_log.start(connection, self.name, self.stream, self.job.command, self.clock.now())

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

    def give_up(self, message: str) -> None:
        """Like `flag`, for a run that read nothing: the log calls it failed, so that its data does not look fresh."""
        self._messages.insert(0, message)  # `status` gives a failed run's first message as the reason
        self.outcome, self._gave_up = "attention", True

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
        self._uncommitted, self._uncommitted_fates = Counter(), []
        if self.job.dry_run:
            with self.database.read() as connection:
                yield connection
        else:
            with self.database.write() as connection:
                accounts.enter(connection, self.name, self._holder)
                yield connection
                run_log.record(connection, self.id, self._counts + self._uncommitted, self._traffic.figures())
        self._counts += self._uncommitted
        for fates in self._uncommitted_fates:
            self._tally.add(fates)

    def count(self, rows: Mapping[str, int], fates: Fates) -> None:
        """They are the run's once this transaction commits."""
        self._uncommitted.update(rows)
        self._uncommitted_fates.append(fates)

    def save(self, checkpoint: Checkpoint | None) -> None:
        if checkpoint and not self.job.dry_run:
            with self.transaction() as connection:
                checkpoint(connection)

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
            for key, row in problems.open_ones(connection, self.name).items():
                if key.stream == (of or self.stream) and row.origin == origin and key.kind != "unreadable_field":
                    self.flag(row.message)

    def finish(self, outcome: Outcome | None = None, message: str | None = None) -> RunSummary:
        if outcome and not (outcome == "stopped" and self.outcome == "attention"):
            self.outcome = outcome
        if message:
            self._messages.insert(0, message)
        traffic = self._traffic.figures()
        if self.id:
            logged = "failed" if self._gave_up else outcome or self.outcome
            ending = {"outcome": logged, "message": "\n".join(self._messages) or None}
            try:
                with self.database.write() as connection:
                    run_log.record(connection, self.id, self._counts, traffic, **ending, finished_at=self.clock.now())
                    if self.written:
                        self.database.refresh_statistics(connection)
            except DatabaseError:
                # If the database is what failed, that error is the one to show; the next run marks this one.
                if outcome != "failed":
                    raise
        if outcome != "failed":
            self._name_unknown_statuses()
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
            records=self._tally.totals(),
        )

    def _name_unknown_statuses(self) -> None:
        if self.job.command in _BRINGING_SALES and self.stream != "products":
            with self.database.read() as connection:
                found = problems.unknown_statuses(connection, self.name)
            # Not through `say`, where the run's other messages could crowd them out.
            self._messages += [problem.message for problem in found[:_MAX_MESSAGES]]
