"""Implement `store.bulk` for SQLite. There are no round trips to save, so every statement runs at once."""

import sqlite3
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import closing
from datetime import date, datetime
from decimal import Decimal
from typing import Any

import msgspec
import sqlalchemy as sa

from kiwisync import jsontext
from kiwisync.model.records import Row
from kiwisync.store.backends.base import Answer, Found
from kiwisync.store.backends.values import Convert, converters, decoded, quoted

_WRITTEN: dict[str, Convert] = {
    # `isoformat` is several times slower. msgspec leaves out a fraction of zero.
    "timestamp": lambda value: f"{msgspec.to_builtins(value)[:-1]}.000000"[:26].replace("T", " "),
    "date": date.isoformat,
    "decimal": float,
    "boolean": int,
}
_READ: dict[str, Convert] = {
    "timestamp": lambda value: datetime.fromisoformat(f"{value}Z"),
    "date": date.fromisoformat,
    "decimal": lambda value: Decimal(f"{value:.15g}"),
    "boolean": {0: False, 1: True}.__getitem__,
}


def ask(
    connection: sa.Connection, statement: sa.Executable, parameters: Row | None, check: Callable[[Found], None] | None
) -> Answer[Found]:
    found = connection.execute(statement, parameters).all()
    if check:
        check(found)
    return lambda: found


def look_up(
    connection: sa.Connection,
    table: sa.Table,
    names: Sequence[str],
    by: str,
    values: Collection[str],
    equal: Mapping[str, str],
    condition: str,
) -> Answer[list[Row]]:
    where = " AND ".join([condition, *(f"{name} = ?" for name in equal), f"{by} IN (SELECT value FROM json_each(?))"])
    with _cursor(connection) as cursor:
        parameters = [*equal.values(), jsontext.dumps(list(values))]
        cursor.execute(f"SELECT {quoted(names)} FROM {table.name} WHERE {where}", parameters)
        rows = decoded(table, names, cursor.fetchall(), _READ)
    return lambda: rows


def scan(connection: sa.Connection, table: sa.Table, size: int) -> Iterator[list[Row]]:
    with _cursor(connection) as cursor:
        cursor.execute(f"SELECT {quoted(table.c.keys())} FROM {table.name}")
        while raw := cursor.fetchmany(size):
            yield decoded(table, table.c.keys(), raw, _READ)


def insert(
    connection: sa.Connection,
    table: sa.Table,
    names: Sequence[str],
    rows: list[list[Any]],
    shared: Row,
    on_conflict: str,
) -> None:
    (head,) = _encoded(table, list(shared), [list(shared.values())])
    # Any error ends the transaction. With FAIL, SQLite does not copy each page aside to undo the statement alone.
    start = f"INSERT OR FAIL INTO {table.name} ({quoted([*shared, *names])})"
    sql = f"{start} VALUES ({', '.join('?' * (len(shared) + len(names)))}) {on_conflict}"
    with _cursor(connection) as cursor:
        cursor.executemany(sql, (head + row for row in _encoded(table, names, rows)))


def update(connection: sa.Connection, table: sa.Table, names: Sequence[str], rows: list[list[Any]]) -> None:
    keys, assignments = table.primary_key.columns.keys(), ", ".join(f'"{name}" = ?' for name in names)
    sql = f"UPDATE {table.name} SET {assignments} WHERE {_matching(keys)}"
    with _cursor(connection) as cursor:
        cursor.executemany(sql, _encoded(table, [*names, *keys], rows))


def delete(connection: sa.Connection, table: sa.Table, keys: list[list[Any]]) -> None:
    with _cursor(connection) as cursor:
        cursor.executemany(f"DELETE FROM {table.name} WHERE {_matching(table.primary_key.columns.keys())}", keys)


def _encoded(table: sa.Table, names: Sequence[str], rows: list[list[Any]]) -> list[list[Any]]:
    for index, convert in converters(table, names, _WRITTEN):
        for row in rows:
            if row[index] is not None:
                row[index] = convert(row[index])
    return rows


def _matching(names: Collection[str]) -> str:
    return " AND ".join(f"{name} = ?" for name in names)


def _cursor(connection: sa.Connection) -> closing[sqlite3.Cursor]:
    cursor: Any = connection.connection.cursor()
    return closing(cursor)
