"""Write rows as an Excel workbook, in which numbers are numbers, dates are dates and text stays text."""

import math
import re
from collections.abc import Iterator
from contextlib import suppress
from datetime import UTC, date, datetime
from decimal import Decimal
from itertools import chain, islice
from typing import IO, Any

import xlsxwriter

from kiwisync.errors import UsageError

ROWS_A_SHEET = 1_048_575
_LONGEST_TEXT = 32_767
_MOST_DIGITS = 15
# SQLite returns dates as text, and other text may look like a date too, so the column's name decides.
_HOLDS_A_DATE = re.compile(r".*_(date|day|at|until|through|from|to|purchase|payment)|month|day")


def write_workbook(file: IO[bytes], columns: list[str], rows: Iterator[tuple[Any, ...]]) -> None:
    """Rows that overflow a sheet go on to the next."""
    options = {"constant_memory": True, "use_zip64": True, "remove_timezone": True}
    may_be_dates = [_HOLDS_A_DATE.fullmatch(name) is not None for name in columns]
    with xlsxwriter.Workbook(file, options) as book:
        styles = {
            # Excel shows the formats 14 and 22 in the way of the reader's own region.
            date: book.add_format({"num_format": 14}),
            datetime: book.add_format({"num_format": 22}),
            str: book.add_format({"bold": True}),
        }
        while True:
            sheet = book.add_worksheet()
            sheet.freeze_panes(1, 0)
            for place, name in enumerate(columns):
                sheet.set_column(place, place, max(len(name) + 2, 18))
                sheet.write_string(0, place, name, styles[str])
            for number, row in enumerate(islice(rows, ROWS_A_SHEET), 1):
                for place, value in enumerate(row):
                    if may_be_dates[place] and isinstance(value, str):
                        value = _as_date(value)
                    if isinstance(value, date):
                        sheet.write_datetime(number, place, _in_utc(value), styles[type(value)])
                    elif value is not None:
                        _write(sheet, number, place, value, columns[place])
            if (following := next(rows, None)) is None:
                return
            rows = chain([following], rows)


def _write(sheet: Any, number: int, place: int, value: object, name: str) -> None:
    if isinstance(value, bool):
        sheet.write_boolean(number, place, value)
    elif isinstance(value, int | float | Decimal) and math.isfinite(value) and abs(float(value)) < 10**_MOST_DIGITS:
        sheet.write_number(number, place, value)
    elif len(text := str(value)) > _LONGEST_TEXT:
        raise UsageError(
            f"A value of {name} has {len(text):,} characters, and a cell holds {_LONGEST_TEXT:,}. "
            "Leave that column out, or use --format json."
        )
    # XlsxWriter would take this text for its own markup, so it is written in pieces.
    elif text.startswith("<r>") and text.endswith("</r>"):
        sheet.write_rich_string(number, place, text[:1], text[1:2], text[2:])
    else:
        sheet.write_string(number, place, text)


def _as_date(text: str) -> date | str:
    with suppress(ValueError):
        if re.match(r"\d{4}-\d\d-\d\d", text):
            return date.fromisoformat(text) if len(text) == 10 else datetime.fromisoformat(text)
    return text


def _in_utc(value: date) -> date:
    return value.astimezone(UTC) if isinstance(value, datetime) and value.tzinfo else value
