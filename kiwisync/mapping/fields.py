"""Declare a mapper as a table: each column, and where its value comes from."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from datetime import tzinfo
from typing import Any

from kiwisync import jsontext
from kiwisync.mapping import values
from kiwisync.model.records import COMPLETE, ChildList, Record, Row

_MISSING: Any = object()
_INDEXED_TEXT = ("reference", "status", "currency", "email")
_LONGEST_INDEXED = 600
"""This many characters always fit the 2,700 bytes that PostgreSQL allows an entry of an index."""

Notes = list[str]
"""Notes name the fields of one payload that could not be read. They never quote a value, which may be personal."""


class Unreadable(Exception):
    """An id, an amount or an ordering time cannot be read, so the record is set aside."""


@dataclass(frozen=True)
class Context:
    zone: tzinfo
    """Sales are assigned to days in this time zone."""


@dataclass(frozen=True)
class Field:
    path: str
    convert: Callable[[Any], Any]
    native: type | None = None
    """A value of this JSON type needs no conversion."""
    vital: bool = False


def text(path: str) -> Field:
    return Field(path, values.text, str)


def upper(path: str) -> Field:
    return Field(path, values.upper)


def flag(path: str) -> Field:
    return Field(path, values.flag, bool)


def whole(path: str) -> Field:
    return Field(path, values.whole)


def decimal(path: str) -> Field:
    return Field(path, values.decimal)


def real(path: str) -> Field:
    return Field(path, values.real)


def instant(path: str, vital: bool = False) -> Field:
    return Field(path, values.instant, vital=vital)


def day(path: str) -> Field:
    return Field(path, values.day)


def json(path: str) -> Field:
    return Field(path, jsontext.canonical)


def reference(path: str) -> Field:
    return Field(path, values.identifier)


def money(path: str) -> Field:
    return Field(path, values.whole, vital=True)


def currency(path: str) -> Field:
    """An unreadable currency sets the record aside, because its amount would be added to the wrong total."""
    return Field(path, values.upper, vital=True)


class Shape:
    """A shape reads columns from a payload, each by the dotted path of its field.

    A missing field gives no column, so the stored value stays. A null field gives a null.
    """

    def __init__(self, label: str = "", /, **columns: Field) -> None:
        self._label = f"{label}." if label else ""
        self._nulls = dict.fromkeys(columns)
        self._vital = any(field.vital for field in columns.values())
        self._fields = columns
        self._own = [(it.path, column, it.native, it.convert) for column, it in columns.items() if "." not in it.path]
        groups: dict[str, dict[str, Field]] = {}
        for column, field in columns.items():
            head, dot, rest = field.path.partition(".")
            if dot:
                groups.setdefault(head, {})[column] = Field(rest, field.convert, field.native, field.vital)
        self._nested = [(key, Shape(self._label + key, **group)) for key, group in groups.items()]

    def read(self, payload: Any, notes: Notes, into: Row | None = None) -> Row:
        row: Row = {} if into is None else into
        if type(payload) is not dict:
            # PHP services write an empty object as [].
            if payload is not None and payload != []:
                self._complain(self._label.rstrip("."), "is not an object", self._vital, notes)
            row.update(self._nulls)
            return row
        get = payload.get
        for key, column, native, convert in self._own:
            value = get(key, _MISSING)
            # The common cases come first and make no call, because this loop runs for every field of a large load.
            if value is None or type(value) is native:
                row[column] = value
            elif value is not _MISSING:
                try:
                    row[column] = convert(value)
                except ValueError as error:
                    row[column] = None
                    if (vital := self._fields[column].vital) or value != "":
                        self._complain(self._label + key, str(error), vital, notes)
        for key, shape in self._nested:
            if key in payload:
                shape.read(payload[key], notes, row)
        return row

    def paths(self) -> set[str]:
        own = {self._label + key for key, *_ in self._own}
        return own.union(*(shape.paths() for _, shape in self._nested))

    @staticmethod
    def _complain(path: str, what: str, vital: bool, notes: Notes) -> None:
        if vital:
            raise Unreadable(f"{path} {what}")
        notes.append(f"{path} {what}")


def require_id(payload: Any, key: str = "id", label: str = "") -> str:
    try:
        return values.identifier(payload.get(key) if isinstance(payload, dict) else None)
    except ValueError:
        raise Unreadable(f"{label}{'.' if label else ''}{key} is missing or is not an id") from None


def id_of(payload: Any, key: str = "id") -> str | None:
    try:
        return require_id(payload, key)
    except Unreadable:
        return None


def computed_money(cents: int, label: str) -> int:
    """Hold an amount that a mapper has worked out to the same limit as one that it reads."""
    try:
        return values.whole(cents)
    except ValueError as error:
        raise Unreadable(f"{label} {error}") from None


def require_indexable(record: Record) -> Record:
    """Return the record, unless one of its texts is too long for the index on its column."""
    columns = ("product_name", *_INDEXED_TEXT) if record.table == "sales" else _INDEXED_TEXT
    for row in (record.row, *record.rows_of("buyers")):
        for column in columns:
            if len(row.get(column) or "") > _LONGEST_INDEXED:
                raise Unreadable(f"its {column} is longer than {_LONGEST_INDEXED} characters")
    return record


def objects(payload: dict[str, Any], key: str) -> list[dict[str, Any]] | None:
    """Return the list of objects under `key` without its nulls, or None if it is missing, null or only nulls."""
    if (items := payload.get(key)) is None or items == []:
        return items
    if not isinstance(items, list) or not all(item is None or isinstance(item, dict) for item in items):
        raise Unreadable(f"{key} is not a list of objects")
    return [item for item in items if item is not None] or None


def child_list(table: str, rows: Iterable[Row], complete_for: str | None = COMPLETE) -> ChildList:
    return ChildList(table, one_per_id(rows), complete_for)


def one_per_id(rows: Iterable[Row]) -> list[Row]:
    """Keep one row for each id. Among repeats the choice goes by content, so that their order does not matter."""
    unique: dict[str, Row] = {}
    for row in rows:
        kept = unique.setdefault(row["id"], row)
        if kept is not row and jsontext.dumps(row) > jsontext.dumps(kept):
            unique[row["id"]] = row
    return list(unique.values())
