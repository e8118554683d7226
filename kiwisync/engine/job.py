"""A Job holds what all runs of one command share: the settings, the open database and the clock."""

import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from datetime import timedelta

from kiwisync.clock import ApiClock, Clock, Halt
from kiwisync.settings.model import Settings
from kiwisync.store.database import Database
from kiwisync.store.migrate import current_version, migrate, require_current


@dataclass(frozen=True)
class Runtime:
    """This holds the clock, the stop signal and the progress callback, which a caller or a test can replace."""

    clock: Clock = field(default_factory=Clock)
    halt: Halt = field(default_factory=Halt)
    progress: Callable[[str, int, int], None] = lambda label, done, total: None
    api_clocks: dict[str, ApiClock] = field(default_factory=dict, compare=False)
    """Each account whose session is open has its API's clock here."""

    def clock_of(self, account: str) -> ApiClock:
        return self.api_clocks.get(account) or ApiClock(self.clock)


@dataclass(frozen=True)
class Job:
    command: str
    settings: Settings
    database: Database
    runtime: Runtime
    dry_run: bool = False
    max_time: timedelta | None = None
    needs_remap: tuple[str, ...] = ()
    """These accounts' stored payloads had yet to be mapped again after an upgrade when the command began."""
    is_lasting: bool = False
    """This is set for a command that goes on until it is stopped, and so records a heartbeat."""

    def as_command(self, command: str) -> "Job":
        return replace(self, command=command)

    def with_own_halt(self) -> "Job":
        """Return a copy that stops when this job does, but can also be stopped without stopping this job."""
        return replace(self, runtime=replace(self.runtime, halt=Halt(self.runtime.halt)))


@contextmanager
def open_job(
    command: str,
    settings: Settings,
    runtime: Runtime,
    dry_run: bool = False,
    max_time: timedelta | None = None,
    creates: bool = True,
    is_lasting: bool = False,
) -> Iterator[Job]:
    """Open the database, migrate it and yield the job. A dry run never migrates it.

    If `creates` is false, a database without kiwisync's tables is an error.
    """
    halt = Halt(runtime.halt, None if max_time is None else max_time.total_seconds())
    runtime = replace(runtime, halt=halt, api_clocks={})
    with ExitStack() as stack:
        database = stack.enter_context(
            Database(
                settings.database_url, settings.schema, read_only=dry_run, max_connections=settings.max_connections
            )
        )
        if dry_run and current_version(database) is None:
            # A dry run must not create tables, so it compares with an empty temporary database instead.
            folder = stack.enter_context(tempfile.TemporaryDirectory())
            database = stack.enter_context(Database(f"sqlite:///{folder}/empty.db"))
            migrate(database, quiet=True)
        may_migrate = not dry_run and (creates or current_version(database) is not None)
        state = (migrate if may_migrate else require_current)(database)
        yield Job(command, settings, database, runtime, dry_run, max_time, state.needs_remap, is_lasting)
