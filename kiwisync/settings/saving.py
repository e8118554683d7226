"""This module writes values into `.env`, and keeps every other line of it."""

import os
import re
import tempfile
from collections.abc import Mapping
from contextlib import suppress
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

    draft = None
    try:
        handle, draft = tempfile.mkstemp(prefix=f"{path.name}.", dir=path.parent)
        with os.fdopen(handle, "w", encoding="utf-8") as file:
            file.writelines(lines)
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
