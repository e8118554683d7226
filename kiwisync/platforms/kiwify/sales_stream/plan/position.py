"""What the sales stream remembers between runs. These are stored as JSON, so a field's name and meaning are fixed."""

import msgspec

from kiwisync.platforms.kiwify.sales_stream.plan.questions import Order, Span


class Scan(msgspec.Struct, omit_defaults=True):
    """A resumable read of a period."""

    pieces: list[Span]
    """What is left to read. The last piece, the newest, is the current one."""
    changed_since: int | None = None
    trust_counts: bool = False
    """Skip each piece of which the database holds as many sales as the API."""
    status: str | None = None
    """With `trust_counts`, count only the sales with this status."""
    seen: dict[str, int] = {}
    pages_left: list[int] = []
    size: int | None = None
    """Of those pages, if not the largest."""
    total: int = 0
    short: bool = False
    """Whether some piece could not be read in full."""


class Window(msgspec.Struct, omit_defaults=True):
    """Where one window of creation time stands."""

    mark: int
    """Once `scan` is done, every change before this time is stored."""
    checked_at: int = 0
    scan: Scan | None = None
    gap: int = 0
    """The API's count less ours, where re-reading did not mend it."""
    status_gaps: dict[str, int] = {}
    """The same by status. These are no fault: a webhook may rightly be ahead of the API."""
    mended_at: list[int] = []
    """How many sales were stored before each round of the mending that is under way."""
    audit_turn: int = 0
    """The windows with the lowest are the next whose statuses are counted."""


class Position(msgspec.Struct, omit_defaults=True):
    order: Order | None = None
    newest: int = 0
    """The latest update time that any earlier run saw."""
    history_waits: bool = False
    """The last run ended with little of its time spent on the history, so the next begins with it."""
    unlisted: dict[str, int] = {}
    windows: int = 0
    loaded: int = 0


def grid(origin: int, width: int, first: int, end: int) -> list[Span]:
    """The windows, newest first. Their edges never move, whatever `first` is."""
    starts = range(origin + (first - origin) // width * width, end, width)
    return [(max(start, first), min(start + width, end)) for start in reversed(starts) if first < end]
