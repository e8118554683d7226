"""The receiver has two threads: one commits arriving deliveries in groups, and the other processes them."""

import logging
import queue
import threading
from collections import Counter
from collections.abc import Sequence
from concurrent.futures import Future
from contextlib import suppress
from datetime import datetime
from typing import NamedTuple

import sqlalchemy as sa

from kiwisync.engine import isolation, run_status, subscriptions
from kiwisync.engine.deliveries import intake, processing
from kiwisync.engine.job import Job
from kiwisync.engine.run import Run
from kiwisync.errors import DatabaseError, KiwisyncError
from kiwisync.platforms import PLATFORMS
from kiwisync.platforms.webhooks import Request
from kiwisync.settings.model import Account, external_id
from kiwisync.store import sequences
from kiwisync.store.state import accounts, inbox, run_log
from kiwisync.store.state.health import HEARTBEAT_SECONDS

log = logging.getLogger(__name__)

_GROUP = 500
_RECOMPUTE_BATCH = 200
_RETRY_SECONDS = 1.0
_REFUSALS_SECONDS = 10.0
"""The count of refused requests is saved at most this often, so that a flood of them cannot load the database."""
_GATHER_SECONDS = 0.1
_STUCK_SECONDS = 30.0


class _Offer(NamedTuple):
    """This is a delivery that waits for its commit."""

    arrival: intake.Arrival | None
    """This is None for a health check, which stores nothing."""
    committed: Future[None]


class Receiver:
    def __init__(self, job: Job, served: Sequence[Account]) -> None:
        self._job, self._served = job, served
        self._runs: dict[str, Run] = {}
        self._offers: queue.SimpleQueue[_Offer | None] = queue.SimpleQueue()
        self._failed = False
        self._unable_to_process_since: float | None = None
        self._refused, self._refused_saved = Counter({account.name: 0 for account in served}), 0
        self._beat_at = job.runtime.clock.monotonic()
        self._news, self._closing = threading.Event(), threading.Event()
        loops = (self._commit_loop, self._process_loop if served else self._closing.wait)
        self._threads = [threading.Thread(target=loop, daemon=True) for loop in loops]

    def start(self) -> None:
        job = self._job
        for account in self._served:
            name, given = account.name, external_id(account)
            with job.database.write() as connection:
                account_state = accounts.register(connection, name, account.platform, given, job.settings.timezone)
                self._runs[name] = Run(job, account, "webhooks", account_state)
                run_status.start(self._runs[name], connection)
            if PLATFORMS[account.platform].identity and not (given or account_state.external_id):
                message = "No account id is set, so another store's deliveries would be processed as yours."
                log.warning(message, extra={"action": "serve", "account": name})
        self._news.set()  # A receiver that was killed may have left deliveries unprocessed.
        for thread in self._threads:
            thread.start()

    def close(self) -> None:
        self._offers.put(None)
        self._threads[0].join()
        self._closing.set()
        self._news.set()
        self._threads[1].join()
        with suppress(DatabaseError):
            self._beat_if_due(True)
            for run in self._runs.values():
                run_status.finish(run)

    def now(self) -> datetime:
        return self._job.runtime.clock.now()

    def count_refusal(self, account: Account) -> None:
        self._refused[account.name] += 1

    def offer(self, account: Account, kind: str, request: Request) -> Future[None]:
        """Queue a delivery, and return a future that ends with its commit. This may raise jsontext.LimitError."""
        arrival = intake.parse(account.name, PLATFORMS[account.platform], kind, request.body, request.headers)
        offer = _Offer(arrival, Future())
        self._offers.put(offer)
        return offer.committed

    def rehearse(self) -> Future[None]:
        """Queue a trial write. It shares the deliveries' queue, so it fails whenever a delivery would."""
        offer = _Offer(None, Future())
        if all(thread.is_alive() for thread in self._threads):
            self._offers.put(offer)
        else:
            log.error("A thread of the receiver has died. Restart it.", extra={"action": "commit"})
            offer.committed.set_exception(DatabaseError("not running"))
        return offer.committed

    @property
    def is_stuck(self) -> bool:
        """This is true once every attempt to process deliveries has failed for 30 seconds."""
        since = self._unable_to_process_since
        return since is not None and self._job.runtime.clock.monotonic() - since >= _STUCK_SECONDS

    def _commit_loop(self) -> None:
        """Commit in groups: all that arrives during one commit shares the next, so a slow disk limits no rate."""
        while True:
            taken = [self._offers.get()]
            while len(taken) < _GROUP and not self._offers.empty():
                taken.append(self._offers.get())
            if group := [offer for offer in taken if offer and offer.committed.set_running_or_notify_cancel()]:
                self._commit(group)
            if None in taken:
                return

    def _commit(self, group: list[_Offer]) -> None:
        job, arrivals = self._job, [offer.arrival for offer in group if offer.arrival]
        try:
            if self._failed:  # The cause may have been a failover to a replica, whose sequences are behind.
                sequences.mend(job.database)
            with job.database.write() as connection:
                clock = job.runtime.clock_of(arrivals[0].account) if arrivals else job.runtime.clock
                intake.accept(connection, arrivals, job.settings.personal_data, clock.now(), is_live=True)
                if not arrivals:
                    inbox.rehearse(connection, job.runtime.clock.now())
                    self._beat(connection)
        except Exception as error:
            if len(group) > 1 and isolation.fault_of(error):  # One by one, only the faulty delivery is refused.
                for offer in group:
                    self._commit([offer])
                return
            self._failed = True
            _log_failure("commit", error, action="commit")
            for offer in group:
                offer.committed.set_exception(DatabaseError("not committed"))
        else:
            self._failed = False
            for offer in group:
                offer.committed.set_result(None)
            if arrivals:
                self._news.set()

    def _process_loop(self) -> None:
        """Process deliveries as they are committed. When idle, look at each heartbeat for any that others left."""
        clock, behind = self._job.runtime.clock, set(self._runs.values())
        looked_at, has_failed, refusals_at = clock.monotonic(), False, float("-inf")
        while True:
            has_news = self._news.wait(_RETRY_SECONDS)
            last = self._closing.wait(_GATHER_SECONDS)
            if has_news:
                self._news.clear()
            now = clock.monotonic()
            has_refusals = self._refused.total() > self._refused_saved and now - refusals_at >= _REFUSALS_SECONDS
            try:
                refusals_at = now if has_refusals else refusals_at
                self._beat_if_due(has_refusals or has_failed)
                if has_news or has_failed or last or now - looked_at >= HEARTBEAT_SECONDS:
                    looked_at, behind = now, self._process(behind)
                has_failed, self._unable_to_process_since = False, None
            except Exception as error:
                if not has_failed:
                    self._unable_to_process_since = now
                has_failed = True
                _log_failure("process", error, action="book")
                with suppress(DatabaseError):
                    sequences.mend(self._job.database)
            if last:
                return

    def _process(self, behind: set[Run]) -> set[Run]:
        """Process all pending deliveries, and return the runs whose subscriptions may still need updating."""
        with self._job.database.read() as connection:
            waiting = [self._runs[name] for name in inbox.accounts_with_pending(connection) if name in self._runs]
        behind.update(waiting)
        while waiting:  # The accounts take turns, a batch each, so that a busy one delays no other.
            waiting = [run for run in waiting if processing.process_batch(run)]
            self._beat_if_due()
        # A new delivery shows that time has passed, which can change other subscriptions. A few are updated per turn.
        behind = {run for run in behind if subscriptions.is_behind(run)}
        for run in behind:
            subscriptions.recompute_batch(run, _RECOMPUTE_BATCH)
            self._news.set()
        return behind

    def _beat_if_due(self, is_due: bool = False) -> None:
        if is_due or self._job.runtime.clock.monotonic() - self._beat_at >= HEARTBEAT_SECONDS:
            with self._job.database.write() as connection:
                self._beat(connection)

    def _beat(self, connection: sa.Connection) -> None:
        clock, self._refused_saved = self._job.runtime.clock, self._refused.total()
        for name, run in self._runs.items():
            run_log.touch(connection, [run.id], clock.now(), refused=self._refused[name])
        self._beat_at = clock.monotonic()


def _log_failure(verb: str, error: Exception, action: str) -> None:
    what = str(error) if isinstance(error, KiwisyncError) else f"unexpected {type(error).__name__}"
    log.error(f"Could not {verb} deliveries: {what}", extra={"action": action})
