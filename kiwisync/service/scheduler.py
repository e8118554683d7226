"""Define one account's periodic tasks: a frequent poll for the newest changes, and a sync of each stream.

These tasks write one transaction at a time, without holding the account's lock. So a backfill, an import or a replay
can take that lock meanwhile. A separate scheduler lock keeps out a `sync` or a second `run`. A backfill gets half of
the quota, by the rule in `engine/quota_claims.py`.
"""

import logging
from collections.abc import Callable
from contextlib import suppress
from datetime import timedelta
from functools import partial

import sqlalchemy as sa

from kiwisync.clock import Halt
from kiwisync.engine import run_status
from kiwisync.engine.job import Job
from kiwisync.engine.messages import RunMessages
from kiwisync.engine.quota import QuotaTracker
from kiwisync.engine.run import Run
from kiwisync.engine.runner import new_auth, open_session, run_stream, wanted_collections
from kiwisync.engine.streams.options import Options
from kiwisync.engine.streams.polling import Poller
from kiwisync.engine.streams.tasks import sync_stream
from kiwisync.errors import DatabaseError, PlatformError, ScopeError
from kiwisync.http.client import Client
from kiwisync.http.pacer import Pacer
from kiwisync.http.window import Limit
from kiwisync.platforms import PLATFORMS
from kiwisync.service.periodic import PeriodicTask
from kiwisync.settings.model import Account, external_id
from kiwisync.store import sequences
from kiwisync.store.state import accounts, run_log

log = logging.getLogger(__name__)

# The manual promises delays of 15 seconds, 5 minutes and 15 minutes. The first three intervals leave time for the work.
LATEST_SECONDS, SALES_SECONDS, CATALOGUE_SECONDS, COLLECTIONS_SECONDS = 10, 240, 720, 3600
_QUIET_SECONDS = 120
_RESERVED_FOR_POLLING = 12
"""The syncs leave this many requests a minute free for polling."""


class AccountScheduler:
    def __init__(self, job: Job, account: Account) -> None:
        self._job, self._account, self._platform = job, account, PLATFORMS[account.platform]
        self.name, self.session = account.name, open_session(account, job.settings, job.runtime)
        self._syncs: dict[str, Run] = {}
        self._polling_run: Run | None = None
        """This run lasts as long as the scheduler. Its row in sync_runs has the heartbeat and the polls' counts."""
        self._pollers = [Poller(it) for it in self._platform.streams if it.new_poller or it.fetch_one]
        self._all_read_at = 0.0
        self._failed: list[str] = []
        """These optional streams failed, and are tried again before the others are due."""
        self.has_lock = self.may_sync = False
        """Polls wait until the scheduler lock is held. Syncs also wait until any earlier `kiwisync sync` has ended."""

        quota = self.session.pacer.longest
        share = max(quota.requests - _RESERVED_FOR_POLLING, quota.requests / 2) if self._pollers else None
        self._share = Pacer(self.name, [Limit(share, quota.seconds)], job.runtime.clock) if share else None
        tasks: list[tuple[object, float, Callable[[], str | None]]] = [
            (self._pollers, LATEST_SECONDS, self._poll),
            *((not it.scope, SALES_SECONDS, partial(self._sync, it.name)) for it in self._platform.streams),
            (True, CATALOGUE_SECONDS, partial(self._sync, "products")),
            (self._platform.optional_streams, COLLECTIONS_SECONDS, self._collections),
        ]
        self.tasks = [
            PeriodicTask(self.name, seconds, partial(self._do, work)) for offered, seconds, work in tasks if offered
        ]

    def begin(self) -> None:
        """Start the polling run and let the tasks work. Call this once the scheduler lock is taken."""
        if self._polling_run is None:
            quota = QuotaTracker(self._job, self.name, self.session.pacer, syncs=self._share)
            run = self._start("latest", "run")
            with self._job.database.write() as connection:
                accounts.enter(connection, self.name, None)
                stored = quota.ask(connection)()
                quota.resume(stored)
                quota.open(connection, stored)
            self._polling_run, self._quota = run, quota
        self.has_lock = True

    def beat(self, connection: sa.Connection) -> None:
        """Record a heartbeat for the runs in progress, and save the polls' counts and the spent quota."""
        if run := self._polling_run:
            run_log.record(connection, run.id, run.counts.rows_so_far(), run.traffic.figures())
            run_log.touch(
                connection, [run.id, *(it.id for it in list(self._syncs.values()))], self._job.runtime.clock.now()
            )
            self._quota.save_unmarked(connection)

    def is_healthy(self) -> bool:
        """Return whether the lock is held and no task is in trouble or overdue.

        A first load may take an hour, so no task counts as overdue while a sync is getting replies.
        """
        now = self._job.runtime.clock.monotonic()
        answered = [run.traffic.answered_at for run in list(self._syncs.values())]
        is_loading = any(at is not None and now - at < _QUIET_SECONDS for at in answered)
        return self.has_lock and all(
            not task.trouble and (is_loading or not task.is_overdue(now)) for task in self.tasks
        )

    def close(self) -> None:
        self.session.close()
        if self._polling_run:
            with suppress(DatabaseError):
                with self._job.database.write() as connection:
                    self._quota.close(connection)
                run_status.finish(self._polling_run, outcome="ok")

    def _do(self, work: Callable[[], str | None]) -> str | None:
        """Wait until this work is allowed, run it, and after a failure prepare for the next attempt."""
        runtime = self._job.runtime
        while not (self.has_lock and (self.may_sync or work == self._poll)):
            runtime.clock.sleep(0.1, runtime.halt)
        try:
            return work()
        except PlatformError:
            self._renew_auth()  # The old authentication would remember the failure, or the old scopes.
            raise
        except DatabaseError:
            with suppress(DatabaseError):  # After a failover to a replica, the id sequences may be behind.
                sequences.mend(self._job.database)
            raise

    def _renew_auth(self) -> None:
        self.session.auth = new_auth(self._account)

    def _poll(self) -> str | None:
        assert self._polling_run is not None
        self._polling_run.messages = RunMessages()  # A poll's messages are dropped; the syncs report lasting problems.
        if self._share:
            self._share.is_even = self.session.pacer.is_even
        client = Client(self.session, Halt(self._job.runtime.halt), max_attempts=1, traffic=self._polling_run.traffic)
        for poller in self._pollers:
            with suppress(ScopeError):
                poller.poll(self._polling_run, client)
        return None

    def _sync(self, stream: str) -> str | None:
        """Sync one stream. Return its messages if it needs attention, and raise its error if it failed."""
        run = self._syncs[stream] = self._start(stream, "sync")
        client = Client(self.session, Halt(self._job.runtime.halt), traffic=run.traffic, share=self._share)
        try:
            summary, error = run_stream(run, partial(sync_stream, run, client, Options()))
        finally:
            del self._syncs[stream]
        if error:
            raise error
        if written := summary.inserted + summary.updated + summary.deleted:
            log.info(f"{stream}: wrote {written:,} rows.", extra={"action": "pass", "account": self.name})
        if summary.outcome == "skipped" or run.messages.gave_up:
            self._renew_auth()  # A new token will show whether the key has been given the missing scope.
        if summary.outcome == "skipped" and summary.messages:
            log.warning(summary.messages[0], extra={"action": "pass", "account": self.name})
        return " ".join(summary.messages[:3]) if summary.outcome == "attention" else None

    def _collections(self) -> str | None:
        """Sync the optional streams, or only those that failed last time."""
        if self.tasks[-1].ended_at is not None:
            self._renew_auth()  # A new token shows the scopes that the key has been given since.
        with self._job.database.read() as connection:
            account_state = accounts.check(connection, self.name, self._platform.name, None)
        client = Client(self.session, Halt(self._job.runtime.halt))
        self._platform.scopes(client)  # This raises on a failure, which `wanted_collections` would hide.
        troubles, errors = [], {}
        for stream in self._failed or wanted_collections(self._platform, account_state, client):
            try:
                troubles.append(self._sync(stream))
            except PlatformError as error:
                errors[stream] = error
        # Once the interval has passed, all streams are synced again, even if one keeps failing.
        now = self._job.runtime.clock.monotonic()
        self._all_read_at = self._all_read_at if self._failed else now
        self._failed = list(errors) if now - self._all_read_at < COLLECTIONS_SECONDS else []
        if errors:
            raise next(iter(errors.values()))
        return next(filter(None, troubles), None)

    def _start(self, stream: str, command: str) -> Run:
        job, name, account = self._job.as_command(command), self.name, self._account
        with job.database.write() as connection:
            account_state = accounts.register(
                connection, name, account.platform, external_id(account), job.settings.timezone
            )
            run_log.prune(connection, name, job.runtime.clock.now() - timedelta(days=job.settings.keep_runs_days))
            run_log.prune_idle_syncs(connection, name, stream)
            run_status.start(run := Run(job, account, stream, account_state), connection)
        return run
