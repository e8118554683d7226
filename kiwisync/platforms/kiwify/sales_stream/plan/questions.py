"""What a plan can ask. Times are Unix milliseconds, and a span includes its start but not its end."""

import operator
from collections.abc import Generator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple, TypeVar

Span = tuple[int, int]
Order = Literal["ascending", "descending", "none"]

SECOND, MINUTE, HOUR = 1000, 60_000, 3_600_000
NEVER = 2**62


@dataclass(frozen=True)
class Terms:
    """What holds for all of one run."""

    page_size: int
    max_pages: int
    max_span: int
    began: int
    """By the slower of this machine's clock and the API's."""
    horizon: int
    """No sale can be later than this."""
    mark: int = 0
    """Every change before this time shows in the API by now."""
    dry_run: bool = False

    @property
    def reach(self) -> int:
        """The most rows of one query that the API serves."""
        return self.page_size * self.max_pages


class Query(NamedTuple):
    span: Span
    page: int
    size: int
    changed_since: int | None = None
    status: str | None = None
    keep_since: int = 0
    """Sales last updated before this cannot have changed, and are not handed to the store."""


class Page(NamedTuple):
    query: Query
    stated: int
    """The API's `count`. See `total`."""
    size: int
    """The page size that was served, which may be less than was asked for."""
    rows: int
    created: Mapping[str, int | None]
    """By sale id. None where the sale is unreadable."""
    updated: Sequence[int]
    """Of the readable sales, in the page's order."""
    statuses: frozenset[str | None]

    @property
    def offset(self) -> int:
        return (self.query.page - 1) * self.size

    @property
    def is_full(self) -> bool:
        return self.rows >= self.size

    @property
    def total(self) -> int | None:
        """How many sales match the query, if this page shows that.

        A count that is no more than the page's rows may be just that, and a round one may be a cap. Then only the end
        of the list is believed.
        """
        if self.stated > self.rows and self.stated % 100:
            return self.stated
        if self.is_full or (self.query.page > 1 and not self.rows):
            return None
        return max(self.offset + len(self.created), self.stated)

    @property
    def at_least(self) -> int:
        return self.total or max(self.stated, self.offset + len(self.created) if self.rows else 0)

    @property
    def ignores_update_filter(self) -> bool:
        since = self.query.changed_since
        return since is not None and any(time < since - MINUTE for time in self.updated)

    @property
    def breaks_update_filter(self) -> bool:
        """Whether the filter was ignored, or took the place of the creation window."""
        start, end = self.query.span
        strays = (time is not None and not start - MINUTE <= time <= end + MINUTE for time in self.created.values())
        return self.query.changed_since is not None and (self.ignores_update_filter or any(strays))

    @property
    def ignores_status_filter(self) -> bool:
        return self.query.status is not None and bool(self.statuses - {self.query.status})


@dataclass(frozen=True)
class Habits:
    """How the API has behaved in this run."""

    order: Order | None = None
    """By update time. Once a page has come out of order, it stays `none`."""
    update_filter: Literal["works", "ignored", "replaces"] = "works"
    status_filter: Literal["works", "ignored"] = "works"
    newest: int = 0

    def after(self, page: Page) -> "Habits":
        times, order = page.updated, self.order
        rising, falling = all(map(operator.le, times, times[1:])), all(map(operator.ge, times, times[1:]))
        if not (rising and falling):
            shown: Order = "ascending" if rising else "descending" if falling else "none"
            order = shown if order in (None, shown) else "none"
        habits = replace(self, order=order, newest=max([self.newest, *times]))
        if page.breaks_update_filter and self.update_filter == "works":
            habits = replace(habits, update_filter="ignored" if page.ignores_update_filter else "replaces")
        return replace(habits, status_filter="ignored") if page.ignores_status_filter else habits


class Held(NamedTuple):
    """The number of sales stored in a span."""

    span: Span
    """Widened until no stored sale lies on a query's bound, so that the API's count is the same under any reading."""
    number: int


class Fetch(NamedTuple):
    """Answered with whichever page comes first, and the Habits so far. Ask again for the others."""

    queries: Sequence[Query]
    in_bulk: bool = False


class Count(NamedTuple):
    """Answered with a Held for each span, once all pages so far are stored."""

    spans: Sequence[Span]
    status: str | None
    without: Sequence[str]


class Quantiles(NamedTuple):
    """Answered with the creation times that cut the span's stored sales into equal parts."""

    span: Span
    parts: int


class Stored(NamedTuple):
    """Answered with the creation time of each stored sale, by id."""

    span: Span


Question = Fetch | Count | Quantiles | Stored
_Result = TypeVar("_Result")
Plan = Generator[Question, Any, _Result]


class FilterUnusable(Exception):
    """The API did not filter as it was asked to."""


@dataclass
class Inquiry:
    """What one plan knows."""

    terms: Terms
    habits: Habits = field(default_factory=Habits)
    unlisted: dict[str, int] = field(default_factory=dict)
    """Stored sales that the API does not list, by creation time. Counted, each would hide a missing one."""
    done: float = 0.0
    """From 0 to 1, for a progress bar."""

    def page(self, *queries: Query, in_bulk: bool = False) -> Plan[Page]:
        answer: tuple[Page, Habits] = yield Fetch(queries, in_bulk)
        page, self.habits = answer
        if page.breaks_update_filter or page.ignores_status_filter:
            raise FilterUnusable
        return page

    def held(self, spans: Sequence[Span], status: str | None = None) -> Plan[list[Held]]:
        answer: list[Held] = yield Count(spans, status, sorted(self.unlisted))
        return answer

    def can_filter_from(self, mark: int) -> bool:
        return self.habits.update_filter == "works" and self.terms.horizon + HOUR - mark < self.terms.max_span
