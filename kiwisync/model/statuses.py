"""The words that `sales.status` uses on every platform, with their order and their groups.

Each platform's mapper translates its own words into these. A status that is not listed here is stored as it came, and
counts in no total.
"""

REFUSED = "refused"
CANCELED = "canceled"
"""The order was called off or ran out before it was paid."""
DISPUTED = "disputed"
"""The buyer has disputed the payment with their bank, which has not decided yet."""
REFUNDED = "refunded"
CHARGEDBACK = "chargedback"

WAITING = ("waiting_payment", "pending", "processing", "authorized")
"""The buyer has not paid yet, and still may."""
PAID = ("paid", "approved")
"""The buyer has paid, and the seller keeps the money."""
CONTESTED = ("refund_requested", "pending_refund")
"""The buyer has asked for the money back, and the seller still has it."""
RETURNED = (REFUNDED, CHARGEDBACK)
"""The money has gone back to the buyer."""

EVER_PAID = (*PAID, *CONTESTED, DISPUTED, *RETURNED)
KNOWN = (*PAID, *CONTESTED, *WAITING, REFUSED, *RETURNED, CANCELED, DISPUTED)
"""The index `sales_of_unknown_status` spells these out in this order, so any change here needs a migration."""

IN_ORDER = (
    *("pending", "waiting_payment", "processing", "authorized", REFUSED, CANCELED),
    *("approved", "paid", "refund_requested", "pending_refund", DISPUTED),
    *(REFUNDED, CHARGEDBACK),
)
"""This lists the statuses from the least to the most advanced, which decides between two payloads of the same time."""

_RANKS: dict[str | None, int] = {status: place for place, status in enumerate(IN_ORDER, 1)}


def rank(status: str | None) -> int:
    """Return a status's place in `IN_ORDER`, counted from 1, or 0 for one that is not listed."""
    return _RANKS.get(status, 0)


def stage(status: str | None) -> int:
    """Return 0 while a sale is unpaid, 1 once it is paid, and 2 once its money has gone back."""
    return 2 if status in RETURNED else 1 if status in EVER_PAID else 0
