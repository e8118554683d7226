"""Find the sales of a window that changed since its watermark, without the API's filter on update time.

The API sorts by update time, so the changed sales are all at one end of the list, and one small page usually gives both
them and the window's count. Paging away from that end is safe: a sale that changes meanwhile only pushes rows onto
pages that are still to be read.
"""

import math

from kiwisync.platforms.kiwify.sales_stream.plan import counts
from kiwisync.platforms.kiwify.sales_stream.plan.questions import (
    Order,
    PageSummary,
    PlanContext,
    Query,
    RequestPlan,
    StoredCount,
)

_MAX_WALK = 30
"""After this many pages the whole window is scanned instead, because a scan can be resumed."""


def fetch_newest(
    context: PlanContext, stored_count: StoredCount, watermark: int, expected: Order | None
) -> RequestPlan[PageSummary]:
    """Fetch one small page from the end of the list at which the most recently changed sales are expected."""
    query = counts.last_page(context.limits, stored_count)
    if query.page > 1 and expected != "ascending":
        query = Query(stored_count.span, 1, counts.SAMPLE_SIZE)
    return (yield from context.page(query._replace(keep_since=watermark)))


def shows_all(context: PlanContext, page: PageSummary, watermark: int) -> bool:
    """Return whether the page holds every sale that changed since the watermark.

    The sort order is relied on only if a page of this run has shown it.
    """
    is_first, is_last = page.query.page == 1, page.total == page.offset + len(page.created) and not page.is_full
    at_newest_end = {"descending": is_first, "ascending": is_last}.get(context.behaviour.order or "", False)
    return (is_first and is_last) or (at_newest_end and min(page.updated, default=watermark) < watermark)


def walk(context: PlanContext, stored_count: StoredCount, watermark: int, head: PageSummary) -> RequestPlan[bool]:
    """Read pages from the newest change back to the watermark. Return whether no change can have been missed."""
    limits, order = context.limits, context.behaviour.order
    if order == "descending":
        return (yield from _read_until(context, stored_count, watermark, range(1, limits.max_pages + 1)))
    if order != "ascending":
        return False
    total = head.total or (yield from counts.total(context, stored_count))
    if total is not None and total <= limits.max_rows:
        return (
            yield from _read_until(context, stored_count, watermark, range(math.ceil(total / limits.page_size), 0, -1))
        )
    if not counts.can_cut(stored_count.span):
        return False
    for part in (yield from counts.split_to_fit(context, stored_count)):
        head = yield from fetch_newest(context, part, watermark, order)
        if not (shows_all(context, head, watermark) or (yield from walk(context, part, watermark, head))):
            return False
    return True


def _read_until(context: PlanContext, stored_count: StoredCount, watermark: int, numbers: range) -> RequestPlan[bool]:
    """Read these pages in turn until one reaches the watermark. Return False if a change may have been missed."""
    size, order, seen = context.limits.page_size, context.behaviour.order, set[str]()
    for number in numbers[:_MAX_WALK]:
        page = yield from context.page(Query(stored_count.span, number, size, keep_since=watermark))
        # A short page or a repeated sale means that another may have been skipped.
        is_short = page.size < size or len(page.created) < min(size, page.at_least - page.offset)
        if is_short or not seen.isdisjoint(page.created) or context.behaviour.order != order:
            return False
        seen.update(page.created)
        at_oldest_end = number == 1 if order == "ascending" else not page.is_full
        if at_oldest_end or min(page.updated, default=watermark) < watermark:
            return True
    return False
