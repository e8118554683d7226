"""Run several plans side by side, and gather the sales that they read into batches.

A plan (see `plan/`) does no I/O, but yields questions. The driver answers them from the API and the database.
"""

import time
from collections.abc import Callable, Collection, Generator, Iterable, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from dataclasses import dataclass, field
from itertools import islice
from typing import Any

from kiwisync.clock import Stopped
from kiwisync.model.records import Record, Rejected
from kiwisync.platforms.kiwify.sales_stream.fetcher import SalesFetcher, ms, updated_at, when
from kiwisync.platforms.kiwify.sales_stream.plan.questions import (
    NEVER,
    ApiBehaviour,
    Count,
    CreationTimes,
    Fetch,
    PageSummary,
    Quantiles,
    Query,
    Question,
    RequestPlan,
    Span,
    StoredCount,
)
from kiwisync.platforms.streams import CountQuery, Reading, TimeRange

_BATCH = 2000
_BATCH_SECONDS = 10.0
_LULL_SECONDS = 1.0
_PAGES_AHEAD = 20
"""At most this many pages are requested at once, so that about one batch is fetched while another is written."""

_Fetched = Future[tuple[PageSummary, list[Record | Rejected]]]


@dataclass
class _RunningPlan:
    """This is a plan in progress, with the question that it waits on and the requests sent for it."""

    plan: RequestPlan[object]
    question: Question | None = None
    """This is None once the plan has ended."""
    sent: dict[Query, _Fetched] = field(default_factory=dict)

    def resume(self, answer: Any) -> None:
        """Send the plan an answer, take its next question, and cancel the requests that it no longer wants."""
        try:
            self.question = self.plan.send(answer)
        except StopIteration:
            self.question = None
        if self.sent:
            wanted = set(self.question.queries if isinstance(self.question, Fetch) else ())
            for query in self.sent.keys() - wanted:
                self.sent.pop(query).cancel()


@dataclass
class Driver:
    """A driver answers the questions of the plans of one run."""

    reading: Reading
    fetcher: SalesFetcher
    progress: Callable[[], None] = lambda: None
    behaviour: ApiBehaviour = field(default_factory=ApiBehaviour)
    ids_with_problems: Collection[str] = ()
    """These sales have an open problem, so they are written even if they have not changed."""
    bulk_first: bool = False
    """If this is set, the pages of long scans go before the short reads that keep loaded windows current."""
    bulk_lead: int = field(default=0, init=False)
    """This is the number of pages read for long scans, minus the number of other pages."""
    has_read: bool = field(default=False, init=False)
    _batch: list[Record | Rejected] = field(default_factory=list, init=False)
    _batch_began: float = field(default=0.0, init=False)

    def drive(self, plans: Iterable[RequestPlan[object]]) -> Generator[list[Record | Rejected], None, None]:
        """Run the plans and yield batches of sales. Earlier plans are served first.

        At each yield, the plans' state covers only sales that have been yielded, so it can be saved with the batch.
        Pages that have already arrived are yielded before an error or a stop is raised.
        """
        running_plans, client = [_RunningPlan(plan) for plan in plans], self.fetcher.client
        for running in running_plans:
            running.resume(None)
        errors: list[BaseException] = []
        pool = ThreadPoolExecutor(client.session.width)
        try:
            while running_plans := [running for running in running_plans if running.question]:
                if not errors:
                    self._send(pool, running_plans)
                if sent := [future for running in running_plans for future in running.sent.values()]:
                    is_lull = not wait(sent, _LULL_SECONDS, FIRST_COMPLETED).done
                    errors += self._receive(running_plans)
                    is_old = time.monotonic() - self._batch_began > _BATCH_SECONDS
                    if len(self._batch) >= _BATCH or (self._batch and (is_lull or is_old)):
                        if not errors:
                            self._send(pool, running_plans)
                        yield self._take_batch()
                        self._answer(running_plans)
                elif errors:
                    break
                else:  # Every plan is waiting for the database, which must first have the sales read so far.
                    if self._batch:
                        yield self._take_batch()
                    self._answer(running_plans)
                self.progress()
            if self.has_read:
                yield self._take_batch()
        finally:
            if running_plans:  # The plans were abandoned, so their requests are stopped.
                client.halt.set()
            pool.shutdown(cancel_futures=True)
        if errors:
            raise min(errors, key=lambda error: isinstance(error, Stopped))

    def _send(self, pool: ThreadPoolExecutor, running_plans: Sequence[_RunningPlan]) -> None:
        fetching = [(running, running.question) for running in running_plans if isinstance(running.question, Fetch)]
        fetching.sort(key=lambda item: item[1].in_bulk)
        if self.bulk_first:
            fetching = [item for item in fetching if item[1].in_bulk] or fetching
        unsent = (
            (running, query) for running, fetch in fetching for query in fetch.queries if query not in running.sent
        )
        for running, query in islice(
            unsent, max(_PAGES_AHEAD - sum(len(running.sent) for running in running_plans), 0)
        ):
            running.sent[query] = pool.submit(self._fetch, query)

    def _fetch(self, query: Query) -> tuple[PageSummary, list[Record | Rejected]]:
        try:
            page, mapped = self.fetcher.fetch(query)
        except BaseException:
            self.fetcher.client.halt.set()  # This stops the other requests before this thread can start another.
            raise
        if query.keep_since == NEVER:
            return page, []
        return page, [item for item in mapped if self._needs_writing(item, query.keep_since)]

    def _needs_writing(self, item: Record | Rejected, since: int) -> bool:
        """Return whether a sale must be written: it changed since this time, is unreadable or has an open problem."""
        return not since or isinstance(item, Rejected) or updated_at(item) >= since or item.id in self.ids_with_problems

    def _receive(self, running_plans: Sequence[_RunningPlan]) -> list[BaseException]:
        """Add the pages that have arrived to the batch and hand them to their plans. Return the requests' errors."""
        errors = []
        for running in running_plans:
            while query := next((query for query, future in running.sent.items() if future.done()), None):
                future = running.sent.pop(query)
                if error := future.exception():
                    errors.append(error)
                    continue
                page, mapped = future.result()
                self.has_read = True
                if not self._batch:
                    self._batch_began = time.monotonic()
                self._batch += mapped
                self.behaviour = self.behaviour.after(page)
                self.bulk_lead += 1 if isinstance(running.question, Fetch) and running.question.in_bulk else -1
                running.resume((page, self.behaviour))
        return errors

    def _take_batch(self) -> list[Record | Rejected]:
        batch, self._batch = self._batch, []
        return batch

    def _answer(self, running_plans: Sequence[_RunningPlan]) -> None:
        """Answer the plans' questions about the stored sales. All the counts share one round trip."""
        stored, counting = self.reading.stored, list[tuple[_RunningPlan, Count]]()
        for running in running_plans:
            match running.question:
                case Count() as count:
                    counting.append((running, count))
                case Quantiles(span, parts):
                    running.resume(list(map(ms, stored.sale_quantiles(_time_range(span), parts))))
                case CreationTimes(span):
                    running.resume({key: ms(at) for key, at in stored.sale_creation_times(_time_range(span)).items()})
        for (running, _), counts in zip(counting, count_stored(self.reading, [it for _, it in counting]), strict=True):
            running.resume(counts)


def count_stored(reading: Reading, questions: Sequence[Count]) -> list[list[StoredCount]]:
    queries = [CountQuery(list(map(_time_range, it.spans)), it.status, it.without) for it in questions]
    answers = reading.stored.count_sales(queries) if queries else []
    return [[StoredCount((ms(start), ms(end)), number) for (start, end), number in answer] for answer in answers]


def _time_range(span: Span) -> TimeRange:
    return when(span[0]), when(span[1])
