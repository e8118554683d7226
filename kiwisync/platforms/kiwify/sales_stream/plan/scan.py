"""Read every sale of a period, and prove it.

Pages shift when a sale changes, and sales with equal times may come in any order. So a piece of the period is done
only when its list has ended, and as many distinct sales were seen as it has. One that falls short is cut smaller, and
only the short parts are read again.
"""

import math

from kiwisync.platforms.kiwify.sales_stream.plan import counts
from kiwisync.platforms.kiwify.sales_stream.plan.position import Scan
from kiwisync.platforms.kiwify.sales_stream.plan.questions import Inquiry, Page, Plan, Quantiles, Query, Span, Stored

_PARTS = 4
_REQUESTS_TO_FIND_ONE = 12
_MAX_PASSES = 30
_FRUITLESS_PASSES = 10
_ELSEWHERE = -1
"""Stands for the creation time of a sale that a query returned, but that is not known to lie in its span."""


def read(inquiry: Inquiry, scan: Scan, find_unlisted: bool = False) -> Plan[bool]:
    """Returns whether it was a single piece, read in full.

    At each question, `scan` covers only pages that have been answered, so it can be saved with their rows.
    """
    outcomes = []
    while scan.pieces:
        span = scan.pieces[-1]
        parts = yield from _piece(inquiry, scan, span)
        if parts is None and (find_unlisted or scan.trust_counts):
            stored: dict[str, int] = yield Stored(span)
            elsewhere = {key: at for key, at in inquiry.unlisted.items() if not span[0] <= at < span[1]}
            inquiry.unlisted = elsewhere | {key: at for key, at in stored.items() if key not in scan.seen}
        scan.pieces[-1:] = parts or []
        outcomes.append(parts)
    scan.seen = {}
    return outcomes == [None]


def _piece(inquiry: Inquiry, scan: Scan, span: Span) -> Plan[list[Span] | None]:
    """None if all of it was read. Otherwise the smaller pieces that take its place, if any."""
    terms, before, this_pass = inquiry.terms, 0, set[str]()
    if not scan.pages_left:
        # Only what is left to read matters. A sale just before the span is in its query too, as _ELSEWHERE.
        scan.seen = {key: at for key, at in scan.seen.items() if 0 <= at < span[1] and at != span[0] - 1}
        before = _seen_in(scan, span)
        if scan.trust_counts and (narrowed := (yield from _narrow(inquiry, scan, span))) is not None:
            return narrowed
        first = yield from inquiry.page(_query(scan, span, 1, terms.page_size), in_bulk=True)
        scan.total = 0
        _absorb(scan, span, first, this_pass)
        if first.total is not None and _seen_in(scan, span) >= scan.total:
            return None
        size = min(first.rows, first.size) or first.size  # a server may give fewer rows than it was asked for
        pages = math.ceil(scan.total / size)
        if counts.can_cut(span):
            if pages > terms.max_pages or (first.total is None and pages == terms.max_pages):
                return counts.cut(span, math.ceil(pages / terms.max_pages * 1.3) if first.total else _PARTS)
            if first.total and before and (scan.total - before) * _REQUESTS_TO_FIND_ONE < pages:
                return _cut_by_seen(scan, span)
        scan.size = None if size == terms.page_size else size
        scan.pages_left = list(range(2, min(max(pages, 1 + first.is_full), terms.max_pages) + 1))
    repeats = yield from _pages(inquiry, scan, span, this_pass)
    if not counts.can_cut(span):
        yield from _turn_ties_over(inquiry, scan, span)
    if _seen_in(scan, span) >= scan.total:
        return None
    # If a second reading brought nothing new and nothing twice, the API counts what it does not list.
    if counts.can_cut(span) and (repeats or _seen_in(scan, span) > before or scan.total > terms.reach):
        return _cut_by_seen(scan, span)
    scan.short = True
    return []


def _narrow(inquiry: Inquiry, scan: Scan, span: Span) -> Plan[list[Span] | None]:
    """Nothing if the counts agree, parts if a few sales differ among many, and None if reading all is quicker."""
    (held,) = yield from inquiry.held([span], scan.status)
    if (gap := (yield from counts.gap(inquiry, held, scan.status))) == 0:
        return []
    if scan.status:
        (held,) = yield from inquiry.held([span])
    if counts.can_cut(span) and abs(gap) * _REQUESTS_TO_FIND_ONE * inquiry.terms.page_size < held.number:
        return counts.cut(span, _PARTS, (yield Quantiles(span, _PARTS)))
    return None


def _pages(inquiry: Inquiry, scan: Scan, span: Span, this_pass: set[str]) -> Plan[bool]:
    """Read `pages_left`, and on to the end of the list. Returns whether any sale came twice."""
    size, repeats = scan.size or inquiry.terms.page_size, False
    last = max([*scan.pages_left, math.ceil(scan.total / size)])
    while scan.pages_left:
        queries = [_query(scan, span, number, size) for number in scan.pages_left]
        page = yield from inquiry.page(*queries, in_bulk=True)
        repeats = repeats or not this_pass.isdisjoint(page.created)
        _absorb(scan, span, page, this_pass)
        scan.pages_left.remove(page.query.page)
        if page.query.page == last and page.is_full:
            if last < inquiry.terms.max_pages:
                last += 1
                scan.pages_left.append(last)
            elif page.total is None:
                scan.total = max(scan.total, last * size + 1)
        inquiry.done = 1 - len(scan.pages_left) / last
    return repeats


def _turn_ties_over(inquiry: Inquiry, scan: Scan, span: Span) -> Plan[None]:
    """Sales created in one instant cannot be cut apart, so they are paged again with other page breaks."""
    fruitless, largest = 0, scan.size or inquiry.terms.page_size
    for size in range(largest - 1, max(largest - _MAX_PASSES, 0), -1):
        have, pages = _seen_in(scan, span), math.ceil(scan.total / size)
        if have >= scan.total or fruitless == _FRUITLESS_PASSES or pages > inquiry.terms.max_pages:
            return
        scan.size, scan.pages_left = size, list(range(1, pages + 1))
        yield from _pages(inquiry, scan, span, set())
        fruitless = fruitless + 1 if _seen_in(scan, span) == have else 0


def _query(scan: Scan, span: Span, number: int, size: int) -> Query:
    return Query(span, number, size, scan.changed_since, keep_since=scan.changed_since or 0)


def _absorb(scan: Scan, span: Span, page: Page, this_pass: set[str]) -> None:
    scan.total = max(scan.total, page.at_least)
    this_pass.update(page.created)
    for key, at in page.created.items():
        scan.seen[key] = at if at is not None and span[0] <= at < span[1] else _ELSEWHERE


def _seen_in(scan: Scan, span: Span) -> int:
    """Pieces are read newest first and later sales are dropped from `seen`, so only the start needs a test."""
    return sum(at >= span[0] or at == _ELSEWHERE for at in scan.seen.values())


def _cut_by_seen(scan: Scan, span: Span) -> list[Span]:
    return counts.cut(span, _PARTS, counts.quantiles(sorted(at for at in scan.seen.values() if at >= span[0]), _PARTS))
