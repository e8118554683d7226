"""Read and write many rows at once, straight through the drivers.

A statement's parameters do not grow with the batch, so neither database's limit on them can be reached.
"""

import sqlite3
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import closing
from datetime import datetime
from functools import reduce
from itertools import islice
from operator import iadd
from typing import Any

import msgspec
import sqlalchemy as sa

from kiwisync import jsontext
from kiwisync.records import Row
from kiwisync.store import encoding

_ROWS_A_STATEMENT, _VALUES_A_STATEMENT = 512, 16_384
_LINES_A_WRITE = 1000


def select(
    connection: sa.Connection, table: sa.Table, account: str, by: str, values: Collection[str], **equal: str
) -> list[Row]:
    """The account's rows whose column `by` has one of `values`."""
    raw = _look_up(connection, table, table.c.keys(), by, values, {"account": account, **equal})
    return encoding.decoded(table, raw, is_sqlite(connection))


def present(connection: sa.Connection, table: sa.Table, account: str, by: str, values: Collection[str]) -> set[str]:
    """Those of `values` that the column `by` has in some row of the account."""
    return {value for (value,) in _look_up(connection, table, [by], by, values, {"account": account})}


def _look_up(
    connection: sa.Connection,
    table: sa.Table,
    names: Sequence[str],
    by: str,
    values: Collection[str],
    filters: dict[str, str],
) -> list[tuple[Any, ...]]:
    if not values:
        return []
    sqlite, wanted = is_sqlite(connection), jsontext.dumps(list(values))
    where = " AND ".join(f"{name} = {'?' if sqlite else '%s'}" for name in filters)
    rows = f"SELECT {_list(names)} FROM {table.name} WHERE {where}"
    with closing(_cursor(connection)) as cursor:
        if sqlite:
            cursor.execute(f"{rows} AND {by} IN (SELECT value FROM json_each(?))", [*filters.values(), wanted])
        else:
            # One index probe a value. Left free, a planner with stale statistics scans the growing table.
            probe = f"{rows} AND {by} = wanted.value OFFSET 0"
            sql = f"SELECT found.* FROM json_array_elements_text(%s::json) AS wanted, LATERAL ({probe}) AS found"
            cursor.execute(sql, [wanted, *filters.values()])
        return list(cursor.fetchall())


def scan_sqlite(connection: sa.Connection, table: sa.Table, size: int) -> Iterator[list[Row]]:
    with closing(_cursor(connection)) as cursor:
        cursor.execute(f"SELECT {_list(table.c.keys())} FROM {table.name}")
        while raw := cursor.fetchmany(size):
            yield encoding.decoded(table, raw, sqlite=True)


def insert(
    connection: sa.Connection, table: sa.Table, names: Sequence[str], rows: Iterable[list[Any]], **shared: Any
) -> None:
    """`shared` are the columns that have one value in every row."""
    with closing(_cursor(connection)) as cursor:
        if is_sqlite(connection):
            _insert_in_groups(cursor, table, names, map(encoding.for_sqlite(table, names), rows), shared)
            return
        every, head = [*shared, *names], list(shared.values())
        # The server need not scan binary input, and psycopg tells these two types from the values.
        binary = all(table.c[name].info["kind"] in ("text", "timestamp") for name in every)
        with cursor.copy(
            f"COPY {table.name} ({_list(every)}) FROM STDIN (FORMAT {'binary' if binary else 'text'})"
        ) as copy:
            for row in rows:
                copy.write_row(head + row)


def insert_data(
    connection: sa.Connection, account: str, now: datetime, rows: Iterable[tuple[encoding.Layout, bytes]]
) -> None:
    """Takes what `encoding.new_row` makes. Parents must come before their children."""
    groups: dict[encoding.Layout, list[bytes]] = defaultdict(list)
    for layout, line in rows:
        groups[layout].append(line)
    shared = {"account": account, "first_seen_at": now, "changed_at": now}
    with closing(_cursor(connection)) as cursor:
        for layout, lines in groups.items():
            if is_sqlite(connection):
                _insert_in_groups(cursor, layout.table, layout.columns, map(msgspec.msgpack.decode, lines), shared)
                continue
            head, names = encoding.csv_line(list(shared.values())) + b",", _list([*shared, *layout.columns])
            with cursor.copy(f"COPY {layout.table.name} ({names}) FROM STDIN ({encoding.CSV_OPTIONS})") as copy:
                for start in range(0, len(lines), _LINES_A_WRITE):
                    copy.write(head + (b"\n" + head).join(lines[start : start + _LINES_A_WRITE]) + b"\n")


def _insert_in_groups(
    cursor: Any, table: sa.Table, names: Sequence[str], rows: Iterator[list[Any]], shared: Row
) -> None:
    """The driver lets go of the interpreter for each statement, and may wait long to get it back.

    So statements are long. Their lengths are powers of two, because each new length is compiled and cached.
    """
    room = min(cursor.connection.getlimit(sqlite3.SQLITE_LIMIT_VARIABLE_NUMBER), _VALUES_A_STATEMENT) - len(shared)
    head, marks = encoding.for_sqlite(table, list(shared))(list(shared.values())), f"({', '.join('?' * len(names))})"
    # Any error ends the transaction. With FAIL, SQLite does not copy each page aside to undo the statement alone.
    start = f"INSERT OR FAIL INTO {table.name} ({_list([*shared, *names])}) SELECT {'?, ' * len(shared)}* FROM"
    while group := list(islice(rows, _power_of_two(min(room // len(names), _ROWS_A_STATEMENT)))):
        while group:
            size = _power_of_two(len(group))
            cursor.execute(f"{start} (VALUES {', '.join([marks] * size)})", reduce(iadd, group[:size], head.copy()))
            del group[:size]


def _power_of_two(at_most: int) -> int:
    return 1 << (at_most.bit_length() - 1)


def update(connection: sa.Connection, table: sa.Table, names: Sequence[str], rows: Sequence[Row]) -> None:
    """Set `names` in the rows with the same primary key."""
    keys = table.primary_key.columns.keys()
    every = [*names, *keys]
    with closing(_cursor(connection)) as cursor:
        if is_sqlite(connection):
            assignments = ", ".join(f'"{name}" = ?' for name in names)
            sql = f"UPDATE {table.name} SET {assignments} WHERE {' AND '.join(f'{key} = ?' for key in keys)}"
            convert = encoding.for_sqlite(table, every)
            cursor.executemany(sql, (convert([row[name] for name in every]) for row in rows))
        else:
            types = {name: table.c[name].type.compile(connection.dialect).partition(" COLLATE")[0] for name in names}
            assignments = ", ".join(f'"{name}" = given."{name}"::{types[name]}' for name in names)
            cursor.execute(
                f"UPDATE {table.name} SET {assignments} {_given(table, 'FROM', every)}",
                [[encoding.as_text(row[name]) for row in rows] for name in every],
            )


def delete(connection: sa.Connection, table: sa.Table, rows: Sequence[Row]) -> None:
    if not rows:
        return
    keys = table.primary_key.columns.keys()
    with closing(_cursor(connection)) as cursor:
        if is_sqlite(connection):
            sql = f"DELETE FROM {table.name} WHERE {' AND '.join(f'{key} = ?' for key in keys)}"
            cursor.executemany(sql, [[row[key] for key in keys] for row in rows])
        else:
            sql = f"DELETE FROM {table.name} {_given(table, 'USING', keys)}"
            cursor.execute(sql, [[row[key] for row in rows] for key in keys])


def insert_new(connection: sa.Connection, table: sa.Table, rows: Sequence[Row], *key: str) -> None:
    """Insert a few rows, leaving out those whose `key` is stored. A clash on any other key is an error."""
    if not rows:
        return
    names, sqlite = list(rows[0]), is_sqlite(connection)
    marks = ", ".join(["?" if sqlite else "%s"] * len(names))
    values = [[row[name] for name in names] for row in rows]
    with closing(_cursor(connection)) as cursor:
        cursor.executemany(
            f"INSERT INTO {table.name} ({_list(names)}) VALUES ({marks}) ON CONFLICT ({_list(key)}) DO NOTHING",
            map(encoding.for_sqlite(table, names), values) if sqlite else values,
        )


def _given(table: sa.Table, word: str, names: Sequence[str]) -> str:
    """Join the table to parallel arrays by its primary key."""
    arrays = ", ".join(["%b::text[]"] * len(names))
    match = " AND ".join(f"{table.name}.{key.name} = given.{key.name}" for key in table.primary_key)
    return f"{word} unnest({arrays}) AS given ({_list(names)}) WHERE {match}"


def _list(names: Iterable[str]) -> str:
    return ", ".join(f'"{name}"' for name in names)


def is_sqlite(connection: sa.Connection) -> bool:
    return connection.dialect.name == "sqlite"


def _cursor(connection: sa.Connection) -> Any:
    return connection.connection.cursor()
