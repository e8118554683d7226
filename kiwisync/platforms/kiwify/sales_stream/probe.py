"""For `check`: how the live API sorts, filters and counts its sales."""

from collections.abc import Iterator
from typing import Any

from kiwisync.model.records import Record
from kiwisync.platforms.kiwify import sales
from kiwisync.platforms.kiwify.sales_stream.plan.questions import HOUR, Habits, Page, Query
from kiwisync.platforms.kiwify.sales_stream.source import Source
from kiwisync.platforms.streams import Reading
from kiwisync.platforms.unmapped import describe_unmapped, paths_without_a_column


def probe(reading: Reading) -> Iterator[str]:
    source = Source(reading)
    terms = source.terms
    page, mapped = source.fetch(Query((terms.horizon - terms.max_span, terms.horizon), 1, terms.page_size))
    order = Habits().after(page).order
    in_words = {None: "unknown (too few sales)", "none": "not by update time"}.get(order, f"{order} by update time")
    yield f"sort order: {in_words}"
    if not page.updated:
        yield "filters and count: unknown (no sale in the last 90 days)"
        return
    payloads = [item.payload.unpacked().payload for item in mapped if isinstance(item, Record)]
    yield describe_unmapped(paths_without_a_column(payloads, sales.PATHS))
    yield f"update filter: {_update_filter(source, page)}"
    yield f"status filter: {_status_filter(source, page)}"
    yield f"count: {_count(source, page)}"
    sale_id, created = next((key, at) for key, at in page.created.items() if at is not None)
    bounds = {"start": (created + 1, created + 2), "end": (created - 1, created)}
    found = [name for name, edge in bounds.items() if sale_id in _ask(source, page, span=edge).created]
    yield f"a sale exactly on a bound is returned at: {' and '.join(found) or 'neither'}"


def _ask(source: Source, like: Page, **changes: Any) -> Page:
    return source.fetch(like.query._replace(**changes))[0]


def _update_filter(source: Source, page: Page) -> str:
    start, end = page.query.span
    if _ask(source, page, changed_since=end - HOUR).breaks_update_filter:  # nothing has changed in the future
        return "ignored"
    long_ago, since = (start - 3 * HOUR, start - 2 * HOUR), max(min(page.updated), start + HOUR)
    replaces = _ask(source, page, span=long_ago, changed_since=since).breaks_update_filter
    return f"{'replaces' if replaces else 'narrows'} the creation window"


def _status_filter(source: Source, page: Page) -> str:
    # Another status than some sale has, so that an answer which ignores it shows.
    status = "refunded" if page.statuses == {"paid"} else "paid"
    if _ask(source, page, status=status).ignores_status_filter:
        return "ignored; to find a refund with an old update time, each run reads a tenth of the old sales again"
    return "works"


def _count(source: Source, page: Page) -> str:
    if page.rows < 2:
        return "unknown (too few sales)"
    if _ask(source, page, size=1).stated <= 1:
        return "only the rows on the page; each list is read to its end instead"
    if page.stated == source.terms.reach:
        return f"may be capped at {page.stated:,}; such a period is cut smaller"
    return "all matching sales; a multiple of 100 could be a cap, so such a list is also read to its end"
