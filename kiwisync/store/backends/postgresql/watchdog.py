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

from kiwisync.store.backends.postgresql.pool import IdleConnections
from kiwisync.store.backends.postgresql.connection import Wire

log = logging.getLogger(__name__)

PATIENCE_SECONDS = 8.0
WITNESS_SECONDS = 5

_ITS_PROCESS = "FROM pg_stat_activity WHERE strpos(query, %(tag)s) > 0 AND pid <> pg_backend_pid()"
# A server that tracks no activity cannot say, and gets the benefit of the doubt.
_AT_WORK = f"""SELECT WHERE current_setting('track_activities') = 'off' OR EXISTS (SELECT {_ITS_PROCESS}
    AND (state = 'active' OR state_change > now() - %(seconds)s * interval '1 second'))"""
# The server may never learn that its client has left, and would keep the transaction's locks.
_END = f"SELECT pg_terminate_backend(pid) {_ITS_PROCESS} AND starts_with(state, 'idle in transaction')"


class Watchdog:
    def __init__(self, login: Mapping[str, Any], idle: IdleConnections) -> None:
        self._login, self._idle = login, idle
        self._last_well: WeakKeyDictionary[Wire, float] = WeakKeyDictionary()
        self._lock, self._closed = threading.Lock(), threading.Event()
        threading.Thread(target=self._keep_watch, daemon=True).start()

    def watch(self, wire: Wire) -> None:
        with self._lock:
            self._last_well[wire] = time.monotonic()

    def close(self) -> None:
        self._closed.set()

    def _keep_watch(self) -> None:
        while not self._closed.wait(PATIENCE_SECONDS / 16):
            self._idle.close_old()
            self._look()

    def _look(self) -> None:
        with self._lock:
            last_well, now = dict(self._last_well), time.monotonic()
        sent, late = {wire: wire.sent_at for wire in last_well}, []
        for wire, well in last_well.items():
            if wire.pgconn.transaction_status != TransactionStatus.ACTIVE:
                self.watch(wire)
            elif now - max(well, sent[wire]) > PATIENCE_SECONDS:
                late.append(wire)
        if not late:
            return
        silent = self._silent(late)
        for wire in late:
            self.watch(wire)
        # One that has sent something else meanwhile was answered after all.
        lost = [wire for wire in (sent if silent is None else silent) if wire.sent_at == sent[wire]]
        if lost:
            message = f"The database has not answered for {PATIENCE_SECONDS:g} s, so its connection is given up."
            log.warning(message, extra={"action": "database"})
        for wire in lost:
            _cut(wire)

    def _silent(self, late: list[Wire]) -> list[Wire] | None:
        """Those for which the server does nothing. None when there is no server to ask."""
        try:
            witness = psycopg.connect(**{**self._login, "connect_timeout": WITNESS_SECONDS})
        except psycopg.OperationalError as error:
            return [] if "FATAL" in str(error) else None  # a server that turns a login down is alive
        impatience = threading.Timer(WITNESS_SECONDS, _cut, [witness])  # as when a pooler has no connection free
        impatience.start()
        silent = []
        with suppress(psycopg.Error):
            for wire in late:
                values = {"tag": wire.tag, "seconds": PATIENCE_SECONDS - 1}
                if not witness.execute(_AT_WORK, values).rowcount:
                    silent.append(wire)
                    witness.execute(_END, values)
        impatience.cancel()
        witness.close()
        return silent


def _cut(connection: psycopg.Connection[Any]) -> None:
    """Unlike closing it, this is safe from another thread, and wakes the one that waits."""
    with (
        suppress(OSError, psycopg.Error),
        socket.fromfd(connection.fileno(), socket.AF_INET, socket.SOCK_STREAM) as twin,
    ):
        twin.shutdown(socket.SHUT_RDWR)
