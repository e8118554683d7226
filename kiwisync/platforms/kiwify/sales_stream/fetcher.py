"""Fetch a page of sales, map it to records, and summarise it for the plans."""

from datetime import UTC, datetime, timedelta

from kiwisync import jsontext
from kiwisync.model.records import Document, Record, Rejected
from kiwisync.platforms.kiwify import api
from kiwisync.platforms.kiwify.sales_stream.plan.questions import HOUR, MINUTE, PageSummary, Query, RunLimits
from kiwisync.platforms.streams import Reading

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MILLISECOND = timedelta(milliseconds=1)
# Queries reach this far into the future, in case this machine's clock and the API's Date header are both behind.
_HORIZON = 3 * HOUR


def ms(instant: datetime) -> int:
    """Convert a time to Unix milliseconds."""
    return (instant - _EPOCH) // _MILLISECOND


def when(milliseconds: int) -> datetime:
    """Convert Unix milliseconds to a time in UTC."""
    return _EPOCH + milliseconds * _MILLISECOND


class SalesFetcher:
    """This fetches pages of sales, and knows the limits that hold for all of a run."""

    def __init__(self, reading: Reading) -> None:
        self.client, self._reading = reading.client, reading
        self.client.session.auth.prepare(self.client)  # The reply with the token also gives the API's time.
        now, theirs = ms(self.client.clock.now()), self.client.session.server_time
        skew = ms(theirs) - now if theirs else 0
        self._began, self._began_monotonic = now + max(skew, 0), self.client.clock.monotonic()
        self.first = ms(reading.since)
        self.limits = RunLimits(
            page_size=100,
            max_pages=100,
            max_span=90 * 24 * HOUR - MINUTE,  # The spare minute leaves room to widen a query's bounds.
            began=now + min(skew, 0),
            horizon=self._horizon(),
            dry_run=reading.dry_run,
        )

    def fetch(self, query: Query) -> tuple[PageSummary, list[Record | Rejected]]:
        # Whether a sale exactly on a bound is returned is unknown, so both bounds lie just outside the span.
        created = (when(query.span[0] - 1), when(query.span[1]))
        changed = None if query.changed_since is None else (when(query.changed_since - 1), when(self._horizon()))
        answer = api.sales_page(self.client, api.SalesQuery(created, changed, query.status, query.page, query.size))
        mapped = [item for payload in answer.items for item in self._reading.map(Document("sale", payload))]
        sales = [item for item in mapped if isinstance(item, Record)]
        unreadable = (
            item.id or jsontext.digest(item.document.payload) for item in mapped if isinstance(item, Rejected)
        )
        page = PageSummary(
            query,
            answer.stated_total,
            min(answer.size or query.size, query.size),
            len(mapped),
            dict.fromkeys(unreadable) | {sale.id: ms(sale.row["created_at"]) for sale in sales},
            list(map(updated_at, sales)),
            frozenset(sale.row.get("status") for sale in sales),
        )
        return page, mapped

    def _horizon(self) -> int:
        """Return a time after every change. This machine's clock is not read again, because it may jump in mid-run."""
        now = self._began + round((self.client.clock.monotonic() - self._began_monotonic) * 1000)
        theirs = self.client.session.server_time
        return max(now, ms(theirs) if theirs else now) + _HORIZON


def updated_at(sale: Record) -> int:
    assert sale.version is not None
    return ms(sale.version.at)
