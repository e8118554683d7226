"""Open a SQLite or PostgreSQL database, and run transactions on it."""

import os
import threading
from contextlib import AbstractContextManager
from typing import Self

import sqlalchemy as sa

from kiwisync.store.backends import open_backend
from kiwisync.store.backends.base import Backend
from kiwisync.store.urls import parse_url

_UNSHARED_CONNECTIONS = 6

_lock = threading.Lock()
_sharing: list["Database"] = []


class Database:
    """A database that kiwisync reads and writes.

    Instances in one process that have the same PostgreSQL URL, schema and `max_connections` share one connection pool.
    Code that runs several threads passes that limit; a single thread stays within the lowest limit anyway.
    """

    def __init__(
        self, url: str, schema: str | None = None, *, read_only: bool = False, max_connections: int | None = None
    ) -> None:
        self.url = parse_url(url)
        self._key = (os.getpid(), url, schema, max_connections)  # a forked child cannot use its parent's connections
        with _lock:
            shared = next((other.backend for other in _sharing if other._key == self._key), None)
            self.backend: Backend = shared or open_backend(
                url, schema, read_only, max_connections or _UNSHARED_CONNECTIONS
            )
            if max_connections and self.backend.path is None:
                _sharing.append(self)
        self.engine = self.backend.engine
        self.label, self.path, self.schema = self.backend.label, self.backend.path, self.backend.schema

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        with _lock:
            _sharing[:] = [other for other in _sharing if other is not self]
            if any(other.backend is self.backend for other in _sharing):
                return
        self.backend.close()

    @property
    def exists(self) -> bool:
        return self.path is None or self.path.exists()

    def read(self, snapshot: bool = False) -> AbstractContextManager[sa.Connection]:
        """Open a connection for queries. With `snapshot`, all of them see the database as it was at one moment."""
        return self.backend.read(snapshot)

    def write(self) -> AbstractContextManager[sa.Connection]:
        """Open a transaction, which commits unless the block raises."""
        return self.backend.write()

    def hold(self, account: str) -> AbstractContextManager[object]:
        """Lock the account against other runs, or raise BusyError. The lock is released if the process dies."""
        return self.backend.hold(account)
