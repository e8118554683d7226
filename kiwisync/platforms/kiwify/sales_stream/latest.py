"""For `run`: one small request that finds the sales of the last moments.

It proves nothing and moves no position. The stream's own passes do that, and find whatever this misses.
"""

import sqlalchemy as sa

from kiwisync import jsontext
from kiwisync.engine import isolation, subscriptions, writing
from kiwisync.engine.deliveries import processing
from kiwisync.engine.run import Run
from kiwisync.http.client import Client
from kiwisync.model.records import Record, Rejected
from kiwisync.platforms.kiwify.sales_stream.plan.questions import MINUTE, Query
from kiwisync.platforms.kiwify.sales_stream.source import Source
from kiwisync.store import bulk
from kiwisync.store.state import inbox

_OVERLAP = MINUTE
"""A sale may show in the API a little after its own time."""
_FURTHEST_BACK = 10 * MINUTE
_MOST_PAGES = 5


class Latest:
    def __init__(self) -> None:
        self._asked_at = 0
        self._seen: set[str] = set()
        self._filter_works = True

    def read(self, run: Run, client: Client) -> None:
        """With nothing new, it does not touch the database."""
        source = Source(run, client)
        began = source.terms.began
        mapped = self._fetch(source, max(min(self._asked_at, began) - _OVERLAP, began - _FURTHEST_BACK))
        found = {jsontext.digest(it.payload if isinstance(it, Record) else it.document): it for it in mapped}
        if news := [item for digest, item in found.items() if digest not in self._seen]:
            run.save_identity()

            def work(connection: sa.Connection) -> bulk.Answer[bool]:
                subscriptions.rework(run, connection, writing.store(run, connection, news, "api"))
                return inbox.ask_processable(connection, run.name)

            is_processable = isolation.transact(run, work)
            if is_processable():
                processing.process_confirmed(run)
        self._asked_at, self._seen = began, set(found)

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
