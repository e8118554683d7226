"""Poll for the sales that have changed in the last moments, usually with one small request."""

from kiwisync.model.records import Record, Rejected
from kiwisync.platforms.kiwify.sales_stream.plan.questions import MINUTE, Query
from kiwisync.platforms.kiwify.sales_stream.source import Source
from kiwisync.platforms.streams import Reading

_OVERLAP = MINUTE
"""A sale may show in the API a little after its own time."""
_FURTHEST_BACK = 10 * MINUTE
_MOST_PAGES = 5


class Latest:
    def __init__(self) -> None:
        self._asked_at = 0
        self._filter_works = True

    def read(self, reading: Reading) -> list[Record | Rejected]:
        source = Source(reading)
        began = source.terms.began
        found = self._fetch(source, max(min(self._asked_at, began) - _OVERLAP, began - _FURTHEST_BACK))
        self._asked_at = began
        return found

    def _fetch(self, source: Source, since: int) -> list[Record | Rejected]:
        terms, found = source.terms, list[Record | Rejected]()
        if source.first >= terms.horizon:
            return found
        for number in range(1, _MOST_PAGES + 1):
            # Without the filter, only new sales can be asked for.
            start = terms.horizon - terms.max_span if self._filter_works else since
            span = max(start, source.first), terms.horizon
            page, mapped = source.fetch(Query(span, number, terms.page_size, since if self._filter_works else None))
            if page.ignores_update_filter:
                self._filter_works = False
                return self._fetch(source, since)
            found += mapped
            if not page.is_full:
                break
        return found
