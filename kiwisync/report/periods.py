"""This module names the usual periods, and finds the earlier period with which any period is compared."""

from calendar import monthrange
from datetime import date, datetime, time, timedelta
from typing import NamedTuple

from kiwisync.report.queries import DateRange

DAY = timedelta(days=1)
PRESETS = ("today", "7d", "30d", "month", "last-month", "year")
ROLLING = {"today": 1, "7d": 7, "30d": 30}
"""These presets are a number of days that ends today, even when they happen to begin on the first of a month."""


class Comparison(NamedTuple):
    """Today is not over, so if the period ends today, the earlier one is `cut_at` the same time of day."""

    period: DateRange
    earlier: DateRange
    cut_at: datetime | None
    is_fair: bool = True
    """This is false when last month was too short to have today's date, so that a percentage would mislead."""


def preset(name: str, today: date) -> DateRange:
    if name in ROLLING:
        return DateRange(today - (ROLLING[name] - 1) * DAY, today)
    last = today.replace(day=1) - DAY if name == "last-month" else today
    return DateRange(last.replace(month=1 if name == "year" else last.month, day=1), last)


def compare(period: DateRange, now: datetime, is_rolling: bool = False, is_year: bool = False) -> Comparison:
    """Return the comparison for a period. `now` is in the business time zone.

    Whole months are compared with the months before them, and this month or this year so far with the same days of
    the last one. Any other period, and any that `is_rolling`, is compared with as many days just before it.
    In January, `is_year` tells this year from this month.
    """
    first, last = period
    ends_today, months = last == now.date(), 12 * (last.year - first.year) + last.month - first.month + 1
    earlier, is_fair = DateRange(first - (last - first) - DAY, first - DAY), True
    if first.day == 1 and not is_rolling:
        if ends_today and (months == 1 or first == date(last.year, 1, 1)):
            back = 1 if months == 1 and not is_year else 12
            earlier = DateRange(_months_before(first, back), _months_before(last, back))
            is_fair = earlier.last.day == last.day
        elif not ends_today and (last + DAY).day == 1:
            earlier = DateRange(_months_before(first, months), first - DAY)
    cut_at = datetime.combine(earlier.last, now.timetz()) if ends_today and is_fair else None
    return Comparison(period, earlier, cut_at, is_fair)


def ends(compared: Comparison, now: datetime) -> tuple[datetime, datetime]:
    """Return the last moment of the period, and that of the earlier one."""
    end, earlier_end = (datetime.combine(it.last, time.max, now.tzinfo) for it in (compared.period, compared.earlier))
    return min(end, now), compared.cut_at or earlier_end


def month_end_by(day: date) -> date:
    """Return the latest day that ends a month and is not after `day`."""
    return (day + DAY).replace(day=1) - DAY


def month_end_from(day: date) -> date:
    """Return the last day of the month of `day`."""
    return day.replace(day=monthrange(day.year, day.month)[1])


def _months_before(day: date, months: int) -> date:
    year, month = divmod(12 * day.year + day.month - 1 - months, 12)
    return date(year, month + 1, min(day.day, monthrange(year, month + 1)[1]))
