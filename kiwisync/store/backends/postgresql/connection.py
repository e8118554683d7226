"""Send several statements to PostgreSQL in one round trip.

psycopg runs in autocommit mode and merges the values into each statement's text. One query can then hold the start of
the transaction, the queued statements, and the statement whose result is needed now. The server runs them in order,
each with its own snapshot, and stops at the first error.

psycopg's pipeline mode would also save the round trips, but it has side effects. PgBouncer sometimes keeps a server
connection assigned to an idle client after a pipeline, and an idle transaction keeps its last query's snapshot, so the
connection that holds the account locks would hold back vacuum.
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
"""A connection that was used within this many seconds is reused without a ping."""

_TIME_TYPES = ("timestamptz", "timestamp", "date")


@dataclass
class QueuedStatement:
    """This statement waits to be sent. If it `wants_rows`, they are put in `found` when the reply comes."""

    sql: str = ""
    wants_rows: bool = False
    check: Callable[[Found], None] | None = None
    found: Found | None = None


class BatchingConnection(psycopg.Connection[Any]):
    """This psycopg connection queues statements, and sends them together when a result is needed."""

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self.tag = f"kiwisync_{secrets.token_hex(8)}"
        """Every query starts with this tag, so that the watchdog can find its server process behind a pooler."""
        self.sent_at = time.monotonic()
        self._mode, self._spans_trips, self._has_lost_work = "", False, False
        self._settings: Sequence[str] = ()
        self._queue: list[QueuedStatement] = []

    def adapt_types(self) -> None:
        # JSON columns are text on their way in and out, as on SQLite.
        self.adapters.register_loader("jsonb", TextLoader)
        set_json_dumps(lambda text: text, self)
        for name in _TIME_TYPES:
            self.adapters.register_loader(name, _TimeLoader)

    def open(self, mode: str, settings: Sequence[str], spans_trips: bool) -> None:
        """Set the isolation level and settings of the next transaction, without sending anything.

        Unless it `spans_trips`, each round trip is a transaction of its own, which saves the trip for a COMMIT.
        """
        self._mode, self._settings, self._spans_trips = mode, settings, spans_trips

    def enqueue(self, sql: str, parameters: Any = None, queued: QueuedStatement | None = None) -> None:
        queued = queued or QueuedStatement()
        queued.sql = self._merged(sql, parameters)
        self._queue.append(queued)

    def answer(self, queued: QueuedStatement) -> Found:
        if queued.found is None:
            self.flush()
        assert queued.found is not None, "its transaction has ended"
        return queued.found

    def flush(self) -> None:
        if self._queue:
            self._send(self.cursor())

    def execute_now(self, cursor: psycopg.Cursor[Any], sql: str, parameters: Any = None) -> None:
        """Send the queue and then this statement, whose result is left in the cursor."""
        self._send(cursor, self._merged(sql, parameters))

    def execute_bound(self, cursor: psycopg.Cursor[Any], sql: str, parameters: Any) -> None:
        """Send the values apart from the statement's text, which the server shows to other sessions and may log."""
        self.begin_and_flush()
        cursor.execute(self.tagged(sql), parameters)

    def begin_and_flush(self) -> None:
        """Open the transaction on the server and send the queue, ahead of a command that must be sent alone."""
        self._spans_trips = True
        if self._queue or self._is_idle:
            self._send(self.cursor())
        self.sent_at = time.monotonic()

    def user_cursor(self, streams: bool) -> Any:
        """Return a cursor for a user's query. If it `streams`, it fetches the rows from the server in batches."""
        self.begin_and_flush()
        cursor: Any = self.cursor(self.tag) if streams else self.cursor()
        if streams:
            cursor.itersize = 2000
        # psycopg's own loaders give a clearer error for a time that Python cannot represent.
        for name in _TIME_TYPES:
            loader = psycopg.adapters.get_loader(psycopg.adapters.types[name].oid, psycopg.pq.Format.TEXT)
            assert loader is not None
            cursor.adapters.register_loader(name, loader)
        return cursor

    def tagged(self, sql: str) -> str:
        return f"/* {self.tag} */ {sql}"

    def commit(self) -> None:
        if any(queued.check for queued in self._queue):
            self.flush()
        if self._has_lost_work or self.pgconn.transaction_status == TransactionStatus.INERROR:
            raise psycopg.errors.InFailedSqlTransaction("a statement failed, so the transaction was not committed")
        if self._queue or not self._is_idle:
            self._send(self.cursor(), "COMMIT")

    def rollback(self) -> None:
        self._queue, self._has_lost_work, self.sent_at = [], False, time.monotonic()
        super().rollback()

    def is_alive(self) -> bool:
        """Return whether this idle connection still works.

        It is pinged only if it has rested for long, or if the server has sent something, which usually means a
        shutdown.
        """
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

    def _send(self, cursor: psycopg.Cursor[Any], *last: str) -> None:
        start = f"{'BEGIN' if self._spans_trips else 'SET TRANSACTION'} ISOLATION LEVEL {self._mode}"
        opening = [start, *self._settings] if self._is_idle else []
        batch, self._queue, self.sent_at = self._queue, [], time.monotonic()
        try:
            cursor.execute(self.tagged("\n;".join([*opening, *(queued.sql for queued in batch), *last])))
        except BaseException:
            # A caller that catches this error does not know that queued statements failed too, so `commit` must refuse.
            self._has_lost_work |= bool(batch)
            raise
        for _ in opening:
            cursor.nextset()
        for queued in batch:
            if queued.wants_rows:
                cursor.row_factory = namedtuple_row
                queued.found = cursor.fetchall()
                cursor.row_factory = tuple_row
                if queued.check:
                    queued.check(queued.found)
            cursor.nextset()


class _TimeLoader(Loader):
    """Parse times as ISO text.

    psycopg's loaders follow the session's DateStyle and time zone, but our transactions override both.
    """

    def load(self, data: Buffer) -> date:
        text = str(data, "ascii")
        try:
            return datetime.fromisoformat(text) if " " in text else date.fromisoformat(text)
        except ValueError:
            raise psycopg.DataError(f"the time {text} is out of range") from None


def driver_of(connection: sa.Connection) -> BatchingConnection:
    driver = connection.connection.driver_connection
    assert isinstance(driver, BatchingConnection)
    return driver
