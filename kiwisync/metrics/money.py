"""Work out the days on which a sale's money came in, went back, and came in again after a won dispute.

A platform shows only a sale's present state. Once a dispute is won, no payload mentions the chargeback any more, and
any later edit moves the update time. The rows already in `sale_returns` therefore count as evidence too, so that the
figures of a closed month do not change.
"""

from collections.abc import Sequence
from datetime import datetime, tzinfo
from typing import NamedTuple

from msgspec.structs import replace

from kiwisync.metrics import refunds
from kiwisync.model.records import PARTIAL, ChildList, Record, Row, SourceKind, Version
from kiwisync.model.statuses import CANCELED, CHARGEDBACK, DISPUTED, EVER_PAID, KNOWN, REFUNDED, RETURNED

_MOVEMENTS = {REFUNDED: "refund", CHARGEDBACK: "chargeback"}
_KEPT = ("movement", "moved_at", "is_dated")
_AS_PAID = ("net_amount_cents", "fee_cents")


class Before(NamedTuple):
    """These are a sale's present rows of `sales`, `sale_returns` and `sale_refunds`. A new sale has none."""

    sale: Row
    returns: Sequence[Row]
    refunds: Sequence[Row]


def with_dates(sale: Record, sources: Sequence[Record], before: Before, zone: tzinfo, now: datetime) -> Record:
    """Return the sale with its `paid_date`, and with its rows of `sale_returns` and `sale_refunds`.

    `sources` are the records that the sale was merged from.
    """
    row = sale.row
    if (status := row.get("status")) is None:
        return sale
    if status == CANCELED and before.sale.get("paid_date"):
        # A payment that is called off afterwards goes back on that day.
        status = REFUNDED
        sources = [replace(it, row=it.row | {"status": status}) if _is_canceled(it) else it for it in sources]
    _date_payment(row, status, sources, before.sale, zone)
    has_refunds = before.refunds or any(it.rows_of(refunds.TABLE) for it in sources)
    if not (has_refunds or before.returns or status in RETURNED or len(sources) > 1):
        return sale

    row = dict(row)
    listed = refunds.listed(sale, sources, before.refunds, zone, now)
    if status in EVER_PAID and (completed_at := refunds.completed_at(listed, row)):
        status = row["status"] = status if status in RETURNED else REFUNDED
        row["refunded_at"] = row.get("refunded_at") or completed_at
        told = {"status": REFUNDED, "refunded_at": completed_at}
        sources = [*sources, replace(sale, row=told, version=Version(SourceKind.WEBHOOK, completed_at))]
    elif listed and status not in RETURNED:
        row.setdefault("refunded_at", None)
    returns = sorted((it for it in before.returns if it["deleted_at"] is None), key=lambda it: int(it["id"]))
    if status in KNOWN:
        if len(returns) % 2 and returns[-1]["gross_cents"] == 0:
            returns.pop()  # This row only says that the listed refunds added up, which is worked out afresh.
        returns = _returns(returns, status, sources, now) if row["paid_date"] else []

    children = [child for child in sale.children if child.table != refunds.TABLE]
    if listed:
        listed = _settle_refunds(row, listed, returns, before.sale, zone)
        children.append(ChildList(refunds.TABLE, listed, PARTIAL))
    children.append(ChildList("sale_returns", _return_rows(row, returns, listed, zone)))
    return replace(sale, row=row, children=children)


def _is_canceled(source: Record) -> bool:
    return source.row.get("status") == CANCELED


def _date_payment(row: Row, status: str, sources: Sequence[Record], before: Row, zone: tzinfo) -> None:
    if status not in KNOWN and before.get("paid_date"):
        # A status that we cannot read says nothing about the money, so what has moved stays.
        row["approved_date"] = row.get("approved_date") or before["approved_date"]
        row["paid_date"] = (row["approved_date"] or before["created_at"]).astimezone(zone).date()
        return
    if status in EVER_PAID and not row.get("approved_date"):
        stated = [it["approved_date"] for it in (before, *(it.row for it in sources)) if it.get("approved_date")]
        row |= {"approved_date": stated[0]} if stated else {}
    paid_at = (row.get("approved_date") or row.get("created_at")) if status in EVER_PAID else None
    row["paid_date"] = paid_at and paid_at.astimezone(zone).date()


def _settle_refunds(row: Row, listed: list[Row], returns: Sequence[Row], before: Row, zone: tzinfo) -> list[Row]:
    """Return the refunds with their nets and days, and put their sums in the sale's `row`."""
    if len(returns) % 2 and returns[-1]["movement"] == "chargeback":
        # A sale's money leaves only once, so a refund that follows its chargeback moves nothing.
        lost_at = returns[-1]["moved_at"]
        unmoved = {"moved_at": None, "reversed_at": None}
        listed = [it | unmoved if it["moved_at"] and it["moved_at"] > lost_at else it for it in listed]
    if before.get("confirmed") and before["paid_date"] and refunds.standing(listed, row):
        # A platform may show a lower net after a refund, but the payment stays what it was on its day.
        row |= {name: before[name] for name in _AS_PAID if before[name] is not None}
    listed = [refunds.with_net_and_days(it, row, zone) for it in listed]
    made = refunds.standing(listed, row)
    row["refunded_cents"] = refunds.gross(made) if made else None
    row["refunded_net_cents"] = refunds.net(made) if made else None
    return listed


def _return_rows(sale: Row, returns: Sequence[Row], listed: Sequence[Row], zone: tzinfo) -> list[Row]:
    rows: list[Row] = []
    amounts: Row = {}
    for place, it in enumerate(returns, 1):
        # A reversal brings back what the return before it took.
        if listed and it["movement"] != "reversal":
            as_of = None if place == len(returns) else it["moved_at"]
            amounts = refunds.rest(refunds.standing(listed, sale, as_of), sale)
        day = it["moved_at"].astimezone(zone).date()
        rows.append({name: it[name] for name in _KEPT} | amounts | {"id": str(place), "movement_date": day})
    return rows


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
    if unreversed and (status == DISPUTED or (by_api and not reads)):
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
