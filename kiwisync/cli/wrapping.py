"""Fit text to a terminal, which by itself would break a line in the middle of a word."""

import os
import re
from collections.abc import Iterable
from typing import TextIO

# Each with the space before it. A `command` is one word, so that it can be copied, and so is "12 requests".
_WORD = re.compile(r" *(?:[\d,.]*\d (?=[a-z]))?(?:`[^`]*`|[^ ])+")
_PLAIN_WORD = re.compile(r" *[^ ]+")
# A shell's word, and an option together with its value.
_ARGUMENT = re.compile(r""" *(?:--[\w-]+ +(?!-))?(?:"[^"]*"|'[^']*'|[^ ])+""")


def terminal_width(stream: TextIO) -> int | None:
    """None for a pipe or a file, which gets one line for each item."""
    try:
        return os.get_terminal_size(stream.fileno()).columns or 80
    except (OSError, ValueError):
        return None


def cells(text: str) -> int:
    """Columns on the screen: an emoji takes two, and a combining accent none."""
    if text.isascii():
        return len(text)
    from rich.cells import cell_len

    return cell_len(text)


def wrap(text: str, width: int | None, indent: int = 2) -> str:
    """`indent` is that of the lines after the first. A word longer than a whole line is left to the terminal."""
    if width is None or cells(text) <= width:
        return text
    words: list[str] = []
    for word in _WORD.findall(text):
        words += [word] if cells(word.lstrip(" ")) <= width else _PLAIN_WORD.findall(word)
    return "\n".join(_fill(words, width, indent))


def wrap_command(command: str, width: int | None) -> str:
    """With a backslash at each break, so that it can be pasted. Windows has no such mark that all its shells know."""
    if width is None or cells(command) <= width or os.name == "nt":
        return command
    return " \\\n".join(_fill(_ARGUMENT.findall(command), width - len(" \\"), indent=4))


def _fill(words: Iterable[str], width: int, indent: int) -> list[str]:
    lines = [""]
    for word in words:
        if not lines[-1] or cells(lines[-1] + word) <= width:
            lines[-1] += word
        else:
            bare = word.lstrip(" ")
            lines.append(" " * min(indent, width - cells(bare)) + bare)
    return lines
