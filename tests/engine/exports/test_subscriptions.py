"""The subscriptions export adds cancellations, and never a second subscription."""

from datetime import UTC, datetime, timedelta
from itertools import permutations

import pytest

from kiwisync.simulator import exports, orders
from kiwisync.simulator.kiwify import Kiwify
from tests.support.sheets import bring, sales_rows

pytestmark = pytest.mark.databases("either")

NOW = datetime(2026, 3, 20, 15, tzinfo=UTC)
STANDING = "SELECT source, state, CAST(end_date AS TEXT), mrr * 100 FROM bi_subscriptions ORDER BY start_date"
MONTHS = "SELECT mrr * 100 FROM bi_mrr_monthly WHERE month <= '2026-03-01' ORDER BY month"


def on(month, day):
    return datetime(2026, month, day, 15, tzinfo=UTC)


class Club:
    def __init__(self, site):
        site.clock.now = lambda: NOW
        self.site, self.kiwify = site, site.add(Kiwify, 3, sales_since="2025-12-01")
        self.product = list(self.kiwify.products.values())[1]
        self.plan = self.product["subscriptions"][0]
        self.plan |= {"price": 5000, "frequency": "monthly", "qty_charges": 0}

    def charges(self, *days):
        return [self.kiwify.add_sale(day, self.product, status="paid", plan=self.plan, buyer=1) for day in days]

    def deliver(self, sale, start, next_payment):
        state = orders.subscription("sub-1", self.plan, start, next_payment, "active")
        self.site.load(orders.webhook(sale, self.kiwify.store_id, None, state))


@pytest.fixture
def club(site):
    return Club(site)


@pytest.mark.parametrize("order", list(permutations(["export", "api", "webhook"])), ids="-".join)
def test_an_old_cancellation_and_a_return_in_any_order(site, club, order):
    first, second = club.charges(on(1, 5)), club.charges(on(3, 10))
    rows = [exports.subscription(second, on(4, 10)), exports.subscription(first, on(2, 5), canceled_at=on(1, 20))]
    steps = {
        "export": lambda: bring(site, rows),
        "api": site.sync,
        "webhook": lambda: club.deliver(second[0], on(3, 10), on(4, 10)),
    }
    for name in (*order, "export"):
        steps[name]()
        assert site.count("bi_subscriptions", "state = 'active'") == 1
    assert site.rows(STANDING) == [("export", "canceled", "2026-01-20", 0), ("webhook", "active", None, 5000)]


def test_it_dates_the_end_of_an_estimated_subscription_at_the_price_of_its_charges(site, club):
    charges = club.charges(on(1, 5), on(2, 5))
    site.sync()
    assert (site.rows(STANDING), site.column(MONTHS)) == ([("estimated", "late", None, 5000)], [5000] * 3)
    bring(site, [exports.subscription(charges, on(3, 5), canceled_at=on(2, 20))])
    assert (site.rows(STANDING), site.column(MONTHS)) == ([("export", "canceled", "2026-02-20", 0)], [5000, 0, 0])


@pytest.mark.parametrize("shift", [timedelta(), timedelta(hours=3), timedelta(days=-7)], ids=["same", "utc", "trial"])
def test_it_cancels_the_subscription_that_a_webhook_named(site, club, shift):
    charges = club.charges(on(2, 5), on(3, 5))
    club.deliver(charges[1], on(2, 5) - shift, on(4, 5))
    bring(site, [exports.subscription(charges, on(4, 5), canceled_at=on(3, 12))])
    assert site.rows(STANDING) == [("webhook", "canceled", "2026-03-12", 0)]
    assert site.one("SELECT status FROM customer_subscriptions") == "canceled"


def test_alone_it_gives_a_history_at_its_own_price_until_exported_sales_give_theirs(site, club):
    charges = club.charges(on(1, 5), on(2, 5), on(3, 5))
    bring(site, [exports.subscription(charges, on(4, 5)) | {"Price": "4.300"}])
    assert (site.rows(STANDING), site.column(MONTHS)) == ([("export", "active", None, 4300)], [4300] * 3)
    for step in (lambda: bring(site, sales_rows(club.kiwify)), site.sync):
        step()
        assert (site.rows(STANDING), site.column(MONTHS)) == ([("export", "active", None, 5000)], [5000] * 3)
        assert site.column("SELECT kind FROM bi_sales ORDER BY sale_date") == ["purchase", "renewal", "renewal"]
        assert site.count("sync_subscription_charges") == 3


def test_an_older_file_does_not_undo_a_cancellation_and_a_renamed_product_adds_no_subscription(site, club):
    charges = club.charges(on(3, 5))
    site.sync(only="products")
    active, canceled = (exports.subscription(charges, on(4, 5), at) for at in (None, on(3, 12)))
    for row in (canceled, active):
        bring(site, [row])
    club.product["name"] = "Novo nome"
    site.sync(only="products")
    bring(site, [canceled | {"Product Name": "Novo nome"}])
    assert site.rows(STANDING) == [("export", "canceled", "2026-03-12", 0)]


def test_of_two_products_with_one_name_it_joins_the_one_that_the_buyer_paid_for(site, club):
    next(iter(club.kiwify.products.values()))["name"] = club.product["name"]
    bring(site, [exports.subscription(club.charges(on(3, 5)), on(4, 5))])
    site.sync()
    assert site.one("SELECT source, product_id, mrr FROM bi_subscriptions") == ("export", club.product["id"], 50)


def test_the_report_says_when_the_mrr_rests_on_a_file_alone(site, club, cli):
    def is_said():
        assert cli(site, "report").code == 0
        return "No sync has read the sales" in (site.folder / "kiwisync-report.html").read_text(encoding="utf-8")

    bring(site, [exports.subscription(club.charges(on(3, 5)), on(4, 5))])
    assert is_said()
    site.sync()
    assert not is_said()


@pytest.mark.parametrize("known", [0, 2])
def test_one_exported_sale_gives_its_price_to_the_whole_history(site, club, known):
    charges = club.charges(on(1, 5), on(2, 5), on(3, 5))
    bring(site, [exports.subscription(charges, on(4, 5))])
    bring(site, [exports.sale(charges[known], NOW)])
    assert site.column(MONTHS) == [5000] * 3


@pytest.mark.parametrize("source", ["export", "webhook"])
def test_without_a_catalogue_a_renamed_product_adds_no_subscription(site, club, source):
    charges = club.charges(on(3, 5))
    row = exports.subscription(charges, on(4, 5))
    bring(site, [row]) if source == "export" else club.deliver(charges[0], on(3, 5), on(4, 5))
    bring(site, [row | {"Product Name": "Novo nome"}])
    assert site.one("SELECT source, state FROM bi_subscriptions") == (source, "active")


def test_a_bump_is_a_subscription_of_its_own_and_a_cancelled_double_cancels_nothing(site, club):
    charges = club.charges(on(3, 5))
    row, double = exports.subscription(charges, on(4, 5)), exports.subscription(charges, on(4, 5), on(3, 6))
    run = bring(site, [double, row, row | {"Product Name": "Extra", "Price": "900"}])
    assert ("line 2 of" in run.messages[0], site.column("SELECT state FROM bi_subscriptions")) == (True, ["active"] * 2)
