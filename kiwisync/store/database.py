"""A database, and its transactions."""

from contextlib import AbstractContextManager
from typing import Self

import sqlalchemy as sa

from kiwisync.store.backends import open_backend
from kiwisync.store.urls import parse_url


class Database:
    def __init__(self, url: str, schema: str | None = None, *, read_only: bool = False) -> None:
        self.url, self.backend = parse_url(url), open_backend(url, schema, read_only)
        self.engine = self.backend.engine
        self.label, self.path, self.schema = self.backend.label, self.backend.path, self.backend.schema

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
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
