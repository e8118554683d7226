"""Find changes to old sales, although Selectwin cannot list transactions by their update time.

Three ways back each other up. The log of events names what changed, but may be empty. The count of each status shows
any change of status. A slow pass over the whole list finds the rest, such as a partial refund.
"""

from collections.abc import Iterator, Sequence
from datetime import timedelta
from typing import NamedTuple

from kiwisync.errors import RefusedError, ScopeError
from kiwisync.mapping.fields import id_of
from kiwisync.model import statuses
from kiwisync.platforms.selectwin import transactions
from kiwisync.platforms.selectwin.transactions import created_in, fetch, outdated, time_of, total_of, windows
from kiwisync.platforms.streams import Batch, CountQuery, Reading, TimeRange

_LOGGING_DELAY = timedelta(seconds=5)
_DETAILS_PER_RUN = 2


class Group(NamedTuple):
    """The sales that Selectwin lists under the words `theirs` are stored under `ours`. None stands for any status."""

    theirs: tuple[str | None, ...]
    ours: tuple[str | None, ...]


ALL = Group((None,), (None,))
# Sales that have left `approved` are found first, so that they cannot cancel out those that have entered it. A partly
# refunded sale is `paid` here and may be `refunded` there, so the last group counts the two together.
BY_STATUS = {
    "chargeback": Group(("chargeback",), (statuses.CHARGEDBACK,)),
    "refunded": Group(("refunded",), (statuses.REFUNDED,)),
    "canceled": Group(("canceled",), (statuses.CANCELED,)),
    "refused": Group(("refused", "failed", "unauthorized"), (statuses.REFUSED,)),
    "approved": Group(("approved", "refunded"), ("paid", statuses.REFUNDED)),
}


def from_events(reading: Reading, period: TimeRange) -> Iterator[Batch]:
    """Fetch the stored sales that the period's events name. A key that may not read the log does without it."""
    log = windows(reading.client, period, {"resource": "transaction"}, transactions.EVENTS)
    while True:
        try:
            events = next(log).rows
        except (StopIteration, RefusedError, ScopeError):
            return
        named = [(key, event) for event in events if (key := id_of(event, "resourceId"))]
        stored = reading.stored.rows({key for key, _ in named}, "updated_at") if named else {}
        changed = set()
        for key, event in named:
            if key in stored:
                logged, updated = time_of(event, "createdAt"), stored[key]["updated_at"]
                is_known = logged and updated and logged <= updated + _LOGGING_DELAY
                # A partial refund may not move the update time.
                if not is_known or "refund" in str(event.get("type")):
                    changed.add(key)
        yield from fetch(reading, sorted(changed), are_listed=False)


def open_disputes(reading: Reading, period: TimeRange) -> Iterator[Batch]:
    """Compare every open dispute. A count would not do, because one may open while another is won."""
    for window in windows(reading.client, period, {"status": "dispute"}):
        yield from fetch(reading, outdated(reading, window.rows))


class Counts:
    """This compares the number of sales in a group with the number that is stored."""

    def __init__(self, reading: Reading, group: Group) -> None:
        self._reading, self._group = reading, group
        self._filters = [{"status": word} if word else {} for word in group.theirs]

    def stored(self, period: TimeRange) -> tuple[TimeRange, int]:
        """Return the period as it was counted, which may be a little wider, and its number of stored sales."""
        answers = self._reading.stored.count_sales([CountQuery([period], status) for status in self._group.ours])
        return answers[0][0][0], sum(answer[0][1] for answer in answers)

    def compare(self, period: TimeRange) -> tuple[int, int]:
        """Return how many sales Selectwin lists in the period, and how many are stored."""
        counted, ours = self.stored(period)
        pages = [transactions.page(self._reading.client, it | created_in(counted), size=1) for it in self._filters]
        return sum(map(total_of, pages)), ours

    def reconcile(self, period: TimeRange, theirs: int) -> Iterator[Batch]:
        """Halve a period whose counts differ until its list is short, and fetch what is outdated in that."""
        start, end = period
        if theirs <= 150 or end - start <= transactions.SHORTEST_WINDOW:
            for filters in self._filters if theirs else ():
                for window in windows(self._reading.client, period, filters):
                    yield from fetch(self._reading, outdated(self._reading, window.rows))
            return
        cuts = self._reading.stored.sale_quantiles(period, 2)
        middle = cuts[0] if cuts and start < cuts[0] < end else start + (end - start) / 2
        for half in ((start, middle), (middle, end)):
            listed, stored = self.compare(half)
            if listed != stored:
                yield from self.reconcile(half, listed)


def next_pages(reading: Reading, period: TimeRange, offset: int, total: int) -> tuple[Sequence[str], int]:
    """Compare the next two pages of the whole list. Return the outdated ids, and the offset at which to go on."""
    rows: list[object] = []
    offset = offset if offset < total else 0
    for _ in range(2):
        if offset < total:
            items = transactions.page(reading.client, created_in(period), offset).items
            rows, offset = rows + items, offset + len(items) if items else total
    return outdated(reading, rows), offset


def next_details(reading: Reading, period: TimeRange, offset: int) -> tuple[Sequence[str], int]:
    """Return the next few paid sales to fetch in turn, because a partial refund may show in no list and no event."""
    found = transactions.page(reading.client, {"status": "approved", **created_in(period)}, offset, _DETAILS_PER_RUN)
    return [key for row in found.items if (key := id_of(row))], offset + len(found.items) if found.more else 0
