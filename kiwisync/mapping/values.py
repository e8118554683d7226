"""Read one JSON value as a column's type. Each function raises ValueError when it cannot."""

import re
from datetime import UTC, date, datetime, timedelta, tzinfo
from decimal import Decimal
from typing import Any

_UUID = re.compile(r"[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}", re.IGNORECASE)
_NUMBER = re.compile(r"\s*[-+]?\d{1,30}(\.\d{1,30})?([eE][-+]?\d{1,2})?\s*", re.ASCII)
_WHOLE_TEXT = re.compile(r"\s*[-+]?\d{1,30}(\.0{1,2})?\s*", re.ASCII)
_FLAGS = {"true": True, "false": False, "1": True, "0": False}
_MAX_ID = 200
_TOO_LARGE = 10**12
"""A count or an amount in cents must be below this, so that millions of them still add up within 64 bits."""


def is_uuid(value: str) -> bool:
    return _UUID.fullmatch(value) is not None


def text(value: Any) -> str:
    if type(value) not in (str, int, float):
        raise ValueError("is not text")
    return str(value)


def identifier(value: Any) -> str:
    """Read an id. A UUID becomes lower-case, and every other id keeps its case."""
    if type(value) is int:
        value = str(value)
    if type(value) is not str or not 0 < len(found := value.strip()) <= _MAX_ID:
        raise ValueError("is not an id")
    return found.lower() if not found.islower() and is_uuid(found) else found


def upper(value: Any) -> str:
    return (value if type(value) is str else text(value)).strip().upper()


def whole(value: Any) -> int:
    if type(value) is int and abs(value) < _TOO_LARGE:
        return value
    # "1.000" is one in English and a thousand in Portuguese, so it is neither here.
    exact = value.is_integer() and abs(value) < 2**53 if type(value) is float else False
    if exact or (type(value) is str and _WHOLE_TEXT.fullmatch(value)):
        return whole(int(Decimal(value)))
    raise ValueError("is too large" if type(value) is int else "is not a whole number")


def decimal(value: Any) -> Decimal:
    """Read a number to 15 significant digits, which SQLite keeps exactly."""
    return Decimal(value if type(value) is int and abs(value) < 10**15 else f"{real(value):.15g}")


def real(value: Any) -> float:
    if type(value) not in (int, float, str) or not _NUMBER.fullmatch(str(value)):
        raise ValueError("is not a number")
    return float(value)


def flag(value: Any) -> bool:
    try:
        return _FLAGS[str(value).strip().lower()]
    except KeyError:
        raise ValueError("is not true or false") from None


def instant(value: Any, zone: tzinfo = UTC) -> datetime:
    """Read an ISO 8601 time and return it in UTC. One without an offset is taken to be in `zone`."""
    try:
        moment = datetime.fromisoformat(value.strip())
        if moment.tzinfo is not UTC:
            moment = (moment if moment.tzinfo else moment.replace(tzinfo=zone)).astimezone(UTC)
    except (AttributeError, ValueError, OverflowError):
        raise ValueError("is not a date and time") from None
    return _plausible(moment)


def unix_time(value: Any) -> datetime:
    if type(value) is str and not _NUMBER.fullmatch(value):
        return instant(value)
    try:
        return _plausible(datetime.fromtimestamp(real(value), UTC))
    except (ValueError, OverflowError, OSError):
        raise ValueError("is not a Unix time") from None


def day(value: Any) -> date:
    return instant(value[:10] if type(value) is str else value).date()


def days_after(start: datetime, days: int) -> datetime:
    try:
        return _plausible(start + timedelta(days=days))
    except (ValueError, OverflowError):
        raise ValueError("leads to no plausible date") from None


def _plausible(moment: datetime) -> datetime:
    # Near the ends of the calendar, a change of time zone or the addition of a billing period overflows.
    if not 1000 < moment.year < 9000:
        raise ValueError("is not a plausible date")
    return moment
