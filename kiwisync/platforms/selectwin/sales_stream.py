"""The stream `sales`. It reads new transactions by creation time, and then looks for changes to the stored ones."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from datetime import datetime, timedelta

import msgspec

from kiwisync.mapping.fields import id_of
from kiwisync.model.records import Document
from kiwisync.platforms.selectwin import changes, transactions
from kiwisync.platforms.selectwin.probe import probe
from kiwisync.platforms.selectwin.sales import ID_PREFIXES
from kiwisync.platforms.selectwin.transactions import fetch, outdated, windows
from kiwisync.platforms.streams import Batch, Item, Reading, Stream

_POSITION, _BACKFILL = "sales:position", "sales:backfill"
_OVERLAP = timedelta(minutes=10)
"""Each run reads this far back again, for rows that were listed late and for clocks that differ."""
_NEWEST = timedelta(minutes=15)
_FETCHES_PER_POLL = 5


class Position(msgspec.Struct):
    """This is all that the stream saves between two runs."""

    since: datetime
    listed_to: datetime
    """Every sale that was created from `since` up to this time is stored."""
    events_to: datetime
    is_loaded: bool = False
    surplus: dict[str, int] = {}
    """For each group of statuses, Selectwin listed this many more sales than were stored, with none outdated."""
    page_offset: int = 0
    detail_offset: int = 0

    def saved(self, complete_as_of: datetime | None = None) -> Batch:
        return Batch(state={_POSITION: msgspec.json.encode(self).decode()}, complete_as_of=complete_as_of)


class _Backfill(msgspec.Struct):
    since: datetime
    until: datetime | None
    read_to: datetime


def _position(text: str | None) -> Position | None:
    return msgspec.json.decode(text, type=Position) if text else None


def _sync(reading: Reading) -> Iterator[Batch]:
    since, now = reading.since, reading.now
    position = _position(reading.stored.state().get(_POSITION))
    is_first_run = position is None
    if position is None or since < position.since:
        position = Position(since, since, position.events_to if position else now)
    failed = sorted(key for key in reading.stored.ids_with_problems() if key.startswith(ID_PREFIXES))
    yield from fetch(reading, failed)

    start = max(since, min(position.listed_to, now) - _OVERLAP)
    began = now
    for window in windows(reading.client, (start, now)):
        # If this machine's clock is ahead, the API's time at the first window says when the run really began.
        began = reading.reached(began)
        yield from fetch(reading, outdated(reading, window.rows))
        position.listed_to, position.events_to = min(window.period[1], began), min(position.events_to, began)
        if window.period[1] < now:
            reading.progress(int((position.listed_to - start).total_seconds()), int((now - start).total_seconds()))
            yield position.saved()
    if not is_first_run:
        yield from _find_changes(reading, position)
    position.events_to, position.is_loaded = min(position.events_to, began), True
    yield position.saved(complete_as_of=now)


def _find_changes(reading: Reading, position: Position) -> Iterator[Batch]:
    period = reading.since, reading.now
    total = 0
    for name, group in {"all": changes.ALL, **changes.BY_STATUS}.items():
        counts = changes.Counts(reading, group)
        listed, stored = counts.compare(period)
        if listed - stored != position.surplus.get(name, 0):
            yield from counts.reconcile(period, listed)
            position.surplus[name] = listed - counts.stored(period)[1]
        if group is changes.ALL:
            if not (total := listed):
                return
            yield from changes.from_events(reading, (min(position.events_to, reading.now) - _OVERLAP, reading.now))
            position.events_to = reading.now
            yield from changes.open_disputes(reading, period)
    ids, position.page_offset = changes.next_pages(reading, period, position.page_offset, total)
    in_turn, position.detail_offset = changes.next_details(reading, period, position.detail_offset)
    yield from fetch(reading, sorted({*ids, *in_turn}))


def _backfill(reading: Reading) -> Iterator[Batch]:
    """Fetch every sale of the period again. An interrupted backfill of the same period goes on where it was."""
    progress = _Backfill(reading.since, reading.until, reading.since)
    if text := reading.stored.state().get(_BACKFILL):
        earlier = msgspec.json.decode(text, type=_Backfill)
        progress = earlier if (earlier.since, earlier.until) == (reading.since, reading.until) else progress
    for window in windows(reading.client, (progress.read_to, min(reading.until or reading.now, reading.now))):
        created = {key: transactions.time_of(row, "createdAt") for row in window.rows if (key := id_of(row))}
        for batch in fetch(reading, list(created)):
            times = [created.get(id_of(item.payload) or "") for item in batch.items if isinstance(item, Document)]
            progress.read_to = max([progress.read_to, *filter(None, times)])
            yield replace(batch, state={_BACKFILL: msgspec.json.encode(progress).decode()})
    yield Batch(state={_BACKFILL: None})


def _verify(reading: Reading) -> Iterator[Batch]:
    """Compare the whole list with the tables, and fetch what differs. With `full`, fetch every sale."""
    for window in windows(reading.client, (reading.since, reading.now)):
        listed = [key for row in window.rows if (key := id_of(row))]
        yield from fetch(reading, listed if reading.full else outdated(reading, window.rows, compares_amounts=True))
        yield Batch(unlisted=sorted(reading.stored.sale_creation_times(window.period).keys() - set(listed)))


def _poll(reading: Reading) -> list[Item]:
    """Return a few of the newest sales that are not stored as listed. With none, this costs one request."""
    period = max(reading.since, reading.now - _NEWEST), reading.now + _NEWEST
    ids = outdated(reading, transactions.page(reading.client, transactions.created_in(period)).items)
    ids = [key for key in ids if key not in reading.stored.ids_with_problems()]
    return [item for batch in fetch(reading, ids[:_FETCHES_PER_POLL]) for item in batch.items]


def _unfinished(state: Mapping[str, str]) -> str | None:
    position = _position(state.get(_POSITION))
    if position and not position.is_loaded:
        return f"the sales since {position.listed_to:%Y-%m-%d} are still to be loaded"
    return None


SALES = Stream(
    "sales",
    table="sales",
    kinds=("transaction", "delivered-transaction"),
    sync=_sync,
    backfill=_backfill,
    verify=_verify,
    fetch_one=transactions.fetch_one,
    new_poller=lambda: _poll,
    probe=probe,
    unfinished=_unfinished,
)
