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
from kiwisync.platforms.kiwify.sales_stream.fetcher import SalesFetcher, ms, when
from kiwisync.platforms.kiwify.sales_stream.latest import LatestSalesPoller
from kiwisync.platforms.kiwify.sales_stream.plan.position import SalesPosition, Window, grid
from kiwisync.platforms.kiwify.sales_stream.plan.questions import HOUR, MINUTE, ApiBehaviour, Count
from kiwisync.platforms.kiwify.sales_stream.plan.window import WindowSync, window_syncs
from kiwisync.platforms.kiwify.sales_stream.probe import probe
from kiwisync.platforms.streams import Batch, Reading, Stream

POSITION = "sales:position"
_WINDOW = "sales:window:"
_ORIGIN = ms(datetime(2020, 1, 1, tzinfo=UTC))
"""The windows are counted from this time. Their saved state is named after their start, so it must never change."""
_CLOCK_MARGIN = 2 * HOUR
_VISIBILITY_MARGIN = 10 * MINUTE


def sync_sales(reading: Reading) -> Iterator[Batch]:
    """Yield batches of new and changed sales, each with the state to save, and last a batch with the problems found."""
    sync = _Sync(reading, SalesFetcher(reading))
    try:
        with closing(sync.driver.drive(window_sync.plan() for window_sync in sync.window_syncs)) as batches:
            yield from map(sync.with_state, batches)
    except Stopped:
        if sync.driver.has_read:
            yield sync.conclusion()
        raise
    yield sync.conclusion()


class _Sync:
    """This is one run of the sales sync. It loads the saved windows, plans their work and encodes their new state."""

    def __init__(self, reading: Reading, fetcher: SalesFetcher) -> None:
        self._reading, limits, saved = reading, fetcher.limits, reading.stored.state()
        spans = grid(_ORIGIN, limits.max_span, fetcher.first, limits.horizon)
        self._position = position = _position_in(saved)
        live = reading.stored.rows(position.unlisted)
        (counts,) = count_stored(reading, [Count(spans, None, sorted(live))])
        texts = {span: saved.get(f"{_WINDOW}{span[0]}") for span in spans}
        windows = {span: msgspec.json.decode(text, type=Window) for span, text in texts.items() if text}
        # The new watermark must be earlier than the API's true time at the start of this run. Both candidates are: one
        # allows for a wrong clock, and the other comes from an update time that the API itself gave.
        watermark = max(limits.began - _CLOCK_MARGIN, min(position.newest, limits.began) - _VISIBILITY_MARGIN)
        self._limits, behaviour = (
            replace(limits, watermark=watermark),
            ApiBehaviour("none" if position.order == "none" else None),
        )
        unlisted = {sale_id: position.unlisted[sale_id] for sale_id in live}
        self.window_syncs = window_syncs(
            self._limits, position.order, windows, dict(zip(spans, counts, strict=True)), unlisted
        )
        ids_with_problems = reading.stored.ids_with_problems()
        self.driver = Driver(reading, fetcher, self._progress, behaviour, ids_with_problems, position.history_waits)

    def with_state(self, sales: list[Record | Rejected]) -> Batch:
        """Return these sales as a batch, with the state that must be saved in the same transaction."""
        behaviour, before = self.driver.behaviour, self._position
        windows = {
            window_sync.span: window_sync.window
            for window_sync in self.window_syncs
            if window_sync.window and window_sync.has_begun
        }
        loaded = sum(window.scan is None for window in windows.values())
        position = SalesPosition(
            order=behaviour.order or before.order,
            newest=max(before.newest, min(behaviour.newest, self._limits.horizon)),
            history_waits=loaded < len(self.window_syncs) and self.driver.bulk_lead <= 0,
            unlisted={key: at for window_sync in self.window_syncs for key, at in window_sync.context.unlisted.items()},
            windows=len(self.window_syncs),
            loaded=loaded,
        )
        values = {POSITION: position, **{f"{_WINDOW}{span[0]}": window for span, window in windows.items()}}
        is_loaded = windows and loaded == len(self.window_syncs)
        return Batch(
            sales,
            {name: msgspec.json.encode(value).decode() for name, value in values.items()},
            complete_as_of=when(min(window.checked_at for window in windows.values())) if is_loaded else None,
        )

    def conclusion(self) -> Batch:
        """Report the windows whose count differs from the API's, and resolve the problems of those that agree."""
        behaviour, say = self.driver.behaviour, self._reading.say
        if behaviour.update_filter == "ignored":
            say("The API ignored the update filter, so changes were found without it. None is lost.")
        if behaviour.status_filter == "ignored":
            say("The API ignored the status filter, so each run reads a tenth of the old sales again.")
        counted = [window_sync for window_sync in self.window_syncs if window_sync.counted]
        all_agree = not any(
            window_sync.window is None or window_sync.window.gap or not window_sync.counted
            for window_sync in self.window_syncs
        )

        def is_resolved(key: ProblemKey) -> bool:
            if key.kind == "count_mismatch":  # A window before `sales_since` no longer matters.
                return key.record_id in map(_name, counted) or key.record_id not in map(_name, self.window_syncs)
            return all_agree and key.record_id.startswith("no-id-")

        return Batch(
            problems=[problem for window_sync in counted if (problem := _mismatch(window_sync))], resolves=is_resolved
        )

    def _progress(self) -> None:
        done = sum(1 if window_sync.counted else window_sync.context.done for window_sync in self.window_syncs)
        self._reading.progress(round(done * 100), len(self.window_syncs) * 100)


def _name(window_sync: WindowSync) -> str:
    """Return the window's first day, which identifies it in sync_problems."""
    return f"{when(window_sync.span[0]):%Y-%m-%d}"


def _mismatch(window_sync: WindowSync) -> Problem | None:
    """Return a problem if the API's count differs from ours, or if it no longer lists some stored sales."""
    gap, unlisted = window_sync.window.gap if window_sync.window else 0, sorted(window_sync.context.unlisted)
    period = f"from {_name(window_sync)} to {when(window_sync.span[1]):%Y-%m-%d}"
    counts = (
        f"The API counts {abs(gap)} {'more' if gap > 0 else 'fewer'} sales {period} than could be read. Look for "
        f"set-aside sales in sync_problems; `kiwisync backfill sales --since {_name(window_sync)}` tries again."
    )
    extra = (
        f"The API no longer lists {len(unlisted)} stored sales {period} ({', '.join(unlisted[:10])}). "
        "If they are really gone, run `kiwisync remove-sale` with their ids."
    )
    message = " ".join(text for text, applies in ((counts, gap), (extra, unlisted)) if applies)
    return Problem("sales", _name(window_sync), "count_mismatch", message) if message else None


def _position_in(stored: Mapping[str, str]) -> SalesPosition:
    return msgspec.json.decode(stored.get(POSITION, "{}"), type=SalesPosition)


def _unfinished(stored: Mapping[str, str]) -> str | None:
    """Describe for `status` the history and the backfills that are still to be read."""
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
    new_poller=lambda: LatestSalesPoller().read,
    probe=probe,
    totals=checks.totals,
    unfinished=_unfinished,
    has_synced=lambda state: _position_in(state).newest > 0,
)
