"""A connection that sends several statements in one round trip.

The driver is in autocommit and puts the values into the text, so that one simple query can hold the transaction's
opening, the statements that have been waiting, and the one whose result is needed now. The server runs them in order,
each with a snapshot of its own, and stops at the first error. Every pooler understands that.
"""

import secrets
import selectors
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import date, datetime
from typing import Any

import psycopg
import sqlalchemy as sa
from psycopg.abc import Buffer
from psycopg.adapt import Loader
from psycopg.pq import TransactionStatus
from psycopg.rows import namedtuple_row, tuple_row
from psycopg.types.json import set_json_dumps
from psycopg.types.string import TextLoader

from kiwisync.store.backends.base import Found

TRUSTED_SECONDS = 10.0
"""A connection that was answered so lately is used without a ping."""

_TIME_TYPES = ("timestamptz", "timestamp", "date")


@dataclass
class Waiting:
    """One statement that has not been sent."""

    sql: str = ""
    is_asked: bool = False
    check: Callable[[Found], None] | None = None
    found: Found | None = None


class Wire(psycopg.Connection[Any]):
    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self.tag = f"kiwisync_{secrets.token_hex(8)}"
        """In every query's text, by which the watchdog finds the server's process, also behind a pooler."""
        self.sent_at = time.monotonic()
        self._mode, self._lasts, self._has_lost_work = "", False, False
        self._settings: Sequence[str] = ()
        self._waiting: list[Waiting] = []

    def adapt_types(self) -> None:
        # JSON columns are text on their way in and out, as on SQLite.
        self.adapters.register_loader("jsonb", TextLoader)
        set_json_dumps(lambda text: text, self)
        for name in _TIME_TYPES:
            self.adapters.register_loader(name, _TimeLoader)

    def open(self, mode: str, settings: Sequence[str], lasts: bool) -> None:
        """Sends nothing. Unless the transaction `lasts`, each trip is one of its own, which needs no ending."""
        self._mode, self._settings, self._lasts = mode, settings, lasts

    def later(self, sql: str, parameters: Any = None, waiting: Waiting | None = None) -> None:
        waiting = waiting or Waiting()
        waiting.sql = self._merged(sql, parameters)
        self._waiting.append(waiting)

    def answer(self, waiting: Waiting) -> Found:
        if waiting.found is None:
            self.flush()
        assert waiting.found is not None, "its transaction has ended"
        return waiting.found

    def flush(self) -> None:
        if self._waiting:
            self._trip(self.cursor())

    def now(self, cursor: psycopg.Cursor[Any], sql: str, parameters: Any = None) -> None:
        """The result is left in the cursor."""
        self._trip(cursor, self._merged(sql, parameters))

    def privately(self, cursor: psycopg.Cursor[Any], sql: str, parameters: Any) -> None:
        """Send the values apart from the text, which the server shows to others and logs with an error."""
        self.catch_up()
        cursor.execute(self.tagged(sql), parameters)

    def catch_up(self) -> None:
        """For what cannot share a trip: afterwards the transaction is open on the server, and nothing waits."""
        self._lasts = True
        if self._waiting or self._is_idle:
            self._trip(self.cursor())
        self.sent_at = time.monotonic()

    def user_cursor(self, streams: bool) -> Any:
        self.catch_up()
        cursor: Any = self.cursor(self.tag) if streams else self.cursor()
        if streams:
            cursor.itersize = 2000
        for name in _TIME_TYPES:  # the driver's own explain a time that Python cannot hold
            loader = psycopg.adapters.get_loader(psycopg.adapters.types[name].oid, psycopg.pq.Format.TEXT)
            assert loader is not None
            cursor.adapters.register_loader(name, loader)
        return cursor

    def tagged(self, sql: str) -> str:
        return f"/* {self.tag} */ {sql}"

    def commit(self) -> None:
        if any(waiting.check for waiting in self._waiting):
            self.flush()
        if self._has_lost_work or self.pgconn.transaction_status == TransactionStatus.INERROR:
            raise psycopg.errors.InFailedSqlTransaction("a statement failed, so the transaction was not committed")
        if self._waiting or not self._is_idle:
            self._trip(self.cursor(), "COMMIT")

    def rollback(self) -> None:
        self._waiting, self._has_lost_work, self.sent_at = [], False, time.monotonic()
        super().rollback()

    def is_alive(self) -> bool:
        """For an idle connection, to which a server speaks only to end it."""
        try:
            with selectors.DefaultSelector() as selector:
                selector.register(self.fileno(), selectors.EVENT_READ)
                if selector.select(0) or time.monotonic() - self.sent_at > TRUSTED_SECONDS:
                    self.sent_at = time.monotonic()
                    self.execute(self.tagged(";"))
        except psycopg.Error:
            return False
        return True

    @property
    def _is_idle(self) -> bool:
        return self.pgconn.transaction_status == TransactionStatus.IDLE

    def _merged(self, sql: str, parameters: Any) -> str:
        return psycopg.ClientCursor(self).mogrify(sql, parameters)

    def _trip(self, cursor: psycopg.Cursor[Any], *last: str) -> None:
        start = f"{'BEGIN' if self._lasts else 'SET TRANSACTION'} ISOLATION LEVEL {self._mode}"
        opening = [start, *self._settings] if self._is_idle else []
        carried, self._waiting, self.sent_at = self._waiting, [], time.monotonic()
        try:
            cursor.execute(self.tagged("\n;".join([*opening, *(waiting.sql for waiting in carried), *last])))
        except BaseException:
            # Whoever catches this error cannot know what else was in the trip.
            self._has_lost_work |= bool(carried)
            raise
        for _ in opening:
            cursor.nextset()
        for waiting in carried:
            if waiting.is_asked:
                cursor.row_factory = namedtuple_row
                waiting.found = cursor.fetchall()
                cursor.row_factory = tuple_row
                if waiting.check:
                    waiting.check(waiting.found)
            cursor.nextset()


class _TimeLoader(Loader):
    """The driver's own go by the session's DateStyle and zone, which are back in force when a trip has ended."""

    def load(self, data: Buffer) -> date:
        text = str(data, "ascii")
        try:
            return datetime.fromisoformat(text) if " " in text else date.fromisoformat(text)
        except ValueError:
            raise psycopg.DataError(f"the time {text} is out of range") from None


def wire_of(connection: sa.Connection) -> Wire:
    wire = connection.connection.driver_connection
    assert isinstance(wire, Wire)
    return wire
