"""`demo` works with no settings, and keeps away from real data."""

import re
import shlex
from pathlib import Path

import pytest

from kiwisync.platforms import PLATFORMS
from kiwisync.simulator.kiwify import Kiwify


@pytest.mark.slow
def test_the_demo_ignores_real_settings_can_run_again_and_its_next_command_works(cli, monkeypatch):
    monkeypatch.setenv("KIWISYNC_DATABASE_URL", "sqlite:///real.db")
    steps = cli("demo", "--json").json()["steps"]
    assert {run["inserted"] + run["updated"] + run["deleted"] for run in steps[-1]["runs"]} == {0}
    result = cli("demo")
    assert (result.code, "status from paid to refunded" in result.out, Path("real.db").exists()) == (0, True, False)
    assert result.out.split("before any webhook has come")[1].split("3. Load")[0].count("subscribers") == 6
    assert re.findall(r": (\w+)\n", result.out.split("bi_catalog_problems:")[1].split("Changed")[0]) == [
        "dead_bump",
        "no_checkout",
        "sold_out",
    ]
    assert "selectwin" in cli(*shlex.split(result.out.splitlines()[-1])[1:]).out
    page = Path("kiwisync-demo.html").read_text(encoding="utf-8")
    for section in ("(?:Revenue|Gross revenue)", "Subscriptions"):
        accounts = " ".join(re.findall(rf"<h2>{section} in \w+ <small>([^<]+)", page))
        assert set(re.findall(r"demo-(\w+)", accounts)) == set(PLATFORMS)
    assert page.count('data-figure="returns"') >= len(PLATFORMS) - 1  # Kiwify and Selectwin share a total.


@pytest.mark.parametrize("name", ["kiwify", "demo-cursos"])
@pytest.mark.slow
def test_the_demo_never_touches_a_database_with_real_accounts(site, cli, name):
    site.add(Kiwify, 5, name)
    site.sync(only="products")
    # On PostgreSQL it takes a schema of its own.
    assert (cli("demo", "--database-url", site.url).code, site.count("products")) == (2 if site.is_sqlite else 0, 5)
