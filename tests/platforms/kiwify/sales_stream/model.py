"""The sales API and the database as plain values, for the plans to ask."""

import copy
from dataclasses import dataclass, field, replace
from random import Random
from typing import NamedTuple

from kiwisync.platforms.kiwify.sales_stream.plan.position import grid
from kiwisync.platforms.kiwify.sales_stream.plan.questions import (
    HOUR,
    ApiBehaviour,
    Count,
    Fetch,
    PageSummary,
    Quantiles,
    RunLimits,
    StoredCount,
)
from kiwisync.platforms.kiwify.sales_stream.plan.window import window_syncs

DAY = 24 * HOUR
LIMITS = RunLimits(page_size=20, max_pages=10, max_span=90 * DAY, began=0, horizon=0)


class Sale(NamedTuple):
    created: int
    updated: int
    status: str = "paid"


@dataclass
class Api:
    order: str = "ascending"
    inclusive: bool = True
    update_filter: str = "narrows"
    status_filter: str = "narrows"
    count: str = "total"
    sales: dict = field(default_factory=dict)
    asked: list = field(default_factory=list)

    def matching(self, query):
        rows, since = self.sales.items(), query.changed_since
        if since is None or self.update_filter != "replaces":
            low, high = query.span[0] - self.inclusive, query.span[1] + self.inclusive
            rows = [row for row in rows if low <= row[1].created < high]
        if since is not None and self.update_filter != "ignored":
            rows = [row for row in rows if row[1].updated >= since]
        if query.status and self.status_filter != "ignored":
            rows = [row for row in rows if row[1].status == query.status]
        return sorted(rows, key=lambda row: row[1][self.order != "created"], reverse=self.order == "descending")

    def page(self, query):
        assert query.page <= LIMITS.max_pages
        assert query.size <= LIMITS.page_size
        self.asked.append(query)
        matching = self.matching(query)
        rows = dict(matching[(query.page - 1) * query.size : query.page * query.size])
        count = {"total": len(matching), "capped": min(len(matching), LIMITS.max_rows), "page": len(rows)}[self.count]
        created, sales = {key: sale.created for key, sale in rows.items()}, rows.values()
        updated, statuses = [sale.updated for sale in sales], frozenset(sale.status for sale in sales)
        return PageSummary(query, count, query.size, len(rows), created, updated, statuses), rows


@dataclass
class World:
    api: Api
    now: int = 260 * DAY
    stored: dict = field(default_factory=dict)
    windows: dict = field(default_factory=dict)
    unlisted: dict = field(default_factory=dict)
    order: str | None = None
    compared: int = 0
    random: Random = field(default_factory=lambda: Random(1))

    def sell(self, number, first_day, days, status="paid"):
        for _ in range(number):
            created = first_day * DAY + self.random.randrange(int(days * DAY) + 1)
            updated = min(created + self.random.randrange(3 * DAY), self.now - 5 * HOUR)
            self.api.sales[f"s{self.random.getrandbits(48)}"] = Sale(created, max(created, updated), status)

    def change(self, key, status, at=None):
        self.api.sales[key] = self.api.sales[key]._replace(status=status, updated=self.now if at is None else at)

    def stored_count(self, span, status=None, without=()):
        (start, end), times = span, {sale.created for sale in self.stored.values()}
        while start - 1 in times:
            start -= 1
        while end in times:
            end += 1
        counted = (sale for key, sale in self.stored.items() if key not in without and status in (None, sale.status))
        return StoredCount((start, end), sum(start <= sale.created < end for sale in counted))

    def sync(self, stop_after=100_000, between_pages=lambda: None):
        """Returns whether it got to its end. What a stopped run leaves is what the next one starts from."""
        self.api.asked, self.compared = [], 0
        limits = replace(LIMITS, began=self.now, horizon=self.now + 3 * HOUR, watermark=self.now - 2 * HOUR)
        spans = grid(0, limits.max_span, 0, limits.horizon)
        windows = {span: copy.deepcopy(self.windows[span[0]]) for span in spans if span[0] in self.windows}
        stored_count = {span: self.stored_count(span, None, self.unlisted) for span in spans}
        planned = window_syncs(limits, self.order, windows, stored_count, self.unlisted)
        self.behaviour = ApiBehaviour("none" if self.order == "none" else None)
        waiting = {plan: next(plan) for plan in (window_sync.plan() for window_sync in planned)}
        while waiting and len(self.api.asked) < stop_after:
            plan = self.random.choice(list(waiting))
            try:
                waiting[plan] = plan.send(self.answer(waiting[plan]))
            except StopIteration:
                del waiting[plan]
            between_pages()
        self.windows |= {window_sync.span[0]: window_sync.window for window_sync in planned if window_sync.has_begun}
        self.unlisted = {key: at for window_sync in planned for key, at in window_sync.context.unlisted.items()}
        self.order = self.behaviour.order or self.order
        self.now += 3 * HOUR
        return not waiting

    def answer(self, question):
        if isinstance(question, Fetch):
            query = self.random.choice(question.queries)
            page, rows = self.api.page(query)
            news = {key: sale for key, sale in rows.items() if sale.updated >= query.keep_since}
            self.stored |= news
            self.compared += len(news)
            self.behaviour = self.behaviour.after(page)
            return page, self.behaviour
        if isinstance(question, Count):
            return [self.stored_count(span, question.status, question.without) for span in question.spans]
        start, end = question.span
        inside = {key: sale.created for key, sale in self.stored.items() if start <= sale.created < end}
        if not isinstance(question, Quantiles):
            return inside
        times = sorted(inside.values())
        return [times[len(times) * part // question.parts] for part in range(1, question.parts) if times]

    @property
    def gaps(self):
        return [window.gap for window in self.windows.values() if window.gap]
