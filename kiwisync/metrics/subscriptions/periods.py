"""Billing periods."""

import calendar
from datetime import datetime, timedelta
from typing import NamedTuple

_A_YEAR = {"day": 365, "week": 52, "month": 12, "year": 1}
_DAYS = {"day": 1, "week": 7, "month": 30.44, "year": 365.25}


class Period(NamedTuple):
    unit: str
    number: int

    @property
    def length(self) -> timedelta:
        """On average."""
        return timedelta(days=_DAYS[self.unit] * self.number)

    def after(self, start: datetime, times: int = 1) -> datetime:
        """A month after 31 January is the last day of February, and two months after it 31 March."""
        if self.unit in ("day", "week"):
            return start + self.length * times
        year, month = divmod(start.year * 12 + start.month - 1 + self.number * times * 12 // _A_YEAR[self.unit], 12)
        return start.replace(year, month + 1, min(start.day, calendar.monthrange(year, month + 1)[1]))

    def monthly(self, cents: int) -> int:
        """To the nearest cent, as `bi_catalog` has it: 365 days or 52 weeks are 12 months."""
        return (cents * _A_YEAR[self.unit] + 6 * self.number) // (12 * self.number)


YEAR = Period("year", 1)
_COMMON = (Period("week", 1), Period("week", 2), *(Period("month", number) for number in (1, 2, 3, 6)), YEAR)


def common_days(gap: timedelta) -> int | None:
    """The days of the common period that the gap between two charges is near to, if there is one."""
    return next((period.length.days for period in _COMMON if abs(gap / period.length - 1) <= 0.2), None)


def of_days(days: int | None) -> Period | None:
    return next((period for period in _COMMON if period.length.days == days), None)
