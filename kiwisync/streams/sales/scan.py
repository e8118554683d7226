"""Read every sale of a period, and prove it.

Pages shift when a sale changes, and sales with equal times may come in any order. So a piece of the period is
done only when as many distinct sales were seen as the API counts in it. One that falls short is cut smaller,
and only the short parts are read again.
"""

import math
import time
from collections.abc import Callable, Sequence
from contextlib import suppress

import msgspec

from kiwisync.clock import Stopped
from kiwisync.fetch.parallel import fetch_all
from kiwisync.pipeline import writing
from kiwisync.pipeline.run import Checkpoint
from kiwisync.streams.sales.feed import Feed, FilterUnusable, Query, Sheet, Span, cut

_PARTS = 4
_REQUESTS_TO_FIND_ONE = 12
_NARROWEST = 3
_MAX_PASSES = 30
_FRUITLESS_PASSES = 10
_CHECKPOINT_SECONDS = 1.0
_ELSEWHERE = -1
"""Stands for the creation time of a sale that a query returned, but that is not known to lie in its span."""


class Scan(msgspec.Struct, omit_defaults=True):
    """A scan's checkpoint."""

    pieces: list[Span]
    """What is left to read. The last piece, the newest, is the current one."""
    changed_since: int | None = None
    trust_counts: bool = False
    """Skip each piece of which the database holds as many sales as the API."""
    seen: dict[str, int] = {}
    pages_left: list[int] = []
    total: int = 0
    short: bool = False
    """Whether some piece could not be read in full."""


class Scanner:
    def __init__(
        self,
        feed: Feed,
        scan: Scan,
        checkpoint: Checkpoint | None = None,
        *,
        find_extras: bool = False,
        upcoming: Sequence[Span] = (),
        on_progress: Callable[[float], None] = lambda share: None,
    ) -> None:
        self._feed, self._run, self._scan, self._checkpoint = feed, feed.run, scan, checkpoint
        self._find_extras = find_extras or scan.trust_counts
        self._upcoming, self._on_progress = upcoming, on_progress
        self._saved_at = -math.inf
        self.first_total: int | None = None

    def run(self) -> None:
        scan = self._scan
        try:
            while scan.pieces:
                parts = self._read_piece(scan.pieces[-1])
                scan.pieces[-1:] = parts
                scan.pages_left = []
        except Stopped:
            self._run.save(self._checkpoint)
            raise
        scan.seen = {}

    def _read_piece(self, span: Span) -> list[Span]:
        """Returns the smaller pieces that take its place, if any."""
        feed, scan = self._feed, self._scan
        splittable = span[1] - span[0] > _NARROWEST
        before, asked, size = 0, span, feed.size
        if not scan.pages_left:
            # Only what is left to read matters. A sale just before the span is in its query too, as _ELSEWHERE.
            scan.seen = {key: at for key, at in scan.seen.items() if 0 <= at < span[1] and at != span[0] - 1}
            before = self._seen_in(span)
            asked = feed.countable(span)[0] if self._scan.trust_counts else span
            first = feed.get(Query(asked, 1, size, scan.changed_since))
            self._look_ahead()
            scan.total = first.total
            self.first_total = first.total if self.first_total is None else self.first_total
            self._absorb(span, [first])
            have = feed.held(asked) if self._scan.trust_counts else self._seen_in(span)
            if self._seen_in(span) >= scan.total:
                return self._done(span)
            if have == scan.total:
                return []
            # A server may give fewer rows a page than it was asked for.
            per_page = len(first.mapped) or size
            pages = math.ceil(scan.total / per_page)
            if splittable and pages > feed.api.max_pages:
                return cut(span, math.ceil(pages / feed.api.max_pages * 1.3), [])
            if splittable and abs(scan.total - have) * _REQUESTS_TO_FIND_ONE < pages:
                return cut(span, _PARTS, self._times(span))
            scan.pages_left = list(range(2, min(pages, feed.api.max_pages) + 1))
            repeats = self._read_pages(span, asked, size, set(first.created))
        else:
            repeats = self._read_pages(span, asked, size, set())

        if self._seen_in(span) < scan.total and not splittable:
            self._turn_ties_over(span, asked)
        if self._seen_in(span) >= scan.total:
            return self._done(span)
        # If a second reading brought nothing new and nothing twice, the API counts what it does not list.
        if splittable and (repeats or self._seen_in(span) > before):
            return cut(span, _PARTS, self._times(span))
        scan.short = True
        return []

    def _read_pages(self, span: Span, asked: Span, size: int, this_pass: set[str]) -> bool:
        """Read `pages_left`. Returns whether any sale came twice."""
        scan, repeats = self._scan, False

        def fetch(page: int) -> Sheet | None:
            with suppress(FilterUnusable):  # raised from here, it would end the whole stream
                if scan.changed_since is None or self._feed.filter_works:
                    return self._feed.take(Query(asked, page, size, scan.changed_since))
            return None

        pages = list(scan.pages_left)
        with fetch_all(self._run.client, fetch, pages, self._feed.batch_size(len(pages))) as batches:
            for batch in batches:
                sheets = {page: sheet for page, sheet in batch if sheet}
                for page, sheet in sheets.items():
                    scan.pages_left.remove(page)
                    repeats = repeats or not this_pass.isdisjoint(sheet.created)
                    this_pass.update(sheet.created)
                if not scan.pages_left and len(this_pass) >= scan.total:
                    self._begin_next(span)
                self._absorb(span, list(sheets.values()))
                self._on_progress(1 - len(scan.pages_left) / len(pages))
        if scan.pages_left:
            raise FilterUnusable
        return repeats

    def _turn_ties_over(self, span: Span, asked: Span) -> None:
        """Sales created in one instant cannot be cut apart, so they are paged again with other page breaks."""
        feed, scan, fruitless = self._feed, self._scan, 0
        for turn in range(1, _MAX_PASSES):
            have, size = self._seen_in(span), feed.size - turn
            pages = math.ceil(scan.total / size)
            if have >= scan.total or fruitless == _FRUITLESS_PASSES or pages > feed.api.max_pages:
                return
            scan.pages_left = list(range(1, pages + 1))
            self._read_pages(span, asked, size, set())
            fruitless = fruitless + 1 if self._seen_in(span) == have else 0

    def _absorb(self, span: Span, sheets: list[Sheet]) -> None:
        scan, (start, end) = self._scan, span
        for sheet in sheets:
            scan.total = max(scan.total, sheet.total)
            for key, at in sheet.created.items():
                scan.seen[key] = at if at is not None and start <= at < end else _ELSEWHERE
        # The checkpoint holds thousands of ids, so at full speed it is not rewritten with every batch.
        due = time.monotonic() - self._saved_at >= _CHECKPOINT_SECONDS
        if (mapped := [item for sheet in sheets for item in sheet.mapped]) or due:
            writing.write_pages(self._run, mapped, self._checkpoint if due else None)
        if due:
            self._saved_at = time.monotonic()

    def _done(self, span: Span) -> list[Span]:
        if self._find_extras:
            stored = self._feed.held_times(span)
            self._feed.unlisted.update({key: at for key, at in stored.items() if key not in self._scan.seen})
        return []

    def _next_pieces(self) -> list[Span]:
        """Those that will be read from their first page, in full."""
        scan = self._scan
        in_full = not scan.trust_counts and scan.changed_since is None
        return [*reversed(scan.pieces[:-1]), *self._upcoming] if in_full else []

    def _look_ahead(self) -> None:
        for span in self._next_pieces()[:3]:
            self._feed.prefetch(Query(span, 1, self._feed.size))

    def _begin_next(self, span: Span) -> None:
        """Fetch the next piece while the end of this one is written, unless it will be cut or is partly seen."""
        feed = self._feed
        for following in self._next_pieces()[:1]:
            first = feed.arrived(Query(following, 1, feed.size))
            pages = math.ceil(first.total / feed.size) if first else 0
            if pages <= feed.api.max_pages and self._seen_in(following) == self._seen_in(span):
                for page in range(2, pages + 1)[: feed.batch_size(pages - 1)]:
                    feed.prefetch(Query(following, page, feed.size))

    def _seen_in(self, span: Span) -> int:
        """Pieces are read newest first and later sales are dropped from `seen`, so only the start needs a test."""
        return sum(at >= span[0] or at == _ELSEWHERE for at in self._scan.seen.values())

    def _times(self, span: Span) -> list[int]:
        if self._scan.trust_counts:
            return sorted(self._feed.held_times(span).values())
        return sorted(at for at in self._scan.seen.values() if at >= span[0])
