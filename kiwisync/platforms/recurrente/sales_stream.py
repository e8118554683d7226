"""The stream of Recurrente's sales.

The API filters only by creation time. So a sync reads what was created since the last one, and then looks again at
the sales that still wait for their payment. Nothing else about a sale is known to change in the API.
"""

import json
import math
from bisect import bisect_right
from collections.abc import Iterator, Mapping
from datetime import datetime, timedelta
from itertools import groupby
from typing import Any

from kiwisync.model.problems import WHOLE_LIST, Problem
from kiwisync.model.records import Document
from kiwisync.platforms.paging import Listing, Position, path
from kiwisync.platforms.recurrente import api, intents, sales
from kiwisync.platforms.recurrente.probe import probe_sales
from kiwisync.platforms.streams import Batch, CountQuery, Reading, Stream, TimeRange

_STATE = "sales:position"
"""This holds four times at most. Every sale created from `since` to `until` is stored. `loaded` is when a sync last
reached the present, and `turn` is where the next look at older waiting sales begins."""
_OVERLAP = timedelta(hours=1)
"""A sync begins this long before the last one ended, because a sale may be listed some time after its creation."""
_POLLED = timedelta(minutes=2)
_NEWEST_PERIODS, _OLDER_PERIODS = 4, 8
_FULL_TURN = timedelta(days=7)
_INCOMPLETE = "The list of sales was incomplete, so one may be missing. The next sync reads it again."


def _position(state: Mapping[str, str]) -> dict[str, datetime]:
    return {name: datetime.fromisoformat(value) for name, value in json.loads(state.get(_STATE, "{}")).items()}


def _saved(position: Mapping[str, datetime]) -> dict[str, str]:
    return {_STATE: json.dumps({name: moment.isoformat() for name, moment in position.items()})}


def _sync(reading: Reading) -> Iterator[Batch]:
    position = _position(reading.stored.state())
    skips_known = bool(position)
    if not position or reading.since < position["since"]:
        position = {"until": reading.since}
    position["since"] = reading.since
    end = min(reading.until or reading.now, reading.now)
    start = min(max(position["until"] - _OVERLAP, reading.since), end)
    is_complete = True
    for window in intents.windows(reading.client, start, end):
        is_complete &= window.listing.complete
        if is_complete:
            position["until"] = window.end
        reading.progress(int(max((window.end - start).total_seconds(), 0)), int((end - start).total_seconds()) + 1)
        if batch := _batch(reading, window.listing, skips_known, _saved(position)):
            yield batch
    if skips_known:
        for period in _periods_due(reading, position, start):
            for window in intents.windows(reading.client, *period):
                is_complete &= window.listing.complete
                if batch := _batch(reading, window.listing, skips_known, {}):
                    yield batch
    if is_complete:
        state = _saved(position | {"loaded": reading.now})
        yield Batch(state=state, complete_as_of=reading.now, resolves=lambda key: key.record_id == WHOLE_LIST)


def _batch(reading: Reading, listing: Listing, skips_known: bool, state: Mapping[str, str]) -> Batch | None:
    documents = _documents(reading, [*listing.items.values(), *listing.without_id], skips_known)
    problems = [] if listing.complete else [Problem("sales", WHOLE_LIST, "incomplete_listing", _INCOMPLETE)]
    return Batch(documents, state, problems=problems) if documents or problems else None


def _documents(reading: Reading, items: list[Any], skips_known: bool) -> list[Document]:
    """Return the wanted sales among a list's items. An item without its fees is read again by its id."""
    wanted = [item for item in items if not isinstance(item, dict) or _is_wanted(reading, item)]
    short = {it["id"]: it for it in wanted if isinstance(it, dict) and sales.recognise(it) and "details" not in it}
    stored = reading.stored.rows(short, "status", "confirmed") if short and skips_known else {}
    known = {
        key
        for key, row in stored.items()
        if row["confirmed"] and (row["status"] != sales.WAITING or short[key].get("status") == "pending")
    }
    whole = [reading.client.find(path("intents", key)) or item for key, item in short.items() if key not in known]
    others = [item for item in wanted if not isinstance(item, dict) or str(item.get("id")) not in short]
    return [Document("intent", item) for item in (*others, *whole)]


def _is_wanted(reading: Reading, item: dict[str, Any]) -> bool:
    created = intents.created_at(item)
    is_outside = created and (created < reading.since or (reading.until and created >= reading.until))
    return sales.is_sale(item) and not is_outside


def _periods_due(reading: Reading, position: dict[str, datetime], before: datetime) -> list[TimeRange]:
    """Choose the periods with waiting sales that this run reads again, and move `turn` past them.

    Unpaid transfers may wait for ever, so only the newest periods are read in every run. The others take turns, and
    more of them the longer ago the last sync was, so that each is read about once a week at least.
    """
    periods = _waiting_periods(reading, (reading.since, before))
    older, newest = periods[:-_NEWEST_PERIODS], periods[-_NEWEST_PERIODS:]
    share = (reading.now - position.get("loaded", reading.now)) / _FULL_TURN
    turn = position.get("turn", reading.since)
    older.sort(key=lambda period: period[1] <= turn)
    if due := older[: max(_OLDER_PERIODS, math.ceil(len(older) * share))]:
        position["turn"] = due[-1][1]
    return newest + due


def _waiting_periods(reading: Reading, created: TimeRange) -> list[TimeRange]:
    """Return periods that hold all waiting sales, oldest first. Each has few enough sales to take one request."""
    waiting = sorted(reading.stored.sale_creation_times(created, sales.WAITING).values())
    if not waiting:
        return []
    created = waiting[0], created[1]
    ((_, total),) = reading.stored.count_sales([CountQuery([created])])[0]
    cuts = reading.stored.sale_quantiles(created, max(math.ceil(total / (0.85 * intents.PAGE)), 1))
    groups = groupby(waiting, lambda at: (bisect_right(cuts, at), (at - waiting[0]) // intents.WIDEST))
    return [(times[0], times[-1]) for times in (list(group) for _, group in groups)]


def _poll(reading: Reading) -> list[Document]:
    period = reading.now - _POLLED, reading.now + _POLLED
    reply = intents.get_page(reading.client, *period, Position(api.SMALL_PAGE))
    return _documents(reading, reply.body, skips_known=True)


def _unfinished(state: Mapping[str, str]) -> str | None:
    position = _position(state)
    return f"sales from {position['until']:%Y-%m-%d} on" if position and "loaded" not in position else None


SALES = Stream(
    "sales", "sales", ("intent",), _sync, new_poller=lambda: _poll, probe=probe_sales, unfinished=_unfinished
)
