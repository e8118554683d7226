"""Remember from run to run how much of an account's quota is spent, and whether the API recently answered 429."""

import logging
import threading
from contextlib import suppress
from datetime import datetime

import msgspec
import sqlalchemy as sa

from kiwisync.clock import Clock
from kiwisync.http.pacer import Pacer
from kiwisync.http.window import STEP
from kiwisync.store.state import positions

log = logging.getLogger(__name__)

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

    Create it before the transaction that reads the stored quota, and then call `resume`.
    """

    def __init__(self, account: str, pacer: Pacer, clock: Clock, streams: int = 1) -> None:
        self._account, self._pacer, self._clock, self._streams = account, pacer, clock, streams
        self._began = self._saved_at = clock.monotonic()
        self._unsaved = max(_UNSAVED_REQUESTS, pacer.longest.requests // 100)
        self._sent_when_saved = 0
        self._lock = threading.Lock()

    def resume(self, text: str | None, database_time: datetime | None) -> None:
        """Load the stored quota into the pacer. `database_time` is None for SQLite, which uses this machine's clock."""
        now, shared = self._clock.monotonic(), (database_time or self._clock.now()).timestamp()
        # The database read its clock between `_began` and now. Loading assumes the later moment and saving the earlier,
        # so that any error makes a run wait longer rather than exceed the quota.
        self._to_shared = shared - self._began
        saved = _Saved()
        with suppress(msgspec.DecodeError):
            saved = msgspec.json.decode(text or "{}", type=_Saved)
        spent = list(saved.spent)
        if saved.running_at is not None:
            spent.append((saved.running_at + _UNSAVED_SECONDS, self._unsaved))
        # A stored time can lie too far in the future, for example after the clock was set back.
        self._even_until = min(saved.even_until, shared + _EVEN_PACE_SECONDS)
        recent = [(now + min(at - shared, STEP), count) for at, count in spent]
        self._pacer.resume(recent, is_even=shared < self._even_until)

    def open(self, connection: sa.Connection) -> None:
        """Record that a run is about to make requests."""
        self._save(connection, running=True)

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

        `kiwisync run` never ends, and with that mark other commands would always wait as if it had just been killed.
        """
        with self._lock:
            self._save(connection, running=False)

    def close(self, connection: sa.Connection) -> None:
        """Record that a stream has ended, and save the quota if it was the last."""
        with self._lock:
            self._streams -= 1
            if not self._streams:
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
        positions.save(connection, self._account, {positions.QUOTA: msgspec.json.encode(saved).decode()})
