"""Print results and log messages. Control characters are escaped, so a platform's text cannot drive a terminal."""

import json
import logging
import os
import re
import sys
import textwrap
import traceback
from datetime import UTC, datetime
from typing import Any, TextIO

log = logging.getLogger("kiwisync")

_CONTROL = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069]")
# A line never breaks inside a `command`, so that it can be copied, nor between a number and the word after it.
_UNBROKEN_IN_TEXT = re.compile(r"`[^`]*`|\d (?=[a-z])")
# A command never breaks inside quotes, nor between an option and its value.
_UNBROKEN_IN_COMMAND = re.compile(r"""'[^']*'|"[^"]*"|--[\w-]+ (?!-)""")


def printable(text: object) -> str:
    return _CONTROL.sub(lambda match: match[0].encode("unicode_escape").decode(), str(text))


def print_line(text: str = "", indent: int = 2) -> None:
    """Print a line. On a terminal it is wrapped, and the lines after the first are indented."""
    write(sys.stdout, f"{wrap(printable(text), terminal_width(sys.stdout), indent)}\n")


def print_command(command: str) -> None:
    """Print a command that can be pasted. On a terminal, each line break in it gets a backslash."""
    text, width = f"  {printable(command)}", terminal_width(sys.stdout)
    if width and len(text) > width and os.name != "nt":  # Windows shells differ in how a line continues.
        text = wrap(text, width - 2, 4, _UNBROKEN_IN_COMMAND).replace("\n", " \\\n")
    write(sys.stdout, f"{text}\n")


def terminal_width(stream: TextIO) -> int | None:
    """Return the terminal's width, or None for a pipe or a file, whose lines are never wrapped."""
    try:
        return os.get_terminal_size(stream.fileno()).columns or 80
    except (OSError, ValueError):
        return None


def wrap(text: str, width: int | None, indent: int = 2, unbroken: re.Pattern[str] = _UNBROKEN_IN_TEXT) -> str:
    """Break printable text between words, and indent the lines after the first. A long path or URL stays whole."""
    if width is None:
        return text
    glued = unbroken.sub(lambda match: match[0].replace(" ", "\0"), text)
    lines = textwrap.wrap(glued, width, subsequent_indent=" " * indent, break_long_words=False, break_on_hyphens=False)
    return "\n".join(line.lstrip() if len(line) > width else line for line in lines).replace("\0", " ")


def write(stream: TextIO, text: str) -> None:
    """Write and flush. A closed pipe, as after `| head`, neither ends the work nor changes its exit code."""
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
            # Only the frames are logged, because the exception's text may quote a payload.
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
        # `sys.stderr` is looked up each time, because the progress bar replaces it.
        write(sys.stderr, f"{line}\n")


def configure_logging(quiet: bool, verbose: bool, as_json: bool) -> None:
    # Libraries log only errors, because httpx and uvicorn would otherwise log URLs.
    logging.basicConfig(level=logging.ERROR, handlers=[_Handler(as_json)], force=True)
    log.setLevel(logging.DEBUG if verbose else logging.WARNING if quiet else logging.INFO)
    logging.getLogger("kiwisync.http").setLevel(logging.ERROR if quiet and not verbose else logging.NOTSET)
