"""Connections and transactions on SQLite and PostgreSQL. The drivers' errors end here."""

import errno
import logging
import sqlite3
import threading
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path
from typing import Any, Self

import sqlalchemy as sa

from kiwisync.errors import DatabaseError
from kiwisync.store.backends.sqlite import ownership
from kiwisync.store.urls import parse_url, schema_in

log = logging.getLogger(__name__)

_WAIT_SECONDS = 120
# Ids are random, so a large batch touches most pages of every index: few large pages and a long log cost least.
# The page size holds for new files only. Without `fullfsync`, macOS leaves a commit in the drive's cache.
_SQLITE_SETTINGS = """
    PRAGMA page_size = 16384; PRAGMA cache_size = -16000;
    PRAGMA wal_autocheckpoint = 8000; PRAGMA journal_size_limit = 134217728;
    PRAGMA synchronous = FULL; PRAGMA fullfsync = ON; PRAGMA foreign_keys = ON
"""
# Only transaction-level settings survive PgBouncer in transaction mode. Some hosts round doubles on their way out.
_POSTGRES_SETTINGS = (
    "SET LOCAL TimeZone = 'UTC'; SET LOCAL DateStyle = ISO; SET LOCAL extra_float_digits = 3; SET LOCAL jit = off; "
    f"SET LOCAL lock_timeout = '{_WAIT_SECONDS}s'"
)
# Without these, the server would keep the locks of a client that went dark for two hours.
_KEEP_ALIVE = (
    "SET LOCAL tcp_keepalives_idle = 10; SET LOCAL tcp_keepalives_interval = 3; SET LOCAL tcp_keepalives_count = 3"
)
_CONNECTION = {
    "application_name": "kiwisync",
    "connect_timeout": 10,
    "tcp_user_timeout": 10_000,
    "keepalives_idle": 5,
    "keepalives_interval": 2,
    "keepalives_count": 3,
}
_AFTER_A_TIME_OUT_SECONDS = 3
_MORE_FILES = "Raise the limit on open files (`ulimit -n`), or sync fewer accounts at once."
_ADVICE = {
    "too many open files": _MORE_FILES,
    "disk is full": "Free some space and run again; what was committed is safe.",
    "no space left": "Free some space and run again; what was committed is safe.",
    "disk i/o": "Check the disk and its free space, then run again.",
    "readonly": "Make the file and its folder writable.",
    "read-only": "Point KIWISYNC_DATABASE_URL at a database that takes writes.",
    "unable to open": "Check that its folder exists, and that this user may use the file and the folder.",
    "not a database": "Restore the file from a backup, or point KIWISYNC_DATABASE_URL at a new one.",
    "malformed": "Restore the file from a backup, or point KIWISYNC_DATABASE_URL at a new one.",
    "is locked": "Close the program that holds a write transaction on it.",
    "lock timeout": "End the session that holds an open transaction on kiwisync's tables, then run again.",
    "row-level security": "Use the role that owns the tables.",
    "no equivalent in encoding": "Use a database whose encoding is UTF8.",
    "invalid uri authority": "Keep the file on a local disk.",
    "permission denied": "Grant the role its rights, or set KIWISYNC_SCHEMA to a schema that it owns.",
    "no schema has been selected": "Set KIWISYNC_SCHEMA to a schema that the role owns.",
}


class Database:
    def __init__(self, url: str, schema: str | None = None, *, read_only: bool = False) -> None:
        self.url = parse_url(url)
        self.is_sqlite = self.url.drivername == "sqlite"
        self.schema = None if self.is_sqlite else schema
        self.read_only = read_only
        self.path = Path(self.url.database or "")
        self._one_writer = threading.Lock()
        self.engine = self._sqlite_engine() if self.is_sqlite else self._postgres_engine()
        if not self.is_sqlite and (asked := schema_in(url)) not in (None, schema or "public"):
            message = f"The URL's schema={asked} is ignored. To use that schema, set KIWISYNC_SCHEMA."
            log.warning(message, extra={"action": "settings"})

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.engine.dispose()
        if not self.is_sqlite:
            self._watchdog.close()

    @property
    def label(self) -> str:
        if self.is_sqlite:
            return str(self.path)
        host = self.url.host or self.url.query.get("host") or "localhost"
        return f"PostgreSQL {host}/{self.url.database or ''}" + (f", schema {self.schema}" if self.schema else "")

    @property
    def exists(self) -> bool:
        return not self.is_sqlite or self.path.exists()

    @contextmanager
    def read(self, snapshot: bool = False) -> Iterator[sa.Connection]:
        """A transaction that is never committed. With `snapshot`, all its queries see the same moment."""
        with self.translated(), self.engine.connect() as connection:
            if self.is_sqlite:
                connection.exec_driver_sql("BEGIN")
            else:
                self._begin(connection, f"{'REPEATABLE READ' if snapshot else 'READ COMMITTED'}, READ ONLY")
            yield connection

    @contextmanager
    def write(self) -> Iterator[sa.Connection]:
        with self.alone() as connection:
            if self.is_sqlite:
                connection.exec_driver_sql("PRAGMA journal_mode = WAL").close()
                connection.exec_driver_sql("BEGIN IMMEDIATE")
            else:
                self._begin(connection, "READ COMMITTED")
            yield connection
            connection.commit()

    @contextmanager
    def alone(self) -> Iterator[sa.Connection]:
        """A connection outside any transaction. On SQLite, no other kiwisync writes meanwhile."""
        with self.translated(), self._turn() if self.is_sqlite else nullcontext(), self.engine.connect() as connection:
            yield connection

    def refresh_statistics(self, connection: sa.Connection) -> None:
        """PostgreSQL gathers its own. Without any, SQLite answers `sale_date >= …` by reading this whole index.

        Only filters on the day can use the index, so statistics that go stale during a load cannot slow the writer.
        """
        if self.is_sqlite:
            connection.exec_driver_sql("PRAGMA analysis_limit = 1000").close()
            connection.exec_driver_sql("ANALYZE sales_by_account_and_day")

    def lock_file(self, name: str) -> Path:
        return ownership.lock_file(self.path, name)

    @contextmanager
    def translated(self) -> Iterator[None]:
        try:
            yield
        except (sa.exc.SQLAlchemyError, self.engine.dialect.loaded_dbapi.Error) as error:
            cause = getattr(error, "orig", None) or error
            # Only the first line: the rest quotes rows, which may hold personal data.
            what = (str(cause).strip() or type(cause).__name__).splitlines()[0].rstrip(".")
            if self.url.password and len(self.url.password) >= 4 and self.url.password != self.url.username:
                what = what.replace(self.url.password, "***")
            advice = next((text for sign, text in _ADVICE.items() if sign in what.lower()), None)
            raise DatabaseError(
                f"{self.label}: {what}. {advice or 'Check the database and KIWISYNC_DATABASE_URL, then run again.'}"
            ) from None

    def _begin(self, connection: sa.Connection, mode: str) -> None:
        from kiwisync.store.backends.postgresql.watchdog import Transaction

        path = f'; SET LOCAL search_path = "{self.schema}"' if self.schema else ""
        driver: Any = connection.connection.driver_connection
        connection.exec_driver_sql(f"SET TRANSACTION ISOLATION LEVEL {mode}; {_POSTGRES_SETTINGS}; {_KEEP_ALIVE}{path}")
        self._watchdog.watch(driver, Transaction(*connection.exec_driver_sql("SELECT pg_backend_pid(), now()").one()))

    @contextmanager
    def _turn(self) -> Iterator[None]:
        """SQLite has no queue, so a backfill could starve the webhook receiver. Whoever holds the gate is next.

        Its own lock ends before the checkpoint that follows a commit, and up to version 3.51.2 a write during
        another connection's checkpoint can be lost. This one lasts until both are done.
        """
        from filelock import FileLock

        def take(name: str) -> AbstractContextManager[object]:
            return FileLock(self.lock_file(name)).acquire(timeout=_WAIT_SECONDS, poll_interval=0.002)

        with self._one_writer:
            try:
                ownership.create_private(self.path)
                with take(".gate"):
                    held = take(".writer")
            except OSError as error:
                raise self.cannot_lock(error) from None
            with held:
                yield

    def cannot_lock(self, error: OSError) -> DatabaseError:
        advice = "Check that its folder exists, is writable and has free space, and that no other kiwisync hangs."
        if error.errno in (errno.EMFILE, errno.ENFILE):
            advice = _MORE_FILES
        elif error.errno == errno.EACCES:
            advice = f"Give this user write access to {error.filename}; a run as another user may have made it."
        return DatabaseError(f"{self.label}: cannot lock it ({error.strerror or 'timed out'}). {advice}")

    def _sqlite_engine(self) -> sa.Engine:
        def connect() -> sqlite3.Connection:
            connection = sqlite3.connect(
                f"{self.path.as_uri()}?mode={'ro' if self.read_only else 'rwc'}",
                uri=True,
                timeout=_WAIT_SECONDS,
                isolation_level=None,
                check_same_thread=False,
            )
            try:
                connection.executescript(_SQLITE_SETTINGS)
            except sqlite3.Error:
                connection.close()
                raise
            return connection

        return self._engine(creator=connect, pool_size=4, pool_use_lifo=True)

    def _postgres_engine(self) -> sa.Engine:
        import psycopg
        from psycopg.types.json import set_json_dumps
        from psycopg.types.string import TextLoader

        from kiwisync.store.backends.postgresql.watchdog import WITNESS_SECONDS, Watchdog

        given = self.url.get_dialect()().create_connect_args(self.url)[1]
        # Prepared statements belong to a session, and PgBouncer swaps sessions between transactions.
        arguments: dict[str, Any] = {**_CONNECTION, **given, "prepare_threshold": None, "client_encoding": "utf8"}
        timed_out = float("-inf")

        def connect() -> psycopg.Connection[Any]:
            nonlocal timed_out
            # A run that is failing has several things left to write, and must not wait this long for each.
            if time.monotonic() - timed_out < _AFTER_A_TIME_OUT_SECONDS:
                raise psycopg.errors.ConnectionTimeout("connection timeout expired")
            try:
                connection = psycopg.connect(**arguments)
            except psycopg.errors.ConnectionTimeout:
                timed_out = time.monotonic()
                raise
            # JSON columns are text on their way in and out, as on SQLite.
            connection.adapters.register_loader("jsonb", TextLoader)
            set_json_dumps(lambda text: text, connection)
            self._watchdog.watch(connection)
            return connection

        def unwatch(connection: psycopg.Connection[Any] | None, record: object) -> None:
            if connection:
                self._watchdog.watch(connection)

        witness: dict[str, Any] = {**arguments, "connect_timeout": WITNESS_SECONDS, "autocommit": True}
        self._watchdog = Watchdog(lambda: psycopg.connect(**witness))
        engine = self._engine(
            creator=connect,
            pool_size=10,
            pool_pre_ping=True,
            use_native_hstore=False,
        )
        sa.event.listen(engine, "checkin", unwatch)
        return engine

    def _engine(self, **options: Any) -> sa.Engine:
        return sa.create_engine(
            self.url,
            poolclass=sa.QueuePool,
            max_overflow=0,
            pool_timeout=600,
            hide_parameters=True,
            **options,
        )
