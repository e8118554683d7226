"""Each kind of input that the fuzzer found to be mishandled now has a right value or a clear refusal."""

import random

import pytest

from kiwisync.errors import UsageError
from tests.fuzz import exports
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


@pytest.fixture(scope="module")
def workbooks():
    *_, common, strict = exports.seeds()
    return {"common": common, "strict": strict}


def with_edited_sheet(workbook, old, new):
    parts, sheet = exports.parts_of(workbook), "xl/worksheets/sheet1.xml"
    assert old in parts[sheet]
    return exports.archive_of(parts | {sheet: parts[sheet].replace(old, new)})


@pytest.mark.parametrize("number", [b"0", b"2", b"9", b"4000000000"])
def test_a_workbook_whose_rows_are_out_of_order_is_refused_and_not_read_in_part(lite, workbooks, number):
    with pytest.raises(UsageError, match="numbered out of order"):
        bring(lite, with_edited_sheet(workbooks["common"], b'<row r="3"', b'<row r="%s"' % number))


def test_a_small_strict_workbook_cannot_take_gigabytes(lite, workbooks):
    with pytest.raises(UsageError, match="too much memory"):
        bring(lite, with_edited_sheet(workbooks["strict"], b'<c r="A4"', b'<c r="ZZ5000"'))


def test_a_far_cell_that_has_only_a_format_does_no_harm(lite, workbooks):
    far = b'<row r="5000"><c r="XFD5000" s="1"/></row></sheetData>'
    bring(lite, with_edited_sheet(workbooks["strict"], b"</sheetData>", far))
    assert lite.count("abandoned_carts") == 3
