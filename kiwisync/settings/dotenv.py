"""These functions read and write the lines of a `.env` file, so that a Windows path keeps its backslashes."""

import io
import re
from collections.abc import Iterator

from dotenv.parser import Binding, parse_stream

_DOUBLE_QUOTED = re.compile(r'[^=]*=\s*"((?:\\.|[^"\\])*)"', re.DOTALL)


def parse_lines(text: str) -> Iterator[Binding]:
    """Yield the file's entries. In quotes, a backslash escapes only a quote or another backslash."""
    for binding in parse_stream(io.StringIO(text)):
        if binding.value and (quoted := _DOUBLE_QUOTED.match(binding.original.string)):
            yield binding._replace(value=re.sub(r"""\\([\\"'])""", r"\1", quoted[1]))
        else:
            yield binding


def format_line(name: str, value: str) -> str:
    """Return a `NAME=value` line.

    A backslash is doubled only where needed, since Docker and the shell would keep both.
    """
    if re.fullmatch(r"[\w./:@,+%-]+", value, re.ASCII):
        return f"{name}={value}"
    escaped = re.sub(r"\\(?=[\\']|\Z)|'", r"\\\g<0>", value)
    return f"{name}='{escaped}'"
