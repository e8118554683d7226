"""This module does the arithmetic of billing periods, and recognises the common ones in the gaps between charges."""

import calendar
from datetime import datetime, timedelta
from typing import NamedTuple

_A_YEAR = {"day": 365, "week": 52, "month": 12, "year": 1}
_DAYS = {"day": 1, "week": 7, "month": 30.44, "year": 365.25}


class BillingPeriod(NamedTuple):
    """A billing period is the time between two charges, such as 3 of the unit "month"."""

    unit: str
    number: int

    @property
    def length(self) -> timedelta:
        """Return the average length, in which a month has 30.44 days."""
        return timedelta(days=_DAYS[self.unit] * self.number)

    def after(self, start: datetime, times: int = 1) -> datetime:
        """Return the time that is `times` periods after `start`.

        A month after 31 January is the last day of February, and two months after it is 31 March.
        """
        if self.unit in ("day", "week"):
            return start + self.length * times
        year, month = divmod(start.year * 12 + start.month - 1 + self.number * times * 12 // _A_YEAR[self.unit], 12)
        return start.replace(year, month + 1, min(start.day, calendar.monthrange(year, month + 1)[1]))

    def monthly(self, cents: int) -> int:
        """Convert a price per period to whole cents a month. As in `bi_catalog`, a year has 365 days or 52 weeks."""
        return (cents * _A_YEAR[self.unit] + 6 * self.number) // (12 * self.number)


YEAR = BillingPeriod("year", 1)
_COMMON = (
    BillingPeriod("week", 1),
    BillingPeriod("week", 2),
    *(BillingPeriod("month", number) for number in (1, 2, 3, 6)),
    YEAR,
)


def common_days(gap: timedelta) -> int | None:
    """Return the length in days of the common billing period that is within 20% of the gap, if there is one."""
    return next((period.length.days for period in _COMMON if abs(gap / period.length - 1) <= 0.2), None)


def of_days(days: int | None) -> BillingPeriod | None:
    """Return the common billing period of this length, as `common_days` gives it."""
    return next((period for period in _COMMON if period.length.days == days), None)
