"""Read and write many rows at once, straight through the drivers.

A statement's parameters do not grow with the batch, so neither database's limit on them can be reached.
"""

import json
import math
import re
import sqlite3
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import closing, suppress
from datetime import UTC, date, datetime
from decimal import Decimal
from typing import Any

import msgspec
import sqlalchemy as sa

from kiwisync import jsontext
from kiwisync.records import Row

_Convert = Callable[[Any], Any]

_GROUP = 100
_encode = msgspec.json.Encoder(enc_hook=str).encode  # SQLAlchemy's names are a subclass of str
_OTHER_ESCAPE = re.compile(rb'\\[^"]')

_TO_SQLITE: dict[str, _Convert] = {
    "timestamp": lambda value: value.isoformat(" ", "microseconds")[:26],
    "date": date.isoformat,
    "decimal": float,
    "boolean": int,
}
_FROM_SQLITE: dict[str, _Convert] = {
    "timestamp": lambda value: datetime.fromisoformat(f"{value}Z"),
    "date": date.fromisoformat,
    "decimal": lambda value: Decimal(f"{value:.15g}"),
    "boolean": {0: False, 1: True}.__getitem__,
}
_FROM_POSTGRES: dict[str, _Convert] = {"json": lambda value: jsontext.canonical(json.loads(value))}


def as_text(value: Any) -> str | None:
    """A value as the history shows it, the same on both databases."""
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, datetime):
        return value.astimezone(UTC).isoformat().replace("+00:00", "Z")
    if isinstance(value, Decimal):
        return f"{value.normalize():f}"
    return None if value is None else str(value)


def select(
    connection: sa.Connection, table: sa.Table, account: str, by: str, values: Collection[str], **equal: str
) -> list[Row]:
    """The account's rows whose column `by` has one of `values`."""
    if not values:
        return []
    names, filters = list(table.c.keys()), {"account": account, **equal}
    sqlite, wanted = _is_sqlite(connection), _encode(list(values)).decode()
    where = " AND ".join(f"{name} = {'?' if sqlite else '%s'}" for name in filters)
    with closing(_cursor(connection)) as cursor:
        if sqlite:
            listed = f"{by} IN (SELECT value FROM json_each(?))"
            sql = f"SELECT {_list(names)} FROM {table.name} WHERE {where} AND {listed}"
            cursor.execute(sql, [*filters.values(), wanted])
        else:
            # One index probe a value. Left free, a planner with stale statistics scans the growing table.
            probe = f"SELECT {_list(names)} FROM {table.name} WHERE {where} AND {by} = wanted.value OFFSET 0"
            sql = f"SELECT found.* FROM json_array_elements_text(%s::json) AS wanted, LATERAL ({probe}) AS found"
            cursor.execute(sql, [wanted, *filters.values()])
        return _decoded(table, cursor.fetchall(), sqlite)


def scan_sqlite(connection: sa.Connection, table: sa.Table, size: int) -> Iterator[list[Row]]:
    with closing(_cursor(connection)) as cursor:
        cursor.execute(f"SELECT {_list(table.c.keys())} FROM {table.name}")
        while raw := cursor.fetchmany(size):
            yield _decoded(table, raw, sqlite=True)


def _decoded(table: sa.Table, raw: list[tuple[Any, ...]], sqlite: bool) -> list[Row]:
    names = table.c.keys()
    rows = [dict(zip(names, row, strict=True)) for row in raw]
    for index, convert in _converters(table, names, _FROM_SQLITE if sqlite else _FROM_POSTGRES) if rows else ():
        name = names[index]
        for row in rows:
            if (value := row[name]) is not None:
                # What someone typed into the wrong column stays as it is, differs, and so is repaired.
                with suppress(ValueError, TypeError, KeyError):
                    row[name] = convert(value)
    return rows


def insert(connection: sa.Connection, table: sa.Table, names: Sequence[str], rows: Iterable[list[Any]]) -> None:
    with closing(_cursor(connection)) as cursor:
        if _is_sqlite(connection):
            _insert_in_groups(cursor, table, names, _for_sqlite(table, names, rows))
        else:
            _copy(cursor, f"COPY {table.name} ({_list(names)}) FROM STDIN", list(rows))


def _insert_in_groups(cursor: Any, table: sa.Table, names: Sequence[str], rows: list[list[Any]]) -> None:
    """The driver lets go of the interpreter for each statement, and may wait long to get it back."""
    size = min(_GROUP, cursor.connection.getlimit(sqlite3.SQLITE_LIMIT_VARIABLE_NUMBER) // len(names))
    marks = f"({', '.join('?' * len(names))})"
    statement, grouped = f"INSERT INTO {table.name} ({_list(names)}) VALUES ", len(rows) // size * size
    for start in range(0, grouped, size):
        # SQLite stores NaN as NULL, and the driver binds it several times faster than None.
        values = [math.nan if value is None else value for row in rows[start : start + size] for value in row]
        cursor.execute(statement + ", ".join([marks] * size), values)
    cursor.executemany(statement + marks, rows[grouped:])


def _copy(cursor: Any, statement: str, rows: list[list[Any]]) -> None:
    """A JSON array that escapes nothing but quotes is CSV in brackets, and msgspec writes it fastest."""
    plain, escaped = [], []
    for row, line in zip(rows, map(_encode, rows), strict=True):
        if _OTHER_ESCAPE.search(line):
            escaped.append(row)
        else:
            plain.append(line[1:-1])
    if plain:
        with cursor.copy(f"{statement} (FORMAT csv, NULL 'null', ESCAPE E'\\\\')") as copy:
            copy.write(b"\n".join(plain))
    if escaped:
        with cursor.copy(statement) as copy:
            for row in escaped:
                copy.write_row(row)


def update(connection: sa.Connection, table: sa.Table, names: Sequence[str], rows: Sequence[Row]) -> None:
    """Set `names` in the rows with the same primary key."""
    keys = table.primary_key.columns.keys()
    every = [*names, *keys]
    with closing(_cursor(connection)) as cursor:
        if _is_sqlite(connection):
            assignments = ", ".join(f'"{name}" = ?' for name in names)
            sql = f"UPDATE {table.name} SET {assignments} WHERE {' AND '.join(f'{key} = ?' for key in keys)}"
            cursor.executemany(sql, _for_sqlite(table, every, ([row[name] for name in every] for row in rows)))
        else:
            types = {name: table.c[name].type.compile(connection.dialect).partition(" COLLATE")[0] for name in names}
            assignments = ", ".join(f'"{name}" = given."{name}"::{types[name]}' for name in names)
            cursor.execute(
                f"UPDATE {table.name} SET {assignments} {_given(table, 'FROM', every)}",
                [[as_text(row[name]) for row in rows] for name in every],
            )


def delete(connection: sa.Connection, table: sa.Table, rows: Sequence[Row]) -> None:
    if not rows:
        return
    keys = table.primary_key.columns.keys()
    with closing(_cursor(connection)) as cursor:
        if _is_sqlite(connection):
            sql = f"DELETE FROM {table.name} WHERE {' AND '.join(f'{key} = ?' for key in keys)}"
            cursor.executemany(sql, [[row[key] for key in keys] for row in rows])
        else:
            sql = f"DELETE FROM {table.name} {_given(table, 'USING', keys)}"
            cursor.execute(sql, [[row[key] for row in rows] for key in keys])


def insert_new(connection: sa.Connection, table: sa.Table, rows: Sequence[Row]) -> None:
    """Insert a few rows, leaving out those that a unique key already has."""
    if not rows:
        return
    names, sqlite = list(rows[0]), _is_sqlite(connection)
    marks = ", ".join(["?" if sqlite else "%s"] * len(names))
    values = [[row[name] for name in names] for row in rows]
    with closing(_cursor(connection)) as cursor:
        cursor.executemany(
            f"INSERT INTO {table.name} ({_list(names)}) VALUES ({marks}) ON CONFLICT DO NOTHING",
            _for_sqlite(table, names, values) if sqlite else values,
        )


def _given(table: sa.Table, word: str, names: Sequence[str]) -> str:
    """Join the table to parallel arrays by its primary key."""
    arrays = ", ".join(["%b::text[]"] * len(names))
    match = " AND ".join(f"{table.name}.{key.name} = given.{key.name}" for key in table.primary_key)
    return f"{word} unnest({arrays}) AS given ({_list(names)}) WHERE {match}"


def _for_sqlite(table: sa.Table, names: Sequence[str], rows: Iterable[list[Any]]) -> list[list[Any]]:
    converted = list(rows)
    for index, convert in _converters(table, names, _TO_SQLITE):
        last = encoded = None  # the audit times are one object throughout a batch
        for row in converted:
            if (value := row[index]) is not None:
                if value is not last:
                    last, encoded = value, convert(value)
                row[index] = encoded
    return converted


def _converters(table: sa.Table, names: Sequence[str], by_kind: dict[str, _Convert]) -> list[tuple[int, _Convert]]:
    kinds = [table.c[name].info["kind"] for name in names]
    return [(index, by_kind[kind]) for index, kind in enumerate(kinds) if kind in by_kind]


def _list(names: Iterable[str]) -> str:
    return ", ".join(f'"{name}"' for name in names)


def _is_sqlite(connection: sa.Connection) -> bool:
    return connection.dialect.name == "sqlite"


def _cursor(connection: sa.Connection) -> Any:
    return connection.connection.cursor()
