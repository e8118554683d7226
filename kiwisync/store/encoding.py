"""Values as each database takes and gives them."""

import json
import re
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from datetime import UTC, date, datetime
from decimal import Decimal
from functools import lru_cache
from math import nan
from typing import Any

import msgspec
import sqlalchemy as sa

from kiwisync import jsontext
from kiwisync.records import Row
from kiwisync.store.schema import metadata

_Convert = Callable[[Any], Any]

CSV_OPTIONS = r"FORMAT csv, NULL 'null', ESCAPE E'\\'"

_TO_SQLITE: dict[str, _Convert] = {
    # `isoformat` was a hot spot of a load. msgspec leaves out a fraction of zero.
    "timestamp": lambda value: f"{msgspec.to_builtins(value)[:-1]}.000000"[:26].replace("T", " "),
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
_NOT_CSV = re.compile(rb'\\[^"]')
_to_json = msgspec.json.Encoder().encode
_to_msgpack = msgspec.msgpack.Encoder().encode


def as_text(value: Any) -> str | None:
    """A value as the history shows it, the same on both databases."""
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, datetime):
        return value.astimezone(UTC).isoformat().replace("+00:00", "Z")
    if isinstance(value, Decimal):
        return f"{value.normalize():f}"
    return None if value is None else str(value)


def decoded(table: sa.Table, raw: list[tuple[Any, ...]], sqlite: bool) -> list[Row]:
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


def for_sqlite(table: sa.Table, names: Sequence[str]) -> Callable[[list[Any]], list[Any]]:
    """A function that converts the values of these columns, in place."""
    converters = _converters(table, names, _TO_SQLITE)

    def convert(values: list[Any]) -> list[Any]:
        for index, to_sqlite in converters:
            if values[index] is not None:
                values[index] = to_sqlite(values[index])
        return values

    return convert


def csv_line(values: list[Any]) -> bytes:
    """For COPY with CSV_OPTIONS. A JSON array that escapes only quotes is that in brackets, and far quicker made."""
    line = _to_json(values)
    if b"\\" not in line or not _NOT_CSV.search(line):
        return line[1:-1]
    texts = (text and text.replace("\\", "\\\\").replace('"', '\\"') for text in map(as_text, values))
    return ",".join("null" if text is None else f'"{text}"' for text in texts).encode()


class Layout:
    """New rows of one data table that carry the same columns, each as a line of CSV or, for SQLite, MessagePack."""

    def __init__(self, table: str, carried: tuple[str, ...], sqlite: bool) -> None:
        self.table, self._sqlite = metadata.tables[table], sqlite
        self.columns = (self.table.info.get("parent_key", "id"), *carried)
        self._convert = for_sqlite(self.table, self.columns)

    def line(self, record_id: str, row: Row) -> bytes:
        values = [record_id, *row.values()]
        if not self._sqlite:
            return csv_line(values)
        # SQLite stores NaN as NULL, and the driver binds it several times faster than None.
        return _to_msgpack([nan if value is None else value for value in self._convert(values)])


_layout = lru_cache(maxsize=1024)(Layout)


def new_row(table: str, record_id: str, row: Row, sqlite: bool) -> tuple[Layout, bytes]:
    layout = _layout(table, tuple(row), sqlite)
    return layout, layout.line(record_id, row)


def _converters(table: sa.Table, names: Iterable[str], by_kind: dict[str, _Convert]) -> list[tuple[int, _Convert]]:
    kinds = [table.c[name].info["kind"] for name in names]
    return [(index, by_kind[kind]) for index, kind in enumerate(kinds) if kind in by_kind]
