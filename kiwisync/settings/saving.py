"""This module writes values into `.env` and accounts into kiwisync.toml, and keeps every other line of both."""

import json
import os
import re
import shutil
import tempfile
import tomllib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path

from kiwisync.errors import UsageError
from kiwisync.files.text import read_text
from kiwisync.settings.dotenv import format_line, parse_lines


def save_dotenv(path: Path, values: Mapping[str, str]) -> None:
    """Set these values in the file, which is replaced in one step. Afterwards only its owner can read it."""
    path, lines, missing = path.resolve(), [], dict(values)
    for binding in parse_lines(read_text(path) if path.is_file() else ""):
        text = binding.original.string
        if binding.key and binding.key in values and binding.value != values[binding.key]:
            start, line = text[: text.index(binding.key)], format_line(binding.key, values[binding.key])
            text = start + line + _comment(text, binding.value)
        missing.pop(binding.key or "", None)
        lines.append(text if text.endswith("\n") else f"{text}\n")
    lines += [f"{format_line(name, value)}\n" for name, value in missing.items()]
    with _replacing(path) as draft:
        draft.write_text("".join(lines), encoding="utf-8")


@contextmanager
def adding_account(path: Path, name: str, table: Mapping[str, str]) -> Iterator[None]:
    """Append an account's table to the TOML file, but only if the block, which saves its secrets, succeeds."""
    path = path.resolve()
    before = read_text(path).rstrip() if path.is_file() else ""
    header = f'[accounts."{name}"]' if "." in name else f"[accounts.{name}]"
    lines = [header, *(f"{key} = {json.dumps(value)}" for key, value in table.items())]
    text = "\n".join([before, "", *lines, ""] if before else [*lines, ""])
    try:
        tomllib.loads(text)
    except tomllib.TOMLDecodeError:
        raise UsageError(f"Cannot add to {path}. Write each account there as a table: [accounts.NAME].") from None
    with _replacing(path) as draft:
        draft.write_text(text, encoding="utf-8")
        if path.exists():
            shutil.copymode(path, draft)
        yield


@contextmanager
def _replacing(path: Path) -> Iterator[Path]:
    """Yield a file that only its owner can read, which takes the place of `path` if the block succeeds."""
    draft = None
    try:
        handle, draft = tempfile.mkstemp(prefix=f"{path.name}.", dir=path.parent)
        os.close(handle)
        yield Path(draft)
        with suppress(OSError, AttributeError):  # what `sudo` writes must not lock out the usual user
            owner = (path if path.exists() else path.parent).stat()
            os.chown(draft, owner.st_uid, owner.st_gid)
        Path(draft).replace(path)
    except OSError as error:
        raise UsageError(f"Cannot write {path}: {error.strerror}. Run this in a folder that you own.") from None
    finally:
        if draft:
            Path(draft).unlink(missing_ok=True)


def _comment(text: str, value: str | None) -> str:
    """Return the comment at the end of the line. The value before it may itself hold a `#`."""
    for mark in re.finditer(r"[ \t]+#", text):
        if any(not it.error and it.value == value for it in parse_lines(text[: mark.start()])):
            return text[mark.start() :]
    return ""
