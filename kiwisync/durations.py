"""Parse durations and dates as people type them, and format ages."""

import re
from datetime import UTC, date, datetime, time, timedelta, tzinfo

from kiwisync.errors import UsageError

Duration = str | timedelta | None

_UNITS = {"s": 1, "m": 60, "min": 60, "h": 3600, "d": 86400, "w": 604800}
_PART = re.compile(r"(\d{1,9}(?:\.\d+)?)\s*(min|[smhdw])\s*")
_DAY_FIRST = re.compile(r"(\d{1,2})[/.-](\d{1,2})[/.-](\d{4})")


def duration(value: Duration, name: str) -> timedelta | None:
    """Parse a duration such as `90s` or `1h30m`. `name` is the option to mention in an error."""
    if value is None or isinstance(value, timedelta):
        return value
    text = str(value).strip().lower()
    if text == "0":
        return timedelta()
    if not text or _PART.sub("", text):
        raise UsageError(f"{name} is {value!r}, which is not a duration. Write it like 90s, 10m, 6h or 2d.")
    seconds = sum(float(amount) * _UNITS[unit] for amount, unit in _PART.findall(text))
    return timedelta(seconds=min(seconds, 100 * 365 * 86400))


def moment(value: str | date, zone: tzinfo, name: str, end: bool = False) -> datetime:
    """Parse a date or a time into an instant in UTC. `name` is the option to mention in an error.

    A date means the start of that day in `zone`. With `end`, the result is an exclusive upper bound: the start of the
    next day, or one millisecond after the given time.
    """
    try:
        parsed = _parse(value.strip()) if isinstance(value, str) else value
        if not 1970 <= parsed.year < 3000:
            raise ValueError
    except ValueError:
        raise UsageError(
            f"{name} is {str(value)!r}, which is not a date. Write 2026-03-01, 01/03/2026 (day first) "
            "or 2026-03-01T12:00:00-03:00."
        ) from None
    if not isinstance(parsed, datetime):
        return datetime.combine(parsed + timedelta(days=end), time(), zone).astimezone(UTC)
    exact = (parsed if parsed.tzinfo else parsed.replace(tzinfo=zone)).astimezone(UTC)
    return exact + timedelta(milliseconds=end)


def _parse(text: str) -> date:
    if match := _DAY_FIRST.match(text):
        day, month, year = map(int, match.groups())
        text = date(year, month, day).isoformat() + text[match.end() :]
    return date.fromisoformat(text) if len(text) <= 10 else datetime.fromisoformat(text)


def ago(seconds: int | None) -> str:
    if seconds is None:
        return "never"
    unit = (
        "d" if seconds >= 2 * _UNITS["d"] else "h" if seconds >= 2 * _UNITS["h"] else "min" if seconds >= 120 else "s"
    )
    return f"{seconds // _UNITS[unit]} {unit} ago"
