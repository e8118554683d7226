"""Start the accounts' schedulers, hold their locks, record their heartbeat and ping the monitor."""

import logging
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager

from kiwisync.commands import monitor
from kiwisync.engine.job import Job
from kiwisync.engine.runner import GRACE_SECONDS, scheduler_lock
from kiwisync.errors import BusyError, DatabaseError, KiwisyncError
from kiwisync.service.periodic import PeriodicTask
from kiwisync.service.scheduler import AccountScheduler
from kiwisync.settings.model import Account
from kiwisync.store.state import run_log
from kiwisync.store.state.health import HEARTBEAT_SECONDS

log = logging.getLogger(__name__)

_TICK_SECONDS = 2
_PING_SECONDS = 60


class _Supervisor:
    def __init__(self, job: Job, schedulers: Sequence[AccountScheduler], names: Sequence[str]) -> None:
        self._job, self._schedulers, self._names = job, schedulers, names
        self._locks = ExitStack()
        self._beat_due = self._ping_due = self._take_due = float("-inf")
        self._refusals: dict[str, KiwisyncError] = {}
        self.holding, self.pinging = (
            PeriodicTask(None, _TICK_SECONDS, self._hold),
            PeriodicTask(None, _TICK_SECONDS, self._ping),
        )

    def repeat_holding(self) -> None:
        """Keep the locks and the heartbeat until stopped, in one thread, because a file lock belongs to its thread."""
        with self._locks:
            self.holding.repeat(self._job.runtime)

    @property
    def refusal(self) -> KiwisyncError | None:
        """Return the first error if every account was refused, as when another `run` has them all."""
        return next(iter(self._refusals.values()), None) if len(self._refusals) == len(self._schedulers) else None

    def _hold(self) -> str | None:
        """Take any missing locks and record the heartbeat, each when due. Return why accounts were refused, if any."""
        now, database = self._job.runtime.clock.monotonic(), self._job.database
        try:
            if now >= self._take_due:
                for scheduler in self._schedulers:
                    self._take(scheduler)
                self._take_due = now + 5 * _TICK_SECONDS
            if now >= self._beat_due and self._schedulers:
                database.backend.require_locks()
                with database.write() as connection:
                    for scheduler in self._schedulers:
                        scheduler.beat(connection)
                self._beat_due = now + HEARTBEAT_SECONDS
        except DatabaseError:
            # The locks may have gone with their connection, and another process may have them by now.
            for scheduler in self._schedulers:
                scheduler.has_lock = scheduler.may_sync = False
            self._locks.close()
            self._take_due = now
            raise
        return " ".join(map(str, self._refusals.values())) or None

    def _take(self, scheduler: AccountScheduler) -> None:
        """Take an account's scheduler lock, and find out whether an earlier `kiwisync sync` is still running."""
        database = self._job.database
        if not scheduler.has_lock:
            try:
                with ExitStack() as lock:
                    lock.enter_context(scheduler_lock(database, scheduler.name))
                    scheduler.begin()
                    self._locks.enter_context(lock.pop_all())
            except DatabaseError:
                raise
            except KiwisyncError as error:
                self._refusals[scheduler.name] = error
                return
            self._refusals.pop(scheduler.name, None)
        if not scheduler.may_sync:
            try:
                with database.hold(scheduler.name):
                    scheduler.may_sync = True
            except BusyError:  # Only a sync is waited for, not a backfill or an import.
                with database.read() as connection:
                    scheduler.may_sync = not run_log.has_scheduled_sync(connection, scheduler.name)

    def _ping(self) -> None:
        """Ping the monitor about once a minute, but only while every account is healthy."""
        now = self._job.runtime.clock.monotonic()
        if (
            now >= self._ping_due
            and not self.holding.trouble
            and all(scheduler.is_healthy() for scheduler in self._schedulers)
        ):
            self._ping_due = now + _PING_SECONDS - _TICK_SECONDS / 2
            monitor.ping_unless_deliveries_stopped(self._job, self._names)


@contextmanager
def syncing_in_background(job: Job, synced: Sequence[Account], names: Sequence[str]) -> Iterator[None]:
    """Sync these accounts in threads until the block ends. `names` also has the accounts that only receive webhooks."""
    job = job.with_own_halt()
    schedulers = [AccountScheduler(job, account) for account in synced]
    supervisor = _Supervisor(job, schedulers, names)
    tasks = [supervisor.pinging, *(task for scheduler in schedulers for task in scheduler.tasks)]
    threads = [threading.Thread(target=supervisor.repeat_holding, daemon=True)]
    threads += [threading.Thread(target=task.repeat, args=[job.runtime], daemon=True) for task in tasks]
    for thread in threads:
        thread.start()
    try:
        while supervisor.holding.ended_at is None:
            time.sleep(0.01)
        if supervisor.refusal:
            raise supervisor.refusal
        yield
    finally:
        job.runtime.halt.set()
        for thread in reversed(threads):
            while thread.is_alive():
                thread.join(GRACE_SECONDS)
                for scheduler in schedulers if thread.is_alive() else ():
                    scheduler.session.abort()
        for scheduler in schedulers:
            scheduler.close()
