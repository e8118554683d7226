"""One run per account. Both kinds of lock die with their process, so a killed run blocks nobody."""

import hashlib
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress

import sqlalchemy as sa

from kiwisync.errors import BusyError, DatabaseError
from kiwisync.store.database import Database
from kiwisync.store.schema import OUR_SCHEMA


def advisory_key(*parts: str | None) -> int:
    digest = hashlib.blake2b(repr(("kiwisync", *parts)).encode(), digest_size=8).digest()
    return int.from_bytes(digest, signed=True)


class AccountLocks:
    """On PostgreSQL, one connection holds the locks of all accounts.

    It stays inside one transaction, which keeps PgBouncer from handing its session to anyone else. The
    transaction writes nothing and holds no snapshot, so it does not hold back vacuum.
    """

    def __init__(self, database: Database) -> None:
        self._database = database
        self._guard = threading.Lock()
        self._stack = ExitStack()
        self._connection: sa.Connection | None = None
        self._schema = ""

    def close(self) -> None:
        with suppress(DatabaseError):  # a lost connection has released everything already
            self._stack.close()

    @contextmanager
    def hold(self, account: str) -> Iterator[None]:
        with self._file_lock(account) if self._database.is_sqlite else self._advisory_lock(account):
            yield

    @contextmanager
    def _file_lock(self, account: str) -> Iterator[None]:
        from filelock import FileLock, Timeout

        try:
            held = FileLock(self._database.lock_file(f"{account}.lock")).acquire(blocking=False)
        except Timeout:
            raise _busy(account) from None
        except OSError as error:
            raise self._database.cannot_lock(error) from None
        with held:
            yield

    @contextmanager
    def _advisory_lock(self, account: str) -> Iterator[None]:
        if not self._call("pg_try_advisory_lock", account):
            raise _busy(account)
        try:
            yield
        finally:
            with suppress(DatabaseError):
                self._call("pg_advisory_unlock", account)

    def _call(self, function: str, account: str) -> bool:
        with self._guard, self._database.translated():
            if self._connection is None:
                self._connection = self._open()
            key = advisory_key("account", self._schema, account)
            # With no parameters the driver uses the simple protocol, which leaves no portal open.
            return bool(self._connection.exec_driver_sql(f"SELECT {function}({key})").scalar())

    def _open(self) -> sa.Connection:
        connection = self._stack.enter_context(self._database.read())
        self._schema = str(connection.exec_driver_sql(f"SELECT {OUR_SCHEMA}").scalar())
        # No time-out may end the transaction, and keep-alives free the locks of a host that went dark.
        connection.exec_driver_sql(
            "SELECT set_config(name, value, true) FROM (VALUES ('idle_in_transaction_session_timeout', '0'), "
            "('transaction_timeout', '0'), ('tcp_keepalives_idle', '30'), ('tcp_keepalives_interval', '10'), "
            "('tcp_keepalives_count', '3')) AS wanted (name, value) WHERE current_setting(name, true) IS NOT NULL"
        )
        return connection


def _busy(account: str) -> BusyError:
    return BusyError(f"Another run holds the account {account}. Wait for it to end, then run again.")
