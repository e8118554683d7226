"""Find a window's changes without the update filter.

The API sorts by update time, so the changed sales are all at one end, and one small page gives both them and the
window's count. Walking away from that end is safe: a sale that changes meanwhile only pushes rows onto pages that are
still to be read.
"""

import math

from kiwisync.platforms.kiwify.sales_stream.plan import counts
from kiwisync.platforms.kiwify.sales_stream.plan.questions import Held, Inquiry, Order, Page, Plan, Query

_MAX_WALK = 30
"""Beyond this many pages a whole scan is better, because it can be resumed."""


def glance(inquiry: Inquiry, held: Held, mark: int, expected: Order | None) -> Plan[Page]:
    """A few rows from where the newest changes should be."""
    query = counts.last_page(inquiry.terms, held)
    if query.page > 1 and expected != "ascending":
        query = Query(held.span, 1, counts.GLANCE)
    return (yield from inquiry.page(query._replace(keep_since=mark)))


def shows_all(inquiry: Inquiry, page: Page, mark: int) -> bool:
    """Whether the page has every sale that changed since `mark`. The direction counts only if this run showed it."""
    is_first, is_last = page.query.page == 1, page.total == page.offset + len(page.created) and not page.is_full
    at_newest_end = {"descending": is_first, "ascending": is_last}.get(inquiry.habits.order or "", False)
    return (is_first and is_last) or (at_newest_end and min(page.updated, default=mark) < mark)


def walk(inquiry: Inquiry, held: Held, mark: int, head: Page) -> Plan[bool]:
    """Read from the newest end to `mark`. Returns whether that was surely every change."""
    terms, order = inquiry.terms, inquiry.habits.order
    if order == "descending":
        return (yield from _read_until(inquiry, held, mark, range(1, terms.max_pages + 1)))
    if order != "ascending":
        return False
    total = head.total or (yield from counts.total(inquiry, held))
    if total is not None and total <= terms.reach:
        return (yield from _read_until(inquiry, held, mark, range(math.ceil(total / terms.page_size), 0, -1)))
    if not counts.can_cut(held.span):
        return False
    for part in (yield from counts.within_reach(inquiry, held)):
        head = yield from glance(inquiry, part, mark, order)
        if not (shows_all(inquiry, head, mark) or (yield from walk(inquiry, part, mark, head))):
            return False
    return True


def _read_until(inquiry: Inquiry, held: Held, mark: int, numbers: range) -> Plan[bool]:
    size, order, seen = inquiry.terms.page_size, inquiry.habits.order, set[str]()
    for number in numbers[:_MAX_WALK]:
        page = yield from inquiry.page(Query(held.span, number, size, keep_since=mark))
        # A short page or a repeated sale means that another may have been skipped.
        is_short = page.size < size or len(page.created) < min(size, page.at_least - page.offset)
        if is_short or not seen.isdisjoint(page.created) or inquiry.habits.order != order:
            return False
        seen.update(page.created)
        at_oldest_end = number == 1 if order == "ascending" else not page.is_full
        if at_oldest_end or min(page.updated, default=mark) < mark:
            return True
    return False
