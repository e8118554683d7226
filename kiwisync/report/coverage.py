"""This module says for which days the sales are known, so that missing data is not shown as a rise or a fall."""

from collections.abc import Collection, Sequence
from datetime import date, datetime, time, timedelta, tzinfo
from typing import NamedTuple

import sqlalchemy as sa

from kiwisync.commands.status import StreamStatus
from kiwisync.report.queries import rows
from kiwisync.settings.model import Settings, history_start

_USUAL_DELAY = timedelta(hours=1)
_MOST_UNREAD = 0.05
"""A period is still compared if no more than this share of it, or than the usual delay, has not been read."""
_FIRST_SALE = """SELECT sale_date AS day FROM sales WHERE account = :account AND deleted_at IS NULL
    AND sale_date IS NOT NULL ORDER BY sale_date LIMIT 1"""


class History(NamedTuple):
    """This says how far one account's sales reach."""

    account: str
    first_sale: date
    known_from: date
    """This is before `first_sale` if a sync has read the earlier days and found nothing, as for a new account."""
    read_at: datetime | None


class Coverage(NamedTuple):
    """This says how far the sales of several accounts reach together."""

    begins: date | None
    late_accounts: list[str]
    """These accounts' data begins on that day, while that of the others begins earlier."""
    read_at: datetime | None
    """This is the oldest of the accounts' last syncs."""

    def is_read(self, first: date, end: datetime) -> bool:
        """Tell whether nearly all the time from the day `first` until `end` has been read."""
        length = end - datetime.combine(first, time.min, end.tzinfo)
        return self.read_at is None or end - self.read_at <= max(_USUAL_DELAY, _MOST_UNREAD * length)


def histories(
    connection: sa.Connection, settings: Settings, streams: Sequence[StreamStatus], zone: tzinfo
) -> list[History]:
    """Return the history of each account that has sales."""
    configured, found = {account.name: account for account in settings.accounts}, []
    of_sales = {stream.account: stream for stream in streams if stream.stream == "sales"}
    for name in dict.fromkeys(stream.account for stream in streams):
        stream = of_sales.get(name)
        for row in rows(connection, _FIRST_SALE, account=name):
            known_from = row["day"]
            if stream and stream.last_success and not stream.backfill and name in configured:
                known_from = min(known_from, history_start(configured[name], zone).astimezone(zone).date())
            found.append(History(name, row["day"], known_from, stream.last_success if stream else None))
    return found


def of(found: Sequence[History], accounts: Collection[str]) -> Coverage:
    """Return the coverage of these accounts, or of all if none is given."""
    own = [it for it in found if it.account in accounts or not accounts]
    if not own:
        return Coverage(None, [], None)
    first_sale = min(it.first_sale for it in own)
    begins = max(first_sale, *(it.known_from for it in own))
    late = [it.account for it in own if it.known_from == begins > first_sale]
    return Coverage(begins, late, min((it.read_at for it in own if it.read_at), default=None))
