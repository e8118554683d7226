"""Neither a free order nor a status that is not known gives MRR."""

import pytest

from kiwisync.simulator import exports, orders
from tests.metrics.test_stories import Club, on
from tests.support.sheets import bring

pytestmark = pytest.mark.databases("either")


@pytest.fixture
def club(site):
    club = Club(site)
    club.today_is(on(1, 25))
    return club


def free(club, sale):
    sale["payment"]["charge_amount"] = 0
    return club.kiwify.sales.put(sale)


SOURCES = {
    "export": lambda club, sale, status: bring(club.site, [exports.subscription([sale], on(2)) | {"Status": status}]),
    "webhook": lambda club, sale, status: club.site.load(club.hook(sale, on(2), status=status)).runs[0],
    "normalized": lambda club, sale, status: club.site.load(
        orders.normalized(sale, orders.subscription("sub-1", club.basic, on(1), on(2), status))
    ).runs[0],
}


@pytest.mark.parametrize("source", SOURCES)
def test_an_unknown_status_is_not_active_and_is_reported(site, club, cli, source):
    run = SOURCES[source](club, club.charge(on(1)), "paused")
    assert club.standing() == [("lapsed", 0)]
    assert '"paused" of 1 subscription' in run.messages[-1]
    assert "paused" in cli(site, "status", "--problems").out
    site.sync()
    assert club.standing() == [("lapsed", 0)]


def test_an_expired_row_leaves_the_mrr_when_its_period_ends(site, club):
    club.today_is(on(2, 25))
    expired = exports.subscription([club.charge(on(1))], on(2)) | {"Status": "expired"}
    active = exports.subscription([club.charge(on(2, 12), buyer=8)], on(3, 12))
    bring(site, [row | {"Price": "4900"} for row in (expired, active)])
    assert club.months(until=2) == [49, 49]


def test_a_later_known_status_ends_the_doubt(site, club):
    sale = club.charge(on(1))
    run = site.load(club.hook(sale, on(2), status="paused"), club.hook(sale, on(2), at=on(1, 12))).runs[0]
    assert club.standing() == [("active", 50)]
    assert not run.messages


@pytest.mark.parametrize("source", [*SOURCES, "api"])
def test_a_free_first_order_is_neither_mrr_nor_new_nor_churn(site, club, source):
    sale = free(club, club.charge(on(1)))
    if source in ("api", "export"):
        site.sync()
    if source != "api":
        SOURCES[source](club, sale, "active")
    assert club.standing() == [("pending", 0)]
    assert site.count("bi_mrr_monthly") == 0


def test_the_first_real_payment_after_a_free_order_is_new(site, club):
    free(club, club.charge(on(1)))
    club.charge(on(2))
    club.today_is(on(2, 20))
    site.sync()
    assert club.months("new_mrr", until=2) == [50]
