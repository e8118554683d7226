"""Read and write many rows at once, and in few round trips.

Statements always run in the order in which they are given. But one whose result is not needed yet may wait, and travel
with the next one that is, or with the commit. So a write's error may be raised by any later step of its transaction.
"""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import Any

import sqlalchemy as sa

from kiwisync.model.records import Row
from kiwisync.store.backends.base import Answer, Found, backend_of
from kiwisync.store.backends.values import quoted

__all__ = ["Answer", "Found"]

PRIVATE: Mapping[str, Any] = {"private": True}
"""Execution options for a statement with personal data. Other values are in the text that a server may log."""


def later(connection: sa.Connection, statement: sa.Executable) -> None:
    """For one statement whose result nobody reads."""
    connection.execute(statement, execution_options={"later": True})


def ask(connection: sa.Connection, query: sa.Executable) -> Answer[Found]:
    """All that is asked before an answer is needed shares one round trip."""
    return backend_of(connection).rows.ask(connection, query, None)


def require(connection: sa.Connection, query: sa.Executable, check: Callable[[Found], None]) -> None:
    """`check` may raise. It sees the rows before any later answer is given, and before the commit."""
    backend_of(connection).rows.ask(connection, query, check)


def ask_rows(
    connection: sa.Connection,
    table: sa.Table,
    account: str,
    by: str,
    values: Collection[str],
    names: Sequence[str] = (),
    **equal: str,
) -> Answer[list[Row]]:
    """The account's rows whose column `by` has one of `values`, with these columns or all."""
    if not values:
        return list
    return backend_of(connection).rows.look_up(
        connection, table, names or table.c.keys(), by, values, {"account": account, **equal}
    )


def select(
    connection: sa.Connection, table: sa.Table, account: str, by: str, values: Collection[str], **equal: str
) -> list[Row]:
    return ask_rows(connection, table, account, by, values, (), **equal)()


def insert(
    connection: sa.Connection, table: sa.Table, names: Sequence[str], rows: Iterable[list[Any]], **shared: Any
) -> None:
    """`shared` are the columns that have one value in every row. The rows may be changed in place."""
    if whole := list(rows):
        backend_of(connection).rows.insert(connection, table, names, whole, shared, "")


def insert_new(connection: sa.Connection, table: sa.Table, rows: Sequence[Row], *key: str) -> None:
    """Leave out the rows whose `key` is stored. A clash on any other key is an error."""
    _insert_or(connection, table, rows, f"({quoted(key)}) DO NOTHING")


def upsert(
    connection: sa.Connection,
    table: sa.Table,
    rows: Sequence[Row],
    on: sa.Index | None = None,
    kept: Sequence[str] = (),
    rising: str | None = None,
) -> None:
    """Insert, or overwrite all but `kept` of the row with the same key: the primary one, or a partial index's.

    With `rising`, a row is not overwritten by one in which that column is lower.
    """
    key = (table.primary_key if on is None else on).columns.keys()
    latest = list({tuple(row[name] for name in key): row for row in rows}.values())
    where = "" if on is None else f"WHERE {on.dialect_kwargs['sqlite_where']}"  # which is the same on both
    changing = [name for row in rows[:1] for name in row if name not in (*key, *kept)]
    assignments = ", ".join(f'"{name}" = excluded."{name}"' for name in changing)
    unless = f"WHERE excluded.{rising} >= {table.name}.{rising}" if rising else ""
    _insert_or(connection, table, latest, f"({quoted(key)}) {where} DO UPDATE SET {assignments} {unless}")


def update(connection: sa.Connection, table: sa.Table, names: Sequence[str], rows: Sequence[Row]) -> None:
    """Set `names` in the rows with the same primary key."""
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
