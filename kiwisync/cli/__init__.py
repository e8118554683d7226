"""This package is the command line. Commands import what they need when they run, so that `--help` is instant."""

import gc
import sys
from contextlib import suppress
from importlib import import_module

from kiwisync.cli.shell import app

# Every version of macOS grants this many open files.
_OPEN_FILES = 10240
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
        gc.freeze()  # Collecting garbage at exit would only waste time.


def _tune_process() -> None:
    """Change process-wide settings. The Python API does not, because there the process belongs to the caller."""
    _raise_open_file_limit()
    # Imports and loads make many objects and few cycles; by default the collector would run all the time.
    gc.set_threshold(200_000, 10, 10)


def _raise_open_file_limit() -> None:
    """Make room for the connections of many accounts. macOS starts a process with a limit of only 256."""
    if sys.platform != "win32":
        import resource

        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        if 0 <= soft < _OPEN_FILES:
            with suppress(ValueError, OSError):
                resource.setrlimit(resource.RLIMIT_NOFILE, (hard if 0 <= hard < _OPEN_FILES else _OPEN_FILES, hard))
