"""A database, and its transactions."""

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
    """With `max_connections`, it shares a server's connections with the others in the process that have that limit.

    Work that has several threads passes the limit. One thread never needs more than the lowest limit allows.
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
        """For queries only. With `snapshot`, all of them see the same moment."""
        return self.backend.read(snapshot)

    def write(self) -> AbstractContextManager[sa.Connection]:
        """A transaction, which commits unless an error leaves the block."""
        return self.backend.write()

    def hold(self, account: str) -> AbstractContextManager[object]:
        """Be the account's only run, or raise BusyError. The lock dies with its process."""
        return self.backend.hold(account)
