"""An export's cell is read as what it says, or is unreadable. It never becomes some other amount or time."""

import pytest

from tests.fuzz.amounts import COMMA, POINT, UNKNOWN
from tests.fuzz.cells import in_export
from tests.fuzz.dates import DAY_FIRST


@pytest.mark.parametrize(
    ("cell", "cents"),
    [
        ("R$ 1 234,56", 123456),
        ("-R$ 9,90", -990),
        ("R$ -9,90", -990),
        ("9,90 €", 990),
        ("0.500", 50),
        ("1 234", 123400),
    ],
)
def test_an_amount_may_have_a_currency_and_spaces_between_its_thousands(cell, cents):
    assert in_export(cell, "money", COMMA) == cents


@pytest.mark.parametrize(
    "cell", ["10%", "49 90", "12 R$ 34", "1$2", "0.123", "4.2" + "9" * 30, "1" + ",000" * 2000], ids=lambda it: it[:9]
)
@pytest.mark.parametrize("conventions", [POINT, COMMA, UNKNOWN], ids=["point", "comma", "unknown"])
def test_what_is_not_one_amount_is_unreadable(cell, conventions):
    assert in_export(cell, "money", conventions) is None


def test_a_discount_may_have_a_percent_sign():
    assert in_export("12,5 %", "number", COMMA) == 12.5


@pytest.mark.parametrize(
    ("clock", "time"), [("12:05 AM", "00:05"), ("12:05 PM", "12:05"), ("1:05 PM", "13:05"), ("13:05 PM", "13:05")]
)
def test_a_time_with_am_or_pm(clock, time):
    assert in_export(f"20/01/2026 {clock}", "time", DAY_FIRST) == f"2026-01-20T{time}:00"


@pytest.mark.parametrize("clock", ["24:00 PM", "99:00 AM"])
def test_an_hour_that_no_clock_has_is_unreadable(clock):
    assert in_export(f"20/01/2026 {clock}", "time", DAY_FIRST) is None
