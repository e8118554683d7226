"""Quote names and convert values in the ways that both back ends share."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from datetime import UTC, datetime
from decimal import Decimal
from typing import Any

import sqlalchemy as sa

from kiwisync.model.records import Row

Convert = Callable[[Any], Any]


def quoted(names: Iterable[str]) -> str:
    return ", ".join(f'"{name}"' for name in names)


def as_text(value: Any) -> str | None:
    """Return a value as the text that the change history stores, which is the same on both databases."""
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, datetime):
        return value.astimezone(UTC).isoformat().replace("+00:00", "Z")
    if isinstance(value, Decimal):
        return f"{value.normalize():f}"
    return None if value is None else str(value)


def converters(table: sa.Table, names: Iterable[str], by_kind: Mapping[str, Convert]) -> list[tuple[int, Convert]]:
    kinds = [table.c[name].info["kind"] for name in names]
    return [(index, by_kind[kind]) for index, kind in enumerate(kinds) if kind in by_kind]


def decoded(
    table: sa.Table, names: Sequence[str], raw: Iterable[Sequence[Any]], by_kind: Mapping[str, Convert]
) -> list[Row]:
    rows = [dict(zip(names, row, strict=True)) for row in raw]
    for index, convert in converters(table, names, by_kind) if rows else ():
        name = names[index]
        for row in rows:
            if (value := row[name]) is not None:
                # A value of the wrong type, left by a manual edit, stays unconverted. It then differs from the
                # platform's value, so the writer replaces it.
                with suppress(ValueError, TypeError, KeyError):
                    row[name] = convert(value)
    return rows
