"""All that one run does about one window: load it, catch up with its changes, and compare its counts."""

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field

from kiwisync.platforms.kiwify.sales_stream.plan import changes, counts, scan
from kiwisync.platforms.kiwify.sales_stream.plan.position import Scan, Window
from kiwisync.platforms.kiwify.sales_stream.plan.questions import (
    SECOND,
    FilterUnusable,
    Held,
    Inquiry,
    Order,
    Plan,
    Query,
    Span,
    Terms,
)

AUDITED = ("refunded", "paid")
"""A refund can surface with an old update time. Then only these counts move. The rarer shows an ignored filter."""

_AUDIT_WITHIN_RUNS = 10
_MENDING_ROUNDS = 6
_SECOND_LOOK = 20


def visits(
    terms: Terms,
    order: Order | None,
    windows: Mapping[Span, Window],
    held: Mapping[Span, Held],
    unlisted: Mapping[str, int],
) -> list["Visit"]:
    """One for each span of `held`, which has the newest first. They come in the order in which to serve them."""
    selling = [span for span in held if span in windows and held[span].number]
    in_turn = sorted(selling, key=lambda span: windows[span].audit_turn)
    audited = in_turn[: math.ceil(len(selling) / _AUDIT_WITHIN_RUNS)]
    turn = max((window.audit_turn for window in windows.values()), default=0) + 1
    found = [
        Visit(
            Inquiry(terms, unlisted={key: at for key, at in unlisted.items() if span[0] <= at < span[1]}),
            span,
            windows.get(span),
            held[span],
            order,
            is_busiest=span in selling[:1],
            audit_turn=turn if span in audited else None,
        )
        for span in held
    ]
    # The newest, then the history that is left, then the longest unchecked: so runs that always stop cover them all.
    return found[:1] + sorted(found[1:], key=lambda it: it.window.checked_at if it.window and not it.window.scan else 0)


@dataclass
class Visit:
    inquiry: Inquiry
    span: Span
    window: Window | None
    """Where the window stands at each question. None until its load begins."""
    held: Held
    """At the start of the run."""
    order: Order | None = None
    """As earlier runs found it."""
    is_busiest: bool = False
    audit_turn: int | None = None
    """Set if its statuses are to be counted in this run."""
    counted: bool = field(default=False, init=False)
    """Whether this run has compared its count."""

    _is_new: bool = field(default=False, init=False)

    @property
    def has_begun(self) -> bool:
        """Whether `window` is worth saving."""
        return self.window is not None and not (self._is_new and self.window.scan == Scan([self.span]))

    def plan(self) -> Plan[None]:
        terms = self.inquiry.terms
        if (window := self.window) is None:
            window = self.window = Window(terms.mark, terms.began, Scan([self.span]))
            self._is_new = True
            total = yield from self._finish_scan(window)
            is_unchanged = total == 0
        else:
            total, is_unchanged = yield from self._refresh(window)
        accepted = window.gap
        if not is_unchanged and not terms.dry_run:
            (self.held,) = yield from self.inquiry.held([self.held.span])
        if total is not None and total - self.held.number in (0, accepted):
            window.gap, window.mended_at = total - self.held.number, []
        elif not (terms.dry_run and self._is_new):  # which has just read all of it
            window.gap = yield from self._mend(window, None, accepted)
        self.counted = not terms.dry_run
        # A new gap moves the counts by status too, which are then taken as they are.
        if self.audit_turn is not None or window.gap not in (0, accepted):
            yield from self._audit(window)

    def _refresh(self, window: Window) -> Plan[tuple[int | None, bool]]:
        """Returns the API's number of sales if that came up, and whether nothing can have been stored."""
        inquiry, mark, was_idle = self.inquiry, window.mark, window.scan is None
        if (self.is_busiest or window.scan) and inquiry.can_filter_from(mark):
            # A second look at the newest sales, which also shows what the API makes of the update filter.
            with suppress(FilterUnusable):
                page = yield from inquiry.page(
                    Query(self.span, 1, _SECOND_LOOK, mark, keep_since=mark), in_bulk=not was_idle
                )
                was_idle = was_idle and not page.rows
        if window.scan:
            yield from self._finish_scan(window)
            (self.held,) = yield from inquiry.held([self.span])
        head = yield from changes.glance(inquiry, self.held, mark, self.order)
        if changes.shows_all(inquiry, head, mark):
            window.mark, window.checked_at = inquiry.terms.mark, inquiry.terms.began
            return head.total, was_idle and head.rows == len(head.updated) and max(head.updated, default=0) < mark
        changed = sum(time >= mark for time in head.updated)
        if not (yield from self._filter(window, changed)) and not (
            yield from changes.walk(inquiry, self.held, mark, head)
        ):
            window.mark, window.scan = inquiry.terms.mark, Scan([self.span])
            yield from self._finish_scan(window)
        window.mark, window.checked_at = inquiry.terms.mark, inquiry.terms.began
        return head.total, False

    def _filter(self, window: Window, at_least: int) -> Plan[bool]:
        """Read the changes through the update filter. Returns whether that was surely all of them."""
        if not self.inquiry.can_filter_from(mark := window.mark):
            return False
        filtered = Scan([self.span], changed_since=mark)
        window.mark, window.scan = self.inquiry.terms.mark, filtered
        with suppress(FilterUnusable):
            yield from scan.read(self.inquiry, filtered)
        # Where the API is known to count more than it lists, every scan falls short.
        is_complete = (
            not filtered.pieces and not (filtered.short and not window.gap) and filtered.total >= min(at_least, 1)
        )
        window.mark, window.scan = window.mark if is_complete else mark, None
        return is_complete

    def _finish_scan(self, window: Window) -> Plan[int | None]:
        """Returns the number of sales, if all were in one piece."""
        total = None
        while begun := window.scan:
            if begun.changed_since is None or self.inquiry.can_filter_from(begun.changed_since):
                with suppress(FilterUnusable):
                    is_whole = yield from scan.read(self.inquiry, begun)
                    total = begun.total if is_whole else None
            # Counts would not show a change that a filter failed to list, so then all is read.
            has_failed = begun.pieces or (begun.short and begun.changed_since is not None and not window.gap)
            window.scan = Scan([self.span]) if has_failed else None
        return total

    def _mend(self, window: Window, status: str | None, accepted: int) -> Plan[int]:
        """Re-read where the counts differ, until they agree or that has stopped helping. Returns the gap."""
        inquiry, (start, end) = self.inquiry, self.span
        # Without the sales made since this run began, which would make a busy window never add up.
        settled = (start, max(min(end, inquiry.terms.began + SECOND), start + 1))
        while True:
            (held,) = yield from inquiry.held([settled], status)
            gap = yield from counts.gap(inquiry, held, status)
            if gap in (0, accepted) or held.number in window.mended_at or len(window.mended_at) == _MENDING_ROUNDS:
                window.mended_at = []
                return gap
            window.mended_at = [*window.mended_at, held.number]
            window.scan = Scan([held.span], trust_counts=True, status=status)
            yield from self._finish_scan(window)

    def _audit(self, window: Window) -> Plan[None]:
        try:
            for status in AUDITED:
                gap = yield from self._mend(window, status, window.status_gaps.get(status, 0))
                window.status_gaps = {key: n for key, n in (window.status_gaps | {status: gap}).items() if n}
        except FilterUnusable:  # then only reading all of it shows such a refund
            window.scan, window.mended_at = Scan([self.span]), []
            window.audit_turn = self.audit_turn or window.audit_turn
            yield from self._finish_scan(window)
        window.audit_turn = self.audit_turn or window.audit_turn
