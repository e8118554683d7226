"""Read and write many rows at once, in few round trips.

Statements always run in the order in which they are given. On PostgreSQL, one whose result is not needed yet is queued,
and is sent with the next one whose result is needed, or with the commit. The error of a write may therefore be raised
by any later step of its transaction.
"""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import Any

import sqlalchemy as sa

from kiwisync.model.records import Row
from kiwisync.store.backends.base import Answer, Found, backend_of
from kiwisync.store.backends.values import quoted

__all__ = ["Answer", "Found"]

PRIVATE: Mapping[str, Any] = {"private": True}
"""Pass these execution options with a statement whose values are personal data. They send the values apart from the
statement's text, which a server may log.
"""


def later(connection: sa.Connection, statement: sa.Executable) -> None:
    """Queue a statement whose result nobody reads."""
    connection.execute(statement, execution_options={"later": True})


def ask(connection: sa.Connection, query: sa.Executable, parameters: Row | None = None) -> Answer[Found]:
    """Queue a query, and return a function that gives its rows. All queued queries share one round trip."""
    return backend_of(connection).rows.ask(connection, query, parameters, None)


def require(connection: sa.Connection, query: sa.Executable, check: Callable[[Found], None]) -> None:
    """Queue a query, and pass its rows to `check`, which may raise to fail the transaction.

    The check runs before the result of any later query is returned, and before the commit.
    """
    backend_of(connection).rows.ask(connection, query, None, check)


def ask_rows(
    connection: sa.Connection,
    table: sa.Table,
    account: str | None,
    by: str,
    values: Collection[str],
    names: Sequence[str] = (),
    condition: str = "TRUE",
    **equal: str,
) -> Answer[list[Row]]:
    """Queue a query for the account's rows whose column `by` has one of `values`.

    `names` selects the columns, which are all by default, and `equal` gives values that other columns must have.
    `condition` is constant SQL that the rows must also meet. An `account` of None puts no condition on it.
    """
    if not values:
        return list
    equal = equal if account is None else {"account": account, **equal}
    return backend_of(connection).rows.look_up(connection, table, names or table.c.keys(), by, values, equal, condition)


def select(
    connection: sa.Connection, table: sa.Table, account: str, by: str, values: Collection[str], **equal: str
) -> list[Row]:
    return ask_rows(connection, table, account, by, values, (), "TRUE", **equal)()


def insert(
    connection: sa.Connection, table: sa.Table, names: Sequence[str], rows: Iterable[list[Any]], **shared: Any
) -> None:
    """Insert rows that hold the values of the columns `names`. The lists may be changed in place.

    `shared` gives further columns, which have the same value in every row.
    """
    if whole := list(rows):
        backend_of(connection).rows.insert(connection, table, names, whole, shared, "")


def insert_new(connection: sa.Connection, table: sa.Table, rows: Sequence[Row], *key: str) -> None:
    """Insert the rows whose `key` is not stored yet. A conflict on any other unique key is an error."""
    _insert_or(connection, table, rows, f"({quoted(key)}) DO NOTHING")


def upsert(
    connection: sa.Connection,
    table: sa.Table,
    rows: Sequence[Row],
    on: sa.Index | None = None,
    kept: Sequence[str] = (),
    rising: str | None = None,
) -> None:
    """Insert each row, or overwrite the stored row that has the same key.

    The key is the primary key, or the partial index `on`. The columns in `kept` are never overwritten. If `rising`
    names a column, a stored row is left alone when the new row has a lower value in it.
    """
    key = (table.primary_key if on is None else on).columns.keys()
    latest = list({tuple(row[name] for name in key): row for row in rows}.values())
    # An index has the same condition on both databases, so SQLite's serves for PostgreSQL too.
    where = "" if on is None else f"WHERE {on.dialect_kwargs['sqlite_where']}"
    changing = [name for row in rows[:1] for name in row if name not in (*key, *kept)]
    assignments = ", ".join(f'"{name}" = excluded."{name}"' for name in changing)
    unless = f"WHERE excluded.{rising} >= {table.name}.{rising}" if rising else ""
    _insert_or(connection, table, latest, f"({quoted(key)}) {where} DO UPDATE SET {assignments} {unless}")


def update(connection: sa.Connection, table: sa.Table, names: Sequence[str], rows: Sequence[Row]) -> None:
    """Update the columns `names` of the stored rows, which are matched by primary key."""
    if rows:
        values = _values(rows, [*names, *table.primary_key.columns.keys()])
        backend_of(connection).rows.update(connection, table, names, values)


def delete(connection: sa.Connection, table: sa.Table, rows: Sequence[Row]) -> None:
    if rows:
        backend_of(connection).rows.delete(connection, table, _values(rows, table.primary_key.columns.keys()))


def _insert_or(connection: sa.Connection, table: sa.Table, rows: Sequence[Row], otherwise: str) -> None:
    if rows:
        names = list(rows[0])
        backend_of(connection).rows.insert(
            connection, table, names, _values(rows, names), {}, f"ON CONFLICT {otherwise}"
        )


def _values(rows: Sequence[Row], names: Sequence[str]) -> list[list[Any]]:
    return [[row[name] for name in names] for row in rows]
