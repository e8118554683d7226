"""Read the intents that were created in a period, in windows that are small enough to hold in memory.

Recurrente does not publish the list's order, whether its bounds are included, or its widest window. So a window is
always read to its end, reaches a second past each bound, and is made narrower if it is refused.
"""

from collections.abc import Iterator
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from email.utils import parsedate_to_datetime
from typing import Any, NamedTuple

from kiwisync.errors import PlatformError, RefusedError
from kiwisync.http.client import Client
from kiwisync.http.reply import Reply
from kiwisync.mapping import values
from kiwisync.platforms.paging import Listing, Page, Position, list_all
from kiwisync.platforms.recurrente import api

WIDEST = timedelta(days=29)
"""A window stays within a month, in case the API shortens a wider one without saying so."""
PAGE = 100
_MOST_ROWS = 1000
_NARROWEST = timedelta(seconds=10)
_SECOND, _DAY = timedelta(seconds=1), timedelta(days=1)


class Window(NamedTuple):
    listing: Listing
    end: datetime
    """This is never later than Recurrente's own time, so a clock that runs ahead cannot skip a sale."""


class _TooMany(Exception):
    def __init__(self, rows: float) -> None:
        self.rows = rows


def get_page(client: Client, start: datetime, end: datetime, position: Position) -> Reply:
    bounds = {"from_time": start, "until_time": end}
    filters = {name: f"{moment.astimezone(UTC):%Y-%m-%dT%H:%M:%SZ}" for name, moment in bounds.items()}
    with api.permission("sales"):
        return api.get_page(client, "/intents", position, filters)


def created_at(item: Any) -> datetime | None:
    with suppress(ValueError):
        return values.instant(item.get("created_at") if isinstance(item, dict) else None)
    return None


def windows(client: Client, start: datetime, end: datetime) -> Iterator[Window]:
    """Yield windows that cover the period, oldest first. Neighbours may share the intents at their bound."""
    span, widest, size = WIDEST, WIDEST, PAGE
    while True:
        stop = min(start + span, end)
        try:
            window = _read(client, start, stop, size)
        except _TooMany as error:
            span = max((stop - start) * min(0.5, 0.8 * _MOST_ROWS / error.rows), _NARROWEST)
            continue
        except RefusedError as error:
            if error.status not in api.BAD_REQUEST or (stop - start < _DAY and size == api.SMALL_PAGE):
                raise
            if stop - start >= _DAY:
                span = widest = (stop - start) / 2
            else:
                span, widest, size = WIDEST, WIDEST, api.SMALL_PAGE
            continue
        yield window
        if stop >= end:
            return
        start = stop
        if len(window.listing.items) < _MOST_ROWS * 0.4:
            span = min(span * 2, widest)


def _read(client: Client, start: datetime, end: datetime, size: int) -> Window:
    times = [end]

    def read(position: Position) -> Page:
        # The bounds are sent in whole seconds, which rounds them down.
        reply = get_page(client, start - _SECOND, end + 2 * _SECOND, position)
        page = api.page_of(reply, position)
        if any(not start - _DAY <= at <= end + _DAY for at in filter(None, map(created_at, page.items))):
            raise PlatformError(
                "Recurrente ignored the period for which sales were asked. Please report that as a bug."
            )
        if (rows := page.total or position.offset) > _MOST_ROWS and end - start > _NARROWEST:
            raise _TooMany(rows)
        with suppress(ValueError):
            times.append(parsedate_to_datetime(reply.headers.get("date", "")).replace(tzinfo=UTC) + _SECOND)
        return page

    return Window(list_all(read, size), min(times))
