"""Provide what every command shares: the common options, logging, signals and exit codes."""

import functools
import inspect
import io
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from kiwisync.cli import output
from kiwisync.clock import Halt
from kiwisync.errors import KiwisyncError
from kiwisync.version import __version__

if TYPE_CHECKING:
    from kiwisync.settings.loading import Needs
    from kiwisync.settings.model import Settings

INTERRUPTED = 130
_CLOSING_SECONDS = 15

# Typer's own tracebacks would print local variables, and so secrets.
PLAIN: dict[str, Any] = {"rich_markup_mode": None, "pretty_exceptions_enable": False, "no_args_is_help": True}
app = typer.Typer(add_completion=False, context_settings={"help_option_names": ["-h", "--help"]}, **PLAIN)


class LogFormat(StrEnum):
    text = "text"
    json = "json"


Accounts = Annotated[list[str] | None, typer.Option("--account", metavar="NAME", help="Only this account. Repeatable.")]
DryRun = Annotated[bool, typer.Option("--dry-run", help="Print the differences and write nothing.")]
MaxTime = Annotated[str | None, typer.Option(metavar="10m", help="Stop cleanly after this long.")]
Host = Annotated[str, typer.Option(help="Address to listen on.")]
Port = Annotated[int, typer.Option(min=0, max=65535, help="Port to listen on.")]
Only = Annotated[str | None, typer.Option(metavar="STREAM", help="Only this stream, such as products or sales.")]


@dataclass(frozen=True)
class Shell:
    """A Shell holds the options that every command takes."""

    database_url: Annotated[str | None, typer.Option(metavar="URL", help="Overrides KIWISYNC_DATABASE_URL.")] = None
    config: Annotated[Path | None, typer.Option(metavar="FILE", help="Read this instead of kiwisync.toml.")] = None
    json: Annotated[bool, typer.Option("--json", help="Print one JSON document.")] = False
    quiet: Annotated[bool, typer.Option("--quiet", "-q", help="Print only what needs attention.")] = False
    verbose: Annotated[bool, typer.Option("--verbose", "-v", help="Log every request.")] = False
    log_format: Annotated[LogFormat, typer.Option(help="Format of the log on standard error.")] = LogFormat.text

    def settings(self, needs: "Needs" = "everything") -> "Settings":
        from kiwisync.settings.model import load_settings

        return load_settings(self.config, self.database_url, needs)

    def tell(self, text: str, **document: Any) -> None:
        """Print a command's result: `text` normally, `document` with --json, and nothing with --quiet."""
        if self.json:
            output.print_json(document)
        elif not self.quiet:
            output.print_line(text)


def command(name: str, parent: typer.Typer = app, **context: Any) -> Callable[[Callable[..., int | None]], None]:
    """Register a function that takes a Shell first and returns its exit code. Shell's fields become options."""

    def register(function: Callable[..., int | None]) -> None:
        shared = inspect.signature(Shell).parameters

        @functools.wraps(function)
        def run(**given: Any) -> None:
            shell = Shell(**{option: given.pop(option) for option in shared})
            raise typer.Exit(_guarded(shell, functools.partial(function, shell, **given)))

        parameters = [*list(inspect.signature(function).parameters.values())[1:], *shared.values()]
        vars(run)["__signature__"] = inspect.Signature(parameters)
        run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
        parent.command(name, context_settings=context)(run)

    return register


def _guarded(shell: Shell, body: Callable[[], int | None]) -> int:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    output.configure_logging(shell.quiet, shell.verbose, shell.log_format == "json")
    try:
        return body() or 0
    except KiwisyncError as error:
        return _ended_by(shell, str(error), error.exit_code)
    except KeyboardInterrupt:
        return _ended_by(shell, "Stopped by Ctrl-C before the end. Run it again to finish.", INTERRUPTED)


def _ended_by(shell: Shell, message: str, code: int) -> int:
    output.log.error(message, extra={"action": "error"})
    if shell.json:
        output.print_json({"exit_code": code, "error": message})
    return code


@contextmanager
def halt_on_signals(halt: Halt) -> Iterator[set[int]]:
    """Set the halt on SIGTERM or Ctrl-C, and yield the set of signals received.

    A second signal of the same kind kills the process, which loses nothing that was committed.
    """
    received: set[int] = set()

    def stop(number: int, frame: object) -> None:
        received.add(number)
        halt.set()
        signal.signal(number, signal.SIG_DFL)
        if number == signal.SIGINT and halt.may_interrupt:
            raise KeyboardInterrupt

    signal.signal(signal.SIGTERM, stop)
    before = signal.signal(signal.SIGINT, stop)
    try:
        yield received
    finally:
        # Nothing checks the halt after this, so Ctrl-C must interrupt in the usual way again.
        signal.signal(signal.SIGINT, before)


@contextmanager
def until_a_signal() -> Iterator[None]:
    """Run a server until SIGTERM or Ctrl-C, and treat either as a normal end."""

    def give_up() -> None:
        output.log.warning("Ended without waiting longer for the database. Nothing is lost.", extra={"action": "stop"})
        os._exit(0)

    def stop(number: int, frame: object) -> None:
        timer = threading.Timer(_CLOSING_SECONDS, give_up)
        timer.daemon = True
        timer.start()
        raise KeyboardInterrupt

    # uvicorn sends itself the signal again after its last request. Raising KeyboardInterrupt then lets everything else
    # close.
    signal.signal(signal.SIGTERM, stop)
    with suppress(KeyboardInterrupt):
        yield


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"kiwisync {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Sync Kiwify, Chargefy, Recurrente and Selectwin into PostgreSQL or SQLite. Start with: kiwisync demo"""
