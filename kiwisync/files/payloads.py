"""Read saved payloads from a file: one object, an array, a page of a list, JSON Lines, or documents in a row."""

import json
import re
from collections.abc import Iterator
from typing import IO, Any

from kiwisync import jsontext
from kiwisync.errors import UsageError

_MAX_DOCUMENT = 4 * jsontext.MAX_BYTES
_PADDING = " \t\r\n\ufeff\x1a\xa0"
_GAP = re.compile(f"[{_PADDING}]*")


def read_payloads(file: IO[str], name: str) -> Iterator[Any]:
    """Yield every record in the file, from its start."""
    file.seek(0)
    for line, size, value in _documents(file, name):
        for item in _unpack(value):
            if size > jsontext.MAX_BYTES and len(jsontext.dumps(item).encode()) > jsontext.MAX_BYTES:
                raise UsageError(f"{name}, line {line}: a record is larger than 32 MiB. Remove it from the file.")
            yield item


def _documents(file: IO[str], name: str) -> Iterator[tuple[int, int, Any]]:
    number, empty = 0, True
    while line := file.readline(_MAX_DOCUMENT + 1):
        number += 1
        _check_size(line, name)
        if not (raw := line.strip(_PADDING).encode()):
            continue
        empty = False
        try:
            value = jsontext.loads(raw)
        except ValueError:
            break
        yield number, len(raw), value
    if empty:
        raise UsageError(f"{name} is empty. Save or export it again.")
    # The file does not have one document on each line, so the rest is read as a whole.
    if line:
        yield from _spread_over_lines(line + file.read(_MAX_DOCUMENT), name, number)


def _spread_over_lines(text: str, name: str, line: int) -> Iterator[tuple[int, int, Any]]:
    raw = text.encode()
    position = 0
    try:
        jsontext.check_depth(raw)
        while (gap := _GAP.match(text, position)) and gap.end() < len(text):
            value, position = jsontext.LENIENT.raw_decode(text, gap.end())
            yield line, len(raw), jsontext.clean(value)
    except jsontext.LimitError as error:
        raise UsageError(f"{name} is refused: {error}. Check that it is a saved payload.") from None
    except json.JSONDecodeError as error:
        # An early error is a bad line of JSON Lines. A later one may come from cutting a document at the limit.
        if error.lineno > 2:
            _check_size(text, name)
        raise UsageError(
            f"{name}, line {line + error.lineno - 1}, column {error.colno} is not valid JSON "
            f"({error.msg}). Correct it, or save the payload again."
        ) from None
    _check_size(text, name)


def _check_size(text: str, name: str) -> None:
    if len(text) > _MAX_DOCUMENT:
        raise UsageError(f"{name} holds a JSON document over 128 MiB. Save it as JSON Lines, one record a line.")


def _unpack(value: Any) -> Iterator[Any]:
    if isinstance(value, dict) and "id" not in value and isinstance(value.get("data"), list):
        value = value["data"]
    elif isinstance(value, dict) and "pagination" in value and isinstance(value.get("data"), dict):
        lists = [item for item in value["data"].values() if isinstance(item, list)]
        # This is a page that has counts beside its one list.
        value = lists[0] if len(lists) == 1 else value
    if isinstance(value, list):
        for item in value:
            yield from _unpack(item)
    else:
        yield value
