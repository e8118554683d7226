"""Which module may import which."""

import ast
import graphlib
from pathlib import Path

import pytest

import kiwisync
from kiwisync.platforms import PLATFORMS

PACKAGE = Path(kiwisync.__file__).parent
BASICS = {"errors", "clock", "jsontext", "model", "summary", "durations", "languages", "version"}
BELOW_THE_ENGINE = {"http", "mapping", "files", "metrics", "platforms", "store", "settings", "sqlalchemy"}
MAY_IMPORT = {
    "model": set(),
    "http": {"httpx"},
    "mapping": set(),
    "files": set(),
    "platforms": {"http", "mapping"},
    "metrics": set(),
    "store": {"metrics", "sqlalchemy"},
    "settings": {"files", "platforms"},
    "engine": BELOW_THE_ENGINE,
    "commands": BELOW_THE_ENGINE | {"engine", "simulator"},  # the simulator is for the demo
    "report": BELOW_THE_ENGINE | {"engine", "commands"},
    "service": BELOW_THE_ENGINE | {"engine", "commands", "report"},
    "simulator": set(),
}


def imported(file):
    for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{file} has a relative import, which these tests cannot follow"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize("layer", MAY_IMPORT)
def test_which_layer_may_import_which(layer):
    names = [name.split(".") for file in (PACKAGE / layer).rglob("*.py") for name in imported(file)]
    used = {parts[parts[0] == "kiwisync"] for parts in names if parts[0] in ("kiwisync", "httpx", "sqlalchemy")}
    assert names
    assert used - BASICS - {layer} <= MAY_IMPORT[layer]


def test_the_engine_and_the_store_have_no_branch_for_a_platform():
    for file in [
        file
        for layer in ("engine", "metrics", "commands", "service", "store")
        for file in (PACKAGE / layer).rglob("*.py")
    ]:
        constants = {
            node.value for node in ast.walk(ast.parse(file.read_text("utf-8"))) if isinstance(node, ast.Constant)
        }
        assert not constants & PLATFORMS.keys(), file
        assert not [name for name in imported(file) if name.split(".")[2:3] in [[key] for key in PLATFORMS]], file


def test_no_modules_import_each_other_even_in_a_function_or_only_for_types():
    files = {
        ".".join(file.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__"): file
        for file in PACKAGE.rglob("*.py")
    }
    graph = {
        module: {name if name in files else name.rpartition(".")[0] for name in imported(file)} & files.keys()
        for module, file in files.items()
    }
    assert "kiwisync.api" in graph["kiwisync"]  # which is imported only for its types
    graphlib.TopologicalSorter(graph).prepare()  # its error names the circle
