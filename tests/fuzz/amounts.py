"""Fuzz the amounts and numbers of payloads and exports."""

import re
from decimal import Decimal
from fractions import Fraction

from kiwisync.mapping import values
from kiwisync.mapping.sheets import Conventions
from kiwisync.simulator import Simulator, exports
from kiwisync.simulator.kiwify import Kiwify
from tests.fuzz.cells import converted, in_export, json_values

WORDS = ["R$", "US$", "BRL", "€", "%", "\xa0", "\u202f", "\u2212", ".000", ",000", ",00", "0.", "E+", "e-9", "; ", '="']
WORDS += ["999999999999", "NaN", "Infinity", "true", "٤", "²", "_"]
POINT, COMMA, UNKNOWN = (Conventions(decimal_marks=frozenset(marks)) for marks in (".", ",", ""))
BRAZILIAN = str.maketrans(".,", ",.")


def seeds():
    with Simulator() as simulator:
        kiwify = simulator.add(Kiwify)
        sale = kiwify.add_sale(product=kiwify.add_products(1)[0])
    texts = [str(sale["net_amount"]), exports.sale(sale, kiwify.clock.now())["Valor líquido"]]
    texts += ["R$ 1.234,56", "-1,234.56", "1 234,56", "12.50; 3.10", "10%", "4990.0", '="49.90"', "1e3", "1.234"]
    return [text.encode() for text in texts]


def check(data):
    for value in json_values(data):
        check_payload_number(value)
        if type(value) in (str, int, float, bool):
            check_cell(value)
    check_reading_back(int.from_bytes(data[-5:], signed=True))


def check_payload_number(value):
    if (whole := converted(values.whole, value)) is not None:
        assert whole == Fraction(value)
        assert abs(whole) < 2**63 / 10**6
    if (real := converted(values.real, value)) is not None:
        assert real == float(Fraction(value))
    if (decimal := converted(values.decimal, value)) is not None:
        assert Decimal(f"{float(decimal):.15g}") == decimal, "SQLite would give back another number"


def check_cell(cell):
    in_export(cell, "amounts", POINT)
    for conventions in (POINT, COMMA, UNKNOWN):
        in_export(cell, "number", conventions)
        if (cents := in_export(cell, "money", conventions)) is None:
            continue
        assert type(cents) is int
        if type(cell) is not str:
            assert abs(cents - Fraction(cell) * 100) < max(0.001, abs(cents) / 10**14)
            continue
        assert str(abs(cents)).strip("0") == re.sub(r"\D", "", cell).strip("0"), "digits were lost"
        assert "%" not in cell, "a percentage was taken for money"
        assert not re.search(r"\d[^\d.,\s]+\d|\d\s+\d\d?(?!\d)", cell), "two numbers were joined"
        assert abs(cents) < 100 or not re.match(r"\D*0[.,]", cell), "a fraction became a whole number"


def check_reading_back(cents):
    grouped = f"{'-' * (cents < 0)}{abs(cents) // 100:,}.{abs(cents) % 100:02}"
    for cell in (grouped, grouped.replace(",", ""), f"US${grouped}", cents / 100):
        assert in_export(cell, "money", POINT) == cents
    for cell in (f"R$\xa0{grouped.translate(BRAZILIAN)}", grouped.replace(",", " ").translate(BRAZILIAN)):
        assert in_export(cell, "money", COMMA) == cents
    assert values.whole(str(cents)) == cents
