"""The words that `sales.status` uses on every platform, with their order and their groups.

Each platform's mapper translates its own words into these. A status that is not listed here is stored as it came, and
counts in no total.
"""

REFUSED = "refused"
REFUNDED = "refunded"
CHARGEDBACK = "chargedback"

WAITING = ("pending", "waiting_payment", "processing", "authorized")
"""The buyer has not paid yet, and still may."""
PAID = ("approved", "paid")
"""The buyer has paid, and the seller keeps the money."""
CONTESTED = ("refund_requested", "pending_refund")
"""The buyer has asked for the money back, and the seller still has it."""
RETURNED = (REFUNDED, CHARGEDBACK)
"""The money has gone back to the buyer."""

EVER_PAID = (*PAID, *CONTESTED, *RETURNED)
IN_ORDER = (*WAITING, REFUSED, *EVER_PAID)
"""This lists every status from the least to the most advanced. Adding one needs a migration, because the index
`sales_of_unknown_status` spells them out."""

_RANKS: dict[str | None, int] = {status: place for place, status in enumerate(IN_ORDER, 1)}


def rank(status: str | None) -> int:
    """Return a status's place in `IN_ORDER`, counted from 1, or 0 for one that is not listed."""
    return _RANKS.get(status, 0)


def stage(status: str | None) -> int:
    """Return 0 while a sale is unpaid, 1 once it is paid, and 2 once its money has gone back."""
    return 2 if status in RETURNED else 1 if status in EVER_PAID else 0
