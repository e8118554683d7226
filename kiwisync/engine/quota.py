"""Carry an account's quota from run to run: what was spent, and whether the API refuses bursts."""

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

_HOUR = 3600
_WEEK = 7 * 24 * _HOUR
_SAVE_EVERY = 30
# A killed run is taken to have gone on for this long after it last saved, and to have made this many more requests:
# a whole minute of any platform's published quota.
_UNSAVED_SECONDS, _UNSAVED_REQUESTS = 180, 120


class _Saved(msgspec.Struct, frozen=True):
    """Times are Unix seconds on the database's clock, which every host shares."""

    spent: list[tuple[float, int]] = []
    running_at: float | None = None
    """Set while a run may be making requests, so that the next one can tell that it was killed."""
    even_until: float = 0


class Ledger:
    """Make it before the transaction that reads the stored quota, then `resume`. An account's streams share it."""

    def __init__(self, account: str, pacer: Pacer, clock: Clock, streams: int = 1) -> None:
        self._account, self._pacer, self._clock, self._streams = account, pacer, clock, streams
        self._began = self._saved_at = clock.monotonic()
        self._unsaved = max(_UNSAVED_REQUESTS, pacer.longest.requests // 100)
        self._sent_when_saved = 0
        self._lock = threading.Lock()

    def resume(self, text: str | None, database_time: datetime | None) -> None:
        """A database that has no clock of its own is on this machine."""
        now, shared = self._clock.monotonic(), (database_time or self._clock.now()).timestamp()
        # The database told its time somewhere between `_began` and now. Each direction errs towards waiting.
        self._to_shared = shared - self._began
        saved = _Saved()
        with suppress(msgspec.DecodeError):
            saved = msgspec.json.decode(text or "{}", type=_Saved)
        spent = list(saved.spent)
        if saved.running_at is not None:
            spent.append((saved.running_at + _UNSAVED_SECONDS, self._unsaved))
        # What lies in the future is from before the clock was set back.
        self._even_until = min(saved.even_until, shared + _WEEK)
        self._was_even, self._was_refused = shared < self._even_until, shared < self._even_until + _WEEK
        self._told = 0
        self._pacer.resume([(now + min(at - shared, STEP), count) for at, count in spent], self._was_even)

    def open(self, connection: sa.Connection) -> None:
        """Call before the first request."""
        self._save(connection, running=True)

    def share(self, streams: int) -> None:
        """With these many more streams, before any has ended."""
        self._streams += streams

    def checkpoint(self, connection: sa.Connection) -> None:
        """Call in any transaction. A short run needs none, and so writes nothing here."""
        with self._lock:
            if (
                self._clock.monotonic() - self._saved_at >= _SAVE_EVERY
                or self._pacer.sent - self._sent_when_saved >= self._unsaved / 2
                or self._even_for() > self._told
            ):
                self._save(connection, running=True)

    def note(self, connection: sa.Connection) -> None:
        """For `run`, which is never done. Other commands must not wait as if it had just been killed."""
        with self._lock:
            self._save(connection, running=False)

    def close(self, connection: sa.Connection) -> None:
        """Call as each stream ends. The last one saves."""
        with self._lock:
            self._streams -= 1
            if not self._streams:
                self._save(connection, running=False)

    def _even_for(self) -> int:
        """For how many seconds this run's 429s are to be remembered."""
        if (refused := self._pacer.last_refused) is None:
            return 0
        if refused - self._began > self._pacer.longest.seconds + 1:
            return _WEEK
        # In a run's first minute the cause may be `check`, `verify` or a dry run, whose requests nothing records.
        # That takes a second case to be believed, and says nothing about bursts if there was none.
        return 0 if self._was_even else _WEEK if self._was_refused else _HOUR

    def _save(self, connection: sa.Connection, running: bool) -> None:
        self._saved_at, self._sent_when_saved = self._clock.monotonic(), self._pacer.sent
        now = self._saved_at + self._to_shared
        if (seconds := self._even_for()) > self._told:
            if self._even_until - now < _HOUR:
                span = "7 days" if seconds == _WEEK else "hour"
                message = f"The API answered 429 within the quota, so requests are paced evenly for the next {span}."
                log.warning(message, extra={"action": "even_pace", "account": self._account})
            self._told, self._even_until = seconds, now + seconds
        spent = [(round(at + self._to_shared, 2), count) for at, count in self._pacer.spent()]
        saved = _Saved(spent, round(now, 2) if running else None, round(self._even_until))
        positions.save(connection, self._account, {positions.QUOTA: msgspec.json.encode(saved).decode()})
