"""These are the questions that a plan can yield, and the answers that it is sent.

Times are Unix milliseconds. A span is a range of creation time that includes its start but not its end.
"""

import operator
from collections.abc import Generator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple, TypeVar

Span = tuple[int, int]
Order = Literal["ascending", "descending", "none"]

SECOND, MINUTE, HOUR = 1000, 60_000, 3_600_000
NEVER = 2**62


@dataclass(frozen=True)
class RunLimits:
    """These are the API's paging limits and the time bounds of one run."""

    page_size: int
    max_pages: int
    max_span: int
    began: int
    """The run began at this time, by whichever of this machine's clock and the API's is behind."""
    horizon: int
    """No sale can be later than this."""
    watermark: int = 0
    """Every change before this time is visible in the API by now. A window that has caught up saves this value."""
    dry_run: bool = False

    @property
    def max_rows(self) -> int:
        """Return the largest number of rows that the API serves for one query, over all its pages."""
        return self.page_size * self.max_pages


class Query(NamedTuple):
    """This describes the request for one page of sales."""

    span: Span
    page: int
    size: int
    changed_since: int | None = None
    status: str | None = None
    keep_since: int = 0
    """Sales last updated before this time are not written. With NEVER, the page is only counted."""


class PageSummary(NamedTuple):
    """This is what a plan needs to know about a fetched page. The sales themselves go to the writer."""

    query: Query
    stated: int
    """This is the `count` in the API's reply, which may be wrong. `total` is the number to rely on."""
    size: int
    """This is the page size that was served, which may be less than was asked for."""
    rows: int
    created: Mapping[str, int | None]
    """These are the creation times by sale id. An unreadable sale has None."""
    updated: Sequence[int]
    """These are the update times of the readable sales, in the page's order."""
    statuses: frozenset[str | None]

    @property
    def offset(self) -> int:
        return (self.query.page - 1) * self.size

    @property
    def is_full(self) -> bool:
        return self.rows >= self.size

    @property
    def total(self) -> int | None:
        """Return how many sales match the query, or None if this page does not prove it.

        The API's `count` might cover only this page, or be capped at a round number. So it is used only if it exceeds
        the page's rows and is no multiple of 100. Otherwise only the last page of the list gives the total.
        """
        if self.stated > self.rows and self.stated % 100:
            return self.stated
        if self.is_full or (self.query.page > 1 and not self.rows):
            return None
        return max(self.offset + len(self.created), self.stated)

    @property
    def at_least(self) -> int:
        """Return a lower bound on the number of sales that match the query."""
        return self.total or max(self.stated, self.offset + len(self.created) if self.rows else 0)

    @property
    def ignores_update_filter(self) -> bool:
        since = self.query.changed_since
        return since is not None and any(time < since - MINUTE for time in self.updated)

    @property
    def breaks_update_filter(self) -> bool:
        """Return whether the API ignored the update filter, or applied it instead of the creation window."""
        start, end = self.query.span
        outside = (time is not None and not start - MINUTE <= time <= end + MINUTE for time in self.created.values())
        return self.query.changed_since is not None and (self.ignores_update_filter or any(outside))

    @property
    def ignores_status_filter(self) -> bool:
        return self.query.status is not None and bool(self.statuses - {self.query.status})


@dataclass(frozen=True)
class ApiBehaviour:
    """This records how the API has sorted and filtered sales so far in this run."""

    order: Order | None = None
    """This is the order by update time, or None while unknown. After a page out of order, it stays "none"."""
    update_filter: Literal["works", "ignored", "replaces"] = "works"
    status_filter: Literal["works", "ignored"] = "works"
    newest: int = 0
    """This is the latest update time seen."""

    def after(self, page: PageSummary) -> "ApiBehaviour":
        """Return a copy that includes what this page shows."""
        times, order = page.updated, self.order
        rising, falling = all(map(operator.le, times, times[1:])), all(map(operator.ge, times, times[1:]))
        if not (rising and falling):
            shown: Order = "ascending" if rising else "descending" if falling else "none"
            order = shown if order in (None, shown) else "none"
        behaviour = replace(self, order=order, newest=max([self.newest, *times]))
        if page.breaks_update_filter and self.update_filter == "works":
            behaviour = replace(behaviour, update_filter="ignored" if page.ignores_update_filter else "replaces")
        return replace(behaviour, status_filter="ignored") if page.ignores_status_filter else behaviour


class StoredCount(NamedTuple):
    """This is the number of sales that the database holds in a span."""

    span: Span
    """The span is widened until no stored sale lies on a bound, since the API may or may not count such a sale."""
    number: int


class Fetch(NamedTuple):
    """This asks for pages. The answer is the first to arrive and the ApiBehaviour. The plan asks again for the rest."""

    queries: Sequence[Query]
    in_bulk: bool = False
    """This is set for the pages of a long scan, which normally wait behind short reads."""


class Count(NamedTuple):
    """This asks for a StoredCount of each span. It is answered once all pages read so far have been written."""

    spans: Sequence[Span]
    status: str | None
    without: Sequence[str]
    """The sales with these ids are not counted."""


class Quantiles(NamedTuple):
    """This asks for the creation times that divide a span's stored sales into equal parts."""

    span: Span
    parts: int


class CreationTimes(NamedTuple):
    """This asks for the creation time of each stored sale in a span, by id."""

    span: Span


Question = Fetch | Count | Quantiles | CreationTimes
_Result = TypeVar("_Result")
RequestPlan = Generator[Question, Any, _Result]
"""A plan is a generator that yields questions, is sent their answers, and returns a result."""


class FilterUnusable(Exception):
    """The API did not filter as it was asked to."""


@dataclass
class PlanContext:
    """This holds what one plan has learned so far, and has helpers that ask its most common questions."""

    limits: RunLimits
    behaviour: ApiBehaviour = field(default_factory=ApiBehaviour)
    unlisted: dict[str, int] = field(default_factory=dict)
    """These stored sales, with their creation times, are no longer listed by the API.

    They are left out of our counts, where each would hide one missing sale.
    """
    done: float = 0.0
    """This is the share of the work that is done, from 0 to 1, for the progress bar."""

    def page(self, *queries: Query, in_bulk: bool = False) -> RequestPlan[PageSummary]:
        """Return the first of these pages to arrive. Raise FilterUnusable if the API did not apply its filters."""
        answer: tuple[PageSummary, ApiBehaviour] = yield Fetch(queries, in_bulk)
        page, self.behaviour = answer
        if page.breaks_update_filter or page.ignores_status_filter:
            raise FilterUnusable
        return page

    def count_stored(self, spans: Sequence[Span], status: str | None = None) -> RequestPlan[list[StoredCount]]:
        answer: list[StoredCount] = yield Count(spans, status, sorted(self.unlisted))
        return answer

    def can_filter_from(self, watermark: int) -> bool:
        """Return whether the update filter works, and the watermark is recent enough to fit into one query."""
        return self.behaviour.update_filter == "works" and self.limits.horizon + HOUR - watermark < self.limits.max_span
