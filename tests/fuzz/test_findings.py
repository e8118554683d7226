"""Each kind of input that the fuzzer found to be mishandled now has a right value or a clear refusal."""

import random

import pytest

from tests.support.sheets import bring, sales_rows

pytestmark = pytest.mark.databases("either")

INCOMPRESSIBLE = random.Random(1).randbytes(3000).hex()


@pytest.mark.parametrize(("header", "column"), [("Produto", "product_name"), ("Email", "email")])
def test_a_text_too_long_for_its_index_is_set_aside_by_name(site, kiwify, header, column):
    kiwify.add_sales(2, days=5)
    sound, other = sales_rows(kiwify)
    bring(site, [sound, other | {header: INCOMPRESSIBLE}])
    assert f"its {column} is longer than 600 characters" in site.one("SELECT message FROM sync_problems")
    assert site.count("sales") == 1
