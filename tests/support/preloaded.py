"""Only the process that `forked` forks imports this module. What is done here, no child has to do again."""

import gc
import importlib
import pkgutil

import pytest
import typer.testing

import kiwisync
from kiwisync.cli import app
from kiwisync.store.views import files
from tests.support import databases

_OWN = [module.name for module in pkgutil.walk_packages(kiwisync.__path__, "kiwisync.")]
_LOADED_ON_DEMAND = [
    "alembic.command",
    "filelock",
    "httpcore",
    "rich.progress",
    "sqlalchemy.dialects.postgresql",
    "sqlalchemy.dialects.sqlite",
    "uvicorn.protocols.http.auto",
]

for _name in (*_OWN, *_LOADED_ON_DEMAND):
    if "__main__" not in _name:
        importlib.import_module(_name)

# Typer loads much of itself only when it converts its first option. This option is refused, so no command runs.
typer.testing.CliRunner().invoke(app, ["serve", "--port", "none"])

databases.share_rendered_views(pytest.MonkeyPatch())
for _engine in databases.ENGINES:
    files.render(_engine)

# A child's collector would otherwise copy every page that holds one of these objects.
gc.freeze()
