"""This module finds when a time zone's offset from UTC changes. SQLite knows no zones, so the views look that up."""

from datetime import UTC, datetime, timedelta
from functools import cache
from zoneinfo import ZoneInfo

_FIRST = datetime(2020, 1, 1, tzinfo=UTC)
_WEEK, _QUARTER_HOUR = timedelta(weeks=1), timedelta(minutes=15)


@cache
def changes(timezone: str, last_year: int) -> dict[str, str]:
    """Return entries for `sync_state`, such as `offset:Europe/Lisbon:2026-03-29 01:00` with the value 60.

    A zone that has had one offset throughout needs none.
    """
    zone = ZoneInfo(timezone)

    def minutes(at: datetime) -> int:
        return (at.astimezone(zone).utcoffset() or timedelta()) // timedelta(minutes=1)

    at, found = _FIRST, {_FIRST: minutes(_FIRST)}
    while at.year <= last_year:
        before = minutes(at)
        at += _WEEK if minutes(at + _WEEK) == before else _QUARTER_HOUR
        if minutes(at) != before:
            found[at] = minutes(at)
    return {f"offset:{timezone}:{at:%Y-%m-%d %H:%M}": str(it) for at, it in found.items() if len(found) > 1}
