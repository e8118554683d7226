"""The names that programs rely on."""

import asyncio
import subprocess
import sys
from datetime import date
from pathlib import Path

import pytest

import kiwisync
from kiwisync.simulator.kiwify import Kiwify


def test_the_public_names():
    functions = ["backfill_products", "backfill_sales", "import_files", "sync"]
    assert kiwisync.__all__ == ["Account", "KiwisyncError", "Settings", "Summary", *functions]
    assert all(callable(getattr(kiwisync, name)) for name in kiwisync.__all__)


def test_every_function_works_inside_a_running_event_loop_as_in_a_notebook(site, kiwify, monkeypatch):
    kiwify.add_sale()
    Path("saved.json").write_text('{"id": "p", "offers": []}')
    for name, value in site.environment().items():
        monkeypatch.setenv(name, value)

    async def notebook():
        return [
            kiwisync.backfill_products(list(kiwify.products)[:1]),
            kiwisync.backfill_sales(date(2026, 1, 1), settings=site.settings),
            kiwisync.sync(max_time="10m"),
            kiwisync.import_files("saved.json"),
        ]

    assert all(isinstance(summary, kiwisync.Summary) and summary.inserted for summary in asyncio.run(notebook()))


def test_an_error_carries_what_the_other_accounts_did(lite):
    lite.add(Kiwify, name="bad", client_secret="wrong")
    lite.add(Kiwify, name="good")
    with pytest.raises(kiwisync.KiwisyncError) as caught:
        kiwisync.sync(lite.settings, only="products")
    assert [run.outcome for run in caught.value.summary.runs] == ["failed", "ok"]


def test_help_loads_no_heavy_library():
    block = "import sys; sys.modules.update(dict.fromkeys(['sqlalchemy', 'httpx', 'alembic', 'psycopg']))"
    command = [sys.executable, "-c", f"{block}\nfrom kiwisync.cli import main; main()", "--help"]
    assert "backfill" in subprocess.check_output(command, text=True)
