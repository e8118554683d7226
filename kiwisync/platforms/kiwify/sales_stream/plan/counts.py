"""Compare the API's number of sales with ours, without trusting its `count` alone."""

import math
from collections.abc import Sequence
from itertools import pairwise

from kiwisync.platforms.kiwify.sales_stream.plan.questions import (
    NEVER,
    PlanContext,
    Quantiles,
    Query,
    RequestPlan,
    RunLimits,
    Span,
    StoredCount,
)

SAMPLE_SIZE = 5
"""A page that is fetched only for its count or its newest sales has about this many rows."""
_NARROWEST = 3


def last_page(limits: RunLimits, stored_count: StoredCount) -> Query:
    """Return a query for the page on which the list ends, if the API has as many sales as we do.

    The page size is chosen so that this page has few rows and is not full, which makes it cheap and proves where the
    list ends. If that page is beyond the API's page limit, the query is for the first page.
    """
    if stored_count.number < 2 * SAMPLE_SIZE:
        return Query(stored_count.span, 1, limits.page_size)
    sizes = (
        size
        for size in range(2 * SAMPLE_SIZE - 1, limits.page_size + 1)
        if SAMPLE_SIZE - 2 <= stored_count.number % size < size - 1
    )
    reachable = [size for size in sizes if stored_count.number // size < limits.max_pages]
    if not reachable:
        return Query(stored_count.span, 1, SAMPLE_SIZE)
    size = min(reachable, key=lambda size: (max(stored_count.number % size, SAMPLE_SIZE + 2), -size))
    return Query(stored_count.span, stored_count.number // size + 1, size)


def total(context: PlanContext, stored_count: StoredCount, status: str | None = None) -> RequestPlan[int | None]:
    """Return the API's number of sales in a span.

    If the API's `count` may be wrong, the end of the list is found by binary search. The result is None if that end is
    beyond the page limit.
    """
    limits = context.limits
    page = yield from context.page(last_page(limits, stored_count)._replace(status=status, keep_since=NEVER))
    if page.total is not None or max(page.stated, stored_count.number) >= limits.max_rows:
        return page.total
    full, empty = 0, limits.max_pages + 1
    while empty - full > 1:
        number = (full + empty) // 2
        page = yield from context.page(
            Query(stored_count.span, number, limits.page_size, status=status, keep_since=NEVER)
        )
        if page.total is not None:
            return page.total
        full, empty = (number, empty) if page.rows else (full, number)
    return None if full == limits.max_pages else full * page.size


def gap(context: PlanContext, stored_count: StoredCount, status: str | None = None) -> RequestPlan[int]:
    """Return the API's number of sales in a span minus ours."""
    if (theirs := (yield from total(context, stored_count, status))) is not None:
        return theirs - stored_count.number
    if not can_cut(stored_count.span):
        return max(context.limits.max_rows + 1 - stored_count.number, 1)
    found = 0
    for part in (yield from split_to_fit(context, stored_count, status)):
        found += yield from gap(context, part, status)
    return found


def split_to_fit(
    context: PlanContext, stored_count: StoredCount, status: str | None = None
) -> RequestPlan[list[StoredCount]]:
    """Split a span into two or more parts that should each fit into one query, and count their stored sales."""
    parts = max(math.ceil(stored_count.number / (context.limits.max_rows * 0.9)), 2)
    times = yield Quantiles(stored_count.span, parts)
    counted = yield from context.count_stored(cut(stored_count.span, parts, times), status)
    # Counting may widen a part. If that made it the whole span again, the caller's recursion would never end.
    return [
        part if part.span != stored_count.span else part._replace(span=(part.span[0], part.span[0] + 1))
        for part in counted
    ]


def can_cut(span: Span) -> bool:
    return span[1] - span[0] > _NARROWEST


def cut(span: Span, parts: int, times: Sequence[int] = ()) -> list[Span]:
    """Split a span just after each of these creation times, or into equal parts if none lies inside it."""
    start, end = span
    # A time that is given twice is shared by several sales. They get a piece of their own, away from its bounds.
    points = {time + 2 for time in times} | {time - 1 for time in times if times.count(time) > 1}
    inside = {point for point in points if start < point < end}
    inside = inside or {start + (end - start) * index // parts for index in range(1, parts)} - {start}
    return list(pairwise([start, *sorted(inside), end]))


def quantiles(times: Sequence[int], parts: int) -> list[int]:
    """Return the times that divide a sorted list into equal parts. A time equal to the one before it is given twice."""
    places = [index * len(times) // parts for index in range(1, parts)] if len(times) >= 2 * parts else []
    return [times[place] for place in places] + [times[place] for place in places if times[place - 1] == times[place]]
