"""Remember from run to run how much of an account's quota is spent, and whether the API recently answered 429."""

import logging
import threading

import msgspec
import sqlalchemy as sa

from kiwisync.engine.job import Job
from kiwisync.engine.quota_claims import COMMAND_CLAIM, HALF, RUN_CLAIM, QuotaClaim, claim_in
from kiwisync.http.pacer import Pacer
from kiwisync.http.window import STEP
from kiwisync.store import bulk
from kiwisync.store.state import positions

log = logging.getLogger(__name__)

_RUN_SPENT, _COMMAND_SPENT = "quota:run", "quota"
"""`kiwisync run` has an entry of its own, since another command may work beside it."""
_EVEN_PACE_SECONDS = 3600
"""After a 429, the runs that start within this time space their requests evenly."""
_SAVE_EVERY = 30
# We assume that a killed run went on for this long after it last saved, and made this many more requests, which is a
# whole minute of any platform's published quota.
_UNSAVED_SECONDS, _UNSAVED_REQUESTS = 180, 120


class _Saved(msgspec.Struct, frozen=True):
    """The quota as `sync_state` stores it. Times are Unix seconds on the database's clock, which all hosts share."""

    spent: list[tuple[float, int]] = []
    running_at: float | None = None
    """This is set while a run may be making requests, so that the next run can tell that it was killed."""
    even_until: float = 0


class QuotaTracker:
    """This class loads an account's stored quota into its pacer, and saves it again. The account's streams share it.

    Create it before the transaction that reads the stored quota, and then call `ask`, `resume` and `open`. A dry run
    stops before `open`. `syncs` is the second pacer of `kiwisync run`, which leaves part of the quota to its polls.
    """

    def __init__(self, job: Job, account: str, pacer: Pacer, streams: int = 1, syncs: Pacer | None = None) -> None:
        self._job, self._account, self._pacer, self._streams, self._syncs = job, account, pacer, streams, syncs
        self._clock, self._entry = job.runtime.clock, _RUN_SPENT if job.is_lasting else _COMMAND_SPENT
        self._began = self._saved_at = self._clock.monotonic()
        self._unsaved = max(_UNSAVED_REQUESTS, pacer.longest.requests // 100)
        self._claim = QuotaClaim(job, account, pacer, syncs, self._unsaved)
        self._sent_when_saved = 0
        self._lock = threading.Lock()

    def ask(self, connection: sa.Connection) -> bulk.Answer[positions.Entries]:
        return positions.ask_entries(connection, self._account, [_RUN_SPENT, _COMMAND_SPENT, RUN_CLAIM, COMMAND_CLAIM])

    def resume(self, stored: positions.Entries) -> None:
        """Load the stored quota into the pacer."""
        now, shared = self._clock.monotonic(), stored.time(self._clock)
        # The database read its clock between `_began` and now. Loading assumes the later moment and saving the earlier,
        # so that any error makes a run wait longer rather than exceed the quota.
        self._to_shared = shared - self._began
        saved, by_run = stored.decode(self._entry, _Saved), stored.decode(_RUN_SPENT, _Saved)
        is_run_active = claim_in(stored, RUN_CLAIM, shared).is_active
        spent = list(saved.spent)
        if saved.running_at is not None:
            spent.append((saved.running_at + _UNSAVED_SECONDS, self._unsaved))
        # A dry run cannot store a claim, so it relies on `run` needing less than half while it is idle.
        if self._job.dry_run and is_run_active:
            self._pacer.share = HALF
        elif self._job.dry_run:
            spent = sorted(spent + by_run.spent)
        even_until = max(by_run.even_until, stored.decode(_COMMAND_SPENT, _Saved).even_until)
        # A stored time can lie too far in the future, for example after the clock was set back.
        self._even_until = min(even_until, shared + _EVEN_PACE_SECONDS)
        recent, is_even = [(now + min(at - shared, STEP), count) for at, count in spent], shared < self._even_until
        for pacer in filter(None, (self._pacer, self._syncs)):
            pacer.resume(recent, is_even)
        if self._job.is_lasting and is_run_active:
            # The last `run` was killed, and its syncs may have spent more than it saved. The polls need not wait.
            (self._syncs or self._pacer).resume([(now, self._unsaved)], is_even)

    def open(self, connection: sa.Connection, stored: positions.Entries) -> None:
        """Record that a run is about to make requests. The account's row must have been locked before `ask`."""
        self._claim.open(connection, stored)
        self._save(connection, running=not self._job.is_lasting)

    def add_streams(self, streams: int) -> None:
        """Add this many streams to those that must call `close`. Call it before any of them has ended."""
        self._streams += streams

    def checkpoint(self, connection: sa.Connection) -> None:
        """Save the quota if enough time has passed, or enough requests were sent, since it was last saved."""
        with self._lock:
            if (
                self._clock.monotonic() - self._saved_at >= _SAVE_EVERY
                or self._pacer.sent - self._sent_when_saved >= self._unsaved / 2
            ):
                self._save(connection, running=True)

    def save_unmarked(self, connection: sa.Connection) -> None:
        """Save the quota without marking a run as going on.

        `kiwisync run` never ends, and with that mark its polls would wait for a minute after a kill.
        """
        with self._lock:
            self._save(connection, running=False)

    def close(self, connection: sa.Connection) -> None:
        """Record that a stream has ended, and save the quota and release its claim if it was the last."""
        with self._lock:
            self._streams -= 1
            if not self._streams:
                self._claim.release(connection)
                self._save(connection, running=False)

    def _save(self, connection: sa.Connection, running: bool) -> None:
        self._saved_at, self._sent_when_saved = self._clock.monotonic(), self._pacer.sent
        now = self._saved_at + self._to_shared
        if (refused := self._pacer.last_refused) is not None:
            until = refused + self._to_shared + _EVEN_PACE_SECONDS
            if self._even_until <= now < until:
                message = "The API answered 429 within the quota, so requests are paced evenly for the next hour."
                log.warning(message, extra={"action": "even_pace", "account": self._account})
            self._even_until = until
        spent = [(round(at + self._to_shared, 2), count) for at, count in self._pacer.spent()]
        saved = _Saved(spent, round(now, 2) if running else None, round(self._even_until))
        positions.save(connection, self._account, {self._entry: msgspec.json.encode(saved).decode()})
