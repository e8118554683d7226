"""For `check`, say how the account behaves where Selectwin's documents leave it open."""

from collections.abc import Iterator
from typing import Any

from kiwisync.errors import RefusedError
from kiwisync.mapping.fields import id_of
from kiwisync.model.records import Record
from kiwisync.platforms.selectwin import api, transactions
from kiwisync.platforms.selectwin.transactions import time_of
from kiwisync.platforms.streams import Reading

_SAMPLES = 3


def probe(reading: Reading) -> Iterator[str]:
    client = reading.client
    rows = transactions.page(client, {}).items
    if not rows:
        yield "The account has no sales yet, so how Selectwin lists them could not be seen."
        return
    times = [moment for row in rows if (moment := time_of(row, "createdAt"))]
    if len(set(times)) > 1:
        orders = {"oldest first": sorted(times), "newest first": sorted(times, reverse=True)}
        yield f"Sales are listed {next((name for name, it in orders.items() if it == times), 'in no order of time')}."
    try:
        events = api.page(client, transactions.EVENTS, {"resource": "transaction"}).items
    except RefusedError:
        events = []
    if events:
        yield "The log of events names changed sales, so the next sync finds a partial refund."
    else:
        yield (
            "The log of events is empty or may not be read, so a partial refund can take many syncs to be found. "
            "A webhook brings it at once."
        )
    refunded = [id_of(it, "resourceId") for it in events if isinstance(it, dict) and "refund" in str(it.get("type"))]
    refunded += map(id_of, transactions.page(client, {"status": "refunded"}, size=_SAMPLES).items)
    seen: list[str] = []
    for sale_id in list(dict.fromkeys(filter(None, [id_of(rows[0]), *refunded])))[: 2 * _SAMPLES]:
        for document in transactions.fetch_one(reading, sale_id):
            if isinstance(record := reading.map(document)[0], Record):
                seen += _observe(document.payload, record)
    yield from dict.fromkeys(seen)
    if not any("partial refund" in it for it in seen):
        yield "No partial refund was among the sales that were looked at, so how one is shown could not be seen."


def _observe(payload: dict[str, Any], record: Record) -> Iterator[str]:
    sale = record.row
    refunds = next(it.rows for it in record.children if it.table == "sale_refunds")
    if refunds and sale["status"] == "paid" and record.version:
        moves = "moves" if sale.get("updated_at") == record.version.at else "does not move"
        is_whole = payload.get("net") == sale["charge_amount_cents"] - (sale.get("fee_cents") or 0)
        yield (
            f"A partial refund leaves the status `{payload['status']}`, {moves} the update time, "
            f"and {'keeps' if is_whole else 'lowers'} the net."
        )
    own = [it.get("amount") for it in payload.get("receivables") or [] if it and not it.get("split")]
    if own and not refunds and all(isinstance(amount, int) for amount in own):
        if sum(own) == sale.get("net_amount_cents"):
            yield "The account's receivables add up to the net that is stored."
        else:
            yield f"The receivables of {record.id} do not add up to its stored net. Compare it with the dashboard."
