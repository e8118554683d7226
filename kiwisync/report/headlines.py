"""This module compares the net of today, 7 days, 30 days and this month with the same stretch of time before each."""

from datetime import UTC, date, datetime, timedelta
from decimal import Decimal
from typing import NamedTuple

import sqlalchemy as sa

from kiwisync.report.queries import DateRange, Measure, Row, rows, total

_DAY = timedelta(days=1)


class Comparison(NamedTuple):
    """Today is not over, so the earlier period `ends_at` the same time of day.

    If last month was too short to have today's date, all of it is taken, and `ends_at` is None.
    """

    period: DateRange
    earlier: DateRange
    ends_at: datetime | None


class Headline(NamedTuple):
    """A headline compares a period's revenue with an earlier one's. `unknown` counts the amounts that both lack."""

    compared: Comparison
    net: Decimal | None
    earlier_net: Decimal | None
    unknown: int


def comparisons(now: datetime) -> dict[str, Comparison]:
    """Return the periods to compare. `now` is in the business time zone."""
    today = now.date()

    def compare(first: date, earlier: DateRange) -> Comparison:
        is_as_long = today - first == earlier.last - earlier.first
        ends_at = datetime.combine(earlier.last, now.timetz()) if is_as_long else None
        return Comparison(DateRange(first, today), earlier, ends_at)

    def last(days: int) -> Comparison:
        first = today - (days - 1) * _DAY
        return compare(first, DateRange(first - days * _DAY, first - _DAY))

    month_before = today.replace(day=1) - _DAY
    same_days = DateRange(month_before.replace(day=1), month_before.replace(day=min(today.day, month_before.day)))
    return {"today": last(1), "week": last(7), "30 days": last(30), "month": compare(today.replace(day=1), same_days)}


def read_last_days(
    connection: sa.Connection, account: str, compared: dict[str, Comparison], measure: Measure
) -> list[Row]:
    """Return what moved on the last day of each earlier period, up to the time at which that period ends."""
    ends = sorted({it.ends_at for it in compared.values() if it.ends_at})
    days = ", ".join(f":day{n}" for n in range(len(ends)))
    end = "CASE {} " + " ".join(f"WHEN :day{n} THEN :end{n}" for n in range(len(ends))) + " END"
    sql = f"""SELECT currency, day, sum(amount) AS amount, count(*) - count(amount) AS unknown FROM (
            SELECT currency, paid_date AS day, {measure.of_sale}_cents / 100.0 AS amount FROM sales
            WHERE account = :account AND deleted_at IS NULL AND paid_date IS NOT NULL AND paid_date IN ({days})
                AND coalesce(approved_date, created_at) <= {end.format("paid_date")}
            UNION ALL
            SELECT currency, movement_date, {measure.of_movement} FROM bi_money_movements
            WHERE account = :account AND movement <> 'sale' AND movement_date IN ({days})
                AND moved_at <= {end.format("movement_date")}
        ) AS moved GROUP BY 1, 2"""
    values: dict[str, date] = {f"day{n}": at.date() for n, at in enumerate(ends)}
    values |= {f"end{n}": at.astimezone(UTC) for n, at in enumerate(ends)}
    return rows(connection, sql, account=account, **values)


def headline(compared: Comparison, by_day: list[Row], last_days: list[Row]) -> Headline:
    """Add up both periods from the movements `by_day`, and from the rows of `read_last_days`."""
    period, earlier, ends_at = compared
    now, before = ([row for row in by_day if each.has(row["day"])] for each in (period, earlier))
    if ends_at:
        before = [row for row in before if row["day"] != earlier.last]
        before += [row for row in last_days if row["day"] == earlier.last]
    return Headline(compared, total(now, "amount"), total(before, "amount"), total(now + before, "unknown"))
