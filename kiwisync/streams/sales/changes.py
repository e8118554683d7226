"""Find a window's changes without the update filter.

The API sorts by update time, so the changed sales are all at one end, and one request gives both them and the
window's count. Walking away from that end is safe: a sale that changes meanwhile only pushes rows onto pages
that are still to be read.
"""

import math

from kiwisync.pipeline import writing
from kiwisync.streams.sales.feed import Feed, Order, Query, Sheet, Span


def head(feed: Feed, span: Span, held: int, order: Order | None) -> Query:
    """The page that should hold the newest changes, if the API has as many sales as the database."""
    last = math.ceil(held / feed.size)
    return Query(span, last if order == "ascending" and 0 < last <= feed.api.max_pages else 1, feed.size)


def walk(feed: Feed, first: Query, mark: int, max_pages: int) -> tuple[int, bool]:
    """Store what changed since `mark`. Returns the API's count, and whether that is surely all of it."""
    sheet = feed.get(first)
    sheets, total = [sheet], sheet.total
    if first.page == 1 and len(sheet.created) >= total:
        complete = True
    else:
        complete = _reaches_mark(feed, first, sheets, mark, max_pages)
    if mapped := [item for sheet in sheets for item in sheet.mapped]:
        writing.write_pages(feed.run, mapped)
    return total, complete


def _reaches_mark(feed: Feed, first: Query, sheets: list[Sheet], mark: int, max_pages: int) -> bool:
    last = max(math.ceil(sheets[0].total / feed.size), 1)
    order = feed.order or ("ascending" if first.page > 1 else "descending")
    if order == "none" or (order == "ascending" and last > feed.api.max_pages):
        return False
    pages = range(last, 0, -1) if order == "ascending" else range(1, min(last, feed.api.max_pages) + 1)
    seen: set[str] = set()
    for step, page in enumerate(pages[:max_pages]):
        if step or page != first.page:
            sheets.append(feed.get(first._replace(page=page)))
        sheet = sheets[-1]
        expected = min(feed.size, sheet.total - (page - 1) * feed.size)
        # A short page or a repeated sale means that another may have been skipped.
        if len(sheet.created) < expected or not seen.isdisjoint(sheet.created) or feed.order not in (None, order):
            return False
        seen.update(sheet.created)
        # The direction counts only once a page of this run has shown it.
        if feed.order == order and min(sheet.updated, default=mark) < mark:
            return True
    return len(seen) >= max(sheet.total for sheet in sheets)
