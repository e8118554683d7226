"""Read Selectwin's list of transactions by creation time, and fetch those that the tables lack or have outdated.

The order of the list is not documented, so nothing here depends on it.
"""

from collections.abc import Collection, Iterator, Sequence
from datetime import UTC, datetime, timedelta
from typing import Any, NamedTuple

from kiwisync.errors import PlatformError, RefusedError, UnavailableError
from kiwisync.http.client import Client, Params
from kiwisync.mapping import values
from kiwisync.mapping.fields import id_of
from kiwisync.model.problems import Problem
from kiwisync.model.records import Document, Row
from kiwisync.platforms.paging import Page
from kiwisync.platforms.selectwin import api
from kiwisync.platforms.selectwin.sales import STATUSES
from kiwisync.platforms.streams import Batch, Reading, TimeRange

ROUTE = "/transactions"
EVENTS = "/webhooks/events"
SHORTEST_WINDOW = timedelta(seconds=2)
_WINDOW_ROWS = 250
_BATCH = 25
_MAX_FAILURES_IN_A_ROW = 3


class Window(NamedTuple):
    """These are all the rows that were created in a period, oldest first."""

    period: TimeRange
    rows: list[dict[str, Any]]


def time_of(row: Any, key: str) -> datetime | None:
    try:
        return values.instant(row[key])
    except (KeyError, TypeError, ValueError):
        return None


def created_in(period: TimeRange) -> dict[str, str]:
    start, end = (f"{moment.astimezone(UTC).isoformat(timespec='milliseconds')[:-6]}Z" for moment in period)
    return {"daterangegte": start, "daterangelt": end}


def page(client: Client, filters: Params, offset: int = 0, size: int = api.PAGE_SIZE) -> Page:
    with api.permission("transactions"):
        return api.page(client, ROUTE, filters, offset, size)


def total_of(first: Page) -> int:
    if first.total is None:
        raise PlatformError("Selectwin's list has no `total`, so nothing shows that it is whole. Report this as a bug.")
    return int(first.total)


def windows(client: Client, period: TimeRange, filters: Params | None = None, route: str = ROUTE) -> Iterator[Window]:
    """Read a period of a list in windows of a few pages each, so that memory does not grow with the account.

    Each window ends in the past, so new rows cannot shift its pages.
    """
    (start, end), span = period, period[1] - period[0]
    while start < end:
        window = start, min(start + span, end)
        span, query = window[1] - start, {**(filters or {}), **created_in(window)}
        with api.permission("transactions"):
            first = api.page(client, route, query)
            _require_within(window, first.items, route)
            total, rows = total_of(first), first.items
            if total > _WINDOW_ROWS and span > SHORTEST_WINDOW:
                span = max(span * max(_WINDOW_ROWS / 2 / total, 0.1), SHORTEST_WINDOW)
                continue
            if len({id_of(row) for row in rows} - {None}) < total:
                listing = api.list_whole(client, route, query, api.PAGE_SIZE)
                if not listing.complete or listing.without_id:
                    raise PlatformError(f"GET {route} gave fewer rows with an id than its total. Run again.")
                rows = list(listing.items.values())
        yield Window(window, sorted(rows, key=lambda row: time_of(row, "createdAt") or window[0]))
        start, span = window[1], span * (2 if total < _WINDOW_ROWS / 2 else 1)


def _require_within(period: TimeRange, rows: Sequence[Any], route: str) -> None:
    times = filter(None, (time_of(row, "createdAt") for row in rows))
    if any(not period[0] - SHORTEST_WINDOW <= moment <= period[1] + SHORTEST_WINDOW for moment in times):
        raise PlatformError(f"GET {route} did not filter by creation time as documented. Report this as a bug.")


def outdated(reading: Reading, rows: Sequence[Any], compares_amounts: bool = False) -> list[str]:
    """Return the ids of the listed transactions that are not stored as the list shows them."""
    listed = {key: row for row in rows if (key := id_of(row))}
    columns = ("confirmed", "status", "updated_at", "refunded_cents", "charge_amount_cents", "fee_cents")
    stored = reading.stored.rows(listed, *columns) if listed else {}

    def has_same_amounts(row: dict[str, Any], own: Row) -> bool:
        return str(row.get("amount")) == str(own["charge_amount_cents"]) and row.get("fees") == own["fee_cents"]

    return [
        key
        for key, row in listed.items()
        if key not in stored
        or not _is_current(row, stored[key])
        or (compares_amounts and not has_same_amounts(row, stored[key]))
    ]


def _is_current(row: dict[str, Any], own: Row) -> bool:
    word, updated = str(row.get("status")), time_of(row, "updatedAt")
    is_partly_refunded = word == "refunded" and own["status"] == "paid" and own["refunded_cents"]
    has_status = own["status"] == STATUSES.get(word, word) or is_partly_refunded
    return bool(own["confirmed"] and has_status and updated and own["updated_at"] and own["updated_at"] >= updated)


def fetch_one(reading: Reading, sale_id: str) -> list[Document]:
    found = api.find(reading.client, "transactions", sale_id)
    return [Document("transaction", found)] if found else []


def fetch(reading: Reading, ids: Sequence[str], are_listed: bool = True) -> Iterator[Batch]:
    """Fetch these transactions in small batches. One that cannot be read becomes a problem, and holds up no other."""
    failures = 0
    for start in range(0, len(ids), _BATCH):
        documents, problems = [], []
        chunk = ids[start : start + _BATCH]
        for sale_id in chunk:
            try:
                found, failures = fetch_one(reading, sale_id), 0
                trouble = "it is listed, but not found by its id." if are_listed and not found else None
            except (RefusedError, UnavailableError) as error:
                found, trouble, failures = [], str(error), failures + 1
                if failures >= _MAX_FAILURES_IN_A_ROW:
                    raise
            documents += found
            if trouble:
                problems.append(Problem("sales", sale_id, "fetch_failed", f"Could not read {sale_id}: {trouble}"))
        yield _batch(documents, problems, chunk)


def _batch(documents: list[Document], problems: list[Problem], asked: Collection[str]) -> Batch:
    return Batch(
        documents, problems=problems, resolves=lambda key: key.kind == "fetch_failed" and key.record_id in asked
    )
