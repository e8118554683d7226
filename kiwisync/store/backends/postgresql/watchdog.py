"""Cut the connections to a PostgreSQL that has gone silent, as in a failover, so that whoever waits gets an error.

TCP's own time-outs are not enough: macOS and Windows lack the one that matters, and a pooler or proxy acknowledges
packets for a server that is gone. A time-out on statements would not do either, because a migration or a user's query
may rightly take long. So after a long wait, a new connection asks the server whether it is still at work.
"""

import logging
import socket
import threading
import time
from collections.abc import Mapping
from contextlib import suppress
from typing import Any
from weakref import WeakKeyDictionary

import psycopg
from psycopg.pq import TransactionStatus

from kiwisync.store.backends.postgresql.connection import BatchingConnection
from kiwisync.store.backends.postgresql.pool import IdleConnections

log = logging.getLogger(__name__)

PATIENCE_SECONDS = 8.0
PROBE_SECONDS = 5

_ITS_PROCESS = "FROM pg_stat_activity WHERE strpos(query, %(tag)s) > 0 AND pid <> pg_backend_pid()"
# A server that tracks no activity cannot say, and gets the benefit of the doubt.
_IS_WORKING = f"""SELECT WHERE current_setting('track_activities') = 'off' OR EXISTS (SELECT {_ITS_PROCESS}
    AND (state = 'active' OR state_change > now() - %(seconds)s * interval '1 second'))"""
# The server may never learn that its client has left, and would keep the transaction's locks.
_END = f"SELECT pg_terminate_backend(pid) {_ITS_PROCESS} AND starts_with(state, 'idle in transaction')"


class Watchdog:
    """This background thread cuts the connections whose server has stopped answering, and closes idle ones."""

    def __init__(self, login: Mapping[str, Any], idle: IdleConnections) -> None:
        self._login, self._idle = login, idle
        self._last_healthy: WeakKeyDictionary[BatchingConnection, float] = WeakKeyDictionary()
        self._lock, self._closed = threading.Lock(), threading.Event()
        threading.Thread(target=self._run, daemon=True).start()

    def watch(self, driver: BatchingConnection) -> None:
        with self._lock:
            self._last_healthy[driver] = time.monotonic()

    def close(self) -> None:
        self._closed.set()

    def _run(self) -> None:
        while not self._closed.wait(PATIENCE_SECONDS / 16):
            self._idle.close_old()
            self._check_connections()

    def _check_connections(self) -> None:
        with self._lock:
            last_healthy, now = dict(self._last_healthy), time.monotonic()
        sent, late = {driver: driver.sent_at for driver in last_healthy}, []
        for driver, healthy_at in last_healthy.items():
            if driver.pgconn.transaction_status != TransactionStatus.ACTIVE:
                self.watch(driver)
            elif now - max(healthy_at, sent[driver]) > PATIENCE_SECONDS:
                late.append(driver)
        if not late:
            return
        silent = self._find_silent(late)
        for driver in late:
            self.watch(driver)
        # A connection that has sent another statement since the check began did get its answer.
        lost = [driver for driver in (sent if silent is None else silent) if driver.sent_at == sent[driver]]
        if lost:
            message = f"The database has not answered for {PATIENCE_SECONDS:g} s, so its connection is being closed."
            log.warning(message, extra={"action": "database"})
        for driver in lost:
            _cut(driver)

    def _find_silent(self, late: list[BatchingConnection]) -> list[BatchingConnection] | None:
        """Return the connections on whose statements the server is not working, or None if it cannot be reached."""
        try:
            probe = psycopg.connect(**{**self._login, "connect_timeout": PROBE_SECONDS})
        except psycopg.OperationalError as error:
            return [] if "FATAL" in str(error) else None  # a server that turns a login down is alive
        # The probe can hang too, for example when a pooler has no connection free.
        timer = threading.Timer(PROBE_SECONDS, _cut, [probe])
        timer.start()
        silent = []
        with suppress(psycopg.Error):
            for driver in late:
                values = {"tag": driver.tag, "seconds": PATIENCE_SECONDS - 1}
                if not probe.execute(_IS_WORKING, values).rowcount:
                    silent.append(driver)
                    probe.execute(_END, values)
        timer.cancel()
        probe.close()
        return silent


def _cut(connection: psycopg.Connection[Any]) -> None:
    """Shut down the connection's socket. Unlike `close`, this is safe from another thread and wakes a waiting one."""
    with (
        suppress(OSError, psycopg.Error),
        socket.fromfd(connection.fileno(), socket.AF_INET, socket.SOCK_STREAM) as duplicate,
    ):
        duplicate.shutdown(socket.SHUT_RDWR)
