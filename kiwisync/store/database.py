"""Connections and transactions on SQLite and PostgreSQL. The drivers' errors end here."""

import sqlite3
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Self

import sqlalchemy as sa

from kiwisync.errors import DatabaseError
from kiwisync.store.urls import parse_url

_WAIT_SECONDS = 120
# Ids are random, so a large batch touches most pages of every index: few large pages and a long log cost least.
# The page size holds for new files only. Without `fullfsync`, macOS leaves a commit in the drive's cache.
_SQLITE_SETTINGS = """
    PRAGMA page_size = 16384; PRAGMA cache_size = -16000;
    PRAGMA wal_autocheckpoint = 8000; PRAGMA journal_size_limit = 134217728;
    PRAGMA synchronous = FULL; PRAGMA fullfsync = ON; PRAGMA foreign_keys = ON
"""
_ADVICE = {
    "disk is full": "Free some space and run again; what was committed is safe.",
    "no space left": "Free some space and run again; what was committed is safe.",
    "disk i/o": "Check the disk and its free space, then run again.",
    "readonly": "Make the file and its folder writable.",
    "read-only": "Point KIWISYNC_DATABASE_URL at a database that takes writes.",
    "unable to open": "Check that the folder exists and is writable.",
    "not a database": "Restore the file from a backup, or point KIWISYNC_DATABASE_URL at a new one.",
    "malformed": "Restore the file from a backup, or point KIWISYNC_DATABASE_URL at a new one.",
    "is locked": "Close the program that holds a write transaction on it.",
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

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.engine.dispose()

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
        with self.translated():
            if self.is_sqlite:
                with self._one_writer, self.engine.connect() as connection:
                    self._begin_in_turn(connection)
                    yield connection
                    connection.commit()
            else:
                with self.engine.connect() as connection:
                    self._begin(connection, "READ COMMITTED")
                    yield connection
                    connection.commit()

    def lock_file(self, name: str) -> Path:
        folder = self.path.with_name(f"{self.path.name}.locks")
        folder.mkdir(exist_ok=True)
        return folder / name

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
        # Only transaction-level settings survive PgBouncer in transaction mode.
        path = f'; SET LOCAL search_path = "{self.schema}"' if self.schema else ""
        connection.exec_driver_sql(
            f"SET TRANSACTION ISOLATION LEVEL {mode}; SET LOCAL TimeZone = 'UTC'; SET LOCAL DateStyle = ISO; "
            f"SET LOCAL jit = off{path}"
        )

    def _begin_in_turn(self, connection: sa.Connection) -> None:
        """SQLite has no queue, so a backfill could starve the webhook receiver. Whoever holds the gate is next."""
        from filelock import FileLock

        try:
            with FileLock(self.lock_file(".gate")).acquire(timeout=_WAIT_SECONDS, poll_interval=0.002):
                connection.exec_driver_sql("PRAGMA journal_mode = WAL").close()
                connection.exec_driver_sql("BEGIN IMMEDIATE")
        except OSError as error:
            raise self.cannot_lock(error) from None

    def cannot_lock(self, error: OSError) -> DatabaseError:
        return DatabaseError(
            f"{self.label}: cannot lock it ({error.strerror or 'timed out'}). "
            "Check that its folder exists, is writable and has free space."
        )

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
        from psycopg.types.string import TextLoader

        defaults = {"connect_timeout": 10, "application_name": "kiwisync", "keepalives_idle": 30}
        arguments = {key: value for key, value in defaults.items() if key not in self.url.query}
        engine = self._engine(
            pool_size=10,
            pool_pre_ping=True,
            # Prepared statements belong to a session, and PgBouncer swaps sessions between transactions.
            connect_args={**arguments, "prepare_threshold": None, "client_encoding": "utf8"},
            use_native_hstore=False,
            json_serializer=lambda text: text,
        )
        # JSON columns are text on their way in and out, as on SQLite.
        sa.event.listen(engine, "connect", lambda raw, record: raw.adapters.register_loader("jsonb", TextLoader))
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
