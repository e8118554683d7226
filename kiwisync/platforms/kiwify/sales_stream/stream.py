"""Sync Kiwify's sales: load each window of creation time, catch up with its changes, and compare its count."""

from collections.abc import Iterator, Mapping
from contextlib import closing
from dataclasses import replace
from datetime import UTC, datetime

import msgspec

from kiwisync.clock import Stopped
from kiwisync.model.problems import Problem, ProblemKey
from kiwisync.model.records import Record, Rejected
from kiwisync.platforms.kiwify import checks
from kiwisync.platforms.kiwify.sales_stream.backfill import BACKFILL, backfill_sales, verify_sales
from kiwisync.platforms.kiwify.sales_stream.driver import Driver, count_stored
from kiwisync.platforms.kiwify.sales_stream.latest import Latest
from kiwisync.platforms.kiwify.sales_stream.plan.position import Position, Window, grid
from kiwisync.platforms.kiwify.sales_stream.plan.questions import HOUR, MINUTE, Count, Habits
from kiwisync.platforms.kiwify.sales_stream.plan.window import Visit, visits
from kiwisync.platforms.kiwify.sales_stream.probe import probe
from kiwisync.platforms.kiwify.sales_stream.source import Source, ms, when
from kiwisync.platforms.streams import Batch, Reading, Stream

POSITION = "sales:position"
_WINDOW = "sales:window:"
_ORIGIN = ms(datetime(2020, 1, 1, tzinfo=UTC))
"""The windows are counted from here. Their saved state is named after their start, so this never changes."""
_CLOCK_MARGIN = 2 * HOUR
_VISIBILITY_MARGIN = 10 * MINUTE


def sync_sales(reading: Reading) -> Iterator[Batch]:
    sync = _Sync(reading, Source(reading))
    try:
        with closing(sync.driver.drive(visit.plan() for visit in sync.visits)) as batches:
            yield from map(sync.with_state, batches)
    except Stopped:
        if sync.driver.has_read:
            yield sync.conclusion()
        raise
    yield sync.conclusion()


class _Sync:
    def __init__(self, reading: Reading, source: Source) -> None:
        self._reading, terms, saved = reading, source.terms, reading.stored.state()
        spans = grid(_ORIGIN, terms.max_span, source.first, terms.horizon)
        self._position = position = _position_in(saved)
        live = reading.stored.rows(position.unlisted)
        (counts,) = count_stored(reading, [Count(spans, None, sorted(live))])
        texts = {span: saved.get(f"{_WINDOW}{span[0]}") for span in spans}
        windows = {span: msgspec.json.decode(text, type=Window) for span, text in texts.items() if text}
        # Both are earlier than the API's own time at the start of this run. The second relies on no clock of ours.
        mark = max(terms.began - _CLOCK_MARGIN, min(position.newest, terms.began) - _VISIBILITY_MARGIN)
        self._terms, habits = replace(terms, mark=mark), Habits("none" if position.order == "none" else None)
        unlisted = {sale_id: position.unlisted[sale_id] for sale_id in live}
        self.visits = visits(self._terms, position.order, windows, dict(zip(spans, counts, strict=True)), unlisted)
        troubled = reading.stored.ids_with_problems()
        self.driver = Driver(reading, source, self._progress, habits, troubled, position.history_waits)

    def with_state(self, sales: list[Record | Rejected]) -> Batch:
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
        is_loaded = windows and loaded == len(self.visits)
        return Batch(
            sales,
            {name: msgspec.json.encode(value).decode() for name, value in values.items()},
            complete_as_of=when(min(window.checked_at for window in windows.values())) if is_loaded else None,
        )

    def conclusion(self) -> Batch:
        """Report the windows whose count differs from the API's, and resolve the problems of those that agree."""
        habits, say = self.driver.habits, self._reading.say
        if habits.update_filter == "ignored":
            say("The API ignored the update filter, so changes were found without it. None is lost.")
        if habits.status_filter == "ignored":
            say("The API ignored the status filter, so each run reads a tenth of the old sales again.")
        counted = [visit for visit in self.visits if visit.counted]
        all_agree = not any(visit.window is None or visit.window.gap or not visit.counted for visit in self.visits)

        def is_resolved(key: ProblemKey) -> bool:
            if key.kind == "count_mismatch":  # a window before `sales_since` no longer matters
                return key.record_id in map(_name, counted) or key.record_id not in map(_name, self.visits)
            return all_agree and key.record_id.startswith("no-id-")

        return Batch(problems=[problem for visit in counted if (problem := _mismatch(visit))], resolves=is_resolved)

    def _progress(self) -> None:
        done = sum(1 if visit.counted else visit.inquiry.done for visit in self.visits)
        self._reading.progress(round(done * 100), len(self.visits) * 100)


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


SALES = Stream(
    "sales",
    table="sales",
    kinds=("sale",),
    sync=sync_sales,
    backfill=backfill_sales,
    verify=verify_sales,
    new_poller=lambda: Latest().read,
    probe=probe,
    totals=checks.totals,
    unfinished=_unfinished,
    has_synced=lambda state: _position_in(state).newest > 0,
)
