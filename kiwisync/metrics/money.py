"""Work out the days on which a sale's money came in, went back, and came in again after a won dispute.

A platform shows only a sale's present state. Once a dispute is won, no payload mentions the chargeback any more, and
any later edit moves the update time. The rows already in `sale_returns` therefore count as evidence too, so that the
figures of a closed month do not change.
"""

from collections.abc import Sequence
from datetime import datetime, tzinfo

from msgspec.structs import replace

from kiwisync.model.records import ChildList, Record, Row, SourceKind
from kiwisync.model.statuses import CHARGEDBACK, EVER_PAID, KNOWN, REFUNDED, RETURNED

_MOVEMENTS = {REFUNDED: "refund", CHARGEDBACK: "chargeback"}
_KEPT = ("movement", "moved_at", "is_dated")


def with_dates(
    sale: Record, sources: Sequence[Record], before: Row, stored: Sequence[Row], zone: tzinfo, now: datetime
) -> Record:
    """Return the sale with its `paid_date` and its rows of `sale_returns`.

    `sources` are the records that the sale was merged from. `before` is its present row, which is empty for a new
    sale, and `stored` are its present rows of `sale_returns`.
    """
    row = sale.row
    if (status := row.get("status")) is None:
        return sale
    if status not in KNOWN and before.get("paid_date"):
        # A status that we cannot read says nothing about the money, so what has moved stays.
        row["approved_date"] = row.get("approved_date") or before["approved_date"]
        paid_at = row["approved_date"] or before["created_at"]
        row["paid_date"] = paid_at.astimezone(zone).date()
        return sale
    if status in EVER_PAID and not row.get("approved_date"):
        stated = [it["approved_date"] for it in (before, *(it.row for it in sources)) if it.get("approved_date")]
        row |= {"approved_date": stated[0]} if stated else {}
    paid_at = (row.get("approved_date") or row.get("created_at")) if status in EVER_PAID else None
    row["paid_date"] = paid_at and paid_at.astimezone(zone).date()
    if not (stored or status in RETURNED or len(sources) > 1):
        return sale
    earlier = sorted((it for it in stored if it["deleted_at"] is None), key=lambda it: int(it["id"]))
    returns = _returns(earlier, status, sources, now) if paid_at else []
    rows = [
        {name: it[name] for name in _KEPT} | {"id": str(place), "movement_date": it["moved_at"].astimezone(zone).date()}
        for place, it in enumerate(returns, 1)
    ]
    return replace(sale, children=[*sale.children, ChildList("sale_returns", rows)])


def _returns(returns: list[Row], status: str, sources: Sequence[Record], now: datetime) -> list[Row]:
    """Bring a sale's movements up to date. They alternate between a refund or chargeback and its reversal."""
    unreversed = returns.pop() if len(returns) % 2 else None
    since = returns[-1]["moved_at"] if returns else None
    reported = [_return_movement(it, since, now) for it in sources if it.row.get("status") in RETURNED]
    news = [
        it for it in reported if since is None or (it["moved_at"] > since and (it["is_dated"] or status in RETURNED))
    ]
    first = _first_return([*news, *filter(None, [unreversed])])
    if status in RETURNED:
        return [*returns, first or {"movement": _MOVEMENTS[status], "moved_at": since or now, "is_dated": False}]
    # Only the API can show that a return was reversed.
    by_api = [
        (it.version.at, it.row.get("status")) for it in sources if it.version and it.version.kind is SourceKind.API
    ]
    reads = [at for at, shown in by_api if shown == status]
    if unreversed and by_api and not reads:
        return [*returns, unreversed]
    if first is None or not reads or (unreversed is None and max(reads) <= first["moved_at"]):
        return returns
    return [*returns, first, {"movement": "reversal", "moved_at": max(*reads, first["moved_at"]), "is_dated": True}]


def _first_return(reports: Sequence[Row]) -> Row | None:
    """Choose the return that took the money. It leaves only once, so a chargeback of a refunded sale moves nothing."""
    # Each kind happened at the earliest time that a source states. An estimated time is used only if none does.
    best_first = sorted(reports, key=lambda it: (not it["is_dated"], it["moved_at"], _reported_at(it)))
    of_each_kind = {it["movement"]: it for it in reversed(best_first)}

    # A later status may repeat the time of the first return. Many payloads give that time only to the minute.
    def order(report: Row) -> tuple[datetime, datetime, bool]:
        return _minute(report["moved_at"]), _minute(_reported_at(report)), report["movement"] != "refund"

    return min(of_each_kind.values(), key=order, default=None)


def _reported_at(report: Row) -> datetime:
    """Return the time of the payload that told of a return. For a stored row, that is taken to be its own time."""
    at: datetime = report.get("reported_at") or report["moved_at"]
    return at


def _minute(moment: datetime) -> datetime:
    return moment.replace(second=0, microsecond=0)


def _return_movement(source: Record, since: datetime | None, now: datetime) -> Row:
    version = source.version
    assert version is not None
    reported_at = version.at if version.has_update_time else version.stored_at or now
    stated = source.row.get("refunded_at") if version.has_update_time else None
    # A time from before the last reversal is left over from the return that was reversed.
    at = stated if stated and (since is None or stated > since) else reported_at
    movement = _MOVEMENTS[source.row["status"]]
    return {"movement": movement, "moved_at": at, "is_dated": version.has_update_time, "reported_at": reported_at}
