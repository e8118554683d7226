"""Manage SQLite's connections, transactions and locks."""

import errno
import sqlite3
import threading
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import Any

import sqlalchemy as sa

from kiwisync.errors import MORE_FILES, DatabaseError
from kiwisync.store.backends.base import WAIT_SECONDS, Backend, busy
from kiwisync.store.backends.sqlite import ownership, queries, rows
from kiwisync.store.backends.sqlite.replacement import FileWatch

OLDEST_VERSION = (3, 35)
READERS_WAIT_SECONDS = 10

# Ids are random, so a large batch touches most pages of every index: few large pages and a long log cost least.
# The page size holds for new files only. Without `fullfsync`, macOS leaves a commit in the drive's cache.
_SETTINGS = """
    PRAGMA page_size = 16384; PRAGMA cache_size = -16000;
    PRAGMA wal_autocheckpoint = 8000; PRAGMA journal_size_limit = 134217728;
    PRAGMA synchronous = FULL; PRAGMA fullfsync = ON; PRAGMA foreign_keys = ON
"""


class SQLite(Backend):
    path: Path

    def __init__(self, url: sa.URL, read_only: bool) -> None:
        if sqlite3.sqlite_version_info < OLDEST_VERSION:
            raise DatabaseError(
                f"This Python has SQLite {sqlite3.sqlite_version}, and kiwisync needs "
                f"{'.'.join(map(str, OLDEST_VERSION))} or newer. Install kiwisync with a Python that brings its own "
                "SQLite, such as one from uv or conda, or set KIWISYNC_DATABASE_URL to a PostgreSQL database."
            )
        self.path, self.rows = Path(url.database or ""), rows
        self.label = str(self.path)
        self._read_only, self._one_writer = read_only, threading.Lock()
        super().__init__(url, creator=self._connect, pool_size=4)
        self._watch = FileWatch(self.path, self._connect)
        sa.event.listen(self.engine, "close", self._watch.note_closed)

    @contextmanager
    def read(self, snapshot: bool) -> Iterator[sa.Connection]:
        self._watch.require_same_files()
        with self.translated(), self.engine.connect() as connection:
            connection.exec_driver_sql("BEGIN")
            yield connection

    @contextmanager
    def write(self) -> Iterator[sa.Connection]:
        with self._exclusive_connection() as connection:
            with self._watch.own_change():
                connection.exec_driver_sql("PRAGMA journal_mode = WAL").close()
            connection.exec_driver_sql("BEGIN IMMEDIATE")
            self._watch.note_open(with_logs=True)
            yield connection
            with self._watch.own_change():
                connection.commit()

    def hold(self, account: str) -> AbstractContextManager[object]:
        from filelock import FileLock, Timeout

        try:
            return FileLock(self.lock_file(f"{account}.lock")).acquire(blocking=False)
        except Timeout:
            raise busy(account) from None
        except OSError as error:
            raise self.cannot_lock(error) from None

    def require_usable(self, has_tables: bool) -> None:
        if blocked := ownership.unwritable(self.path):
            raise DatabaseError(
                f"{self.label} cannot be written, because this user may not change {blocked[0]}. "
                "Check that it exists and who owns it: a run as another user may have made it."
            )

    def taken_names(self, connection: sa.Connection) -> frozenset[str]:
        return frozenset(connection.exec_driver_sql("SELECT lower(name) FROM sqlite_master").scalars())

    def view_names(self, connection: sa.Connection) -> list[str]:
        return sa.inspect(connection).get_view_names()

    @contextmanager
    def user_query(self, sql: str) -> Iterator[Any]:
        with self.read(snapshot=True) as connection, queries.run(_driver(connection), sql) as cursor:
            yield cursor

    def misread_name(self, sql: str) -> tuple[str, str] | None:
        with self.read(snapshot=True) as connection:
            return queries.misread_name(_driver(connection), sql)

    def purge(self) -> None:
        """Rewrite the file and empty its write-ahead log, because both still hold the erased bytes."""
        with self._exclusive_connection() as connection, self._watch.own_change():
            connection.exec_driver_sql("VACUUM")
        deadline = time.monotonic() + READERS_WAIT_SECONDS
        while not self._empty_log():
            if time.monotonic() >= deadline:
                raise DatabaseError(
                    "The buyer is erased from the tables, but an open query keeps old pages in the file. "
                    "Close it and run `forget` again."
                )
            time.sleep(0.1)

    def _empty_log(self) -> bool:
        """Empty the write-ahead log, or return False if a reader needs it. Waiting here would block every writer."""
        with self._exclusive_connection() as connection, self._watch.own_change():
            connection.exec_driver_sql("PRAGMA busy_timeout = 0").close()
            try:
                return not connection.exec_driver_sql("PRAGMA wal_checkpoint(TRUNCATE)").scalar()
            finally:
                connection.exec_driver_sql(f"PRAGMA busy_timeout = {WAIT_SECONDS * 1000:.0f}").close()

    def refresh_statistics(self, connection: sa.Connection) -> None:
        """Analyze the index on the sale's day. Without statistics, SQLite reads all of it for `sale_date >= …`.

        Only filters on the day can use the index, so statistics that go stale during a load cannot slow the writer.
        """
        connection.exec_driver_sql("PRAGMA analysis_limit = 1000").close()
        connection.exec_driver_sql("ANALYZE sales_by_account_and_day")

    def lock_file(self, name: str) -> Path:
        return ownership.lock_file(self.path, name)

    def cannot_lock(self, error: OSError) -> DatabaseError:
        advice = "Check that its folder exists, is writable and has free space, and that no other kiwisync hangs."
        if error.errno in (errno.EMFILE, errno.ENFILE):
            advice = MORE_FILES
        elif error.errno == errno.EACCES:
            advice = f"Give this user write access to {error.filename}; a run as another user may have made it."
        return DatabaseError(f"{self.label}: cannot lock it ({error.strerror or 'timed out'}). {advice}")

    @contextmanager
    def _exclusive_connection(self) -> Iterator[sa.Connection]:
        """Open a connection outside any transaction, while no other kiwisync process or thread can write."""
        self._watch.require_same_files()
        with self.translated(), self._writer_lock(), self.engine.connect() as connection:
            stamp = self._watch.require_intact()
            if connection.info.get("stamp") != stamp:  # The cached pages may be from an overwritten file.
                connection.exec_driver_sql("PRAGMA shrink_memory").close()
                connection.info["stamp"] = stamp
            yield connection

    @contextmanager
    def _writer_lock(self) -> Iterator[None]:
        """Take the file lock that lets one kiwisync write at a time.

        SQLite does not queue its writers, so a backfill could starve the webhook receiver. Here a writer first takes
        the `.gate` lock, which makes it the next to get the `.writer` lock.

        SQLite's own lock also ends before the checkpoint that follows a commit, and up to version 3.51.2 a write during
        another connection's checkpoint can be lost. Our lock lasts until the checkpoint is done.
        """
        from filelock import FileLock

        def take(name: str) -> AbstractContextManager[object]:
            return FileLock(self.lock_file(name)).acquire(timeout=WAIT_SECONDS, poll_interval=0.002)

        with self._one_writer:
            try:
                ownership.create_private(self.path)
                with take(".gate"):
                    held = take(".writer")
            except OSError as error:
                raise self.cannot_lock(error) from None
            with held:
                yield

    def _connect(self) -> sqlite3.Connection:
        connection = sqlite3.connect(
            f"{self.path.as_uri()}?mode={'ro' if self._read_only else 'rwc'}",
            uri=True,
            timeout=WAIT_SECONDS,
            isolation_level=None,
            check_same_thread=False,
        )
        try:
            connection.executescript(_SETTINGS)
        except sqlite3.Error:
            connection.close()
            raise
        if not self._read_only:
            self._watch.note_open(with_logs=False)
        return connection


def _driver(connection: sa.Connection) -> Any:
    return connection.connection.driver_connection
