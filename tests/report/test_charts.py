"""How a chart groups its days and labels its axes."""

from datetime import date, timedelta
from decimal import Decimal

import pytest

from kiwisync.report.charts import lay_out

MONDAY = date(2026, 1, 5)


def daily(amounts, first=MONDAY):
    return {first + timedelta(days): None if it is None else Decimal(it) for days, it in enumerate(amounts)}


@pytest.mark.parametrize(
    ("days", "unit"), [(1, "day"), (45, "day"), (46, "week"), (190, "week"), (191, "month"), (1461, "year")]
)
def test_a_longer_period_has_wider_bars_that_add_up_to_the_same(days, unit):
    chart = lay_out(daily(range(days)), "en")
    assert chart.unit == unit
    assert sum(bar.amount for bar in chart.bars) == sum(range(days))
    assert 1 <= len(chart.dates) <= 8


@pytest.mark.parametrize(
    ("amounts", "labels"),
    [
        (["2301.50"], "0 500 1K 1.5K 2K 2.5K"),
        ([-120, 730], "-200 0 200 400 600 800"),
        ([-1400], "-1.5K -1K -500 0"),
        ([130_000_000], "0 50M 100M 150M"),
        (["0.01"], "0 1"),
        ([0, None], "0 1"),
    ],
)
def test_the_ticks_are_round_and_cover_zero_and_every_amount(amounts, labels):
    assert " ".join(lay_out(daily(amounts), "en").ticks.values()) == labels


def test_the_axes_are_in_the_reports_language():
    chart = lay_out(daily([1400]), "pt-BR")
    assert chart.ticks[1500].split() == ["1,5", "mil"]
    assert chart.dates == {0: "5 jan."}


@pytest.mark.parametrize(
    ("first", "days", "today", "incomplete"),
    [
        (MONDAY, 49, None, []),
        (MONDAY + timedelta(1), 49, None, [0, 7]),
        (MONDAY, 49, MONDAY + timedelta(48), [6]),
        (MONDAY, 3, MONDAY + timedelta(2), [2]),
        (date(2025, 1, 1), 365, None, []),
        (date(2025, 1, 2), 363, None, [0, 11]),
    ],
)
def test_a_bar_that_lacks_days_or_includes_today_is_incomplete(first, days, today, incomplete):
    bars = lay_out(daily([1] * days, first), "en", today=today).bars
    assert [index for index, bar in enumerate(bars) if bar.is_incomplete] == incomplete


def test_an_unknown_amount_is_not_drawn_as_zero():
    unknown, partly_known, empty, *_ = lay_out(daily([None] + [0] * 6 + [None, 5] + [0] * 40), "en").bars
    assert unknown.amount is None
    assert partly_known.amount == 5
    assert partly_known.has_unknown
    assert not empty.has_unknown
