"""For `check`: find out how this account's list of sales behaves where Recurrente's documents are silent."""

from collections.abc import Iterator
from datetime import datetime, timedelta
from typing import Any

from kiwisync.errors import RefusedError
from kiwisync.mapping.fields import id_of
from kiwisync.platforms.paging import Position
from kiwisync.platforms.recurrente import api, intents
from kiwisync.platforms.streams import Reading

_DAY = timedelta(days=1)


def probe_sales(reading: Reading) -> Iterator[str]:
    def get(start: datetime, end: datetime) -> list[Any]:
        return list(intents.get_page(reading.client, start, end, position).body)

    position, span = Position(api.SMALL_PAGE), intents.WIDEST
    try:
        reply = intents.get_page(reading.client, reading.now - span, reading.now, position)
    except RefusedError as error:
        if error.status not in api.BAD_REQUEST:
            raise
        yield f"A period of {span.days} days is refused, so sales are read in shorter ones."
        span = _DAY / 2
        reply = intents.get_page(reading.client, reading.now - span, reading.now, position)
    dated = [(at, item) for item in reply.body if (at := intents.created_at(item))]
    if not dated:
        yield "There is no recent sale to show how the list behaves."
        return
    times, items = [at for at, _ in dated], [item for _, item in dated]
    if len(set(times)) > 1:
        order = "newest first" if times == sorted(times, reverse=True) else "oldest first"
        yield f"Sales are listed {order if times in (sorted(times), sorted(times)[::-1]) else 'in no order of time'}."
    if api.page_of(reply, position).total is None:
        yield "The list states no total, so nothing shows whether it is complete."
    second = times[0].replace(microsecond=0)
    if id_of(items[0]) in map(id_of, get(second - timedelta(seconds=1), second)):
        yield "A period includes the second in which it ends."
    else:
        yield "A period leaves out the second in which it ends."
    if all("details" in item for item in items):
        yield "Listed sales have their fees."
    else:
        yield "Listed sales lack their fees, so each new one costs a request."
    if any("products" in item for item in items):
        yield "Listed sales show all their products."
    else:
        yield "Listed sales show only one product each."
    if any("refund" in str(item.get("raw_status")) for item in items):
        yield "A sale's raw_status shows a refund, but not its amount or day. Refunds count only if a webhook tells."
    else:
        yield "No listed sale shows a refund. Refunds count only if a webhook tells."
