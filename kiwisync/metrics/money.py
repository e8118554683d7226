"""Work out the days on which a sale's money came in, went back, and came in again after a won dispute.

A platform shows only a sale's present state. Once a dispute is won, no payload mentions the chargeback any more, and
any later edit moves the update time. The rows already in `sale_returns` therefore count as evidence too, so that the
figures of a closed month do not change.
"""

from collections.abc import Sequence
from datetime import datetime, tzinfo

from msgspec.structs import replace

from kiwisync.model.records import ChildList, Record, Row, SourceKind
from kiwisync.model.statuses import CHARGEDBACK, EVER_PAID, REFUNDED, RETURNED

_MOVEMENTS = {REFUNDED: "refund", CHARGEDBACK: "chargeback"}
_KEPT = ("movement", "moved_at", "is_dated")


def with_dates(sale: Record, sources: Sequence[Record], stored: Sequence[Row], zone: tzinfo, now: datetime) -> Record:
    """Return the sale with its `paid_date` and its rows of `sale_returns`.

    `sources` are the records that the sale was merged from, and `stored` are its present rows of `sale_returns`.
    """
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
    return replace(sale, children=[*sale.children, ChildList("sale_returns", rows)])


def _returns(returns: list[Row], status: str, sources: Sequence[Record], now: datetime) -> list[Row]:
    """Bring a sale's movements up to date. They alternate between a refund or chargeback and its reversal."""
    unreversed = returns.pop() if len(returns) % 2 else None
    since = returns[-1]["moved_at"] if returns else None
    reported = [_return_movement(it, now) for it in sources if it.row.get("status") in RETURNED]
    news = [
        it for it in reported if since is None or (it["moved_at"] > since and (it["is_dated"] or status in RETURNED))
    ]
    # The money went back at the earliest time that a source states. An estimated time is used only if none does.
    first = min([*filter(None, [unreversed]), *news], key=lambda it: (not it["is_dated"], it["moved_at"]), default=None)
    if status in RETURNED:
        return [*returns, (first or {"moved_at": since or now, "is_dated": False}) | {"movement": _MOVEMENTS[status]}]
    # Only the API can show that a return was reversed.
    versions = (it.version for it in sources if it.version and it.row.get("status") == status)
    reads = [version.at for version in versions if version.kind is SourceKind.API]
    if first is None or not reads or (unreversed is None and max(reads) <= first["moved_at"]):
        return returns
    return [*returns, first, {"movement": "reversal", "moved_at": max(*reads, first["moved_at"]), "is_dated": True}]


def _return_movement(source: Record, now: datetime) -> Row:
    version = source.version
    assert version is not None
    at = (source.row.get("refunded_at") or version.at) if version.has_update_time else version.stored_at or now
    return {"movement": _MOVEMENTS[source.row["status"]], "moved_at": at, "is_dated": version.has_update_time}
