"""Translate each platform's word for a billing period into an interval and a count."""

from typing import Any

from kiwisync.model.records import Row

_PERIODS = {
    "day": ("day", 1),
    "daily": ("day", 1),
    "week": ("week", 1),
    "weekly": ("week", 1),
    "month": ("month", 1),
    "monthly": ("month", 1),
    "bimonthly": ("month", 2),
    "quarterly": ("month", 3),
    "semiannual": ("month", 6),
    "semiannually": ("month", 6),
    "year": ("year", 1),
    "yearly": ("year", 1),
    "annual": ("year", 1),
    "annually": ("year", 1),
}
_IN_A_CENTURY = {"day": 36525, "week": 5218, "month": 1200, "year": 100}


def interval(prefix: str, word: Any, count: int | None = None) -> Row:
    """Return the columns `<prefix>_interval` and its count.

    An unknown word gives nulls. So does a period of zero, or of over a century, whose end may not fit the calendar.
    """
    unit, size = _PERIODS.get(word.strip().lower(), (None, 0)) if isinstance(word, str) else (None, 0)
    total = size * (1 if count is None else count)
    known = unit is not None and 0 < total <= _IN_A_CENTURY[unit]
    return {
        f"{prefix}_interval": unit if known else None,
        f"{prefix}_interval_count": total if known else None,
    }
