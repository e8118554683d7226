"""These are the subscription statuses that webhooks and exports are known to send, in lower case."""

CANCELED = frozenset({"canceled", "cancelled"})
LATE = frozenset({"late", "past_due", "overdue", "waiting_payment"})
KNOWN = CANCELED | LATE | {"active", "trial", "trialing"}


def is_unknown(status: str | None) -> bool:
    """Return whether a status was sent and is none of the known ones."""
    return bool(status) and status not in KNOWN
