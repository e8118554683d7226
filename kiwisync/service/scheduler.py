"""One account's duties.

A keeper writes as the receiver does, a transaction at a time and without the account's lock. So a backfill, an import
or a replay can take that lock meanwhile. Another `run` or a `sync` is kept out by a lock of the keeper's own.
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

# Each leaves room for the work itself, within the 15 seconds, 5 minutes and 15 minutes that the manual promises.
LATEST_SECONDS, SALES_SECONDS, CATALOGUE_SECONDS, COLLECTIONS_SECONDS = 10, 240, 720, 3600
_QUIET_SECONDS = 120
_KEPT_FOR_THE_LATEST = 12
"""Requests a minute that the passes leave free."""


class AccountScheduler:
    def __init__(self, job: Job, account: Account) -> None:
        self._job, self._account, self._platform = job, account, PLATFORMS[account.platform]
        self.name, self.session = account.name, open_session(account, job.settings, job.runtime)
        self._passes: dict[str, Run] = {}
        self._own: Run | None = None
        """Its row in the log says that the account is kept, and counts what the quick looks bring."""
        self._pollers = [Poller(it) for it in self._platform.streams if it.new_poller or it.fetch_ids]
        self._all_read_at = 0.0
        self._failed: list[str] = []
        """Collections to try again before the others are due."""
        self.is_held = self.is_clear = False
        """Whether it has its lock, and whether a sync that began before it has ended."""

        quota = self.session.pacer.longest
        share = max(quota.requests - _KEPT_FOR_THE_LATEST, quota.requests / 2) if self._pollers else None
        self._share = Pacer(self.name, [Limit(share, quota.seconds)], job.runtime.clock) if share else None
        tasks: list[tuple[object, float, Callable[[], str | None]]] = [
            (self._pollers, LATEST_SECONDS, self._look),
            *((not it.scope, SALES_SECONDS, partial(self._pass, it.name)) for it in self._platform.streams),
            (True, CATALOGUE_SECONDS, partial(self._pass, "products")),
            (self._platform.optional_streams, COLLECTIONS_SECONDS, self._collections),
        ]
        self.tasks = [
            PeriodicTask(self.name, seconds, partial(self._do, work)) for offered, seconds, work in tasks if offered
        ]

    def begin(self) -> None:
        """Call once its lock is taken."""
        if self._own is None:
            quota = QuotaTracker(self.name, self.session.pacer, self._job.runtime.clock)
            own = self._start("latest", "run")
            quota.resume(own.account_state.quota, own.account_state.database_time)
            if self._share:
                self._share.resume(self.session.pacer.spent(), self.session.pacer.is_even)
            self._own, self._quota = own, quota
        self.is_held = True

    def beat(self, connection: sa.Connection) -> None:
        if own := self._own:
            run_log.record(connection, own.id, own.counts.rows_so_far(), own.traffic.figures())
            run_log.touch(
                connection, [own.id, *(it.id for it in list(self._passes.values()))], self._job.runtime.clock.now()
            )
            self._quota.save_unmarked(connection)

    def is_healthy(self) -> bool:
        """A pass may take an hour, so one that is getting answers is not overdue."""
        now = self._job.runtime.clock.monotonic()
        answered = [run.traffic.answered_at for run in list(self._passes.values())]
        is_loading = any(at is not None and now - at < _QUIET_SECONDS for at in answered)
        return self.is_held and all(
            not task.trouble and (is_loading or not task.is_overdue(now)) for task in self.tasks
        )

    def close(self) -> None:
        self.session.close()
        if self._own:
            with suppress(DatabaseError):
                with self._job.database.write() as connection:
                    self._quota.save_unmarked(connection)
                run_status.finish(self._own, outcome="ok")

    def _do(self, work: Callable[[], str | None]) -> str | None:
        runtime = self._job.runtime
        while not (self.is_held and (self.is_clear or work == self._look)):
            runtime.clock.sleep(0.1, runtime.halt)
        try:
            return work()
        except PlatformError:
            self._renew_auth()  # which would otherwise remember the failure, or the old scopes
            raise
        except DatabaseError:
            with suppress(DatabaseError):  # it may have failed over to a replica
                sequences.mend(self._job.database)
            raise

    def _renew_auth(self) -> None:
        self.session.auth = new_auth(self._account)

    def _look(self) -> str | None:
        assert self._own is not None
        self._own.messages = RunMessages()  # the passes report what stands
        if self._share:
            self._share.is_even = self.session.pacer.is_even
        client = Client(self.session, Halt(self._job.runtime.halt), max_attempts=1, traffic=self._own.traffic)
        for poller in self._pollers:
            with suppress(ScopeError):
                poller.poll(self._own, client)
        return None

    def _pass(self, stream: str) -> str | None:
        run = self._passes[stream] = self._start(stream, "sync")
        client = Client(self.session, Halt(self._job.runtime.halt), traffic=run.traffic, share=self._share)
        try:
            summary, error = run_stream(run, partial(sync_stream, run, client, Options()))
        finally:
            del self._passes[stream]
        if error:
            raise error
        if written := summary.inserted + summary.updated + summary.deleted:
            log.info(f"{stream}: wrote {written:,} rows.", extra={"action": "pass", "account": self.name})
        if summary.outcome == "skipped" or run.messages.gave_up:
            self._renew_auth()  # so that the scope is found soon after the key is given it
        if summary.outcome == "skipped" and summary.messages:
            log.warning(summary.messages[0], extra={"action": "pass", "account": self.name})
        return " ".join(summary.messages[:3]) if summary.outcome == "attention" else None

    def _collections(self) -> str | None:
        if self.tasks[-1].ended_at is not None:
            self._renew_auth()  # a new token shows the scopes that the key has been given since
        with self._job.database.read() as connection:
            account_state = accounts.check(connection, self.name, self._platform.name, None)
        client = Client(self.session, Halt(self._job.runtime.halt))
        self._platform.scopes(client)  # a failure must not pass for a key without further scopes
        troubles, errors = [], {}
        for stream in self._failed or wanted_collections(self._platform, account_state, client):
            try:
                troubles.append(self._pass(stream))
            except PlatformError as error:
                errors[stream] = error
        # In time the others are due again, and must not wait for the one that keeps failing.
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
            run_log.tidy_passes(connection, name, stream)
            run_status.start(run := Run(job, account, stream, account_state), connection)
        return run
