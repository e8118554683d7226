"""This module lays out a bar chart: it groups days into bars, and chooses the ticks and dates of the two axes."""

import zlib
from collections.abc import Mapping
from datetime import date, timedelta
from decimal import Decimal
from itertools import count, groupby
from math import ceil, floor
from typing import Literal, NamedTuple

from babel import dates, numbers

Unit = Literal["day", "week", "month", "year"]
Amounts = Mapping[date, Decimal | None]

_DAY = timedelta(days=1)
# Each unit serves periods of up to this many days, so that a bar stays wide enough to tap on a phone.
_LONGEST: dict[Unit, int] = {"day": 45, "week": 190, "month": 4 * 365}
_MOST_STEPS = 5
_MOST_DATES = 8


class Bar(NamedTuple):
    first: date
    last: date
    amount: Decimal | None
    """This is the sum of the known amounts, or None if the bar has nothing but unknown ones."""
    has_unknown: bool
    is_incomplete: bool
    """The bar lacks some days of its week, month or year, or it includes today."""


class Chart(NamedTuple):
    unit: Unit
    bars: list[Bar]
    ticks: dict[int, str]
    """These are the labels of the value axis by amount, lowest first. Zero is always among them."""
    dates: dict[int, str]
    """These are the labels of the date axis, by the index of their bar."""

    @property
    def name(self) -> str:
        """The bars are radio buttons, which need a name that other charts do not have."""
        return f"chart-{zlib.crc32(repr(self.bars).encode()):x}"

    def height(self, amount: Decimal | int) -> float:
        """Return how far up the value axis an amount is, in percent."""
        low, high = min(self.ticks), max(self.ticks)
        return round(100 * float(amount - low) / (high - low), 2)


def lay_out(amounts: Amounts, language: str, by_month: bool = False, today: date | None = None) -> Chart:
    """Return the chart of `amounts`, which has every day of a period in order. With `by_month`, it has months."""
    locale = language.replace("-", "_")
    if by_month:
        unit: Unit = "month"
        bars = [Bar(month, month, amount, amount is None, False) for month, amount in amounts.items()]
    else:
        unit = next((name for name, days in _LONGEST.items() if len(amounts) <= days), "year")
        groups = groupby(amounts, lambda day: _start(day, unit))
        bars = [_bar({day: amounts[day] for day in days}, unit, today) for _, days in groups]
    ticks = _ticks([bar.amount for bar in bars if bar.amount])
    pattern = {"month": "MMM y", "year": "y"}.get(unit, "d MMM")
    return Chart(
        unit,
        bars,
        {tick: numbers.format_compact_decimal(tick, locale=locale, fraction_digits=1) for tick in ticks},
        {index: dates.format_date(bars[index].first, pattern, locale) for index in _dated(len(bars))},
    )


def _start(day: date, unit: Unit) -> date:
    monday = day - day.weekday() * _DAY
    return {"day": day, "week": monday, "month": day.replace(day=1), "year": day.replace(month=1, day=1)}[unit]


def _bar(amounts: Amounts, unit: Unit, today: date | None) -> Bar:
    first, last = min(amounts), max(amounts)
    known = [amount for amount in amounts.values() if amount is not None]
    has_unknown = len(known) < len(amounts)
    is_whole = _start(first, unit) == first and _start(last + _DAY, unit) != first and last != today
    amount = None if has_unknown and not any(known) else sum(known, Decimal(0))
    return Bar(first, last, amount, has_unknown, not is_whole)


def _ticks(amounts: list[Decimal]) -> range:
    """Return the multiples of the smallest round step that covers zero and the amounts in a few steps."""
    low, high = min([Decimal(0), *amounts]), max([Decimal(0), *amounts])
    steps = (digit * 10**power for power in count() for digit in (1, 2, 5))
    step = next(step for step in steps if ceil(high / step) - floor(low / step) <= _MOST_STEPS)
    bottom, top = floor(low / step) * step, ceil(high / step) * step
    return range(bottom, max(top, bottom + step) + 1, step)


def _dated(bars: int) -> list[int]:
    """Return the evenly spaced bars that get a date. A date under a narrow last bar would pass the chart's edge."""
    stride = max(ceil(bars / _MOST_DATES), 1)
    return list(range(0, bars - stride // 2, stride))
