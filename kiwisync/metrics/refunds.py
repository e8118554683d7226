"""Work out what a sale's listed refunds moved, and when they add up to the whole sale.

The rows already in `sale_refunds` count as evidence beside the payloads, so that a read which does not show a refund
never undoes it, and the figures of a closed month do not change.
"""

from collections.abc import Iterable, Sequence
from datetime import datetime, tzinfo

from kiwisync.model.records import Record, Row

TABLE = "sale_refunds"
PENDING, SUCCEEDED, FAILED = "pending", "succeeded", "failed"
_RANKS: dict[str | None, int] = {PENDING: 1, SUCCEEDED: 2, FAILED: 3}
"""A refund only moves on in this order. One that has succeeded can still fail, if the buyer's bank sends it back."""
_STATED = ("id", "amount_cents", "own_amount_cents", "currency", "created_at")


def listed(sale: Record, sources: Sequence[Record], stored: Sequence[Row], zone: tzinfo, now: datetime) -> list[Row]:
    """Return every refund that a payload or a stored row tells of, oldest first, with the times at which it moved."""
    before = {row["id"]: row for row in stored}
    reports: dict[str, list[tuple[datetime, Row]]] = {key: [] for key in before}
    for source in sources:
        for row in source.rows_of(TABLE):
            reports.setdefault(row["id"], []).append((source.version.at if source.version else now, row))
    merged = {row["id"]: row for row in sale.rows_of(TABLE)}
    refunds = []
    for key, told in reports.items():
        old = before.get(key, {})
        rows = [merged.get(key, {}), *(row for _, row in told), old]
        refund = {name: next((it[name] for it in rows if it.get(name) is not None), None) for name in _STATED}
        refund["status"] = max((it.get("status") for it in rows), key=lambda status: _RANKS.get(status, 0))
        told_at = min((at for at, row in told if row.get("status") == refund["status"]), default=now)
        refunds.append(refund | _times(refund, old, told_at, zone))
    return sorted(refunds, key=lambda it: (it["moved_at"] or now, it["id"]))


def _times(refund: Row, old: Row, told_at: datetime, zone: tzinfo) -> Row:
    """Date a refund by its creation, unless its outcome came in a later month than the one in which it was stored."""

    def is_in_a_later_month(than: datetime) -> bool:
        return told_at.astimezone(zone).timetuple()[:2] > than.astimezone(zone).timetuple()[:2]

    moved_at, reversed_at = old.get("moved_at"), old.get("reversed_at")
    if refund["status"] == SUCCEEDED and moved_at is None:
        made_at = refund["created_at"] or told_at
        moved_at = told_at if old.get("status") == PENDING and is_in_a_later_month(made_at) else made_at
    elif refund["status"] == FAILED and moved_at and reversed_at is None:
        moved_at, reversed_at = (moved_at, told_at) if is_in_a_later_month(moved_at) else (None, None)
    return {"moved_at": moved_at, "reversed_at": reversed_at}


def standing(refunds: Iterable[Row], sale: Row, at: datetime | None = None) -> list[Row]:
    """Return the refunds that count against the sale's charge now, or that did at the time `at`."""
    moved = [it for it in refunds if it["moved_at"] and _is_in(it, sale.get("charge_currency"))]
    if at is None:
        return [it for it in moved if it["reversed_at"] is None]
    return [it for it in moved if it["moved_at"] <= at and (it["reversed_at"] is None or it["reversed_at"] > at)]


def completed_at(refunds: Sequence[Row], sale: Row) -> datetime | None:
    """Return when the refunds added up to the sale's charge, or None if they do not."""
    made, charge = standing(refunds, sale), sale.get("charge_amount_cents")
    return made[-1]["moved_at"] if made and charge and gross(made) >= charge else None


def with_net_and_days(refund: Row, sale: Row, zone: tzinfo) -> Row:
    """Add a refund's days and its net. A platform may keep its fee, so the net of a part is never estimated."""
    net = refund["own_amount_cents"] if _is_in(refund, sale.get("currency")) else None
    is_whole = refund["amount_cents"] == sale.get("charge_amount_cents") and _is_in(refund, sale.get("charge_currency"))
    if net is None and is_whole and refund["amount_cents"]:
        net = sale.get("net_amount_cents")
    moved_at, reversed_at = refund["moved_at"], refund["reversed_at"]
    return refund | {
        "net_cents": net if moved_at else None,
        "refund_date": moved_at and moved_at.astimezone(zone).date(),
        "reversal_date": reversed_at and reversed_at.astimezone(zone).date(),
    }


def gross(refunds: Iterable[Row]) -> int:
    return sum(it["amount_cents"] or 0 for it in refunds)


def net(refunds: Sequence[Row]) -> int | None:
    return None if any(it["net_cents"] is None for it in refunds) else sum(it["net_cents"] for it in refunds)


def rest(refunds: Sequence[Row], sale: Row) -> Row:
    """Return the amounts for a row of `sale_returns`, which moves only what these refunds have left of the sale."""
    if not refunds or (charge := sale.get("charge_amount_cents")) is None:
        return {"gross_cents": None, "net_cents": None}
    if (left := charge - gross(refunds)) <= 0:
        return {"gross_cents": 0, "net_cents": 0}
    whole, taken = sale.get("net_amount_cents"), net(refunds)
    return {"gross_cents": left, "net_cents": None if whole is None or taken is None else whole - taken}


def _is_in(refund: Row, currency: str | None) -> bool:
    return currency is None or refund["currency"] in (None, currency)
