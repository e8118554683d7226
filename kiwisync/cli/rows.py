"""Print a query's rows as they come."""

import csv
import io
import sys
from collections.abc import Iterator
from decimal import Decimal
from itertools import chain, islice
from typing import Any

from kiwisync.cli.output import discard, printable, to_json

Rows = Iterator[tuple[Any, ...]]

_SAMPLE = 500


def _table(columns: list[str], rows: Rows) -> None:
    """The widths come from the first rows, so that a large result need not fit in memory."""
    first = list(islice(rows, _SAMPLE))
    widths = [max(len(_cell(row[index])) for row in [columns, *first]) for index in range(len(columns))]
    numeric = [any(isinstance(row[index], int | float | Decimal) for row in first) for index in range(len(columns))]
    for row in chain([columns, ["-" * width for width in widths]], first, rows):
        cells = zip(map(_cell, row), widths, numeric, strict=True)
        print("  ".join(cell.rjust(width) if right else cell.ljust(width) for cell, width, right in cells).rstrip())


def _cell(value: Any) -> str:
    return "" if value is None else printable(value)


def _csv(columns: list[str], rows: Rows) -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8", errors="replace", newline="")
    terminal = sys.stdout.isatty()
    writer = csv.writer(sys.stdout)
    for row in chain([columns], rows):
        writer.writerow([_as_text(value, terminal) if isinstance(value, str) else value for value in row])


def _as_text(value: str, terminal: bool) -> str:
    """A spreadsheet runs text that starts like a formula, unless an apostrophe comes first."""
    formula = value.startswith(("\t", "\r")) or value.lstrip().startswith(("=", "+", "-", "@"))
    return "'" * formula + (printable(value) if terminal else value)


def _json(columns: list[str], rows: Rows) -> None:
    keys = [f"{name}_{index + 1}" if name in columns[:index] else name for index, name in enumerate(columns)]
    opening = "["
    for row in rows:
        sys.stdout.write(opening + to_json(dict(zip(keys, map(_finite, row), strict=True))))
        opening = ",\n"
    print("[]" if opening == "[" else "]")


def _finite(value: Any) -> Any:
    """JSON has no NaN and no infinity."""
    return None if isinstance(value, Decimal) and not value.is_finite() else value


def print_rows(format_: str, columns: list[str], rows: Rows) -> None:
    try:
        {"table": _table, "csv": _csv, "json": _json}[format_](columns, rows)
        sys.stdout.flush()
    except BrokenPipeError:  # as in `kiwisync sql … | head`, which wants no more
        discard(sys.stdout)
