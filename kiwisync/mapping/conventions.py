"""Settle from a whole export what no one cell can tell: the decimal mark, and whether the day or the month is first."""

from collections.abc import Mapping
from contextlib import suppress
from datetime import datetime, timedelta
from typing import Any

from kiwisync.mapping import cells
from kiwisync.mapping.decimal_points import DecimalPoints
from kiwisync.mapping.sheets import Conventions, Reader, time

_AS_TEXT = frozenset({"padded", "loose"})
_ORDER_TELLS_FROM = 5
"""The order of the rows is evidence only from this many different days on, since fewer can be in order by chance."""


class Ambiguous(Exception):
    """The order of day and month cannot be determined. The message says why."""


class _Reading:
    """This collects what the file would say under one order of day and month."""

    def __init__(self, is_swapped: bool) -> None:
        self.conventions = Conventions(frozenset({*_AS_TEXT, "typed"} if is_swapped else ()))
        self.is_possible = True
        self.latest = datetime.min  # noqa: DTZ901
        self._earliest = datetime.max  # noqa: DTZ901
        self._last = self.latest
        self.turns = {True: 0, False: 0}
        """This counts how often the day rose (True) and fell (False) from one row to the next."""
        self._previous: datetime | None = None

    def see(self, past: list[Any], limit: datetime) -> None:
        with suppress(ValueError):
            times = [time(cell, self.conventions).replace(tzinfo=None) for cell in past]
            self.is_possible &= max(times) <= limit and min(times).date() == times[0].date()
            self.latest = max(self.latest, *(at for at in times if at <= limit), datetime.min)  # noqa: DTZ901
            if self._previous and self._previous.date() != times[0].date():
                self.turns[self._previous < times[0]] += 1
            self._previous = times[0]
            self._earliest, self._last = min(self._earliest, times[0]), max(self._last, times[0])

    @property
    def days(self) -> int:
        return (self._last - self._earliest).days

    @property
    def is_in_order(self) -> bool:
        return min(self.turns.values()) == 0 and max(self.turns.values()) >= _ORDER_TELLS_FROM - 1


class Survey:
    def __init__(self, reader: Reader, now: datetime) -> None:
        types = {key: reader.export.columns[key].type for key in reader.places}
        self._times = [key for key in types if types[key] == "time"]
        self._amounts = [key for key in types if types[key] == "money"]
        self._with_cents = {key for key in types if reader.export.columns[key].has_cents}
        self.decimal_points = DecimalPoints()
        self._past, self._limit = reader.export.past, now.replace(tzinfo=None) + timedelta(days=2)
        self._is_year_first = reader.export.is_year_first
        self._marks: set[str] = set()
        self._seen: dict[tuple[str, str], int] = {}
        """This has the first line for each form of date and what it shows to be first: `day`, `month` or `either`."""
        self._readings = (_Reading(False), _Reading(True))
        self.is_assumed = False
        """This is true if nothing in the file showed the order, so that the day was assumed to come first."""

    def see(self, line: int, filled: Mapping[str, Any]) -> None:
        amounts = [filled.get(key) for key in self._amounts]
        self._marks.update(filter(None, map(cells.decimal_mark, amounts)))
        self.decimal_points.see(line, amounts, net_and_fee=map(filled.get, self._with_cents))
        for key in self._times:
            if key in filled and (it := cells.written(filled[key])) and it.first != it.second:
                lower, higher = sorted((it.first, it.second))
                if 0 < lower <= 12 and higher <= 31:
                    first = "either" if higher <= 12 else "day" if it.first > 12 else "month"
                    self._seen.setdefault((it.form, first), line)
        if past := [filled[key] for key in self._past if key in filled]:
            for reading in self._readings[: 1 if self._line(_AS_TEXT, "day") and self._is_plain else 2]:
                reading.see(past, self._limit)

    def conventions(self) -> Conventions:
        """Return the conventions of the rows seen, or raise Ambiguous."""
        text = _AS_TEXT if self._text_is_month_first() else frozenset()
        return Conventions(text | ({"typed"} if self._typed_are_swapped() else set()), frozenset(self._marks))

    def latest(self, conventions: Conventions) -> datetime:
        """Return the latest past time in the file, after which the file must have been made."""
        return self._readings[bool(conventions.swapped)].latest

    @property
    def _is_plain(self) -> bool:
        return ("typed", "either") not in self._seen

    def _line(self, forms: frozenset[str], first: str) -> int | None:
        return min((self._seen[form, first] for form in forms if (form, first) in self._seen), default=None)

    def _text_is_month_first(self) -> bool:
        day, month, either = (self._line(_AS_TEXT, first) for first in ("day", "month", "either"))
        if day and month:
            raise Ambiguous(f"line {day} has a date with the day first, and line {month} one with the month first")
        if day or month or not either:
            return bool(month)
        day_first, month_first = self._readings
        if day_first.is_possible != month_first.is_possible and ("loose", "either") in self._seen:
            return month_first.is_possible
        looks_swapped = (month_first.is_possible, month_first.is_in_order) > (
            day_first.is_possible,
            day_first.is_in_order,
        )
        if looks_swapped or ("loose", "either") in self._seen:
            raise Ambiguous(f"no date shows whether the day or the month comes first, as in line {either}")
        self.is_assumed = True
        return False

    def _typed_are_swapped(self) -> bool:
        """Tell whether a spreadsheet has swapped day and month in its date cells.

        One that expects the month first takes 05/06 for 6 May, and leaves 25/06 as text.
        """
        if self._is_year_first or self._is_plain or ("typed", "day") in self._seen or self._line(_AS_TEXT, "either"):
            return False
        as_typed, swapped = self._readings
        if self._line(_AS_TEXT, "day") or (swapped.is_possible and not as_typed.is_possible):
            return True
        # Swapping turns ten days of one month into one day in each of ten months, which spreads the dates far wider.
        if swapped.is_possible and sum(swapped.turns.values()) >= 2 and swapped.days * 4 < as_typed.days:
            line = self._seen["typed", "either"]
            raise Ambiguous(f"a spreadsheet seems to have swapped their days and months, as in line {line}")
        self.is_assumed = swapped.is_possible
        return False
