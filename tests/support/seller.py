"""The demo's seller on a fixed day, and what is true of them, worked out from the simulator without the product."""

from collections import defaultdict
from datetime import UTC, date, datetime, time, timedelta
from zoneinfo import ZoneInfo

from kiwisync.simulator.story import Story

NOW = datetime(2026, 3, 17, 22, tzinfo=UTC)
ZONE = ZoneInfo("America/Sao_Paulo")
RETURNS = {"refunded": "refund", "chargedback": "chargeback"}


def open_shop(*sites):
    clock = sites[0].clock
    clock.advance(seconds=(NOW - clock.now()).total_seconds())
    for site in sites:
        site.clock.now = lambda: NOW
    story = Story(sites[0].simulator)
    for site in sites:
        site.upstreams = {upstream.platform: upstream for upstream in story.upstreams}
        site.options = {name: {} for name in site.upstreams}
        site.sync()
        site.load(*story.deliveries)
    return story


def instant(text):
    return datetime.fromisoformat(text)


def day(text):
    return str(instant(text).astimezone(ZONE).date())


def grouped(items, key):
    groups = defaultdict(list)
    for item in items:
        groups[key(item)].append(item)
    return groups.items()


def reais(sales, name="net_amount"):
    return sum(sale["payment"][name] for sale in sales) / 100


class Truth:
    def __init__(self, story):
        ledger, self.store = story.upstreams[0].sales, story.upstreams[0].store
        self.lives, self.sales = story.lives, [ledger.get(key) for key in ledger.entries]
        self.paid = [sale for sale in self.sales if sale["status"] == "paid"]
        self.ever_paid = [sale for sale in self.sales if sale["approved_date"]]
        self.carts = [body for body in story.deliveries if body.get("status") == "abandoned"]
        self.bought = [sale for sale in self.paid if not sale["product"].get("plan_id") or self._is_first(sale)]
        self.bought = [sale for sale in self.bought if not any(sale["id"] in life.top_ups for life in self.lives)]

    def _is_first(self, sale):
        """Whether its buyer was not subscribing until then."""
        (life,) = (life for life in self.lives if sale["id"] in life.sale_ids)
        return life.mrr_at(instant(sale["created_at"]) - timedelta(seconds=1)) == 0

    def movements(self, first, last):
        moved = [("sale", day(it["approved_date"]), it["net_amount"]) for it in self.ever_paid]
        moved += [
            (RETURNS[it["status"]], day(it["refunded_at"] or it["updated_at"]), -it["net_amount"])
            for it in self.sales
            if it["status"] in RETURNS
        ]
        return [(kind, cents) for kind, on, cents in moved if first <= on <= last]

    def net(self, first, last):
        return sum(cents for _, cents in self.movements(first, last)) / 100

    def month_ends(self):
        """For each month: its first day, and every life's MRR at its start and at its end."""
        month = date(2025, 3, 1)
        while month <= NOW.date():
            following = (month + timedelta(days=31)).replace(day=1)
            start, end = (min(datetime.combine(it, time(), ZONE), NOW) for it in (month, following))
            yield str(month), [(life.mrr_at(start), life.mrr_at(end)) for life in self.lives]
            month = following
