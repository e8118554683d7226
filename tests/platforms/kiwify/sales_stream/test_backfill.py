"""Re-reading a period of sales."""

from datetime import datetime

import pytest

from tests.support.shops import shop, sync, wrong

pytestmark = pytest.mark.databases("either")


@pytest.mark.parametrize(
    ("since", "until", "days"),
    [
        ("2025-03-01", "2025-03-02", ["2025-03-01", "2025-03-02"]),
        ("01/03/2025", "1/3/2025", ["2025-03-01"]),
        ("2025-03-02T00:00:00-03:00", "2025-03-03T12:00:00Z", ["2025-03-02", "2025-03-03"]),
    ],
)
@pytest.mark.databases("both")
def test_backfill_reads_whole_business_days_and_says_how_it_read_them(site, kiwify, cli, since, until, days):
    for created in ("02-28T23:59:58", "03-01T00:00:00", "03-02T23:59:59.999", "03-03T00:00:01"):
        kiwify.add_sale(datetime.fromisoformat(f"2025-{created}-03:00"))
    result = cli(site, "backfill", "sales", "--since", since, "--until", until)
    assert (result.code, f"from {days[0]} 00:00:00 (0{days[0][-1]} March)" in result.err) == (0, True)
    assert list(map(str, site.column("SELECT sale_date FROM sales ORDER BY 1"))) == days


@pytest.mark.parametrize("dates", [["--since", "03/25/2025"], ["--since", "2025-03-02", "--until", "2025-03-01"]])
def test_backfill_refuses_impossible_dates(lite, cli, dates):
    kiwify = shop(lite)
    result = cli(lite, "backfill", "sales", *dates)
    assert (result.code, "day first" in result.err, kiwify.requests) == (2, True, [])


def test_backfill_repairs_resumes_and_leaves_the_incremental_position_alone(site):
    kiwify = shop(site, 3000, days=60)
    sync(site)
    positions = "SELECT name, value FROM sync_state WHERE name NOT LIKE 'quota%' ORDER BY name"
    position = site.rows(positions)
    site.execute("UPDATE sales SET net_amount_cents = 0")
    whole = site.run("backfill_sales", dry_run=True).runs[0]
    assert whole.updated == site.count("sales", "net_amount_cents = 0") == 3000
    stopped = site.sync_until(kiwify, 12, "backfill_sales").runs[0]
    resumed = site.run("backfill_sales").runs[0]
    assert (stopped.outcome, resumed.outcome, stopped.updated + resumed.updated) == ("stopped", "ok", 3000)
    assert "was interrupted" in resumed.messages[0]
    assert (resumed.requests < whole.requests, wrong(site)) == (True, [])
    assert site.rows(positions) == position


@pytest.mark.parametrize("days", [1, 30])
def test_a_resumed_backfill_reads_up_to_the_new_now(site, days):
    kiwify = shop(site, 1500)
    site.sync_until(kiwify, 10, "backfill_sales")
    site.clock.advance(days=days)
    kiwify.add_sales(50, days=0.5)
    assert (site.run("backfill_sales").runs[0].outcome, wrong(site)) == ("ok", [])
