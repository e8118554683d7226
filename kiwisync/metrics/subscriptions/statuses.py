"""The statuses of a subscription that deliveries and exports are known to send, in lower case."""

CANCELED = frozenset({"canceled", "cancelled"})
LATE = frozenset({"late", "past_due", "overdue", "waiting_payment"})
KNOWN = CANCELED | LATE | {"active", "trial", "trialing"}


def is_unknown(status: str | None) -> bool:
    """A status that was not sent says nothing, and so is not an unknown one."""
    return bool(status) and status not in KNOWN
