"""Cut the connections to a PostgreSQL that has gone silent, as in a failover, so that whoever waits gets an error.

TCP's own time-outs are not enough: macOS and Windows lack the one that matters, and a pooler or proxy acknowledges
packets for a server that is gone. A time-out on statements would not do either, because a migration or a user's query
may rightly take long. So after a long wait, a new connection asks the server whether it is still at work.
"""

import logging
import socket
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import psycopg
from psycopg.pq import TransactionStatus

log = logging.getLogger(__name__)

PATIENCE_SECONDS = 8.0
WITNESS_SECONDS = 5

Connection = psycopg.Connection[Any]

_AT_WORK = """SELECT FROM pg_stat_activity WHERE pid = %s AND pid <> pg_backend_pid()
    AND (state IN ('active', 'disabled') OR state_change > now() - %s * interval '1 second')"""
# The server may never learn that its client has left, and would keep the transaction's locks.
_END = "SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE pid = %s AND xact_start = %s"


class Transaction(NamedTuple):
    """As the server knows it. Behind a pooler, each transaction may have another process."""

    pid: int
    began: Any


@dataclass
class _Watch:
    last_idle: float
    transaction: Transaction | None = None


class Watchdog:
    def __init__(self, connect: Callable[[], Connection]) -> None:
        self._connect = connect
        self._watched: WeakKeyDictionary[Connection, _Watch] = WeakKeyDictionary()
        self._lock, self._closed = threading.Lock(), threading.Event()
        threading.Thread(target=self._keep_watch, daemon=True).start()

    def watch(self, connection: Connection, transaction: Transaction | None = None) -> None:
        with self._lock:
            self._watched[connection] = _Watch(time.monotonic(), transaction)

    def close(self) -> None:
        self._closed.set()

    def _keep_watch(self) -> None:
        while not self._closed.wait(PATIENCE_SECONDS / 16):
            self._look()

    def _look(self) -> None:
        with self._lock:
            watched, now = dict(self._watched), time.monotonic()
        for connection, watch in watched.items():
            if not _is_waiting(connection):
                watch.last_idle = now
        late = {connection: watch for connection, watch in watched.items() if now - watch.last_idle > PATIENCE_SECONDS}
        if not late:
            return
        silent = self._silent(late)
        for watch in late.values():
            watch.last_idle = time.monotonic()
        # One that has begun another transaction meanwhile was answered after all.
        lost = [key for key in (watched if silent is None else silent) if self._watched.get(key) is watched[key]]
        if lost:
            message = f"The database has not answered for {PATIENCE_SECONDS:g} s, so its connection is given up."
            log.warning(message, extra={"action": "database"})
        for connection in lost:
            _cut(connection)

    def _silent(self, late: dict[Connection, _Watch]) -> list[Connection] | None:
        """Those for which the server does nothing. None when there is no server to ask."""
        silent = [connection for connection, watch in late.items() if watch.transaction is None]
        try:
            witness = self._connect()
        except psycopg.OperationalError as error:
            return silent if "FATAL" in str(error) else None  # a server that turns a login down is alive
        impatience = threading.Timer(WITNESS_SECONDS, _cut, [witness])  # as when a pooler has no connection free
        impatience.start()
        with suppress(psycopg.Error):
            for connection, watch in late.items():
                if watch.transaction is None:
                    continue
                if not witness.execute(_AT_WORK, [watch.transaction.pid, PATIENCE_SECONDS - 1]).rowcount:
                    silent.append(connection)
                    witness.execute(_END, watch.transaction)
        impatience.cancel()
        witness.close()
        return silent


def _is_waiting(connection: Connection) -> bool:
    return connection.pgconn.transaction_status == TransactionStatus.ACTIVE


def _cut(connection: Connection) -> None:
    """Unlike closing it, this is safe from another thread, and wakes the one that waits."""
    with (
        suppress(OSError, psycopg.Error),
        socket.fromfd(connection.fileno(), socket.AF_INET, socket.SOCK_STREAM) as twin,
    ):
        twin.shutdown(socket.SHUT_RDWR)
