"""This package is the command line. Commands import what they need when they run, so that `--help` is instant."""

import gc
from importlib import import_module

from kiwisync.cli.shell import app
from kiwisync.http import open_files

# Each module registers its command. This is the order of --help, which puts groups such as `backfill` last.
_COMMANDS = (
    "demo",
    "init",
    "run",
    "sync",
    "imports",
    "replay",
    "serve",
    "status",
    "check",
    "verify",
    "sql",
    "report",
    "dismiss",
    "remove_sale",
    "forget",
    "migrate",
    "backfill",
)
for _module in _COMMANDS:
    import_module(f"kiwisync.cli.{_module}")


def main() -> None:
    _tune_process()
    try:
        app(prog_name="kiwisync")
    finally:
        gc.freeze()  # nothing is gained by collecting on the way out


def _tune_process() -> None:
    """Change process-wide settings. The Python API does not, because there the process belongs to the caller."""
    open_files.raise_limit()
    # Imports and loads make many objects and few cycles; by default the collector would run all the time.
    gc.set_threshold(200_000, 10, 10)
