"""`check` says how the API behaves, and what to do about each fault."""

import pytest

from kiwisync.simulator.chargefy import Chargefy
from kiwisync.simulator.kiwify import Kiwify
from kiwisync.simulator.quotas import SlidingWindow
from tests.support.shops import behave

pytestmark = pytest.mark.databases("either")


@pytest.mark.parametrize(
    ("reading", "descending", "inclusive"),
    [("narrows", False, True), ("replaces", True, False), ("ignored", True, True)],
)
def test_check_reports_how_the_api_behaves_and_writes_nothing(empty_site, cli, reading, descending, inclusive):
    kiwify = empty_site.add(Kiwify)
    behave(kiwify.sales, update_filter=reading, descending=descending, inclusive=inclusive)
    kiwify.quotas, kiwify.rate_headers = [SlidingWindow(6000)], True
    kiwify.add_sales(30, days=30)
    kiwify.sales.put(kiwify.add_sale() | {"coupon": {"code": "PRIVATE"}, "a@example.com": 1})
    result = cli(empty_site, "check")
    assert (result.code, len(kiwify.requests) <= 10) == (0, True)
    for expected in (
        f"update filter: {reading}",
        f"sort order: {'descending' if descending else 'ascending'}",
        f"returned at: {'start and end' if inclusive else 'neither'}",
        "x-ratelimit-limit: 6000",
        "products: fields without a column: none",
        "sales: fields without a column: (other), coupon\n",
        "no tables yet",
    ):
        assert expected in result.out
    assert "no kiwisync tables" in cli(empty_site, "status").err


def test_check_says_what_to_do_about_each_fault(lite, cli):
    lite.add(Kiwify).scope = "products"
    lite.add(Chargefy, api_key="wrong-key")
    result = cli(lite, "check", "--database-url", "sqlite:///no/such/folder.db")
    assert result.code == 1
    for advice in ("cannot be written", "Check CHARGEFY_API_KEY", "lacks the `sales` scope"):
        assert advice in result.out
