"""Find out for `check` how the live API sorts, filters and counts its sales."""

from collections.abc import Iterator
from typing import Any

from kiwisync.model.records import Record
from kiwisync.platforms.kiwify import sales
from kiwisync.platforms.kiwify.sales_stream.fetcher import SalesFetcher
from kiwisync.platforms.kiwify.sales_stream.plan.questions import HOUR, ApiBehaviour, PageSummary, Query
from kiwisync.platforms.streams import Reading
from kiwisync.platforms.unmapped import describe_unmapped, paths_without_a_column


def probe(reading: Reading) -> Iterator[str]:
    """Make a few requests for recent sales, and yield one line for each thing that they show about the API."""
    fetcher = SalesFetcher(reading)
    limits = fetcher.limits
    page, mapped = fetcher.fetch(Query((limits.horizon - limits.max_span, limits.horizon), 1, limits.page_size))
    order = ApiBehaviour().after(page).order
    in_words = {None: "unknown (too few sales)", "none": "not by update time"}.get(order, f"{order} by update time")
    yield f"sort order: {in_words}"
    if not page.updated:
        yield "filters and count: unknown (no sale in the last 90 days)"
        return
    payloads = [item.payload.unpacked().payload for item in mapped if isinstance(item, Record)]
    yield describe_unmapped(paths_without_a_column(payloads, sales.PATHS))
    yield f"update filter: {_update_filter(fetcher, page)}"
    yield f"status filter: {_status_filter(fetcher, page)}"
    yield f"count: {_count(fetcher, page)}"
    sale_id, created = next((key, at) for key, at in page.created.items() if at is not None)
    bounds = {"start": (created + 1, created + 2), "end": (created - 1, created)}
    found = [name for name, edge in bounds.items() if sale_id in _ask(fetcher, page, span=edge).created]
    yield f"a sale exactly on a bound is returned at: {' and '.join(found) or 'neither'}"


def _ask(fetcher: SalesFetcher, like: PageSummary, **changes: Any) -> PageSummary:
    """Repeat the query of a page with some of its fields changed."""
    return fetcher.fetch(like.query._replace(**changes))[0]


def _update_filter(fetcher: SalesFetcher, page: PageSummary) -> str:
    start, end = page.query.span
    if _ask(fetcher, page, changed_since=end - HOUR).breaks_update_filter:  # No sale can match a future time.
        return "ignored"
    long_ago, since = (start - 3 * HOUR, start - 2 * HOUR), max(min(page.updated), start + HOUR)
    replaces = _ask(fetcher, page, span=long_ago, changed_since=since).breaks_update_filter
    return f"{'replaces' if replaces else 'narrows'} the creation window"


def _status_filter(fetcher: SalesFetcher, page: PageSummary) -> str:
    # Ask for a status that at least one sale lacks, so that an ignored filter shows in the answer.
    status = "refunded" if page.statuses == {"paid"} else "paid"
    if _ask(fetcher, page, status=status).ignores_status_filter:
        return "ignored; to find a refund with an old update time, each run reads a tenth of the old sales again"
    return "works"


def _count(fetcher: SalesFetcher, page: PageSummary) -> str:
    if page.rows < 2:
        return "unknown (too few sales)"
    if _ask(fetcher, page, size=1).stated <= 1:
        return "only the rows on the page; each list is read to its end instead"
    if page.stated == fetcher.limits.max_rows:
        return f"may be capped at {page.stated:,}; a period with that many sales is read in smaller parts"
    return "all matching sales; if it is a multiple of 100 it may be capped, so the list's end is checked too"
