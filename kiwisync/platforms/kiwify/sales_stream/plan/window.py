"""Plan the sync of one window: load its sales, catch up with their changes, and compare our counts with the API's.

A window is a fixed span of creation time. Its watermark is the time before which all its changes are stored.
"""

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field

from kiwisync.platforms.kiwify.sales_stream.plan import changes, counts, scan
from kiwisync.platforms.kiwify.sales_stream.plan.position import Scan, Window
from kiwisync.platforms.kiwify.sales_stream.plan.questions import (
    SECOND,
    FilterUnusable,
    Order,
    PlanContext,
    Query,
    RequestPlan,
    RunLimits,
    Span,
    StoredCount,
)

AUDITED = ("refunded", "paid")
"""An audit compares our count of each of these statuses with the API's.

That finds a refund whose update time is old, which changes no other figure. Refunds are asked for first: they are rare,
so other statuses in the answer show at once that the API ignored the filter.
"""

_AUDIT_WITHIN_RUNS = 10
_RECONCILE_ROUNDS = 6
_RECENT_CHANGES_SIZE = 20


def window_syncs(
    limits: RunLimits,
    order: Order | None,
    windows: Mapping[Span, Window],
    stored_count: Mapping[Span, StoredCount],
    unlisted: Mapping[str, int],
) -> list["WindowSync"]:
    """Return a WindowSync for each span of `stored_count`, in the order in which to serve them.

    The spans must come newest first. A tenth of the windows that have sales are audited in each run, in turn.
    `order` is how the API sorts. `unlisted` has the creation times, by id, of stored sales that it no longer lists.
    """
    selling = [span for span in stored_count if span in windows and stored_count[span].number]
    in_turn = sorted(selling, key=lambda span: windows[span].audit_turn)
    audited = in_turn[: math.ceil(len(selling) / _AUDIT_WITHIN_RUNS)]
    turn = max((window.audit_turn for window in windows.values()), default=0) + 1
    found = [
        WindowSync(
            PlanContext(limits, unlisted={key: at for key, at in unlisted.items() if span[0] <= at < span[1]}),
            span,
            windows.get(span),
            stored_count[span],
            order,
            is_busiest=span in selling[:1],
            audit_turn=turn if span in audited else None,
        )
        for span in stored_count
    ]
    # The newest window goes first, then those still to load, then the longest unchecked. So even runs that are always
    # stopped early reach every window.
    return found[:1] + sorted(found[1:], key=lambda it: it.window.checked_at if it.window and not it.window.scan else 0)


@dataclass
class WindowSync:
    """This is the work of one run on one window."""

    context: PlanContext
    span: Span
    window: Window | None
    """This is the window's state, which can be saved whenever the plan yields. It is None until the first load."""
    stored_count: StoredCount
    """This is our count of the window's sales. It is taken at the start of the run, and again after writes."""
    order: Order | None = None
    """This is the API's sort order, as earlier runs found it."""
    is_busiest: bool = False
    """This is set for the newest window that has sales, where most changes happen."""
    audit_turn: int | None = None
    """This is set if the window's counts by status are to be compared in this run."""
    counted: bool = field(default=False, init=False)
    """This is set once this run has compared the window's count with the API's."""

    _is_new: bool = field(default=False, init=False)

    @property
    def has_begun(self) -> bool:
        """Return whether the window has any progress to save."""
        return self.window is not None and not (self._is_new and self.window.scan == Scan([self.span]))

    def plan(self) -> RequestPlan[None]:
        """Load or refresh the window, reconcile its count with the API's, and audit it if that is due."""
        limits = self.context.limits
        if (window := self.window) is None:
            window = self.window = Window(limits.watermark, limits.began, Scan([self.span]))
            self._is_new = True
            total = yield from self._finish_scan(window)
            is_unchanged = total == 0
        else:
            total, is_unchanged = yield from self._refresh(window)
        accepted = window.gap
        if not is_unchanged and not limits.dry_run:
            (self.stored_count,) = yield from self.context.count_stored([self.stored_count.span])
        if total is not None and total - self.stored_count.number in (0, accepted):
            window.gap, window.reconcile_counts = total - self.stored_count.number, []
        elif not (limits.dry_run and self._is_new):  # A dry run has just read all of a new window.
            window.gap = yield from self._reconcile(window, None, accepted)
        self.counted = not limits.dry_run
        # A new gap also changes the counts by status, so an audit records their new gaps now.
        if self.audit_turn is not None or window.gap not in (0, accepted):
            yield from self._audit(window)

    def _refresh(self, window: Window) -> RequestPlan[tuple[int | None, bool]]:
        """Read what changed since the watermark, in the cheapest way that misses nothing, and advance the watermark.

        Return the API's number of sales if a page showed it, and whether it is certain that no sale was written.
        """
        context, watermark, was_idle = self.context, window.watermark, window.scan is None
        if (self.is_busiest or window.scan) and context.can_filter_from(watermark):
            # This asks for recent changes in a second way, and also tests whether the update filter works.
            with suppress(FilterUnusable):
                page = yield from context.page(
                    Query(self.span, 1, _RECENT_CHANGES_SIZE, watermark, keep_since=watermark), in_bulk=not was_idle
                )
                was_idle = was_idle and not page.rows
        if window.scan:
            yield from self._finish_scan(window)
            (self.stored_count,) = yield from context.count_stored([self.span])
        head = yield from changes.fetch_newest(context, self.stored_count, watermark, self.order)
        if changes.shows_all(context, head, watermark):
            window.watermark, window.checked_at = context.limits.watermark, context.limits.began
            return head.total, was_idle and head.rows == len(head.updated) and max(head.updated, default=0) < watermark
        changed = sum(time >= watermark for time in head.updated)
        if not (yield from self._filter(window, changed)) and not (
            yield from changes.walk(context, self.stored_count, watermark, head)
        ):
            window.watermark, window.scan = context.limits.watermark, Scan([self.span])
            yield from self._finish_scan(window)
        window.watermark, window.checked_at = context.limits.watermark, context.limits.began
        return head.total, False

    def _filter(self, window: Window, at_least: int) -> RequestPlan[bool]:
        """Read the changes through the update filter. Return whether no change can have been missed."""
        if not self.context.can_filter_from(watermark := window.watermark):
            return False
        filtered = Scan([self.span], changed_since=watermark)
        window.watermark, window.scan = self.context.limits.watermark, filtered
        with suppress(FilterUnusable):
            yield from scan.read(self.context, filtered)
        # If the window has a known gap, every scan finds too few sales, so that is not held against the filter.
        is_complete = (
            not filtered.pieces and not (filtered.short and not window.gap) and filtered.total >= min(at_least, 1)
        )
        window.watermark, window.scan = window.watermark if is_complete else watermark, None
        return is_complete

    def _finish_scan(self, window: Window) -> RequestPlan[int | None]:
        """Run the window's scan to its end. Return the number of sales, if they were all read as one piece."""
        total = None
        while begun := window.scan:
            if begun.changed_since is None or self.context.can_filter_from(begun.changed_since):
                with suppress(FilterUnusable):
                    is_whole = yield from scan.read(self.context, begun)
                    total = begun.total if is_whole else None
            # If a filter failed, the whole window is read, because no count would reveal a missed change.
            has_failed = begun.pieces or (begun.short and begun.changed_since is not None and not window.gap)
            window.scan = Scan([self.span]) if has_failed else None
        return total

    def _reconcile(self, window: Window, status: str | None, accepted: int) -> RequestPlan[int]:
        """Read again where our count differs from the API's, until they agree or that stops helping.

        Return the gap that remains. A gap equal to `accepted` is known from earlier runs, and is not searched again.
        """
        context, (start, end) = self.context, self.span
        # Sales made since this run began are left out, or the counts of a busy window would never agree.
        settled = (start, max(min(end, context.limits.began + SECOND), start + 1))
        while True:
            (stored_count,) = yield from context.count_stored([settled], status)
            gap = yield from counts.gap(context, stored_count, status)
            if (
                gap in (0, accepted)
                or stored_count.number in window.reconcile_counts
                or len(window.reconcile_counts) == _RECONCILE_ROUNDS
            ):
                window.reconcile_counts = []
                return gap
            window.reconcile_counts = [*window.reconcile_counts, stored_count.number]
            window.scan = Scan([stored_count.span], trust_counts=True, status=status)
            yield from self._finish_scan(window)

    def _audit(self, window: Window) -> RequestPlan[None]:
        """Reconcile the count of each status in AUDITED."""
        try:
            for status in AUDITED:
                gap = yield from self._reconcile(window, status, window.status_gaps.get(status, 0))
                window.status_gaps = {key: n for key, n in (window.status_gaps | {status: gap}).items() if n}
        except FilterUnusable:  # Without the status filter, only a full read finds a refund with an old update time.
            window.scan, window.reconcile_counts = Scan([self.span]), []
            window.audit_turn = self.audit_turn or window.audit_turn
            yield from self._finish_scan(window)
        window.audit_turn = self.audit_turn or window.audit_turn
