"""These classes hold what the sales stream saves between runs.

They are stored as JSON in sync_state, so a field's JSON name and its meaning must not change.
"""

import msgspec

from kiwisync.platforms.kiwify.sales_stream.plan.questions import Order, Span


class Scan(msgspec.Struct, omit_defaults=True):
    """This is the progress of reading all sales of a period, piece by piece. A later run can resume from it."""

    pieces: list[Span]
    """These spans are left to read. The last one is the newest, and is read first."""
    changed_since: int | None = None
    """If this is set, only the sales updated since this time are asked for."""
    trust_counts: bool = False
    """If this is set, a piece is skipped when the database holds as many of its sales as the API."""
    status: str | None = None
    """If this is set, `trust_counts` compares only the sales with this status."""
    seen: dict[str, int] = {}
    """These are the creation times of the sales read so far, by id."""
    pages_left: list[int] = []
    """These pages of the current piece are still to be read."""
    size: int | None = None
    """This is the size of those pages, or None for the largest size."""
    total: int = 0
    """The API has at least this many sales in the current piece."""
    short: bool = False
    """This is set if some piece listed fewer sales than the API counts in it."""


class Window(msgspec.Struct, omit_defaults=True):
    """This is the saved state of one window of creation time."""

    watermark: int = msgspec.field(name="mark")
    """Once `scan` is done, every change before this time is stored."""
    checked_at: int = 0
    scan: Scan | None = None
    gap: int = 0
    """This is the API's count minus ours, if reading the sales again did not make them agree."""
    status_gaps: dict[str, int] = {}
    """These are the gaps by status. They are not reported, because a webhook may be ahead of the API."""
    reconcile_counts: list[int] = msgspec.field(default_factory=list, name="mended_at")
    """While counts are being reconciled, this holds our count before each round. A repeat means no progress."""
    audit_turn: int = 0
    """The windows with the lowest number are the next to have their counts by status compared."""


class SalesPosition(msgspec.Struct, omit_defaults=True):
    """This is the saved state that belongs to the whole stream rather than to one window."""

    order: Order | None = None
    """This is how earlier runs found the API to sort by update time."""
    newest: int = 0
    """This is the latest update time that any earlier run saw."""
    history_waits: bool = False
    """This is set if the last run spent at most half its pages on unloaded history. The next run starts there."""
    unlisted: dict[str, int] = {}
    """These are the creation times, by id, of the stored sales that the API no longer lists."""
    windows: int = 0
    loaded: int = 0
    """This many of the windows have no scan under way."""


def grid(origin: int, width: int, first: int, end: int) -> list[Span]:
    """Return the windows from `first` to `end`, newest first. Their inner edges depend only on origin and width."""
    starts = range(origin + (first - origin) // width * width, end, width)
    return [(max(start, first), min(start + width, end)) for start in reversed(starts) if first < end]
