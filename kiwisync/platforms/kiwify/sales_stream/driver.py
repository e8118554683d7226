"""Answer the questions of several plans side by side, and gather the sales that they read into batches."""

import time
from collections.abc import Callable, Collection, Generator, Iterable, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from dataclasses import dataclass, field
from itertools import islice
from typing import Any

from kiwisync.clock import Stopped
from kiwisync.model.records import Record, Rejected
from kiwisync.platforms.kiwify.sales_stream.plan.questions import (
    NEVER,
    Count,
    Fetch,
    Habits,
    Held,
    Page,
    Plan,
    Quantiles,
    Query,
    Question,
    Span,
    Stored,
)
from kiwisync.platforms.kiwify.sales_stream.source import Source, ms, updated_at, when
from kiwisync.platforms.streams import CountQuery, Reading, TimeRange

_BATCH = 2000
_BATCH_SECONDS = 10.0
_LULL_SECONDS = 1.0
_PAGES_AHEAD = 20
"""About a batch, so that the next one is fetched while this one is written."""

_Fetched = Future[tuple[Page, list[Record | Rejected]]]


@dataclass
class _Asker:
    plan: Plan[object]
    question: Question | None = None
    """None once the plan has ended."""
    sent: dict[Query, _Fetched] = field(default_factory=dict)

    def tell(self, answer: Any) -> None:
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
    reading: Reading
    source: Source
    progress: Callable[[], None] = lambda: None
    habits: Habits = field(default_factory=Habits)
    troubled: Collection[str] = ()
    """Sales with an open problem, which any read may mend."""
    bulk_first: bool = False
    """Whether long reads go before the short ones that keep loaded windows current."""
    bulk_lead: int = field(default=0, init=False)
    """Pages read in bulk, less the others."""
    has_read: bool = field(default=False, init=False)
    _batch: list[Record | Rejected] = field(default_factory=list, init=False)
    _batch_began: float = field(default=0.0, init=False)

    def drive(self, plans: Iterable[Plan[object]]) -> Generator[list[Record | Rejected], None, None]:
        """Yield batches of sales. At each of them, the plans' state covers no more than what has been yielded.

        Earlier plans are served first. The pages in hand are yielded before an error or a stop is raised.
        """
        askers, client = [_Asker(plan) for plan in plans], self.source.client
        for asker in askers:
            asker.tell(None)
        errors: list[BaseException] = []
        pool = ThreadPoolExecutor(client.session.width)
        try:
            while askers := [asker for asker in askers if asker.question]:
                if not errors:
                    self._send(pool, askers)
                if sent := [future for asker in askers for future in asker.sent.values()]:
                    is_lull = not wait(sent, _LULL_SECONDS, FIRST_COMPLETED).done
                    errors += self._receive(askers)
                    is_old = time.monotonic() - self._batch_began > _BATCH_SECONDS
                    if len(self._batch) >= _BATCH or (self._batch and (is_lull or is_old)):
                        if not errors:
                            self._send(pool, askers)
                        yield self._take_batch()
                        self._answer(askers)
                elif errors:
                    break
                else:  # every plan is waiting for the database, which must first have the sales read so far
                    if self._batch:
                        yield self._take_batch()
                    self._answer(askers)
                self.progress()
            if self.has_read:
                yield self._take_batch()
        finally:
            if askers:  # nothing more is worth waiting for
                client.halt.set()
            pool.shutdown(cancel_futures=True)
        if errors:
            raise min(errors, key=lambda error: isinstance(error, Stopped))

    def _send(self, pool: ThreadPoolExecutor, askers: Sequence[_Asker]) -> None:
        fetching = [(asker, asker.question) for asker in askers if isinstance(asker.question, Fetch)]
        fetching.sort(key=lambda item: item[1].in_bulk)
        if self.bulk_first:
            fetching = [item for item in fetching if item[1].in_bulk] or fetching
        unsent = ((asker, query) for asker, fetch in fetching for query in fetch.queries if query not in asker.sent)
        for asker, query in islice(unsent, max(_PAGES_AHEAD - sum(len(asker.sent) for asker in askers), 0)):
            asker.sent[query] = pool.submit(self._fetch, query)

    def _fetch(self, query: Query) -> tuple[Page, list[Record | Rejected]]:
        try:
            page, mapped = self.source.fetch(query)
        except BaseException:
            self.source.client.halt.set()  # here, before this thread takes the next query
            raise
        if query.keep_since == NEVER:
            return page, []
        return page, [item for item in mapped if self._may_be_news(item, query.keep_since)]

    def _may_be_news(self, item: Record | Rejected, since: int) -> bool:
        return not since or isinstance(item, Rejected) or updated_at(item) >= since or item.id in self.troubled

    def _receive(self, askers: Sequence[_Asker]) -> list[BaseException]:
        errors = []
        for asker in askers:
            while query := next((query for query, future in asker.sent.items() if future.done()), None):
                future = asker.sent.pop(query)
                if error := future.exception():
                    errors.append(error)
                    continue
                page, mapped = future.result()
                self.has_read = True
                if not self._batch:
                    self._batch_began = time.monotonic()
                self._batch += mapped
                self.habits = self.habits.after(page)
                self.bulk_lead += 1 if isinstance(asker.question, Fetch) and asker.question.in_bulk else -1
                asker.tell((page, self.habits))
        return errors

    def _take_batch(self) -> list[Record | Rejected]:
        batch, self._batch = self._batch, []
        return batch

    def _answer(self, askers: Sequence[_Asker]) -> None:
        """Answer the plans' questions about the stored sales. All the counts share one round trip."""
        stored, counting = self.reading.stored, list[tuple[_Asker, Count]]()
        for asker in askers:
            match asker.question:
                case Count() as count:
                    counting.append((asker, count))
                case Quantiles(span, parts):
                    asker.tell(list(map(ms, stored.sale_quantiles(_time_range(span), parts))))
                case Stored(span):
                    asker.tell({key: ms(at) for key, at in stored.sale_creation_times(_time_range(span)).items()})
        for (asker, _), counts in zip(counting, count_stored(self.reading, [it for _, it in counting]), strict=True):
            asker.tell(counts)


def count_stored(reading: Reading, questions: Sequence[Count]) -> list[list[Held]]:
    queries = [CountQuery(list(map(_time_range, it.spans)), it.status, it.without) for it in questions]
    answers = reading.stored.count_sales(queries) if queries else []
    return [[Held((ms(start), ms(end)), number) for (start, end), number in answer] for answer in answers]


def _time_range(span: Span) -> TimeRange:
    return when(span[0]), when(span[1])
