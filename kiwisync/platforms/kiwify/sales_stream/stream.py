"""Keep every window of creation time loaded, current and counted."""

from collections.abc import Mapping
from dataclasses import replace

import msgspec
import sqlalchemy as sa

from kiwisync.clock import Stopped
from kiwisync.engine import reporting
from kiwisync.engine.deliveries import processing
from kiwisync.engine.run import Run
from kiwisync.engine.streams.base import Options, Stream
from kiwisync.http.client import Client
from kiwisync.model.problems import Problem, ProblemKey
from kiwisync.platforms.kiwify.sales_stream.backfill import BACKFILL, verify_sales
from kiwisync.platforms.kiwify.sales_stream.driver import Driver, ask_held
from kiwisync.platforms.kiwify.sales_stream.plan.position import Position, Window, grid
from kiwisync.platforms.kiwify.sales_stream.plan.questions import HOUR, MINUTE, Habits
from kiwisync.platforms.kiwify.sales_stream.plan.window import Visit, visits
from kiwisync.platforms.kiwify.sales_stream.probe import probe
from kiwisync.platforms.kiwify.sales_stream.source import Source, when
from kiwisync.store import bulk, inventory
from kiwisync.store.state import inbox, positions, problems

POSITION = "sales:position"
_WINDOW = "sales:window:"
_CLOCK_MARGIN = 2 * HOUR
_VISIBILITY_MARGIN = 10 * MINUTE


def sync_sales(run: Run, client: Client, options: Options) -> None:
    source = Source(run, client)
    sync = _Sync(run, source)
    try:
        sync.driver.drive(visit.plan() for visit in sync.visits)
    except Stopped:
        sync.conclude()
        raise
    sync.conclude()


class _Sync:
    def __init__(self, run: Run, source: Source) -> None:
        self._run, terms = run, source.terms
        spans = grid(source.origin, terms.max_span, source.first, terms.horizon)
        with run.job.database.read() as connection:
            still_open = problems.ask_open(connection, run.name)
            all_held = ask_held(connection, run.name, spans, None, ())
            self._saved = positions.load(connection, run.name)
            self._position = position = _position_in(self._saved)
            self._open = still_open()
            live = inventory.live_sales(connection, run.name, position.unlisted)
            counts = ask_held(connection, run.name, spans, None, live)() if live else all_held()
        texts = {span: self._saved.get(f"{_WINDOW}{span[0]}") for span in spans}
        windows = {span: msgspec.json.decode(text, type=Window) for span, text in texts.items() if text}
        # Two lower bounds of the API's time at the start of this run; the second trusts no clock.
        mark = max(terms.began - _CLOCK_MARGIN, min(position.newest, terms.began) - _VISIBILITY_MARGIN)
        self._terms, habits = replace(terms, mark=mark), Habits("none" if position.order == "none" else None)
        unlisted = {sale_id: position.unlisted[sale_id] for sale_id in live}
        self.visits = visits(self._terms, position.order, windows, dict(zip(spans, counts, strict=True)), unlisted)
        self._processable: bulk.Answer[bool] = bool
        troubled = {key.record_id for key in self._open}
        self.driver = Driver(run, source, self._save, self._progress, habits, troubled, position.history_waits)

    def conclude(self) -> None:
        run, habits = self._run, self.driver.habits
        if habits.update_filter == "ignored":
            run.messages.say("The API ignored the update filter, so changes were found without it. None is lost.")
        if habits.status_filter == "ignored":
            run.messages.say("The API ignored the status filter, so each run reads a tenth of the old sales again.")
        counted = [visit for visit in self.visits if visit.counted]
        mismatches = [problem for visit in counted if (problem := _mismatch(visit))]
        agreeing = set(map(_name, counted)) - {problem.record_id for problem in mismatches}
        all_agree = not any(visit.window is None or visit.window.gap or not visit.counted for visit in self.visits)

        def is_over(key: ProblemKey, origin: str) -> bool:
            if (key.stream, origin) != ("sales", "api"):
                return False
            if key.kind == "count_mismatch":  # a window outside the grid is no concern
                return key.record_id in agreeing or key.record_id not in map(_name, self.visits)
            return all_agree and key.record_id.startswith("no-id-")

        if mismatches or any(is_over(key, row.origin) for key, row in self._open.items()):
            with run.transaction() as connection:
                reporting.close(run, connection, is_over)
                reporting.report(run, connection, mismatches)
        if self._processable():
            processing.process_confirmed(run)
        if self._open:  # those of this run have been flagged as they came
            reporting.flag_open(run)

    def _progress(self) -> None:
        done = sum(1 if visit.counted else visit.inquiry.done for visit in self.visits)
        self._run.progress(round(done * 100), len(self.visits) * 100)

    def _save(self, connection: sa.Connection) -> None:
        habits, before = self.driver.habits, self._position
        windows = {visit.span: visit.window for visit in self.visits if visit.window and visit.has_begun}
        loaded = sum(window.scan is None for window in windows.values())
        position = Position(
            order=habits.order or before.order,
            newest=max(before.newest, min(habits.newest, self._terms.horizon)),
            history_waits=loaded < len(self.visits) and self.driver.bulk_lead <= 0,
            unlisted={key: at for visit in self.visits for key, at in visit.inquiry.unlisted.items()},
            windows=len(self.visits),
            loaded=loaded,
        )
        values = {POSITION: position, **{f"{_WINDOW}{span[0]}": window for span, window in windows.items()}}
        texts = {name: msgspec.json.encode(value).decode() for name, value in values.items()}
        saved = {} if self.driver.has_rolled_back else self._saved
        changed = {name: text for name, text in texts.items() if saved.get(name) != text}
        positions.save(connection, self._run.name, changed)
        self._saved |= texts
        self._processable = inbox.ask_processable(connection, self._run.name)  # the commit brings the answer
        if windows and loaded == len(self.visits):
            oldest = min(window.checked_at for window in windows.values())
            positions.save_freshness(connection, self._run.name, "sales", when(oldest))


def _name(visit: Visit) -> str:
    return f"{when(visit.span[0]):%Y-%m-%d}"


def _mismatch(visit: Visit) -> Problem | None:
    gap, unlisted = visit.window.gap if visit.window else 0, sorted(visit.inquiry.unlisted)
    period = f"from {_name(visit)} to {when(visit.span[1]):%Y-%m-%d}"
    counts = (
        f"The API counts {abs(gap)} {'more' if gap > 0 else 'fewer'} sales {period} than could be read. Look for "
        f"set-aside sales in sync_problems; `kiwisync backfill sales --since {_name(visit)}` tries again."
    )
    extra = (
        f"The API no longer lists {len(unlisted)} stored sales {period} ({', '.join(unlisted[:10])}). "
        "If they are really gone, run `kiwisync remove-sale` with their ids."
    )
    message = " ".join(text for text, applies in ((counts, gap), (extra, unlisted)) if applies)
    return Problem("sales", _name(visit), "count_mismatch", message) if message else None


def _position_in(stored: Mapping[str, str]) -> Position:
    return msgspec.json.decode(stored.get(POSITION, "{}"), type=Position)


def _unfinished(stored: Mapping[str, str]) -> str | None:
    position = _position_in(stored)
    loaded, windows = position.loaded, position.windows
    parts = [f"history: {loaded} of {windows} windows loaded"] if loaded < windows else []
    parts += [f"unfinished backfill of {name.removeprefix(BACKFILL)}" for name in stored if name.startswith(BACKFILL)]
    return "; ".join(parts) or None


STREAM = Stream("sales", sync_sales, verify_sales, probe, lambda stored: _position_in(stored).newest > 0, _unfinished)
