"""The names that programs rely on, and the layers behind them."""

import ast
import asyncio
import subprocess
import sys
from datetime import date
from pathlib import Path

import pytest

import kiwisync
from kiwisync.platforms import PLATFORMS
from kiwisync.simulator.kiwify import Kiwify

PACKAGE = Path(kiwisync.__file__).parent
BASICS = {"errors", "clock", "jsontext", "records", "summary", "durations", "version"}
MAY_IMPORT = {
    "fetch": {"httpx"},
    "mapping": set(),
    "files": set(),
    "platforms": {"fetch", "mapping"},
    "store": {"sqlalchemy"},
    "settings": {"files", "platforms"},
    "pipeline": {"fetch", "mapping", "platforms", "store", "settings", "sqlalchemy"},
    "streams": {"fetch", "mapping", "files", "platforms", "store", "settings", "pipeline", "sqlalchemy"},
    "commands": {"fetch", "mapping", "files", "platforms", "store", "settings", "pipeline", "streams", "sqlalchemy"}
    | {"simulator"},  # for the demo
    "web": {"platforms", "store", "settings", "pipeline", "streams", "commands", "sqlalchemy"},
    "simulator": set(),
}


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


def imported(file):
    for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize("layer", MAY_IMPORT)
def test_which_layer_may_import_which(layer):
    names = [name.split(".") for file in (PACKAGE / layer).rglob("*.py") for name in imported(file)]
    used = {parts[parts[0] == "kiwisync"] for parts in names if parts[0] in ("kiwisync", "httpx", "sqlalchemy")}
    assert used
    assert used - BASICS - {layer} <= MAY_IMPORT[layer]


def test_the_pipeline_and_the_store_have_no_branch_for_a_platform():
    for file in [
        file for layer in ("pipeline", "streams", "commands", "store") for file in (PACKAGE / layer).rglob("*.py")
    ]:
        constants = {
            node.value for node in ast.walk(ast.parse(file.read_text("utf-8"))) if isinstance(node, ast.Constant)
        }
        assert not constants & PLATFORMS.keys(), file
        assert not [name for name in imported(file) if name.split(".")[2:3] in [[key] for key in PLATFORMS]], file


def test_help_loads_no_heavy_library():
    block = "import sys; sys.modules.update(dict.fromkeys(['sqlalchemy', 'httpx', 'alembic', 'psycopg']))"
    command = [sys.executable, "-c", f"{block}\nfrom kiwisync.cli import main; main()", "--help"]
    assert "backfill" in subprocess.check_output(command, text=True)
