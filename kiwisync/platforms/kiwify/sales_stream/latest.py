"""Poll for the sales that have changed in the last moments, usually with one small request."""

from kiwisync.model.records import Record, Rejected
from kiwisync.platforms.kiwify.sales_stream.fetcher import SalesFetcher
from kiwisync.platforms.kiwify.sales_stream.plan.questions import MINUTE, Query
from kiwisync.platforms.streams import Reading

_OVERLAP = MINUTE
"""Each poll starts this long before the previous one, because a sale may appear in the API a little late."""
_FURTHEST_BACK = 10 * MINUTE
_MOST_PAGES = 5


class LatestSalesPoller:
    """This poller remembers when it last asked, and whether the API honours the filter on update time."""

    def __init__(self) -> None:
        self._asked_at = 0
        self._filter_works = True

    def read(self, reading: Reading) -> list[Record | Rejected]:
        fetcher = SalesFetcher(reading)
        began = fetcher.limits.began
        found = self._fetch(fetcher, max(min(self._asked_at, began) - _OVERLAP, began - _FURTHEST_BACK))
        self._asked_at = began
        return found

    def _fetch(self, fetcher: SalesFetcher, since: int) -> list[Record | Rejected]:
        limits, found = fetcher.limits, list[Record | Rejected]()
        if fetcher.first >= limits.horizon:
            return found
        for number in range(1, _MOST_PAGES + 1):
            # Without the filter, only new sales can be asked for.
            start = limits.horizon - limits.max_span if self._filter_works else since
            span = max(start, fetcher.first), limits.horizon
            page, mapped = fetcher.fetch(Query(span, number, limits.page_size, since if self._filter_works else None))
            if page.ignores_update_filter:
                self._filter_works = False
                return self._fetch(fetcher, since)
            found += mapped
            if not page.is_full:
                break
        return found
