"""When a sale's money came in and went back.

A platform shows only where a sale stands now. Once a dispute is won, no payload tells of the chargeback any more, and a
later edit moves its update time. So the returns are worked out from those already stored as well, and a month that is
closed stays as it was.
"""

from collections.abc import Sequence
from datetime import datetime, tzinfo

from msgspec.structs import replace

from kiwisync.model.records import ChildList, Record, Row
from kiwisync.store.schema.sales import EVER_PAID, RETURNED, sale_returns

_MOVEMENTS = {"refunded": "refund", "chargedback": "chargeback"}
_KEPT = ("movement", "moved_at", "is_dated")


def with_dates(sale: Record, sources: Sequence[Record], stored: Sequence[Row], zone: tzinfo, now: datetime) -> Record:
    """`sale` is merged from `sources`, and `stored` are its rows of `sale_returns`."""
    row = sale.row
    if (status := row.get("status")) is None:
        return sale
    paid_at = (row.get("approved_date") or row.get("created_at")) if status in EVER_PAID else None
    row["paid_date"] = paid_at and paid_at.astimezone(zone).date()
    if not (stored or status in RETURNED or len(sources) > 1):
        return sale
    earlier = sorted((it for it in stored if it["deleted_at"] is None), key=lambda it: int(it["id"]))
    returns = _returns([{name: it[name] for name in _KEPT} for it in earlier], status, sources, now) if paid_at else []
    rows = [
        it | {"id": str(place), "movement_date": it["moved_at"].astimezone(zone).date()}
        for place, it in enumerate(returns, 1)
    ]
    return replace(sale, children=[*sale.children, ChildList(sale_returns.name, rows)])


def _returns(returns: list[Row], status: str, sources: Sequence[Record], now: datetime) -> list[Row]:
    """Money goes back and, if that is reversed, comes again, in turns."""
    out = returns.pop() if len(returns) % 2 else None
    since = returns[-1]["moved_at"] if returns else None
    told = [_going_back(it, now) for it in sources if it.row.get("status") in RETURNED]
    news = [it for it in told if since is None or (it["moved_at"] > since and (it["is_dated"] or status in RETURNED))]
    # The first time that it is known to have been back, from a source that gives one.
    first = min([*filter(None, [out]), *news], key=lambda it: (not it["is_dated"], it["moved_at"]), default=None)
    if status in RETURNED:
        return [*returns, (first or {"moved_at": since or now, "is_dated": False}) | {"movement": _MOVEMENTS[status]}]
    reads = [it.version.at for it in sources if it.version and it.version.exact and it.row.get("status") == status]
    if first is None or not reads or (out is None and max(reads) <= first["moved_at"]):
        return returns
    return [*returns, first, {"movement": "reversal", "moved_at": max(*reads, first["moved_at"]), "is_dated": True}]


def _going_back(source: Record, now: datetime) -> Row:
    version = source.version
    assert version is not None
    at = (source.row.get("refunded_at") or version.at) if version.dated else version.received or now
    return {"movement": _MOVEMENTS[source.row["status"]], "moved_at": at, "is_dated": version.dated}
