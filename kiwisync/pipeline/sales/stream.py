"""Keep every window of creation time loaded, current and counted."""

import math
from collections.abc import Sequence
from contextlib import closing, suppress

import msgspec
import sqlalchemy as sa

from kiwisync.clock import Stopped
from kiwisync.durations import moment
from kiwisync.errors import ScopeError
from kiwisync.pipeline import deliveries
from kiwisync.pipeline.run import Run
from kiwisync.pipeline.sales import changes
from kiwisync.pipeline.sales.feed import HOUR, MINUTE, Feed, FilterUnusable, Order, Query, Span, cut, ms, when
from kiwisync.pipeline.sales.scan import Scan, Scanner
from kiwisync.store import accounts, positions, runs
from kiwisync.store.problems import Problem

POSITION = "sales:position"
_WINDOW = "sales:window:"
_CLOCK_MARGIN = 2 * HOUR
_VISIBILITY_MARGIN = 10 * MINUTE
_MENDING_ROUNDS = 3


class Window(msgspec.Struct, omit_defaults=True):
    mark: int
    """Once `scan` is done, every change before this time is stored."""
    checked_at: int = 0
    scan: Scan | None = None
    gap: int = 0
    """The API's count less ours, where re-reading did not mend it."""


class Position(msgspec.Struct, omit_defaults=True):
    order: Order | None = None
    newest: int = 0
    """The latest update time that any earlier run saw."""
    history_waits: bool = False
    """The last run ended before it got to the history, so the next begins with it."""
    windows: int = 0
    loaded: int = 0


def sync_sales(run: Run, required: bool) -> None:
    try:
        with closing(Feed(run)) as feed:
            _check_time_zone(run)
            try:
                _Stream(feed).sync()
            except Stopped:
                _wrap_up(run)
                raise
            _wrap_up(run)
    except ScopeError as error:
        if required:
            raise
        _skip(run, error)


def first_instant(run: Run) -> int:
    assert run.platform.sales is not None
    since = run.account.options.get("sales_since")
    return ms(moment(since, run.context.zone, "sales_since") if since else run.platform.sales.first_day)


def _wrap_up(run: Run) -> None:
    deliveries.book_confirmed(run)
    run.flag_open_problems()


def _skip(run: Run, error: ScopeError) -> None:
    with run.database.read() as connection:
        worked_before = runs.ever_succeeded(connection, run.name, run.stream)
        said_before = runs.last_outcome(connection, run.name, run.stream, run.id) == "skipped"
    if worked_before:
        run.flag(f"The stored sales are going stale. {error} To sync the catalogue alone, use --only products.")
    else:
        run.outcome = "skipped"
        if not said_before:
            run.say(str(error))


def _check_time_zone(run: Run) -> None:
    zone = run.job.settings.timezone
    with run.transaction() as connection:
        stored = accounts.known(connection).get(run.name)
        if stored is None or stored.timezone == zone:
            return
        if positions.has_sales(connection, run.name):
            run.flag(f"The stored sales are dated in {stored.timezone}, not {zone}. Run `kiwisync replay`.")
        elif not run.job.dry_run:
            accounts.change(connection, run.name, timezone=zone)


class _Stream:
    def __init__(self, feed: Feed) -> None:
        self._feed, self._run = feed, feed.run
        with self._run.database.read() as connection:
            stored = positions.load(connection, self._run.name)
        self._position = msgspec.json.decode(stored.get(POSITION, "{}"), type=Position)
        self._spans = _grid(feed, first_instant(self._run))
        self._windows = {
            span: msgspec.json.decode(text, type=Window)
            for span in self._spans
            if (text := stored.get(f"{_WINDOW}{span[0]}"))
        }
        # Two lower bounds of the API's time at the start of this run; the second trusts no clock.
        latest_seen = min(self._position.newest, feed.began)
        self._mark = max(feed.began - _CLOCK_MARGIN, latest_seen - _VISIBILITY_MARGIN)
        if self._position.order == "none":
            feed.order = "none"
        self._steps = 0

    def sync(self) -> None:
        begun = [span for span in self._spans if span in self._windows]
        begun[1:] = sorted(begun[1:], key=lambda span: self._windows[span].checked_at)
        if self._position.history_waits:
            self._load()
        self._position.history_waits = bool(self._unloaded())
        self._refresh(begun)
        self._load()
        if not any(window.gap for window in self._windows.values()):
            with self._run.transaction() as connection:
                self._close_outdated_problems(connection)

    def _unloaded(self) -> list[Span]:
        return [span for span in self._spans if span not in self._windows or self._windows[span].scan]

    def _load(self) -> None:
        self._position.history_waits = False
        unloaded = self._unloaded()
        for index, span in enumerate(unloaded):
            if span not in self._windows:
                self._windows[span] = Window(self._mark, self._feed.began, Scan([span]))
            upcoming = [later for later in unloaded[index + 1 :] if later not in self._windows]
            try:
                total = self._finish_scan(span, upcoming)
            except FilterUnusable:
                self._windows[span].scan = Scan([span])
                total = self._finish_scan(span, upcoming)
            # A dry run stored none of what it has just read, so there is nothing to count.
            self._check_count(
                span, 0 if self._run.job.dry_run else None if total is None else total - self._feed.held(span)
            )

    def _finish_scan(self, span: Span, upcoming: Sequence[Span] = ()) -> int | None:
        """Returns the API's count of the whole window, if the scan met it."""
        window, total = self._windows[span], None
        while scan := window.scan:
            if scan.changed_since is not None and not self._filter_from(scan.changed_since):
                raise FilterUnusable
            whole = scan.pieces == [span] and scan.changed_since is None and not scan.pages_left
            scanner = Scanner(
                self._feed,
                scan,
                lambda connection: self._save(connection, span),
                upcoming=upcoming,
                on_progress=self._progress,
            )
            scanner.run()
            total = scanner.first_total if whole else None
            # Counts would not show a change that the filter failed to list, so then all is read.
            missed_changes = scan.short and scan.changed_since is not None and not window.gap
            window.scan = Scan([span]) if missed_changes else None
        return total

    def _refresh(self, spans: list[Span]) -> None:
        feed, order = self._feed, self._position.order
        heads, written = {span: feed.countable(span) for span in spans}, self._run.written
        queries = [changes.head(feed, *heads[span], order) for span in spans]
        if busiest := next((span for span in spans if heads[span][1]), None):
            self._try_filter(busiest)
        for index, span in enumerate(spans):
            for query in queries[index : index + self._run.client.session.width]:
                feed.prefetch(query)
            total = self._catch_up(span, queries[index])
            counted, held = heads[span]
            self._check_count(span, total - (held if self._run.written == written else feed.held(counted)))

    def _try_filter(self, span: Span) -> None:
        """A second look at the newest sales, which also shows what the API makes of the update filter."""
        if (since := self._filter_from(self._windows[span].mark)) is not None:
            with suppress(FilterUnusable):
                self._run.write(self._feed.get(Query(span, 1, self._feed.size, since)).mapped)

    def _filter_from(self, mark: int) -> int | None:
        feed = self._feed
        return mark if feed.filter_works and feed.horizon() + HOUR - mark < feed.max_span else None

    def _catch_up(self, span: Span, query: Query) -> int:
        feed, window = self._feed, self._windows[span]
        mark = window.mark
        total, complete = changes.walk(feed, query, mark, 5 if self._filter_from(mark) else 30)
        if not complete and window.scan:
            return total  # the unfinished scan comes first, and the mark waits for it
        if not complete and self._filter_from(mark):
            window.mark, window.scan = self._mark, Scan([span], changed_since=mark)
            try:
                self._finish_scan(span)
                complete = True
            except FilterUnusable:
                window.mark, window.scan = mark, None
        if not complete and not self._walk_in_parts(span, total, mark):
            window.scan = Scan([span])
        window.mark, window.checked_at = self._mark, feed.began
        return total

    def _walk_in_parts(self, span: Span, total: int, mark: int) -> bool:
        """In a window of more pages than the API serves, the last page is out of reach."""
        feed = self._feed
        parts = math.ceil(total / (feed.size * feed.api.max_pages * 0.9))
        if feed.order == "none":
            return False
        pieces = cut(span, parts, feed.held_times(span)) if parts > 1 else [span]
        heads = (changes.head(feed, piece, feed.held(piece), feed.order) for piece in pieces)
        return all(changes.walk(feed, query, mark, 30)[1] for query in heads)

    def _check_count(self, span: Span, gap: int | None) -> None:
        """`gap` is the API's count less ours, where that is known without asking."""
        run, window = self._run, self._windows[span]
        problem = None
        if window.scan is None:
            if gap not in (0, window.gap):
                gap = self._recount(span)  # the count may be older than the rows that were read since
            if gap == 0:
                window.gap = 0
            elif gap != window.gap:
                problem = self._mend(span)
        name = f"{when(span[0]):%Y-%m-%d}"
        with run.transaction() as connection:
            if problem:
                run.report(connection, [Problem("sales", name, "count_mismatch", problem)])
            elif not window.gap:
                run.close_problems(connection, lambda key, origin: key == ("sales", name, "count_mismatch"))
            if not run.job.dry_run:
                self._save(connection, span)
        self._steps += 1
        self._progress(0)

    def _mend(self, span: Span) -> str | None:
        """Re-read where the counts differ. Returns what is still wrong."""
        window = self._windows[span]
        window.gap = 0
        for _ in range(_MENDING_ROUNDS):
            written = self._run.written
            scanner = Scanner(self._feed, Scan([span]), trust_counts=True)
            scanner.run()
            if self._run.job.dry_run or (gap := self._recount(span)) == 0:
                break
            if self._run.written == written:
                window.gap = gap
                return _mismatch(span, gap, scanner.extras)
        return None  # mended, or sales are arriving right now and the next run counts again

    def _recount(self, span: Span) -> int:
        counted, held = self._feed.countable(span)
        return self._feed.get(Query(counted, 1, 1)).total - held

    def _close_outdated_problems(self, connection: sa.Connection) -> None:
        """With every count right, no sale without an id is left, and no window is short."""
        self._run.close_problems(
            connection,
            lambda key, origin: (
                (key[0], origin) == ("sales", "api") and (key[2] == "count_mismatch" or key[1].startswith("no-id-"))
            ),
        )

    def _progress(self, share: float) -> None:
        self._run.progress(round((min(self._steps + share, len(self._spans))) * 100), len(self._spans) * 100)

    def _save(self, connection: sa.Connection, span: Span) -> None:
        position, name = self._position, self._run.name
        position.order = self._feed.order or position.order
        position.newest = max(position.newest, min(self._feed.newest, self._feed.horizon()))
        position.windows = len(self._spans)
        position.loaded = position.windows - len(self._unloaded())
        values = {POSITION: position, f"{_WINDOW}{span[0]}": self._windows[span]}
        positions.save(connection, name, {key: msgspec.json.encode(value).decode() for key, value in values.items()})
        if position.loaded == position.windows:
            oldest = min(window.checked_at for window in self._windows.values())
            positions.save_freshness(connection, name, "sales", when(oldest))


def _grid(feed: Feed, first: int) -> list[Span]:
    """The windows, newest first. Their edges never move, whatever `first` is."""
    origin, width, end = ms(feed.api.first_day), feed.max_span, feed.horizon()
    starts = range(origin + (first - origin) // width * width, end, width)
    return [(max(start, first), min(start + width, end)) for start in reversed(starts) if first < end]


def _mismatch(span: Span, gap: int, extras: set[str]) -> str:
    period = f"{when(span[0]):%Y-%m-%d} to {when(span[1]):%Y-%m-%d}"
    if gap > 0:
        return (
            f"The API counts {gap} more sales from {period} than could be read. Look for set-aside sales in "
            f"sync_problems; `kiwisync backfill sales --since {when(span[0]):%Y-%m-%d}` tries again."
        )
    names = f" ({', '.join(sorted(extras)[:10])})" if extras else ""
    return (
        f"The database holds {-gap} more sales from {period} than the API lists{names}. "
        "If they are really gone, set their deleted_at."
    )
