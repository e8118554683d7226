"""Compare the API's number of sales with ours, without trusting its `count` alone."""

import math
from collections.abc import Sequence
from itertools import pairwise

from kiwisync.platforms.kiwify.sales_stream.plan.questions import (
    NEVER,
    Held,
    Inquiry,
    Plan,
    Quantiles,
    Query,
    Span,
    Terms,
)

GLANCE = 5
"""The rows of a page that is only looked at."""
_NARROWEST = 3


def last_page(terms: Terms, held: Held) -> Query:
    """The end of the list if the API has as many sales as we do, or the first page if that is out of reach.

    Its size is chosen to leave few rows on it, and room for more. So it is cheap, and shows where the list ends.
    """
    if held.number < 2 * GLANCE:
        return Query(held.span, 1, terms.page_size)
    sizes = (size for size in range(2 * GLANCE - 1, terms.page_size + 1) if GLANCE - 2 <= held.number % size < size - 1)
    reachable = [size for size in sizes if held.number // size < terms.max_pages]
    if not reachable:
        return Query(held.span, 1, GLANCE)
    size = min(reachable, key=lambda size: (max(held.number % size, GLANCE + 2), -size))
    return Query(held.span, held.number // size + 1, size)


def total(inquiry: Inquiry, held: Held, status: str | None = None) -> Plan[int | None]:
    """The API's number of sales. None if its count cannot be believed and the list's end is out of reach."""
    terms = inquiry.terms
    page = yield from inquiry.page(last_page(terms, held)._replace(status=status, keep_since=NEVER))
    if page.total is not None or max(page.stated, held.number) >= terms.reach:
        return page.total
    full, empty = 0, terms.max_pages + 1
    while empty - full > 1:
        number = (full + empty) // 2
        page = yield from inquiry.page(Query(held.span, number, terms.page_size, status=status, keep_since=NEVER))
        if page.total is not None:
            return page.total
        full, empty = (number, empty) if page.rows else (full, number)
    return None if full == terms.max_pages else full * page.size


def gap(inquiry: Inquiry, held: Held, status: str | None = None) -> Plan[int]:
    """The API's number of sales less ours."""
    if (theirs := (yield from total(inquiry, held, status))) is not None:
        return theirs - held.number
    if not can_cut(held.span):
        return max(inquiry.terms.reach + 1 - held.number, 1)
    found = 0
    for part in (yield from within_reach(inquiry, held, status)):
        found += yield from gap(inquiry, part, status)
    return found


def within_reach(inquiry: Inquiry, held: Held, status: str | None = None) -> Plan[list[Held]]:
    """Two or more parts, each of which should fit into one query."""
    parts = max(math.ceil(held.number / (inquiry.terms.reach * 0.9)), 2)
    times = yield Quantiles(held.span, parts)
    counted = yield from inquiry.held(cut(held.span, parts, times), status)
    # Widening a part must not make it the whole again.
    return [
        part if part.span != held.span else part._replace(span=(part.span[0], part.span[0] + 1)) for part in counted
    ]


def can_cut(span: Span) -> bool:
    return span[1] - span[0] > _NARROWEST


def cut(span: Span, parts: int, times: Sequence[int] = ()) -> list[Span]:
    """Split a span around these creation times, or with none evenly."""
    start, end = span
    # Many sales may share such a time. If it comes twice they get a piece of their own, clear of any query's bound.
    points = {time + 2 for time in times} | {time - 1 for time in times if times.count(time) > 1}
    inside = {point for point in points if start < point < end}
    inside = inside or {start + (end - start) * index // parts for index in range(1, parts)} - {start}
    return list(pairwise([start, *sorted(inside), end]))


def quantiles(times: Sequence[int], parts: int) -> list[int]:
    """Of sorted times. One that the sale before it shares is given twice."""
    places = [index * len(times) // parts for index in range(1, parts)] if len(times) >= 2 * parts else []
    return [times[place] for place in places] + [times[place] for place in places if times[place - 1] == times[place]]
