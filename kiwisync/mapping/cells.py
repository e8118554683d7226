"""Read one cell as Kiwify wrote it, although a spreadsheet may have rewritten it since."""

import re
import unicodedata
from datetime import date, datetime, timedelta
from decimal import Decimal
from functools import lru_cache
from typing import Any, NamedTuple

from kiwisync import jsontext
from kiwisync.mapping import accents

CACHED_CELLS = 4096
"""Prices and days repeat from row to row, so the results for this many recent cells are kept."""

_PADDING = " \t\r\n\xa0\u200b\u202f"
_SCIENTIFIC = re.compile(r"(\d)(?:[.,](\d+))?[Ee]\+(\d{2,3})")
_ERROR = re.compile(
    r"#{3,}|#N/[AD]|#(?:NAME|NOME)\?|#(?:DIV/0|REF|NULL|NULO|N[UÚ]M|VALUE|VALOR|SPILL|DESPEJAR|CALC|ERROR|ERRO)!"
    r"|#(?:FIELD|CAMPO|BLOCKED|BLOQUEADO|CONNECT|CONEXÃO|BUSY|OCUPADO|UNKNOWN|DESCONHECIDO)!|#GETTING_DATA"
)
_EXACT_DIGITS = 15
_CURRENCY = r"(?:R\$|US\$|BRL|USD|EUR|[$€\s])*+"
_GROUPED = r"[1-9][0-9]{0,2}([.,\s])[0-9]{3}(?:\3[0-9]{3}){0,3}"
_AMOUNT = re.compile(
    rf"{_CURRENCY}([-\u2212]?){_CURRENCY}({_GROUPED}|[0-9]{{1,15}})(?:(?!\3)[.,]([0-9]{{1,40}}))?{_CURRENCY}"
)
_TIME = re.compile(
    r"(\d{1,2})[/.-](\d{1,2})[/.-](\d{4}|\d\d)(?:,?\s+(\d{1,2}):(\d\d)(?::(\d\d))?\s*([AP]M)?)?",
    re.ASCII | re.IGNORECASE,
)
_SERIAL = re.compile(r"[3-7]\d{4}([.,]\d+)?", re.ASCII)
_DAY_ZERO = datetime(1899, 12, 30)  # noqa: DTZ001
_FLAGS = {"true": True, "verdadeiro": True, "verdadero": True, "1": True, "false": False, "falso": False, "0": False}


class Lost(Exception):
    """A spreadsheet has rounded the value, or put an error in its place."""


def tidy(cell: str) -> str:
    """Repair a cell's accents, and drop its padding and the `="…"` or apostrophe that keeps a number as text."""
    if not cell.isascii():
        cell = unicodedata.normalize("NFC", accents.repaired(cell)).replace("\xa0", " ").replace("\u202f", " ")
    cell = cell.strip(_PADDING)
    if cell[:2] == '="' and cell[-1] == '"':
        return cell[2:-1]
    return cell[1:] if cell[:1] == "'" and cell[1:].lstrip("+").isdigit() else cell


def text(cell: Any) -> str:
    if type(cell) is str:
        if (cell[0] == "#" and _ERROR.fullmatch(cell)) or ("Ã" in cell and accents.is_beyond_repair(cell)):
            raise Lost
        if "+" in cell and (number := _SCIENTIFIC.fullmatch(cell)):
            digits, length = number[1] + (number[2] or ""), int(number[3]) + 1
            if not length <= min(len(digits), _EXACT_DIGITS):
                raise Lost
            return digits[:length]
        return cell
    if type(cell) in (int, float):
        if not abs(cell) < 10**_EXACT_DIGITS:
            raise Lost
        return f"{cell:.15g}"
    return str(jsontext.clean(str(cell)))


def flag(cell: Any) -> bool | str:
    return _FLAGS.get(str(cell).lower(), str(cell))


def decimal_mark(cell: Any) -> str | None:
    """Return the point or comma that is followed by one or two digits, which makes it surely the decimal mark."""
    return next((mark for mark in cell[-3:-1] if mark in ".,"), None) if type(cell) is str else None


def number(cell: Any, marks: frozenset[str] | None) -> Decimal:
    """Read a cell as a number, or raise ValueError.

    `marks` are the decimal marks seen in the file, which decide whether 1.234 is over a thousand. Pass None for a
    column that has no fractions.
    """
    if type(cell) in (int, float) and abs(cell) < 10**_EXACT_DIGITS:
        return Decimal(f"{cell:.6f}")
    if type(cell) is not str or not (parts := _AMOUNT.fullmatch(cell)):
        raise ValueError
    sign, whole, group, fraction = parts.groups()
    if group in (".", ",") and not fraction and whole.count(group) == 1:
        if marks is not None and len(marks) != 1:
            raise ValueError
        if group in (marks or ()):
            whole, _, fraction = whole.partition(group)
    return Decimal(f"{'-' * bool(sign)}{whole.replace(group or ',', '')}.{fraction or 0}")


class Written(NamedTuple):
    """This is a date and time as a cell has it, before it is known whether the day or the month comes first."""

    first: int
    second: int
    year: int
    clock: tuple[int, int, int]
    form: str
    """The form is `padded` as in Brazil, `loose` as in the United States, or `typed` for a spreadsheet's date cell."""

    def read(self, is_swapped: bool) -> datetime:
        day, month = (self.second, self.first) if is_swapped else (self.first, self.second)
        return datetime(self.year, month, day, *self.clock)  # noqa: DTZ001


@lru_cache(CACHED_CELLS, typed=True)
def written(cell: Any) -> Written | None:
    """Split a date into its parts. Return None if the cell is not a date, or is text with the year first."""
    if type(cell) is str and (parts := _TIME.fullmatch(cell)):
        first, second, year, hour, minute, seconds, half = parts.groups()
        hours = int(hour or 0)
        if half and hours <= 12:
            hours = hours % 12 + 12 * (half.upper() == "PM")
        form = "padded" if len(first + second + year) == 8 and not half else "loose"
        clock = (hours, int(minute or 0), int(seconds or 0))
        return Written(int(first), int(second), int(year) + 2000 * (len(year) == 2), clock, form)
    if not isinstance(cell, date) and _SERIAL.fullmatch(str(cell)):
        cell = _DAY_ZERO + timedelta(days=float(str(cell).replace(",", ".")))
    if not isinstance(cell, date) or cell.year > 9000:
        return None
    # A spreadsheet stores a time as a fraction of a day, so it is rounded to the nearest second.
    at = datetime.fromisoformat(cell.isoformat()) + timedelta(milliseconds=500)
    return Written(at.day, at.month, at.year, (at.hour, at.minute, at.second), "typed")
