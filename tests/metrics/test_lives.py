"""Many simulated subscribers, against what they really did."""

import random
from dataclasses import fields
from datetime import UTC, datetime

import pytest

from kiwisync.simulator.subscribers import Readings
from tests.support.lives import ZONE, Population
from tests.support.truth import plain

pytestmark = pytest.mark.databases("either")

NOW = datetime(2026, 3, 17, 15, tzinfo=UTC)
UNKNOWNS = len(fields(Readings))
READINGS = {
    "none": Readings(),
    "all": Readings(*[True] * UNKNOWNS),
    "mixed": Readings(*(place % 2 == 0 for place in range(UNKNOWNS))),
}


@pytest.mark.parametrize("name", READINGS)
def test_the_mrr_errs_only_where_charges_cannot_tell_and_is_exact_with_every_delivery(site, name):
    site.clock.advance(seconds=(NOW - site.clock.now()).total_seconds())
    people, rng = Population(site, 70, READINGS[name], seed=name), random.Random(name)
    deliveries = rng.sample(people.deliveries, len(people.deliveries))
    site.sync()
    assert people.errors(), "charges alone should have missed a cancellation"
    for part in ([], deliveries[: len(deliveries) // 2]):
        people.receive(part)
        assert [error for error in people.errors() if not error.is_in_doubt] == []
        assert people.unbalanced_months() == []
    people.receive(deliveries)
    assert people.errors() == []
    assert people.stored_by_month() == people.true_by_month()
    assert (people.unbalanced_months(), site.open_problems()) == ([], [])
    assert site.count("bi_subscriptions", "source = 'estimated'") == 0


def test_deliveries_before_the_first_sync_give_the_same_months(site):
    site.clock.advance(seconds=(NOW - site.clock.now()).total_seconds())
    people = Population(site, 70, Readings(return_keeps_id=True, top_up_has_plan=True), seed="early")
    people.receive(people.deliveries[::-1])
    site.sync()
    assert people.stored_by_month() == people.true_by_month()


def test_a_chart_by_year_can_pick_one_month_of_each(site):
    people = Population(site, 12, Readings(), seed="years", days=800)
    site.sync()
    months = sorted(map(plain, site.column("SELECT month FROM bi_mrr_monthly")))
    this_month, year_ends = (
        sorted(map(plain, site.column(f"SELECT month FROM bi_mrr_monthly WHERE {flag}")))
        for flag in ("is_this_month", "is_year_end")
    )
    assert this_month == [f"{people.now.astimezone(ZONE):%Y-%m}-01"]
    assert year_ends == list({month[:4]: month for month in months}.values())
