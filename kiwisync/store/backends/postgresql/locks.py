"""Lock accounts with advisory locks. These end with their connection, so a killed run blocks nobody."""

import hashlib
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress

import sqlalchemy as sa

from kiwisync.errors import DatabaseError
from kiwisync.store.backends.base import Backend, busy
from kiwisync.store.backends.postgresql.connection import driver_of
from kiwisync.store.schema import OUR_SCHEMA

# No time-out may end the transaction, and keep-alives free the locks of a host that went dark.
_SETTINGS = (
    "SELECT set_config(name, value, true) FROM (VALUES ('idle_in_transaction_session_timeout', '0'), "
    "('transaction_timeout', '0'), ('tcp_keepalives_idle', '30'), ('tcp_keepalives_interval', '10'), "
    "('tcp_keepalives_count', '3')) AS wanted (name, value) WHERE current_setting(name, true) IS NOT NULL"
)


def advisory_key(*parts: str | None) -> int:
    digest = hashlib.blake2b(repr(("kiwisync", *parts)).encode(), digest_size=8).digest()
    return int.from_bytes(digest, signed=True)


class AccountLocks:
    """One connection holds the locks of all accounts.

    It stays inside one transaction, which keeps PgBouncer from handing its session to anyone else. The
    transaction writes nothing and holds no snapshot, so it does not hold back vacuum.
    """

    def __init__(self, backend: Backend, connect: Callable[[], AbstractContextManager[sa.Connection]]) -> None:
        self._backend, self._connect = backend, connect
        self._guard, self._stack = threading.Lock(), ExitStack()
        self._connection: sa.Connection | None = None
        self._held: set[str] = set()
        self.schema: str | None = None
        """The name of the tables' schema is part of each lock's key. It is queried if the back end has not set it."""

    @contextmanager
    def hold(self, account: str) -> Iterator[None]:
        with self._using() as connection:
            self.schema = self.schema or str(connection.exec_driver_sql(f"SELECT {OUR_SCHEMA}").scalar())
            key = advisory_key("account", self.schema, account)
            # PostgreSQL would grant this connection a lock that it already holds, so we check our own set first.
            if account in self._held or not connection.exec_driver_sql(f"SELECT pg_try_advisory_lock({key})").scalar():
                raise busy(account)
            self._held.add(account)
        try:
            yield
        finally:
            with suppress(DatabaseError), self._using() as connection:  # a lost connection has released everything
                self._held.remove(account)
                driver = driver_of(connection)
                driver.enqueue(f"SELECT pg_advisory_unlock({key})")
                driver.flush() if self._held else driver.commit()

    def require(self) -> None:
        if self._held:
            with self._using() as connection:
                connection.exec_driver_sql("SELECT 1")

    @contextmanager
    def _using(self) -> Iterator[sa.Connection]:
        with self._guard, self._backend.translated():
            try:
                if self._connection is None:
                    self._connection = self._stack.enter_context(self._connect())
                    driver_of(self._connection).enqueue(_SETTINGS)
                yield self._connection
            finally:
                if not self._held:
                    self._connection = None
                    with suppress(DatabaseError):
                        self._stack.close()
