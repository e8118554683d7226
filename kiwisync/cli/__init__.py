"""The command line. Commands import what they need when they run, so that `--help` is instant."""

import ctypes
import gc
import sys
from importlib import import_module

from kiwisync.cli.shell import app
from kiwisync.fetch import open_files

# Each module registers its command. This is the order of --help, which puts groups such as `backfill` last.
_COMMANDS = (
    "demo",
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

_M_ARENA_MAX = -8


def main() -> None:
    _tune_process()
    try:
        app(prog_name="kiwisync")
    finally:
        gc.freeze()  # nothing is gained by collecting on the way out


def _tune_process() -> None:
    """Only the command line does this: a program that calls the Python API owns its process."""
    open_files.raise_limit()
    # httpx would load its own command line, with rich and pygments, which is a seventh of the start-up.
    sys.modules.setdefault("httpx._main", None)  # type: ignore[arg-type]
    # Imports and loads make many objects and few cycles; by default the collector would run all the time.
    gc.set_threshold(200_000, 10, 10)
    # After each step in the database, the writer waits this long for the thread that is mapping. The default is 5 ms.
    sys.setswitchinterval(0.001)
    if sys.platform == "linux" and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        mallopt(_M_ARENA_MAX, 1)  # with a heap for each thread, memory creeps up during a long load
