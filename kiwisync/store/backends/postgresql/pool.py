"""Keep a process within its limit on connections, and give back those that it does not use."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

import sqlalchemy as sa

from kiwisync.store.backends.postgresql.connection import BatchingConnection

IDLE_SECONDS = 90.0
"""An idle connection is closed after this long. A receiver's heartbeats come sooner, so it keeps one open."""
WAIT_SECONDS = 600.0


class ConnectionQueue:
    """This queue lets a fixed number of threads use a connection at once, while the others wait in line.

    A thread must not ask for a second connection while it has one, because there may be only one.
    """

    def __init__(self, count: int) -> None:
        self._line, self._free = threading.Lock(), threading.Semaphore(count)

    @contextmanager
    def take(self) -> Iterator[None]:
        deadline = time.monotonic() + WAIT_SECONDS
        # Without a queue, a busy sync would take each turn back at once, and keep a webhook waiting.
        with self._line:
            if not self._free.acquire(timeout=max(deadline - time.monotonic(), 0)):
                raise sa.exc.TimeoutError(f"no connection came free in {WAIT_SECONDS:g} s")
        try:
            yield
        finally:
            self._free.release()


class IdleConnections:
    """This class closes the pool's connections that have long been idle, and has dead ones replaced at checkout."""

    def __init__(self, engine: sa.Engine) -> None:
        self._lock = threading.Lock()
        self._since: dict[BatchingConnection, float] = {}
        sa.event.listen(engine, "checkin", self._on_checkin)
        sa.event.listen(engine, "checkout", self._on_checkout)

    def close_old(self) -> None:
        with self._lock:
            for driver in [driver for driver, since in self._since.items() if time.monotonic() - since > IDLE_SECONDS]:
                del self._since[driver]
                driver.close()

    def _on_checkin(self, driver: BatchingConnection | None, *rest: object) -> None:
        if driver is not None:
            with self._lock:
                self._since[driver] = time.monotonic()

    def _on_checkout(self, driver: BatchingConnection, *rest: object) -> None:
        with self._lock:
            self._since.pop(driver, None)
        if driver.closed:
            raise sa.exc.DisconnectionError  # the pool then replaces this connection
        if not driver.is_alive():
            raise sa.exc.InvalidatePoolError  # the pool then replaces all of its connections
