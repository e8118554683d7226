"""Show how far a run is: bars on a terminal, a line now and then under cron."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from kiwisync.cli import output
from kiwisync.cli.shell import Shell

_LINE_EVERY = 30


@contextmanager
def show_progress(shell: Shell) -> Iterator[Callable[[str, int, int], None]]:
    if shell.quiet or shell.log_format == "json" or not sys.stderr.isatty():
        logged: dict[str, float] = {}

        def line(label: str, done: int, total: int) -> None:
            if time.monotonic() - logged.setdefault(label, time.monotonic()) >= _LINE_EVERY:
                logged[label] = time.monotonic()
                output.log.info(f"{label}: {done / max(total, 1):.0%}", extra={"action": "progress"})

        yield line
        return
    from rich.console import Console
    from rich.progress import Progress, TaskID

    tasks: dict[str, TaskID] = {}
    lock = threading.Lock()
    with Progress(console=Console(stderr=True), transient=True, redirect_stdout=False) as bars:

        def bar(label: str, done: int, total: int) -> None:
            with lock:
                if label not in tasks:
                    tasks[label] = bars.add_task(label)
                bars.update(tasks[label], completed=done, total=total)

        yield bar
