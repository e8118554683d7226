"""The plans, on plain values."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from kiwisync.platforms.kiwify.sales_stream.plan import counts
from kiwisync.platforms.kiwify.sales_stream.plan.questions import HOUR, PageSummary, Query, RunLimits, StoredCount
from tests.platforms.kiwify.sales_stream.model import DAY, Api, World

REAL = RunLimits(page_size=100, max_pages=100, max_span=90 * DAY, began=0, horizon=0)
APIS = st.builds(
    Api,
    order=st.sampled_from(["ascending", "descending", "created"]),
    inclusive=st.booleans(),
    update_filter=st.sampled_from(["narrows", "replaces", "ignored"]),
    status_filter=st.sampled_from(["narrows", "ignored"]),
    count=st.sampled_from(["total", "capped", "page"]),
    sales=st.builds(dict),
    asked=st.builds(list),
)
STEPS = st.sampled_from(["new", "refund", "late", "lost", "stop", "busy", "quiet"])


@pytest.mark.parametrize(
    ("number", "rows", "stated", "total"),
    [
        (1, 100, 1234, 1234),
        (1, 0, 0, 0),
        (1, 7, 7, 7),
        (3, 7, 7, 207),
        (1, 100, 100, None),
        (1, 100, 10_000, None),
        (12, 7, 1000, 1107),
        (3, 0, 0, None),
        (1, 7, 8, 8),
    ],
)
def test_a_count_that_may_be_a_cap_or_the_pages_rows_is_not_believed(number, rows, stated, total):
    page = PageSummary(
        Query((0, 1), number, 100), stated, 100, rows, dict.fromkeys(map(str, range(rows))), [], frozenset()
    )
    assert page.total == total


def test_the_last_page_is_small_and_has_room_for_a_new_sale():
    for number in range(10, 9000):
        query = counts.last_page(REAL, StoredCount((0, 1), number))
        rows = number - (query.page - 1) * query.size
        assert (query.page <= 100, query.size <= 100, 3 <= rows < query.size) == (True, True, True), number
        assert rows <= 12 or not 20 < number < 4000, number


def shop(api):
    world = World(api)
    world.sell(60, 0, 259)
    world.sell(25, 0, 259, "refused")
    return world


@settings(max_examples=150)
@given(APIS, st.integers(0, 460), st.lists(st.tuples(STEPS, st.integers(1, 45)), max_size=5), st.integers(0, 999))
def test_whatever_happens_under_any_reading_of_the_api_the_next_whole_run_has_every_sale(api, launch, steps, seed):
    world = shop(api)
    world.random.seed(seed)
    world.sell(launch, 100, 4)
    world.sell(3, 90, 0)  # on a window's edge
    for step, number in steps:
        some = world.random.sample(sorted(api.sales), number)
        if step == "new":
            for index in range(number):
                api.sales[f"{world.now}-{index}"] = api.sales[some[0]]._make((world.now - index, world.now, "paid"))
        elif step == "refund":
            for key in some:
                world.change(key, "refunded")
        elif step == "late":
            world.sell(number, 0, 250)
        elif step == "lost":
            world.stored.pop(some[0], None)

        def refund_one(some=some, world=world):
            if some:
                world.change(some.pop(), "chargedback")

        if step == "stop":
            world.sync(stop_after=number)
        else:
            assert world.sync(between_pages=refund_one if step == "busy" else lambda: None)
            assert step == "busy" or (world.stored, world.gaps) == (api.sales, [])
    assert world.sync()
    assert (world.stored, world.gaps, world.unlisted) == (api.sales, [], {})


@settings(max_examples=60)
@given(APIS, st.integers(0, 460), st.sampled_from(["paid", "refund_requested"]), st.booleans())
def test_a_refund_with_an_old_update_time_is_found_within_ten_runs(api, launch, before, moved):
    world = shop(api)
    world.sell(launch, 100, 4)
    world.sell(1, world.random.choice([5, 101, 200]), 1, before)
    key = list(api.sales)[-1]
    world.sync()
    world.change(key, "refunded", at=world.now - 8 * HOUR if moved else api.sales[key].updated)
    for _ in range(10):
        world.sync()
    assert (world.stored, world.gaps) == (api.sales, [])


@pytest.mark.parametrize("order", ["ascending", "descending"])
def test_an_idle_run_asks_once_a_window_and_compares_nothing(order):
    world = shop(Api(order))
    world.sync()
    world.sync()
    assert (len(world.api.asked), world.compared) == (3 + 1 + 2, 0)


@settings(max_examples=40)
@given(APIS, st.integers(0, 300))
def test_a_sale_that_vanishes_is_named_and_not_searched_for_again(api, launch):
    world = shop(api)
    world.sell(launch, 100, 4)
    world.sync()
    gone = world.random.choice(sorted(api.sales))
    del api.sales[gone]
    world.sync()
    assert (list(world.unlisted), world.gaps) == ([gone], [])
    world.sync()
    assert world.compared == 0 or api.status_filter == "ignored" or world.order == "none"
