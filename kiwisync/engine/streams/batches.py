"""Run any platform's stream: give it a `Reading`, and commit each batch that it yields."""

from collections.abc import Callable, Collection, Generator, Iterable, Mapping, Sequence
from dataclasses import replace
from datetime import datetime

import sqlalchemy as sa

from kiwisync.clock import Stopped
from kiwisync.engine import isolation, reporting, writing
from kiwisync.engine.deliveries import processing
from kiwisync.engine.run import Run
from kiwisync.engine.streams import deletions
from kiwisync.engine.streams.options import Options
from kiwisync.engine.streams.rereads import fetch_requested
from kiwisync.engine.streams.stored import StoredData
from kiwisync.http.client import Client
from kiwisync.model.problems import WHOLE_LIST, Problem, ProblemKey
from kiwisync.model.records import Document, Record, Rejected
from kiwisync.platforms.streams import Batch, Item, Reading
from kiwisync.settings.model import history_start
from kiwisync.store import bulk
from kiwisync.store.state import inbox, positions
from kiwisync.summary import Change


def sync(run: Run, client: Client, options: Options) -> None:
    runner = StreamRunner(run, client, options)
    try:
        runner.reread()
        runner.commit_all(runner.stream.sync(runner.reading))
    except Stopped:
        runner.finish()
        raise
    runner.finish()


def backfill(run: Run, client: Client, since: datetime | None, until: datetime | None) -> None:
    """Read a period again. This never moves the state from which `sync` goes on."""
    stream = run.platform.stream(run.stream)
    runner = StreamRunner(run, client, Options(), hides_state=stream.backfill is None)
    reading = replace(runner.reading, since=since or runner.reading.since, until=until)
    if stream.backfill:
        runner.commit_all(stream.backfill(reading))
    else:
        runner.commit_all(Batch(batch.items, problems=batch.problems) for batch in stream.sync(reading))
    # The first part of an interrupted backfill may have set records aside.
    runner.finish(reports_earlier_problems=runner.has_resumed)


class StreamRunner:
    """This commits the batches of one run."""

    def __init__(self, run: Run, client: Client, options: Options, hides_state: bool = False) -> None:
        self._run, self._options, self.stream = run, options, run.platform.stream(run.stream)
        self.stored = StoredData(run, self.stream.table, hides_state)
        self.reading = new_reading(run, client, self.stored, options.full)
        self.has_resumed = False
        """This is true once a batch has replaced state that an earlier run saved."""
        self._written: dict[str, str | None] = {}
        self._deliveries_wait: bulk.Answer[bool] = lambda: True

    def commit_all(self, batches: Iterable[Batch]) -> None:
        try:
            for batch in batches:
                self.commit(batch)
        finally:
            if isinstance(batches, Generator):  # Closing it ends the requests that it still has in flight.
                batches.close()

    def commit(self, batch: Batch) -> None:
        run, (saved, open_problems) = self._run, self.stored.at_start
        run.save_identity()
        self.has_resumed |= not saved.keys().isdisjoint(batch.state)
        state = {**batch.state, **(positions.scope_entry(run.stream, "granted") if self.stream.scope else {})}
        changed = {name: value for name, value in state.items() if self._written.get(name, saved.get(name)) != value}
        for record_id in batch.unlisted:
            run.preview.add(Change(self.stream.table, record_id, record_id, "delete"))
        gone, found = self._guard_deletions(batch)
        recurring = {ProblemKey(problem.stream, problem.record_id, problem.kind) for problem in found}

        def is_resolved(key: ProblemKey, origin: str) -> bool:
            return (key.stream, origin) == (run.stream, "api") and key not in recurring and batch.resolves(key)

        resolves_any = any(is_resolved(key, row.origin) for key, row in open_problems.items())
        if not (batch.items or changed or batch.complete_as_of or gone or found or resolves_any):
            return
        mapped = map_items(run, batch.items)

        def write(connection: sa.Connection) -> None:
            writing.store(run, connection, mapped, "api")
            if gone:
                writing.remove(run, connection, self.stream.table, gone)
            if resolves_any:
                reporting.close(run, connection, is_resolved)
            reporting.report(run, connection, found)
            if not run.job.dry_run:
                self._save_state(connection, changed, batch.complete_as_of)

        isolation.transact(run, write)
        self._written |= changed

    def reread(self) -> None:
        """Read the records that webhooks have named since the last time."""
        found = fetch_requested(self.stream, self.reading, self.stored.at_start[0])
        if found.done or found.problems:
            self.commit(Batch(found.items, problems=found.problems, resolves=_failed_fetch_of(found.done)))
            if not self._run.job.dry_run:
                with self._run.transaction() as connection:
                    positions.clear_rereads(connection, self._run.name, self._run.stream, found.done)

    def finish(self, reports_earlier_problems: bool = True) -> None:
        run = self._run
        if self.stream.table == "sales" and self._deliveries_wait():
            processing.process_confirmed(run)
        # The problems of this run have been reported as they came.
        if reports_earlier_problems and any(key.stream == run.stream for key in self.stored.at_start[1]):
            reporting.flag_open(run)

    def _guard_deletions(self, batch: Batch) -> tuple[Sequence[str], list[Problem]]:
        """Return the ids that may be deleted, and the batch's problems with any deletions that are withheld."""
        if batch.gone and not self._options.allow_mass_delete:
            live = len(self.stored.column("id"))
            if deletions.is_mass(len(batch.gone), live):
                return [], [*batch.problems, deletions.withheld(self._run.stream, WHOLE_LIST, len(batch.gone), live)]
        return list(batch.gone), list(batch.problems)

    def _save_state(self, connection: sa.Connection, state: Mapping[str, str | None], as_of: datetime | None) -> None:
        run = self._run
        positions.save(connection, run.name, state)
        if as_of:
            positions.save_freshness(connection, run.name, run.stream, min(as_of, run.now()))
        if self.stream.table == "sales":  # This query is sent with the commit, and so costs no round trip.
            self._deliveries_wait = inbox.ask_processable(connection, run.name)


def _failed_fetch_of(ids: Collection[str]) -> Callable[[ProblemKey], bool]:
    return lambda key: key.kind == "fetch_failed" and key.record_id in ids


def new_reading(run: Run, client: Client, stored: StoredData, full: bool = False) -> Reading:
    zone = run.context.zone
    return Reading(
        client,
        stored,
        run.job.runtime.clock.now(),
        zone,
        since=history_start(run.account, zone),
        until=None,
        map=run.map,
        say=run.messages.say,
        flag=run.messages.flag,
        progress=run.progress,
        full=full,
        dry_run=run.job.dry_run,
    )


def map_items(run: Run, items: Iterable[Item]) -> list[Record | Rejected]:
    return [result for item in items for result in (run.map(item) if isinstance(item, Document) else [item])]
