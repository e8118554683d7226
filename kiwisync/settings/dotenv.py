"""The lines of a `.env` file, read and written so that a Windows path keeps its backslashes."""

import io
import re
from collections.abc import Iterator

from dotenv.parser import Binding, parse_stream

_DOUBLE_QUOTED = re.compile(r'[^=]*=\s*"((?:\\.|[^"\\])*)"', re.DOTALL)


def parse_lines(text: str) -> Iterator[Binding]:
    """In quotes, a backslash escapes only a quote or another backslash. No setting can hold a control character."""
    for binding in parse_stream(io.StringIO(text)):
        if binding.value and (quoted := _DOUBLE_QUOTED.match(binding.original.string)):
            yield binding._replace(value=re.sub(r"""\\([\\"'])""", r"\1", quoted[1]))
        else:
            yield binding


def format_line(name: str, value: str) -> str:
    """A backslash is doubled only where it must be, because Docker and the shell would read both."""
    if re.fullmatch(r"[\w./:@,+%-]+", value, re.ASCII):
        return f"{name}={value}"
    escaped = re.sub(r"\\(?=[\\']|\Z)|'", r"\\\g<0>", value)
    return f"{name}='{escaped}'"
