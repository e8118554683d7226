"""Answer the questions of several plans side by side, and write the sales that they read in batches."""

import time
from collections.abc import Callable, Collection, Iterable, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from dataclasses import dataclass, field
from itertools import islice
from typing import Any

import sqlalchemy as sa

from kiwisync.clock import Stopped
from kiwisync.engine import isolation, writing
from kiwisync.engine.run import Run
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
from kiwisync.store import bulk, inventory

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
    has_failed: bool = False
    """Whether the plan itself has raised, for which no record is to blame."""

    def tell(self, answer: Any) -> None:
        try:
            self.question = self.plan.send(answer)
        except StopIteration:
            self.question = None
        except Exception:
            self.has_failed = True
            raise
        if self.sent:
            wanted = set(self.question.queries if isinstance(self.question, Fetch) else ())
            for query in self.sent.keys() - wanted:
                self.sent.pop(query).cancel()


@dataclass
class Driver:
    run: Run
    source: Source
    checkpoint: Callable[[sa.Connection], None] = lambda connection: None
    """Saves where the plans stand. It commits with each batch, and covers no more than the batches so far."""
    progress: Callable[[], None] = lambda: None
    habits: Habits = field(default_factory=Habits)
    troubled: Collection[str] = ()
    """Sales with an open problem, which any read may mend."""
    bulk_first: bool = False
    """Whether long reads go before the short ones that keep loaded windows current."""
    bulk_lead: int = field(default=0, init=False)
    """Pages read in bulk, less the others."""
    has_rolled_back: bool = field(default=False, init=False)
    """Whether a checkpoint may have been undone, so that the next ones must save everything."""
    _batch: list[Record | Rejected] = field(default_factory=list, init=False)
    _batch_began: float = field(default=0.0, init=False)

    def drive(self, plans: Iterable[Plan[object]]) -> None:
        """Earlier plans are served first. The pages in hand are stored before an error or a stop is raised."""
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
                        self._commit(askers)
                elif errors:
                    break
                else:
                    self._consult(askers)
                self.progress()
            self._commit([])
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
                self.run.save_identity()
                if not self._batch:
                    self._batch_began = time.monotonic()
                self._batch += mapped
                self.habits = self.habits.after(page)
                self.bulk_lead += 1 if isinstance(asker.question, Fetch) and asker.question.in_bulk else -1
                asker.tell((page, self.habits))
        return errors

    def _consult(self, askers: Sequence[_Asker]) -> None:
        """Every plan is waiting for the database."""
        if self._batch:
            self._commit(askers)
            return
        with self.run.job.database.read() as connection:
            self._answer(connection, askers)

    def _commit(self, askers: Sequence[_Asker]) -> None:
        batch, self._batch = self._batch, []
        try:
            self._store(batch, askers)
        except Exception as error:
            if not (batch and isolation.fault_of(error)) or any(asker.has_failed for asker in askers):
                raise
            # Answers move the plans on, so they cannot be part of the trials that find the culprit.
            self.has_rolled_back = True
            writing.write(self.run, batch, "api")
            self._store([], askers)

    def _store(self, batch: Sequence[Record | Rejected], askers: Sequence[_Asker]) -> None:
        with self.run.transaction() as connection:
            writing.store(self.run, connection, batch, "api")
            self._answer(connection, askers)
            if not self.run.job.dry_run:
                self.checkpoint(connection)

    def _answer(self, connection: sa.Connection, askers: Sequence[_Asker]) -> None:
        """Everything is asked before any answer is taken, so that it costs one round trip."""
        account = self.run.name
        answers: list[tuple[_Asker, bulk.Answer[object]]] = []
        counting: dict[tuple[str | None, tuple[str, ...]], list[tuple[_Asker, Count]]] = {}
        for asker in askers:
            match asker.question:
                case Count(_, status, without) as count:
                    counting.setdefault((status, tuple(without)), []).append((asker, count))
                case Quantiles(span, parts):
                    answers.append((asker, _ask_quantiles(connection, account, span, parts)))
                case Stored(span):
                    answers.append((asker, _ask_sale_times(connection, account, span)))
        counts = [
            (alike, ask_held(connection, account, [span for _, it in alike for span in it.spans], status, without))
            for (status, without), alike in counting.items()
        ]
        for asker, answer in answers:
            asker.tell(answer())
        for alike, held in counts:
            found = iter(held())
            for asker, count in alike:
                asker.tell(list(islice(found, len(count.spans))))


def ask_held(
    connection: sa.Connection, account: str, spans: Sequence[Span], status: str | None, without: Collection[str]
) -> bulk.Answer[list[Held]]:
    counted = inventory.ask_counts(connection, account, list(map(_period, spans)), status, without)
    return lambda: [Held((ms(start), ms(end)), number) for (start, end), number in counted()]


def _ask_quantiles(connection: sa.Connection, account: str, span: Span, parts: int) -> bulk.Answer[list[int]]:
    times = inventory.ask_quantiles(connection, account, _period(span), parts)
    return lambda: list(map(ms, times()))


def _ask_sale_times(connection: sa.Connection, account: str, span: Span) -> bulk.Answer[dict[str, int]]:
    times = inventory.ask_sale_times(connection, account, _period(span))
    return lambda: {sale_id: ms(created) for sale_id, created in times().items()}


def _period(span: Span) -> inventory.Period:
    return when(span[0]), when(span[1])
