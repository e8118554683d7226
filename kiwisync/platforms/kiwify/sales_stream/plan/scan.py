"""Read every sale of a period, and make sure that none was missed.

Pages shift when a sale changes, and sales with equal times may come in any order. So a piece of the period is done only
when its list has ended and we have seen as many distinct sales as the API counts in it. Otherwise the piece is split,
and only the parts with missing sales are read in full again.
"""

import math

from kiwisync.platforms.kiwify.sales_stream.plan import counts
from kiwisync.platforms.kiwify.sales_stream.plan.position import Scan
from kiwisync.platforms.kiwify.sales_stream.plan.questions import (
    CreationTimes,
    PageSummary,
    PlanContext,
    Quantiles,
    Query,
    RequestPlan,
    Span,
)

_PARTS = 4
_REQUESTS_TO_FIND_ONE = 12
"""Finding one missing sale by splitting a span takes about this many requests."""
_MAX_PASSES = 30
_FRUITLESS_PASSES = 10
_ELSEWHERE = -1
"""This replaces the creation time of a sale that a query returned, but that is not known to lie in its span."""


def read(context: PlanContext, scan: Scan, find_unlisted: bool = False) -> RequestPlan[bool]:
    """Read the pieces that are left of a scan. Return whether there was just one, and it was read in full.

    At each question, `scan` covers only pages that have been answered, so it can be saved with their rows.
    """
    outcomes = []
    while scan.pieces:
        span = scan.pieces[-1]
        parts = yield from _piece(context, scan, span)
        if parts is None and (find_unlisted or scan.trust_counts):
            stored: dict[str, int] = yield CreationTimes(span)
            elsewhere = {key: at for key, at in context.unlisted.items() if not span[0] <= at < span[1]}
            context.unlisted = elsewhere | {key: at for key, at in stored.items() if key not in scan.seen}
        scan.pieces[-1:] = parts or []
        outcomes.append(parts)
    scan.seen = {}
    return outcomes == [None]


def _piece(context: PlanContext, scan: Scan, span: Span) -> RequestPlan[list[Span] | None]:
    """Read one piece. Return None if all of it was read, and otherwise the smaller pieces to read instead, if any."""
    limits, before, this_pass = context.limits, 0, set[str]()
    if not scan.pages_left:
        # Forget the sales of finished pieces. A sale 1 ms before the span is forgotten too, because this span's query
        # may return it, and it then counts as _ELSEWHERE.
        scan.seen = {key: at for key, at in scan.seen.items() if 0 <= at < span[1] and at != span[0] - 1}
        before = _seen_in(scan, span)
        if scan.trust_counts and (narrowed := (yield from _narrow(context, scan, span))) is not None:
            return narrowed
        first = yield from context.page(_query(scan, span, 1, limits.page_size), in_bulk=True)
        scan.total = 0
        _record_page(scan, span, first, this_pass)
        if first.total is not None and _seen_in(scan, span) >= scan.total:
            return None
        size = min(first.rows, first.size) or first.size  # The API may serve fewer rows than were asked for.
        pages = math.ceil(scan.total / size)
        if counts.can_cut(span):
            if pages > limits.max_pages or (first.total is None and pages == limits.max_pages):
                return counts.cut(span, math.ceil(pages / limits.max_pages * 1.3) if first.total else _PARTS)
            if first.total and before and (scan.total - before) * _REQUESTS_TO_FIND_ONE < pages:
                return _cut_by_seen(scan, span)
        scan.size = None if size == limits.page_size else size
        scan.pages_left = list(range(2, min(max(pages, 1 + first.is_full), limits.max_pages) + 1))
    repeats = yield from _pages(context, scan, span, this_pass)
    if not counts.can_cut(span):
        yield from _reread_ties(context, scan, span)
    if _seen_in(scan, span) >= scan.total:
        return None
    # If a second reading brought nothing new and nothing twice, the API counts what it does not list.
    if counts.can_cut(span) and (repeats or _seen_in(scan, span) > before or scan.total > limits.max_rows):
        return _cut_by_seen(scan, span)
    scan.short = True
    return []


def _narrow(context: PlanContext, scan: Scan, span: Span) -> RequestPlan[list[Span] | None]:
    """Compare the counts of a span, to avoid reading all of it.

    Return an empty list if they agree, smaller spans if a few sales differ among many, and None if reading the whole
    span is quicker.
    """
    (stored_count,) = yield from context.count_stored([span], scan.status)
    if (gap := (yield from counts.gap(context, stored_count, scan.status))) == 0:
        return []
    if scan.status:
        (stored_count,) = yield from context.count_stored([span])
    if counts.can_cut(span) and abs(gap) * _REQUESTS_TO_FIND_ONE * context.limits.page_size < stored_count.number:
        return counts.cut(span, _PARTS, (yield Quantiles(span, _PARTS)))
    return None


def _pages(context: PlanContext, scan: Scan, span: Span, this_pass: set[str]) -> RequestPlan[bool]:
    """Read `pages_left`, and then on to the end of the list. Return whether any sale came twice."""
    size, repeats = scan.size or context.limits.page_size, False
    last = max([*scan.pages_left, math.ceil(scan.total / size)])
    while scan.pages_left:
        queries = [_query(scan, span, number, size) for number in scan.pages_left]
        page = yield from context.page(*queries, in_bulk=True)
        repeats = repeats or not this_pass.isdisjoint(page.created)
        _record_page(scan, span, page, this_pass)
        scan.pages_left.remove(page.query.page)
        if page.query.page == last and page.is_full:
            if last < context.limits.max_pages:
                last += 1
                scan.pages_left.append(last)
            elif page.total is None:
                scan.total = max(scan.total, last * size + 1)
        context.done = 1 - len(scan.pages_left) / last
    return repeats


def _reread_ties(context: PlanContext, scan: Scan, span: Span) -> RequestPlan[None]:
    """Read a span again with other page sizes, until all its sales are seen or that stops finding any.

    This is for sales created in the same instant, which cannot be split by time.
    """
    fruitless, largest = 0, scan.size or context.limits.page_size
    for size in range(largest - 1, max(largest - _MAX_PASSES, 0), -1):
        have, pages = _seen_in(scan, span), math.ceil(scan.total / size)
        if have >= scan.total or fruitless == _FRUITLESS_PASSES or pages > context.limits.max_pages:
            return
        scan.size, scan.pages_left = size, list(range(1, pages + 1))
        yield from _pages(context, scan, span, set())
        fruitless = fruitless + 1 if _seen_in(scan, span) == have else 0


def _query(scan: Scan, span: Span, number: int, size: int) -> Query:
    return Query(span, number, size, scan.changed_since, keep_since=scan.changed_since or 0)


def _record_page(scan: Scan, span: Span, page: PageSummary, this_pass: set[str]) -> None:
    """Record a page's sales and its count in the scan."""
    scan.total = max(scan.total, page.at_least)
    this_pass.update(page.created)
    for key, at in page.created.items():
        scan.seen[key] = at if at is not None and span[0] <= at < span[1] else _ELSEWHERE


def _seen_in(scan: Scan, span: Span) -> int:
    """Count the sales seen in the current piece. Newer pieces' sales have been dropped, so only the start is tested."""
    return sum(at >= span[0] or at == _ELSEWHERE for at in scan.seen.values())


def _cut_by_seen(scan: Scan, span: Span) -> list[Span]:
    """Split a span into parts that hold about equally many of the sales seen so far."""
    return counts.cut(span, _PARTS, counts.quantiles(sorted(at for at in scan.seen.values() if at >= span[0]), _PARTS))
