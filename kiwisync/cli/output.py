"""Printing and logging. Text from a platform must stay text, so control characters never reach a terminal."""

import json
import logging
import os
import re
import sys
import traceback
from datetime import UTC, datetime
from typing import Any, TextIO

from kiwisync.cli.wrapping import terminal_width, wrap, wrap_command

log = logging.getLogger("kiwisync")

_CONTROL = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069]")


def printable(text: object) -> str:
    return _CONTROL.sub(lambda match: match[0].encode("unicode_escape").decode(), str(text))


def print_line(text: str = "", indent: int = 2) -> None:
    """On a terminal it is wrapped, and the lines after the first are indented."""
    write(sys.stdout, f"{wrap(printable(text), terminal_width(sys.stdout), indent)}\n")


def print_command(command: str) -> None:
    write(sys.stdout, f"{wrap_command(f'  {printable(command)}', terminal_width(sys.stdout))}\n")


def write(stream: TextIO, text: str) -> None:
    """A reader that has left, as after `| head`, must neither end the work nor change its exit code."""
    try:
        stream.write(text)
        stream.flush()
    except BrokenPipeError:
        discard(stream)


def discard(stream: TextIO) -> None:
    os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


def to_json(value: Any) -> str:
    import msgspec

    text = msgspec.json.Encoder(decimal_format="number", enc_hook=str).encode(value).decode()
    # ASCII is the same in every locale, and holds no control character.
    return re.sub("[^ -~]+", lambda match: json.dumps(match[0])[1:-1], text)


def print_json(value: Any) -> None:
    write(sys.stdout, f"{to_json(value)}\n")


class _Handler(logging.Handler):
    def __init__(self, as_json: bool) -> None:
        super().__init__()
        self._as_json = as_json

    def emit(self, record: logging.LogRecord) -> None:
        message, account = record.getMessage(), getattr(record, "account", None)
        if record.exc_info:
            # The frames without the exception's text, which may quote a payload.
            frames = traceback.extract_tb(record.exc_info[2])
            message += " at " + " > ".join(f"{frame.name}:{frame.lineno}" for frame in frames)
        time, level = datetime.fromtimestamp(record.created, UTC), record.levelname.lower()
        if self._as_json:
            action = getattr(record, "action", record.name)
            line = to_json({"time": time, "level": level, "action": action, "account": account, "message": message})
        else:
            stamp = None if sys.stderr.isatty() else f"{time:%Y-%m-%dT%H:%M:%SZ}"
            words = [stamp, None if level == "info" else f"{level}:", account and f"[{account}]", message]
            line = wrap(printable(" ".join(filter(None, words))), terminal_width(sys.stderr))
        # Looked up each time, because the progress bar puts its own in place.
        write(sys.stderr, f"{line}\n")


def configure_logging(quiet: bool, verbose: bool, as_json: bool) -> None:
    # Libraries stay at "error": httpx and uvicorn would log URLs.
    logging.basicConfig(level=logging.ERROR, handlers=[_Handler(as_json)], force=True)
    log.setLevel(logging.DEBUG if verbose else logging.WARNING if quiet else logging.INFO)
    logging.getLogger("kiwisync.http").setLevel(logging.ERROR if quiet and not verbose else logging.NOTSET)
