"""Keep every window of creation time loaded, current and counted."""

import math
from collections.abc import Sequence
from contextlib import closing, suppress

import msgspec
import sqlalchemy as sa

from kiwisync.clock import Stopped
from kiwisync.durations import moment
from kiwisync.errors import ScopeError
from kiwisync.pipeline import writing
from kiwisync.pipeline.run import Run
from kiwisync.store import accounts, inventory, positions, problems, run_log
from kiwisync.store.problems import Problem
from kiwisync.streams import deliveries
from kiwisync.streams.sales import changes
from kiwisync.streams.sales.feed import HOUR, MINUTE, Feed, FilterUnusable, Order, Query, Span, cut, ms, when
from kiwisync.streams.sales.scan import Scan, Scanner

POSITION = "sales:position"
_WINDOW = "sales:window:"
_CLOCK_MARGIN = 2 * HOUR
_VISIBILITY_MARGIN = 10 * MINUTE
_MENDING_ROUNDS = 6
# Pages to walk before the update filter, or without it a whole scan, is the cheaper way to the changes.
_SHORT_WALK, _LONG_WALK = 5, 30
_SECOND = 1000  # the API's Date header is cut to this


class Window(msgspec.Struct, omit_defaults=True):
    mark: int
    """Once `scan` is done, every change before this time is stored."""
    checked_at: int = 0
    scan: Scan | None = None
    gap: int = 0
    """The API's count less ours, where re-reading did not mend it."""
    mended_at: list[int] = []
    """How many sales were stored before each round of the mending that is under way."""


class Position(msgspec.Struct, omit_defaults=True):
    order: Order | None = None
    newest: int = 0
    """The latest update time that any earlier run saw."""
    history_waits: bool = False
    """The last run ended before it got to the history, so the next begins with it."""
    unlisted: dict[str, int] = {}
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
        skip_sales(run, error)


def first_instant(run: Run) -> int:
    assert run.platform.sales is not None
    since = run.account.options.get("sales_since")
    return ms(moment(since, run.context.zone, "sales_since") if since else run.platform.sales.first_day)


def position_of(stored: dict[str, str]) -> Position:
    return msgspec.json.decode(stored.get(POSITION, "{}"), type=Position)


def has_synced(run: Run) -> bool:
    with run.database.read() as connection:
        return position_of(positions.load(connection, run.name)).newest > 0


def skip_sales(run: Run, error: ScopeError) -> None:
    if has_synced(run):
        run.give_up(f"The stored sales are going stale. {error} To leave sales out, use --only products.")
        return
    run.outcome = "skipped"
    with run.database.read() as connection:
        if run_log.last_outcome(connection, run.name, run.stream, run.id) != "skipped":
            run.say(str(error))


def _wrap_up(run: Run) -> None:
    deliveries.book_confirmed(run)
    run.flag_open_problems()


def _check_time_zone(run: Run) -> None:
    zone = run.job.settings.timezone
    with run.transaction() as connection:
        stored = accounts.known(connection).get(run.name)
        if stored is None or stored.timezone == zone:
            return
        if inventory.has_sales(connection, run.name):
            run.flag(f"The stored sales are dated in {stored.timezone}, not {zone}. Run `kiwisync replay`.")
        elif not run.job.dry_run:
            accounts.change(connection, run.name, timezone=zone)


class _Stream:
    def __init__(self, feed: Feed) -> None:
        self._feed, self._run = feed, feed.run
        with self._run.database.read() as connection:
            stored = positions.load(connection, self._run.name)
            self._position = position_of(stored)
            self._reported = {key.record_id for key in problems.open_ones(connection, self._run.name)}
            live = inventory.live_sales(connection, self._run.name, self._position.unlisted)
        feed.unlisted.update({sale_id: self._position.unlisted[sale_id] for sale_id in live})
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
        self._saved = stored

    def sync(self) -> None:
        # A window's position is saved with the next scan's checkpoint, or here: a late one only repeats work.
        try:
            self._bring_up_to_date()
        except Stopped:
            self._run.save(self._save)
            raise
        self._run.save(self._save)

    def _bring_up_to_date(self) -> None:
        begun = [span for span in self._spans if span in self._windows]
        begun[1:] = sorted(begun[1:], key=lambda span: self._windows[span].checked_at)
        if self._position.history_waits:
            self._load()
        self._position.history_waits = bool(self._unloaded())
        # A window with an unfinished scan may have to put its changes off until the scan is done.
        for _ in range(2):
            begun = self._refresh(begun)
            self._load()
        if self._reported and not any(window.gap for window in self._windows.values()):
            with self._run.transaction() as connection:
                self._close_outdated_problems(connection)

    def _unloaded(self) -> list[Span]:
        return [span for span in self._spans if span not in self._windows or self._windows[span].scan]

    def _load(self) -> None:
        unloaded = self._unloaded()
        for index, span in enumerate(unloaded):
            if span not in self._windows:
                self._windows[span] = Window(self._mark, self._feed.began, Scan([span]))
            upcoming = [later for later in unloaded[index + 1 :] if later not in self._windows]
            while self._windows[span].scan:
                self._position.history_waits = False
                try:
                    total = self._finish_scan(span, upcoming)
                except FilterUnusable:
                    self._windows[span].scan = Scan([span])
                    continue
                if not self._run.job.dry_run:  # which stored nothing that could be counted
                    self._check_count(span, None if total is None else total - self._feed.held(span))

    def _finish_scan(self, span: Span, upcoming: Sequence[Span] = ()) -> int | None:
        """Returns the API's count of the whole window, if the scan met it."""
        window, total = self._windows[span], None
        while scan := window.scan:
            if scan.changed_since is not None and not self._filter_from(scan.changed_since):
                raise FilterUnusable
            whole = scan.pieces == [span] and not (scan.changed_since or scan.trust_counts or scan.pages_left)
            scanner = Scanner(
                self._feed,
                scan,
                self._save,
                upcoming=upcoming,
                on_progress=self._progress,
            )
            scanner.run()
            total = scanner.first_total if whole else None
            # Counts would not show a change that the filter failed to list, so then all is read.
            missed_changes = scan.short and scan.changed_since is not None and not window.gap
            window.scan = Scan([span]) if missed_changes else None
        return total

    def _refresh(self, spans: list[Span]) -> list[Span]:
        """Returns the windows that could not be caught up yet."""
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
        return [span for span in spans if self._windows[span].checked_at != feed.began]

    def _try_filter(self, span: Span) -> None:
        """A second look at the newest sales, which also shows what the API makes of the update filter."""
        if (since := self._filter_from(self._windows[span].mark)) is not None:
            with suppress(FilterUnusable):
                writing.write_pages(self._run, self._feed.get(Query(span, 1, self._feed.size, since)).mapped)

    def _filter_from(self, mark: int) -> int | None:
        feed = self._feed
        return mark if feed.filter_works and feed.horizon() + HOUR - mark < feed.max_span else None

    def _catch_up(self, span: Span, query: Query) -> int:
        feed, window = self._feed, self._windows[span]
        mark = window.mark
        total, complete = changes.walk(feed, query, mark, _SHORT_WALK if self._filter_from(mark) else _LONG_WALK)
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
        pieces = cut(span, parts, sorted(feed.held_times(span).values())) if parts > 1 else [span]
        heads = (changes.head(feed, piece, feed.held(piece), feed.order) for piece in pieces)
        return all(changes.walk(feed, query, mark, _LONG_WALK)[1] for query in heads)

    def _check_count(self, span: Span, gap: int | None) -> None:
        """`gap` is the API's count less ours, where that is known without asking."""
        run, window = self._run, self._windows[span]
        if window.scan is None:
            self._judge(span, gap if gap in (0, window.gap) else self._recount(span))
        name, unlisted = f"{when(span[0]):%Y-%m-%d}", self._feed.unlisted_in(span)
        if window.scan is None and (window.gap or unlisted or name in self._reported):
            with run.transaction() as connection:
                if window.gap or unlisted:
                    message = _mismatch(span, window.gap, unlisted)
                    run.report(connection, [Problem("sales", name, "count_mismatch", message)])
                else:
                    run.close_problems(connection, lambda key, origin: key == ("sales", name, "count_mismatch"))
        self._steps += 1
        self._progress(0)

    def _judge(self, span: Span, gap: int) -> None:
        """Plan a round of mending, unless the counts agree or mending has stopped helping."""
        window = self._windows[span]
        held = self._feed.countable(self._settled(span))[1] if gap not in (0, window.gap) else None
        if held is None or held in window.mended_at or len(window.mended_at) == _MENDING_ROUNDS:
            window.gap, window.mended_at = gap, []
        else:
            window.mended_at = [*window.mended_at, held]
            window.scan = Scan([self._settled(span)], trust_counts=True)
            self._position.history_waits = True

    def _settled(self, span: Span) -> Span:
        """Without the sales made since this run began, which would make a busy window never add up."""
        return span[0], max(min(span[1], self._feed.began + _SECOND), span[0] + 1)

    def _recount(self, span: Span) -> int:
        counted, held = self._feed.countable(self._settled(span))
        return self._feed.get(Query(counted, 1, 1)).total - held

    def _close_outdated_problems(self, connection: sa.Connection) -> None:
        """With every count right, no sale without an id is left, and a window outside the grid is no concern."""
        names = {f"{when(span[0]):%Y-%m-%d}" for span in self._spans}

        def is_outdated(key: problems.Key, origin: str) -> bool:
            stray = key.kind == "count_mismatch" and key.record_id not in names
            return (key.stream, origin) == ("sales", "api") and (stray or key.record_id.startswith("no-id-"))

        self._run.close_problems(connection, is_outdated)

    def _progress(self, share: float) -> None:
        self._run.progress(round((min(self._steps + share, len(self._spans))) * 100), len(self._spans) * 100)

    def _save(self, connection: sa.Connection) -> None:
        position, name = self._position, self._run.name
        position.order = self._feed.order or position.order
        position.newest = max(position.newest, min(self._feed.newest, self._feed.horizon()))
        position.unlisted = self._feed.unlisted.copy()
        position.windows = len(self._spans)
        position.loaded = position.windows - len(self._unloaded())
        values = {POSITION: position, **{f"{_WINDOW}{span[0]}": window for span, window in self._windows.items()}}
        texts = {key: msgspec.json.encode(value).decode() for key, value in values.items()}
        positions.save(connection, name, {key: text for key, text in texts.items() if self._saved.get(key) != text})
        self._saved |= texts
        if self._windows and position.loaded == position.windows:
            oldest = min(window.checked_at for window in self._windows.values())
            positions.save_freshness(connection, name, "sales", when(oldest))


def _grid(feed: Feed, first: int) -> list[Span]:
    """The windows, newest first. Their edges never move, whatever `first` is."""
    origin, width, end = ms(feed.api.first_day), feed.max_span, feed.horizon()
    starts = range(origin + (first - origin) // width * width, end, width)
    return [(max(start, first), min(start + width, end)) for start in reversed(starts) if first < end]


def _mismatch(span: Span, gap: int, unlisted: list[str]) -> str:
    since = f"{when(span[0]):%Y-%m-%d}"
    period = f"from {since} to {when(span[1]):%Y-%m-%d}"
    counts = (
        f"The API counts {abs(gap)} {'more' if gap > 0 else 'fewer'} sales {period} than could be read. Look for "
        f"set-aside sales in sync_problems; `kiwisync backfill sales --since {since}` tries again."
    )
    extra = (
        f"The API no longer lists {len(unlisted)} stored sales {period} ({', '.join(unlisted[:10])}). "
        "If they are really gone, run `kiwisync remove-sale` with their ids."
    )
    return " ".join(text for text, applies in ((counts, gap), (extra, unlisted)) if applies)
