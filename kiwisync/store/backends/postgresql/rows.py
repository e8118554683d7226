"""Implement `store.bulk` for PostgreSQL. Rows travel as arrays, so no batch exceeds the limit on parameters."""

import json
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import msgspec
import sqlalchemy as sa

from kiwisync import jsontext
from kiwisync.model.records import Row
from kiwisync.store.backends.base import Answer, Found
from kiwisync.store.backends.postgresql.connection import BatchingConnection, QueuedStatement, driver_of
from kiwisync.store.backends.values import Convert, as_text, decoded, quoted

_WORTH_A_COPY = 300
"""COPY is used from this many rows on. It is quicker for each row, but takes two round trips of its own."""
_LINES_A_WRITE = 250
_CSV = r"FORMAT csv, NULL 'null', ESCAPE E'\\'"
_NOT_CSV = re.compile(rb'\\[^"]')
_to_json = msgspec.json.Encoder(enc_hook=str).encode  # SQLAlchemy's names are a subclass of str
_READ: dict[str, Convert] = {"json": lambda value: jsontext.canonical(json.loads(value))}
_MAY_HOLD_PERSONAL_DATA = {"payload", "old_value", "customer_key"}


def ask(
    connection: sa.Connection, statement: sa.Executable, parameters: Row | None, check: Callable[[Found], None] | None
) -> Answer[Found]:
    driver, queued = driver_of(connection), QueuedStatement(wants_rows=True, check=check)
    connection.execute(statement, parameters, execution_options={"later": True, "asked": queued})
    return lambda: driver.answer(queued)


def look_up(
    connection: sa.Connection,
    table: sa.Table,
    names: Sequence[str],
    by: str,
    values: Collection[str],
    equal: Mapping[str, str],
    condition: str,
) -> Answer[list[Row]]:
    where = " AND ".join([condition, *(f"{name} = %s" for name in equal)])
    # OFFSET 0 forces one index lookup for each value. With stale statistics, the planner would scan the whole table.
    probe = f"SELECT {quoted(names)} FROM {table.name} WHERE {where} AND {by} = wanted.value OFFSET 0"
    sql = f"SELECT found.* FROM json_array_elements_text(%s::json) AS wanted, LATERAL ({probe}) AS found"
    driver, queued = driver_of(connection), QueuedStatement(wants_rows=True)
    driver.enqueue(sql, [jsontext.dumps(list(values)), *equal.values()], queued)
    return lambda: decoded(table, names, driver.answer(queued), _READ)


def insert(
    connection: sa.Connection,
    table: sa.Table,
    names: Sequence[str],
    rows: list[list[Any]],
    shared: Row,
    on_conflict: str,
) -> None:
    head, names = list(shared.values()), [*shared, *names]
    if on_conflict or len(rows) < _WORTH_A_COPY:
        values = ", ".join(_typed(connection, table, name) for name in names)
        sql = f"INSERT INTO {table.name} ({quoted(names)}) SELECT {values} FROM {_given(names)} {on_conflict}"
        _write(connection, table, sql, [head + row for row in rows])
    else:
        _copy(driver_of(connection), table, names, head, rows)


def update(connection: sa.Connection, table: sa.Table, names: Sequence[str], rows: list[list[Any]]) -> None:
    given = _given([*names, *table.primary_key.columns.keys()])
    assignments = ", ".join(f'"{name}" = {_typed(connection, table, name)}' for name in names)
    sql = f"UPDATE {table.name} SET {assignments} FROM {given} WHERE {_matching(connection, table)}"
    _write(connection, table, sql, rows)


def delete(connection: sa.Connection, table: sa.Table, keys: list[list[Any]]) -> None:
    given = _given(table.primary_key.columns.keys())
    driver_of(connection).enqueue(
        f"DELETE FROM {table.name} USING {given} WHERE {_matching(connection, table)}", _arrays(keys)
    )


def _copy(
    driver: BatchingConnection, table: sa.Table, names: Sequence[str], head: list[Any], rows: list[list[Any]]
) -> None:
    # JSON payloads need much escaping in CSV, so their table is copied in binary. That works only for text and
    # timestamps, whose types psycopg can infer from the values.
    is_binary = all(table.c[name].info["kind"] in ("text", "timestamp") for name in names)
    sql = f"COPY {table.name} ({quoted(names)}) FROM STDIN ({'FORMAT binary' if is_binary else _CSV})"
    driver.begin_and_flush()
    with driver.cursor() as cursor, cursor.copy(driver.tagged(sql)) as copy:
        if is_binary:
            for row in rows:
                copy.write_row(head + row)
        else:
            start = _csv_line(head) + b"," if head else b""
            for at in range(0, len(rows), _LINES_A_WRITE):
                copy.write(start + (b"\n" + start).join(map(_csv_line, rows[at : at + _LINES_A_WRITE])) + b"\n")


def _csv_line(values: list[Any]) -> bytes:
    """Encode one row as CSV.

    Encoding JSON is much faster, and a JSON array without its brackets is valid CSV if it escapes only quotes.
    """
    line = _to_json(values)
    if b"\\" not in line or not _NOT_CSV.search(line):
        return line[1:-1]
    texts = (text and text.replace("\\", "\\\\").replace('"', '\\"') for text in map(as_text, values))
    return ",".join("null" if text is None else f'"{text}"' for text in texts).encode()


def _write(connection: sa.Connection, table: sa.Table, sql: str, rows: list[list[Any]]) -> None:
    driver = driver_of(connection)
    if any(column.info.get("personal") or column.name in _MAY_HOLD_PERSONAL_DATA for column in table.c):
        driver.execute_bound(driver.cursor(), sql, _arrays(rows))
    else:
        driver.enqueue(sql, _arrays(rows))


def _arrays(rows: list[list[Any]]) -> list[list[str | None]]:
    return [list(map(as_text, column)) for column in zip(*rows, strict=True)]


def _given(names: Sequence[str]) -> str:
    """Return SQL for a table named `given`, which is built from one text array parameter for each column."""
    return f"unnest({', '.join(['%b::text[]'] * len(names))}) AS given ({quoted(names)})"


def _typed(connection: sa.Connection, table: sa.Table, name: str) -> str:
    return f'given."{name}"::{table.c[name].type.compile(connection.dialect).partition(" COLLATE")[0]}'


def _matching(connection: sa.Connection, table: sa.Table) -> str:
    keys = table.primary_key.columns.keys()
    return " AND ".join(f'{table.name}."{key}" = {_typed(connection, table, key)}' for key in keys)
