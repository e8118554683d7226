"""Pages of sales from the API, mapped."""

from datetime import UTC, datetime, timedelta

from kiwisync import jsontext
from kiwisync.engine.run import Run
from kiwisync.http.client import Client
from kiwisync.model.records import Document, Record, Rejected
from kiwisync.platforms.base import SalesQuery
from kiwisync.platforms.kiwify.sales_stream.plan.questions import HOUR, MINUTE, Page, Query, Terms
from kiwisync.settings.model import history_start

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_MILLISECOND = timedelta(milliseconds=1)
# How far past "now" to ask, in case this machine's clock and the API's Date header are both behind.
_HORIZON = 3 * HOUR


def ms(instant: datetime) -> int:
    return (instant - _EPOCH) // _MILLISECOND


def when(milliseconds: int) -> datetime:
    return _EPOCH + milliseconds * _MILLISECOND


class Source:
    def __init__(self, run: Run, client: Client) -> None:
        assert run.platform.sales is not None
        self.client, self._run, self._api = client, run, run.platform.sales
        client.session.auth.prepare(client)  # whose reply tells the API's time
        now, theirs = ms(run.job.runtime.clock.now()), client.session.server_time
        self._skew = ms(theirs) - now if theirs else 0
        self.origin = ms(self._api.first_day)
        self.first = ms(history_start(run.account, run.context.zone))
        self.terms = Terms(
            self._api.page_size,
            self._api.max_pages,
            # A minute of the limit is left for widening a query's bounds.
            max_span=self._api.max_span // _MILLISECOND - MINUTE,
            began=now + min(self._skew, 0),
            horizon=self._horizon(),
            dry_run=run.job.dry_run,
        )

    def fetch(self, query: Query) -> tuple[Page, list[Record | Rejected]]:
        # Whether a sale exactly on a bound is returned is unknown, so both bounds lie just outside the span.
        created = (when(query.span[0] - 1), when(query.span[1]))
        changed = None if query.changed_since is None else (when(query.changed_since - 1), when(self._horizon()))
        answer = self._api.page(self.client, SalesQuery(created, changed, query.status, query.page, query.size))
        mapped = [item for payload in answer.items for item in self._run.map(Document("sale", payload))]
        sales = [item for item in mapped if isinstance(item, Record)]
        unreadable = (
            item.id or jsontext.digest(item.document.payload) for item in mapped if isinstance(item, Rejected)
        )
        page = Page(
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
        return ms(self._run.job.runtime.clock.now()) + max(self._skew, 0) + _HORIZON


def updated_at(sale: Record) -> int:
    assert sale.version is not None
    return ms(sale.version.at)
