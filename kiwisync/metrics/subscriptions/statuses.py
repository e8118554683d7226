"""These are the subscription statuses that webhooks, exports and APIs are known to send, in lower case."""

CANCELED = frozenset({"canceled", "cancelled"})
LATE = frozenset({"late", "past_due", "overdue", "waiting_payment"})
KNOWN = CANCELED | LATE | {"active", "trial", "trialing"}
LISTED = frozenset(
    {"active", "late", "canceled", "trial", "pending", "paused", "incomplete_expired", "unable_to_start"}
)
"""These are the known statuses of a subscription that an API lists. With the last three, nobody is paying."""


def is_unknown(status: str | None) -> bool:
    """Return whether a status was sent and is none of the known ones."""
    return bool(status) and status not in KNOWN
