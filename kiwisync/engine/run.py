"""A Run holds the state of one stream of one account during a command, and opens its transactions."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from datetime import datetime
from zoneinfo import ZoneInfo

import sqlalchemy as sa

from kiwisync.engine.counts import RunCounts
from kiwisync.engine.job import Job
from kiwisync.engine.messages import Preview, RunMessages
from kiwisync.engine.quota import QuotaTracker
from kiwisync.engine.suspects import Suspects
from kiwisync.errors import BusyError
from kiwisync.http.client import Traffic
from kiwisync.mapping.fields import Context
from kiwisync.model.records import Document, Record, Rejected
from kiwisync.platforms import PLATFORMS
from kiwisync.settings.model import Account, external_id
from kiwisync.store.state import accounts, run_log

Mapped = Sequence[Record | Rejected]


class Run:
    def __init__(self, job: Job, account: Account, stream: str, account_state: accounts.AccountState) -> None:
        self.job, self.account, self.stream, self.account_state = job, account, stream, account_state
        self.name, self.platform = account.name, PLATFORMS[account.platform]
        self.context = Context(ZoneInfo(account_state.timezone or job.settings.timezone))
        self.id = 0
        """This is the id of the run's row in sync_runs, or 0 in a dry run."""
        self.quota: QuotaTracker | None = None
        """This saves how much of the rate limit is spent. Only a run that locks the account and makes requests has it.
        """
        self.counts = RunCounts(self.platform.table_of(stream)) if stream in self.platform.stream_names else RunCounts()
        self.messages, self.traffic = RunMessages(), Traffic()
        self.has_queued = False
        """This is set once the run has changed something that subscriptions are computed from."""
        self.preview = Preview(self.messages)
        if stream in ("sales", "files") and account_state.timezone not in (None, job.settings.timezone):
            self.messages.flag(
                f"This database dates everything in {account_state.timezone}, but KIWISYNC_TIMEZONE is "
                f"{job.settings.timezone}. Run `kiwisync replay` to change its days, or correct the setting."
            )
        self.suspects = Suspects()
        self.not_before: datetime | None = None
        """A run that hears no API sets this to the time of the last sync, if this machine's clock is behind that."""

    def now(self) -> datetime:
        """Return the time by which rows are dated. It is the API's if this machine's clock is wrong."""
        now = self.job.runtime.clock_of(self.name).now()
        return max(now, self.not_before or now)

    def map(self, document: Document) -> Mapped:
        return self.platform.map(document, self.context)

    def progress(self, done: int, total: int) -> None:
        self.job.runtime.progress(f"{self.name} {self.stream}", done, total)

    @contextmanager
    def transaction(self) -> Iterator[sa.Connection]:
        """Open a transaction as the account's only writer, and save the run's counts with it. A dry run only reads."""
        self.suspects.seen.clear()
        with self.counts.on_success():
            if self.job.dry_run:
                with self.job.database.read() as connection:
                    yield connection
                return
            with self.job.database.write() as connection:
                accounts.enter(connection, self.name, self.account_state.holder, self._follow_zone)
                yield connection
                if self.quota:
                    self.quota.checkpoint(connection)
                run_log.record(connection, self.id, self.counts.rows_so_far(), self.traffic.figures())

    def _follow_zone(self, zone: str) -> None:
        """Notice that a replay has changed the database's time zone while this run was going on."""
        if zone != str(self.context.zone):
            self.context = Context(ZoneInfo(zone))
            # Deliveries and stored payloads are mapped inside the transaction, and so get the new zone. Other streams
            # have already computed their dates in the old one, and must stop.
            if self.stream not in ("webhooks", "payloads"):
                raise BusyError(f"A replay has changed the time zone to {zone}. The next run goes on from here.")

    def save_identity(self) -> None:
        """Store the platform's id of the account. Call this after the API accepts it, so that a typo is not stored."""
        given = external_id(self.account)
        if given and given != self.account_state.external_id and not self.job.dry_run:
            with self.job.database.write() as connection:
                accounts.check(connection, self.name, self.platform.name, given)
                accounts.change(connection, self.name, external_id=given)
            self.account_state = self.account_state._replace(external_id=given)
