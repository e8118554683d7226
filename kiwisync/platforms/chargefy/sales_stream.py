"""Read Chargefy's sales incrementally.

A run notes which sales the events name, scans the list of sales down to where the last run began, and then fetches the
named sales that the scan did not reach. The scan covers the whole history if the events cannot tell what has changed.
"""

from collections.abc import Iterator, Mapping
from datetime import datetime, timedelta

import msgspec

from kiwisync.errors import RefusedError, UnavailableError
from kiwisync.mapping.fields import id_of
from kiwisync.model.problems import Problem
from kiwisync.model.records import Document
from kiwisync.platforms.chargefy import api, events, probe, sales
from kiwisync.platforms.chargefy.assembly import WITH_CHARGE, Assembler
from kiwisync.platforms.streams import Batch, Reading, Stream

_POSITION, _BACKFILL, _DISPUTE = "sales:position", "sales:backfill", "sales:dispute:"
# Chargefy keeps events for 30 days. The last of them is left as a margin.
_EVENTS_KEPT = timedelta(days=29)
# A sale or an event may be listed a while after the time that it bears.
_OVERLAP = timedelta(minutes=10)
# Beyond this many changed sales, a scan of the whole history takes their place in the state.
_MOST_CHANGED = 5000
_MOST_SEEN = 1000
_MOST_FAILURES = 5
_FETCHES_PER_BATCH = 20
_FETCHES_PER_POLL = 5


class Scan(msgspec.Struct):
    """This is a pass down the list of sales, and how far it has come."""

    since: datetime
    until: datetime | None = None
    after: str | None = None
    lookups: list[str | None] = msgspec.field(default_factory=lambda: [None, None])
    is_done: bool = False


class Position(msgspec.Struct):
    """Every change from before `watermark` is stored, once `scan` is done and `changed` is empty."""

    watermark: datetime
    history_start: datetime
    scan: Scan
    changed: set[str] = msgspec.field(default_factory=set)
    seen_events: list[str] = msgspec.field(default_factory=list)
    """These events are in the overlap that the next run reads again, and need no second fetch."""


def _encoded(value: object) -> str:
    return msgspec.json.encode(value, order="deterministic").decode()


def _position(state: Mapping[str, str]) -> Position | None:
    return msgspec.json.decode(state[_POSITION], type=Position) if _POSITION in state else None


def _disputes(reading: Reading) -> dict[str, str]:
    """Return the disputes that events have named. They are saved because nothing else leads from a sale to one."""
    saved = reading.stored.state().items()
    return {key.removeprefix(_DISPUTE): msgspec.json.decode(it) for key, it in saved if key.startswith(_DISPUTE)}


def _sync(reading: Reading) -> Iterator[Batch]:
    last, disputes = _position(reading.stored.state()), _disputes(reading)
    if last and not last.scan.is_done:
        yield from _continue_scan(reading, last, disputes)
    # Chargefy's own clock dates its events, so it also sets the watermark.
    now = api.get(reading.client, "/events", {"limit": 1}).date or reading.now
    position = Position(now, reading.since, Scan(reading.since), last.changed if last else set())
    yield from _read_events(reading, last, position, disputes)
    if last and now - last.watermark > _EVENTS_KEPT:
        reading.say(
            "Chargefy keeps its events for 30 days, which may not reach the last sync. All sales are read again."
        )
    elif last and last.history_start <= reading.since and len(position.changed) <= _MOST_CHANGED:
        position.scan.since = max(reading.since, last.watermark - _OVERLAP)
    if len(position.changed) > _MOST_CHANGED:
        position.changed = set()
    yield from _continue_scan(reading, position, disputes)
    yield from _fetch_changed(reading, position, disputes)
    if not position.changed:
        yield Batch(complete_as_of=reading.now)


def _read_events(
    reading: Reading, last: Position | None, position: Position, disputes: dict[str, str]
) -> Iterator[Batch]:
    """Add to `position` and `disputes` what the events since the last run say."""
    now, seen = position.watermark, set(last.seen_events if last else ())
    start = max((last or position).watermark - _OVERLAP, now - _EVENTS_KEPT)
    named: set[str] = set()
    for page in api.pages(reading.client, "/events", events.since(start)):
        recent = [key for it in page if (key := id_of(it)) and (sales.created_at(it) or start) >= now - _OVERLAP]
        position.seen_events = (position.seen_events + recent)[:_MOST_SEEN]
        changes = events.changes_in(event for event in page if id_of(event) not in seen)
        if len(position.changed) <= _MOST_CHANGED:
            position.changed.update(changes.sale_ids)
        news = {sale_id: key for sale_id, key in changes.disputes.items() if sale_id not in named}
        named.update(news)
        disputes |= news
        if last:  # A first run saves nothing until it knows that the key may read sales.
            yield Batch(changes.payments, {_DISPUTE + sale_id: _encoded(key) for sale_id, key in news.items()})


def _continue_scan(reading: Reading, position: Position, disputes: Mapping[str, str]) -> Iterator[Batch]:
    for found in _scan(reading, position.scan, disputes):
        ids = {id_of(sale.payload) for sale in found}
        position.changed -= ids
        named = {_DISPUTE + sale_id: _encoded(disputes[sale_id]) for sale_id in disputes.keys() & ids if sale_id}
        yield Batch(found, {_POSITION: _encoded(position), **named})


def _scan(reading: Reading, scan: Scan, disputes: Mapping[str, str]) -> Iterator[list[Document]]:
    """Yield the sales of each page, with `scan` moved past it. The list has no documented filter by time."""
    assembler, has_tests = Assembler(reading.client, disputes, scan.lookups), False
    for page in api.pages(reading.client, "/payment-intents", WITH_CHARGE, scan.after):
        dated = [(sales.created_at(item), item) for item in page]
        found = assembler.sales([it for at, it in dated if at is None or scan.since <= at <= (scan.until or at)])
        has_tests |= any(map(sales.is_test, page))
        scan.after, scan.lookups = api.last_id(page) or scan.after, assembler.cursors
        yield found
        if dated and (oldest := dated[-1][0]):
            whole = (reading.now - scan.since).total_seconds()
            reading.progress(int(max(0, min((reading.now - oldest).total_seconds(), whole))), max(1, int(whole)))
            if oldest < scan.since:
                break
    if has_tests:
        reading.say("Sales made in test mode are left out.")
    scan.is_done = True
    yield []


def _fetch_changed(reading: Reading, position: Position, disputes: Mapping[str, str]) -> Iterator[Batch]:
    """Fetch the sales in `position.changed`. One that fails stays there for the next run, and holds up no other."""
    assembler, ids, failures = Assembler(reading.client, disputes), sorted(position.changed), 0
    for start in range(0, len(ids), _FETCHES_PER_BATCH):
        found, problems, done = [], [], set()
        for sale_id in ids[start : start + _FETCHES_PER_BATCH]:
            try:
                found += assembler.fetch(sale_id)
                done.add(sale_id)
            except (RefusedError, UnavailableError) as error:
                if (failures := failures + 1) > _MOST_FAILURES:
                    raise
                problems.append(Problem("sales", sale_id, "fetch_failed", f"Could not read {sale_id}: {error}"))
        position.changed -= done
        yield Batch(
            _in_history(reading, found),
            {_POSITION: _encoded(position)},
            problems=problems,
            resolves=lambda key: key.kind == "fetch_failed" and key.record_id in set(ids) - position.changed,
        )


def _in_history(reading: Reading, found: list[Document]) -> list[Document]:
    """Leave out the sales from before the account's history, unless a backfill or an import has stored them."""
    early = {it.payload.get("id") for it in found if (sales.created_at(it.payload) or reading.since) < reading.since}
    unwanted = early - reading.stored.rows(early, "status").keys() if early else set()
    return [sale for sale in found if sale.payload.get("id") not in unwanted]


def _backfill(reading: Reading) -> Iterator[Batch]:
    scan = Scan(reading.since, reading.until)
    if text := reading.stored.state().get(_BACKFILL):
        saved = msgspec.json.decode(text, type=Scan)
        scan = saved if (saved.since, saved.until) == (scan.since, scan.until) else scan
    for found in _scan(reading, scan, _disputes(reading)):
        yield Batch(found, {_BACKFILL: None if scan.is_done else _encoded(scan)})


class _Poller:
    """This asks for the latest events, which is one request, and fetches a few of the sales that new ones name."""

    def __init__(self) -> None:
        self._seen: set[str | None] = set()

    def __call__(self, reading: Reading) -> list[Document]:
        page = next(api.pages(reading.client, "/events", events.since(reading.now - timedelta(minutes=2))))
        changes = events.changes_in(event for event in page if id_of(event) not in self._seen)
        ids = list(dict.fromkeys(changes.sale_ids))
        assembler = Assembler(reading.client, _disputes(reading) | changes.disputes if ids else {})
        found = [sale for sale_id in ids[:_FETCHES_PER_POLL] for sale in assembler.fetch(sale_id)]
        left = set(ids[_FETCHES_PER_POLL:])
        self._seen = {id_of(event) for event in page if left.isdisjoint(events.changes_in([event]).sale_ids)}
        return _in_history(reading, found) + changes.payments


def _unfinished(state: Mapping[str, str]) -> str | None:
    position = _position(state)
    parts = ["history: not all loaded"] if position and not position.scan.is_done else []
    return "; ".join(parts + (["unfinished backfill"] if _BACKFILL in state else [])) or None


SALES = Stream(
    "sales",
    table="sales",
    kinds=tuple(sales.MAPPERS),
    sync=_sync,
    backfill=_backfill,
    fetch_one=lambda reading, sale_id: Assembler(reading.client, _disputes(reading)).fetch(sale_id),
    new_poller=_Poller,
    probe=probe.probe,
    unfinished=_unfinished,
)
