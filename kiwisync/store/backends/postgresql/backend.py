"""Manage PostgreSQL's connections, transactions and locks."""

import re
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, closing, contextmanager
from typing import Any

import psycopg
import sqlalchemy as sa

from kiwisync.errors import DatabaseError
from kiwisync.store.backends.base import WAIT_SECONDS, Backend, QueryError, first_line
from kiwisync.store.backends.postgresql import data_api, dialect, rows, statistics
from kiwisync.store.backends.postgresql.connection import BatchingConnection, driver_of
from kiwisync.store.backends.postgresql.locks import AccountLocks, advisory_key
from kiwisync.store.backends.postgresql.options import for_libpq
from kiwisync.store.backends.postgresql.pool import ConnectionQueue, IdleConnections
from kiwisync.store.backends.postgresql.watchdog import Watchdog
from kiwisync.store.schema import OUR_SCHEMA, VERSION_TABLE, metadata

# Only transaction-level settings survive PgBouncer in transaction mode.
SETTINGS = {
    "TimeZone": "'UTC'",
    "DateStyle": "ISO",
    "extra_float_digits": "3",  # some hosts round doubles on their way out
    "jit": "off",
    "lock_timeout": f"'{WAIT_SECONDS}s'",
    # Without these, the server would keep the locks of a client that went dark for two hours.
    "tcp_keepalives_idle": "10",
    "tcp_keepalives_interval": "3",
    "tcp_keepalives_count": "3",
}
_CONNECTION = {
    "application_name": "kiwisync",
    "connect_timeout": 10,
    "tcp_user_timeout": 10_000,
    "keepalives_idle": 5,
    "keepalives_interval": 2,
    "keepalives_count": 3,
}
_AFTER_A_TIME_OUT_SECONDS = 3
# The subquery runs first, so a row that is inserted meanwhile cannot make its sequence look behind.
_BEHIND = " UNION ALL ".join(
    f"""SELECT '{table.name}' AS name, sequence, top
    FROM (SELECT max(id) AS top FROM {table.name}) AS rows, pg_get_serial_sequence('{table.name}', 'id') AS sequence
    WHERE top > coalesce(pg_sequence_last_value(sequence), 0)"""
    for table in metadata.tables.values()
    if table.autoincrement_column is not None
)


class PostgreSQL(Backend):
    server_time = sa.func.now()

    def __init__(self, url: sa.URL, schema: str | None, max_connections: int) -> None:
        url = for_libpq(url)
        host = url.host or url.query.get("host") or "localhost"
        self.label = f"PostgreSQL {host}/{url.database or ''}" + (f", schema {schema}" if schema else "")
        self.schema, self.rows = schema, rows
        settings = SETTINGS | ({"search_path": f'"{schema}"'} if schema else {})
        self._settings = [f"SET LOCAL {name} = {value}" for name, value in settings.items()]
        given = url.get_dialect()().create_connect_args(url)[1]
        # Prepared statements belong to a session, and PgBouncer swaps sessions between transactions.
        fixed = {"prepare_threshold": None, "client_encoding": "utf8", "autocommit": True}
        self._arguments: dict[str, Any] = {**_CONNECTION, **given, **fixed}
        self._timed_out = float("-inf")
        # One connection is kept for the watchdog, outside the pool, and one in the pool for the accounts' locks.
        pool_size, self._queue = max_connections - 1, ConnectionQueue(max_connections - 2)
        url = url.set(drivername=dialect.NAME)
        super().__init__(url, creator=self._connect, pool_size=pool_size, use_native_hstore=False)
        self._locks = AccountLocks(self, lambda: self._connected("READ COMMITTED", spans_trips=True))
        self._watchdog = Watchdog(self._arguments, IdleConnections(self.engine))

    def close(self) -> None:
        super().close()
        self._watchdog.close()

    @contextmanager
    def read(self, snapshot: bool) -> Iterator[sa.Connection]:
        with self._opened(f"{'REPEATABLE READ' if snapshot else 'READ COMMITTED'}, READ ONLY", snapshot) as connection:
            yield connection
            driver_of(connection).flush()

    @contextmanager
    def write(self) -> Iterator[sa.Connection]:
        with self._opened("READ COMMITTED", spans_trips=True) as connection:
            yield connection
            driver_of(connection).commit()

    def hold(self, account: str) -> AbstractContextManager[object]:
        return self._locks.hold(account)

    def require_locks(self) -> None:
        self._locks.require()

    def require_usable(self, has_tables: bool) -> None:
        right = (
            "has_table_privilege('sync_runs', 'INSERT')"
            if has_tables
            else "coalesce(has_schema_privilege(current_schema(), 'CREATE'), "
            "has_database_privilege(current_database(), 'CREATE'))"
        )
        open_ = "NOT pg_is_in_recovery() AND current_setting('default_transaction_read_only') = 'off'"
        with self.read(snapshot=False) as connection:
            query = f"SELECT {right} AND {open_}, current_setting('server_encoding')"
            writable, encoding = connection.exec_driver_sql(query).one()
        if not writable:
            raise DatabaseError(f"{self.label} cannot be written. Check that it exists, and your rights on it.")
        # SQL_ASCII stores any bytes, so it can hold UTF-8 too.
        if encoding not in ("UTF8", "SQL_ASCII"):
            raise DatabaseError(f"{self.label} is in {encoding}, which cannot hold every name. Use a UTF8 database.")

    def published(self, has_tables: bool) -> dict[str, list[str]]:
        with self.read(snapshot=False) as connection:
            return data_api.readable(connection, has_tables)

    def taken_names(self, connection: sa.Connection) -> frozenset[str]:
        query = (
            "SELECT relname, nspname FROM pg_class JOIN pg_namespace ON pg_namespace.oid = relnamespace "
            f"WHERE nspname = {OUR_SCHEMA}"
        )
        schemas = {row[0]: row[1] for row in connection.exec_driver_sql(query)}
        # The account locks need the schema's name, and this saves them a query.
        self._locks.schema = schemas.get(VERSION_TABLE)
        return frozenset(schemas)

    def view_names(self, connection: sa.Connection) -> list[str]:
        inspector = sa.inspect(connection)
        return inspector.get_view_names() + inspector.get_materialized_view_names()

    @contextmanager
    def user_query(self, sql: str) -> Iterator[Any]:
        # A server-side cursor streams, and takes only a single SELECT.
        streams = not re.match(r"\s*(explain|show)\b[^;]*;?\s*$", sql, re.IGNORECASE)
        with self.read(snapshot=False) as connection:
            cursor = driver_of(connection).user_cursor(streams)
            try:
                with closing(cursor):
                    yield cursor.execute(sql if streams else driver_of(connection).tagged(sql))
            except psycopg.Error as error:
                raise QueryError(first_line(error)) from None

    def lock_for_migration(self, connection: sa.Connection) -> None:
        driver = driver_of(connection)
        driver.enqueue("SET LOCAL lock_timeout = 0")  # another process's migration may take long
        driver.enqueue(f"SELECT pg_advisory_xact_lock({advisory_key('migrate', self.schema)})")
        known = sa.text("SELECT 1 FROM pg_namespace WHERE nspname = :name")
        # CREATE SCHEMA IF NOT EXISTS would need a right that the owner of one schema lacks.
        if self.schema and not connection.scalar(known, {"name": self.schema}):
            connection.execute(sa.schema.CreateSchema(self.schema))

    def lock_erasures(self, connection: sa.Connection, exclusive: bool) -> None:
        driver, lock = driver_of(connection), "pg_advisory_xact_lock" if exclusive else "pg_advisory_xact_lock_shared"
        driver.enqueue(f"SELECT {lock}({advisory_key('erasure')})")
        # A row that row-level security hides would stay unerased. This setting makes that an error.
        if exclusive:
            driver.enqueue("SET LOCAL row_security = off")

    def purge(self) -> None:
        with self.write() as connection:
            statistics.resample(connection)

    def join_by_lookup(self, view: str, alias: str, condition: str) -> str:
        # Until it has statistics, the planner may read the whole left side again for each row. OFFSET 0 forbids that.
        return f"CROSS JOIN LATERAL (SELECT * FROM {view} {alias} WHERE {condition} OFFSET 0) {alias}"

    def sequences_behind(self) -> list[str]:
        with self.read(snapshot=False) as connection:
            return list(connection.exec_driver_sql(_BEHIND).scalars())

    def advance_sequences(self, connection: sa.Connection) -> list[str]:
        driver_of(connection).enqueue(f"SELECT pg_advisory_xact_lock({advisory_key('sequences')})")
        query = f"SELECT name, setval(sequence, top) FROM ({_BEHIND}) AS late"
        return list(connection.exec_driver_sql(query).scalars())

    @contextmanager
    def _opened(self, mode: str, spans_trips: bool) -> Iterator[sa.Connection]:
        with self.translated(), self._queue.take(), self._connected(mode, spans_trips) as connection:
            yield connection

    @contextmanager
    def _connected(self, mode: str, spans_trips: bool) -> Iterator[sa.Connection]:
        with self.translated(), self.engine.connect() as connection:
            # This sends nothing. It only tells SQLAlchemy and Alembic that a transaction is open.
            connection.begin()
            driver = driver_of(connection)
            driver.open(mode, self._settings, spans_trips)
            try:
                yield connection
            finally:
                # Rolling back a broken connection would raise an error that hides the first one.
                if driver.broken:
                    connection.invalidate()

    def _connect(self) -> BatchingConnection:
        # After a time-out, further attempts fail at once for a moment. A failing run still tries several writes, and
        # would otherwise wait out the time-out for each.
        if time.monotonic() - self._timed_out < _AFTER_A_TIME_OUT_SECONDS:
            raise psycopg.errors.ConnectionTimeout("connection timeout expired")
        try:
            driver = BatchingConnection.connect(**self._arguments)
        except psycopg.errors.ConnectionTimeout:
            self._timed_out = time.monotonic()
            raise
        driver.adapt_types()
        self._watchdog.watch(driver)
        return driver
