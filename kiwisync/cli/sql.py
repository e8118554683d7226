"""`kiwisync sql` runs a read-only query and prints its rows as they come."""

import csv
import io
import sys
from collections.abc import Iterator, Sequence
from contextlib import nullcontext, redirect_stdout
from decimal import Decimal
from enum import StrEnum
from itertools import chain, islice
from pathlib import Path
from typing import Annotated, Any

import typer
from rich.cells import cell_len

from kiwisync.cli.output import discard, printable, terminal_width, to_json, wrap
from kiwisync.cli.shell import Shell, command
from kiwisync.errors import UsageError
from kiwisync.files.output import draft_of

Rows = Iterator[tuple[Any, ...]]

_SAMPLE = 500


class Format(StrEnum):
    table = "table"
    csv = "csv"
    json = "json"
    xlsx = "xlsx"


@command("sql", ignore_unknown_options=True)  # a query may start with a -- comment
def main(
    shell: Shell,
    query: Annotated[str | None, typer.Argument(metavar="[QUERY]", help="One SELECT.")] = None,
    format_: Annotated[Format, typer.Option("--format", help="How to print the rows.")] = Format.table,
    file: Annotated[Path | None, typer.Option("--output", metavar="FILE", help="Write them here instead.")] = None,
) -> None:
    """Run a read-only query, or list the tables and views."""
    from kiwisync.store.database import Database
    from kiwisync.store.migrate import require_current, warn_of_older_views
    from kiwisync.store.names import relations
    from kiwisync.store.query import stream

    settings, shape = shell.settings("nothing"), "json" if shell.json and file is None else format_
    if file is None and format_ == Format.xlsx:
        raise UsageError("A workbook cannot be printed. Add --output, such as --output sales.xlsx.")
    if file and file.suffix.lower() == ".xlsx" and format_ == Format.table:
        shape = Format.xlsx
    with Database(settings.database_url, settings.schema, read_only=True) as database:
        if not database.exists:
            require_current(database)
        warn_of_older_views(database)
        listing = (
            nullcontext((["name", "type"], iter(relations(database)))) if query is None else stream(database, query)
        )
        with listing as (columns, rows):
            if file is None:
                _print_rows(shape, columns, rows)
                return
            with draft_of(file, database.path, private=True) as draft:  # the rows may be buyers' data
                _save(draft, shape, columns, rows)
    shell.tell(f"Wrote {file}", output=str(file))


def _save(file: Path, format_: str, columns: list[str], rows: Rows) -> None:
    from kiwisync.files.workbook import write_workbook

    if format_ == Format.xlsx:
        with file.open("wb") as binary:
            write_workbook(binary, columns, rows)
    else:
        with file.open("w", encoding="utf-8") as text, redirect_stdout(text):
            _print_rows(format_, columns, rows)


def _table(columns: list[str], rows: Rows) -> None:
    """Print the rows as a table, or as one block each if the table is too wide for the terminal.

    The widths come from the first rows, so that a large result can be streamed. rich's Table needs all rows at once.
    """
    first = list(islice(rows, _SAMPLE))
    widths = [max(cell_len(_cell(row[index])) for row in [columns, *first]) for index in range(len(columns))]
    numeric = [any(isinstance(row[index], int | float | Decimal) for row in first) for index in range(len(columns))]
    room = terminal_width(sys.stdout)

    def line(row: Sequence[Any]) -> str:
        return "  ".join(map(_padded, map(_cell, row), widths, numeric)).rstrip()

    rule = line(["-" * width for width in widths])
    as_blocks = room is not None and len(rule) > room
    if not as_blocks:
        print(f"{line(columns)}\n{rule}")
    elif not first:
        print(wrap(f"No rows. The columns are {', '.join(map(_cell, columns))}.", room))
    for number, row in enumerate(chain(first, rows), 1):
        text = "" if as_blocks else line(row)
        # A row after the first ones can be wider than their table.
        print(_block(number, columns, row, room) if room and (as_blocks or cell_len(text) > room) else text)


def _block(number: int, columns: list[str], row: Sequence[Any], room: int) -> str:
    """Format one row with each column on a line of its own."""
    from rich.console import Console
    from rich.table import Column, Table

    grid = Table.grid(Column(overflow="fold", max_width=room // 2), Column(width=3), Column(overflow="fold"))
    for name, value in zip(columns, row, strict=True):
        grid.add_row(_cell(name), " | ", _cell(value))
    lines = Console(width=room, markup=False, emoji=False).render_lines(grid)
    return "\n".join([f"-[ row {number} ]", *("".join(part.text for part in line).rstrip() for line in lines)])


def _padded(text: str, width: int, right: bool = False) -> str:
    space = " " * (width - cell_len(text))
    return space + text if right else text + space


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
    """Put an apostrophe before text that starts like a formula, which a spreadsheet would otherwise run."""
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
    """Replace NaN and infinity with None, because JSON has neither."""
    return None if isinstance(value, Decimal) and not value.is_finite() else value


def _print_rows(format_: str, columns: list[str], rows: Rows) -> None:
    try:
        {"table": _table, "csv": _csv, "json": _json}[format_](columns, rows)
        sys.stdout.flush()
    # The reader wants no more rows, as in `kiwisync sql … | head`.
    except BrokenPipeError:
        discard(sys.stdout)
