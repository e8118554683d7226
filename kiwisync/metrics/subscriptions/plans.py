"""A plan's terms can be edited at any time, so the rules always ask for them as of a day."""

from collections.abc import Mapping, Sequence
from datetime import datetime
from typing import NamedTuple

from kiwisync.metrics.subscriptions.periods import BillingPeriod


class Terms(NamedTuple):
    """These say how often a plan's subscribers are charged, how many times, and how much."""

    period: BillingPeriod | None = None
    charges: int | None = None
    """The plan ends by itself after this many charges. None means that it has no fixed term."""
    price_cents: int | None = None
    currency: str | None = None
    joining_fee_cents: int = 0

    def recurring_part(self, cents: int, is_first: bool) -> int:
        """Return a charge's listed price without the joining fee, if the fee is in it.

        A sale does not say so. The fee is taken to be in a charge that is exactly the price plus the fee, and in a
        first charge that is nearer to that sum than to the price alone.
        """
        price, fee = self.price_cents or 0, self.joining_fee_cents
        has_fee = cents == price + fee or (is_first and cents > price + fee / 2)
        return cents - fee if has_fee and cents > fee else cents


Versions = Sequence[tuple[datetime, Terms]]
"""These are a plan's terms, each with the time from which it applied, oldest first."""
Plans = Mapping[str, Versions]


def terms_at(versions: Versions, at: datetime) -> Terms:
    """Return the terms that applied at a time. The oldest known terms also stand for the time before them."""
    oldest = versions[0][1] if versions else Terms()
    return next((terms for since, terms in reversed(versions) if since <= at), oldest)
