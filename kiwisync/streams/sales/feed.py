"""Pages of sales. Times here are Unix milliseconds, and a span includes its start but not its end."""

import math
import operator
import threading
from concurrent.futures import Future, ThreadPoolExecutor
from datetime import UTC, datetime, timedelta
from itertools import pairwise
from typing import Literal, NamedTuple

from kiwisync import jsontext
from kiwisync.pipeline.run import Run
from kiwisync.platforms.base import SalesPage
from kiwisync.records import Document, Draft, Record, Rejected
from kiwisync.store import drafts, inventory

Span = tuple[int, int]
Order = Literal["ascending", "descending", "none"]

MINUTE, HOUR = 60_000, 3_600_000
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MILLISECOND = timedelta(milliseconds=1)
# How far past "now" to ask, in case this machine's clock and the API's Date header are both behind.
_HORIZON = 3 * HOUR
_PAGES_OF_DRAFTS, _PAGES_OF_RECORDS = 50, 20  # in a batch; a record takes more memory than a draft
# Threads cannot map in parallel anyway, and when they all try, the writer waits behind each for the interpreter.
_mapping = threading.Lock()


def ms(moment: datetime) -> int:
    return (moment - _EPOCH) // _MILLISECOND


def when(milliseconds: int) -> datetime:
    return _EPOCH + milliseconds * _MILLISECOND


class FilterUnusable(Exception):
    """The update filter does not narrow the creation window, as it was asked to."""


class Query(NamedTuple):
    span: Span
    page: int
    size: int
    changed_since: int | None = None


class Sheet(NamedTuple):
    """One page, mapped."""

    mapped: list[Record | Draft | Rejected]
    total: int
    created: dict[str, int | None]
    """By sale id. None where the sale is unreadable."""
    updated: list[int]
    """Of the readable sales, in the page's order."""


class Feed:
    def __init__(self, run: Run) -> None:
        assert run.platform.sales is not None
        self.run, self.api = run, run.platform.sales
        self.size = self.api.page_size
        # A minute of the limit is left for widening a query's bounds.
        self.max_span = self.api.max_span // _MILLISECOND - MINUTE
        self.order: Order | None = None
        """How this run's pages were sorted by update time."""
        self.filter_works = True
        self.newest = 0
        self.unlisted: dict[str, int] = {}
        """Stored sales that the API does not list, by creation time. Counted, each would hide a missing one."""
        # A draft of a stored sale, or of one that loses its buyer, would only be mapped twice.
        self._drafting = not run.job.dry_run and run.job.settings.personal_data and not self._has_sales()
        self._pool = ThreadPoolExecutor(run.client.session.width)
        self._ahead: dict[Query, Future[Sheet]] = {}
        session = run.client.session
        session.auth.prepare(run.client)
        self._skew = ms(session.server_time) - ms(run.clock.now()) if session.server_time else 0
        self.began = ms(run.clock.now()) + min(self._skew, 0)
        """The start of the run, by the slower of the two clocks."""

    def close(self) -> None:
        self.run.client.halt.set()
        self._pool.shutdown(cancel_futures=True)

    def horizon(self) -> int:
        return ms(self.run.clock.now()) + max(self._skew, 0) + _HORIZON

    def batch_size(self, pages: int) -> int:
        """Batches are equal, so that fetching one takes about as long as writing the one before."""
        batches = math.ceil(pages / (_PAGES_OF_DRAFTS if self._drafting else _PAGES_OF_RECORDS))
        return math.ceil(pages / batches) if pages > 0 else 1

    def prefetch(self, query: Query) -> None:
        if query not in self._ahead:
            self._ahead[query] = self._pool.submit(self._fetch, query)

    def arrived(self, query: Query) -> Sheet | None:
        """A prefetched page, if it is here."""
        future = self._ahead.get(query)
        return future.result() if future and future.done() and not future.exception() else None

    def get(self, query: Query) -> Sheet:
        sheet = self.take(query)
        self.run.save_identity()
        return sheet

    def take(self, query: Query) -> Sheet:
        """Like `get`, for any thread."""
        return self._ahead.pop(query).result() if query in self._ahead else self._fetch(query)

    def _fetch(self, query: Query) -> Sheet:
        # Whether a sale exactly on a bound is returned is unknown, so both bounds lie just outside the span.
        start, end = query.span[0] - 1, query.span[1]
        changed = None if query.changed_since is None else (when(query.changed_since - 1), when(self.horizon()))
        page = self.api.page(self.run.client, (when(start), when(end)), changed, query.page, query.size)
        with _mapping:
            sheet = self._map(page)
        self._learn(query, sheet)
        return sheet

    def _has_sales(self) -> bool:
        with self.run.database.read() as connection:
            return inventory.has_sales(connection, self.run.name)

    def _map(self, page: SalesPage) -> Sheet:
        sheet, sqlite = Sheet([], page.total, {}, []), self.run.database.is_sqlite
        for payload in page.items:
            (item,) = self.run.map(Document("sale", payload))
            if isinstance(item, Record):
                assert item.version
                sheet.mapped.append(drafts.draft(item, sqlite) if self._drafting else item)
                sheet.created[item.id] = ms(item.row["created_at"])
                sheet.updated.append(ms(item.version.at))
            else:
                sheet.mapped.append(item)
                sheet.created[item.id or jsontext.digest(payload)] = None
        return sheet

    def held(self, span: Span) -> int:
        with self.run.database.read() as connection:
            stored = inventory.count_sales(connection, self.run.name, when(span[0]), when(span[1]))
        return stored - len(self.unlisted_in(span))

    def held_times(self, span: Span) -> dict[str, int]:
        with self.run.database.read() as connection:
            times = inventory.sale_times(connection, self.run.name, when(span[0]), when(span[1]))
        return {sale_id: ms(moment) for sale_id, moment in times.items()}

    def unlisted_in(self, span: Span) -> list[str]:
        return sorted(sale_id for sale_id, at in self.unlisted.copy().items() if span[0] <= at < span[1])

    def countable(self, span: Span) -> tuple[Span, int]:
        """The span, widened until no stored sale lies on a query bound, and the number of sales stored in it.

        Then the API's count is the same under either reading of the bounds, and can be compared with ours.
        """
        start, end = span
        with self.run.database.read() as connection:

            def count(start: int, end: int) -> int:
                return inventory.count_sales(connection, self.run.name, when(start), when(end))

            while count(start - 1, start):
                start -= 1
            while count(end, end + 1):
                end += 1
            return (start, end), count(start, end) - len(self.unlisted_in((start, end)))

    def _learn(self, query: Query, sheet: Sheet) -> None:
        for sale_id in self.unlisted.copy().keys() & sheet.created.keys():
            self.unlisted.pop(sale_id, None)
        times = sheet.updated
        self.newest = max(self.newest, *times, 0)
        rising, falling = all(map(operator.le, times, times[1:])), all(map(operator.ge, times, times[1:]))
        if not (rising and falling):
            seen: Order = "ascending" if rising else "descending" if falling else "none"
            self.order = seen if self.order in (None, seen) else "none"
        if query.changed_since is None:
            return
        ignored = any(time < query.changed_since - MINUTE for time in times)
        start, end = query.span[0] - MINUTE, query.span[1] + MINUTE
        if ignored or any(time is not None and not start <= time <= end for time in sheet.created.values()):
            self.filter_works = False
            if ignored:
                self.run.say("The API ignored the update filter, so changes were found without it. None is lost.")
            raise FilterUnusable


def cut(span: Span, parts: int, times: list[int]) -> list[Span]:
    """Split a span at the quantiles of the sorted creation `times` known in it, or else evenly."""
    start, end = span
    points: set[int] = set()
    for index in range(1, parts) if len(times) >= 2 * parts else ():
        time = times[index * len(times) // parts]
        # Sales with one timestamp get a piece of their own, clear of their neighbours' query bounds.
        points |= {time - 1, time + 2} if time == times[index * len(times) // parts - 1] else {time + 2}
    inside = {point for point in points if start < point < end}
    inside = inside or {start + (end - start) * index // parts for index in range(1, parts)} - {start}
    edges = [start, *sorted(inside), end]
    return list(pairwise(edges))
