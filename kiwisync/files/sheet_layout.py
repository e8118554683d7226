"""Check where an XLSX sheet puts its rows and cells, since the libraries that read it trust those numbers."""

import re
from collections.abc import Iterator
from typing import IO

MOST_ROWS = 2**20

_ROW = re.compile(rb"""<(?:\w{1,20}:)?row\s(?:[^<>]{0,500}?\s)??r=["'](-?\d{1,20})""")
_FILLED_CELL = re.compile(rb"""<(?:\w{1,20}:)?c\s(?:[^<>]{0,500}?\s)??r=["']([A-Za-z]{1,9})(\d{1,20})[^<>/]{0,500}>""")
_LONGEST_TAG = 2000


def has_rows_in_order(xml: IO[bytes]) -> bool:
    """Tell whether the rows' numbers rise and fit a sheet. openpyxl silently skips a row that comes too late."""
    last = 0
    for match in _matches(_ROW, xml):
        if not last < (number := int(match[1])) <= MOST_ROWS:
            return False
        last = number
    return True


def area(xml: IO[bytes]) -> int:
    """Count the cells from A1 to the last row and column in use. calamine takes memory for each, even if empty."""
    height, columns = 0, set()
    for match in _matches(_FILLED_CELL, xml):
        height = max(height, int(match[2]))
        columns.add(match[1])
    return height * max(map(_column_number, columns), default=0)


def _column_number(letters: bytes) -> int:
    number = 0
    for letter in letters.upper():
        number = number * 26 + letter - ord("A") + 1
    return number


def _matches(tag: re.Pattern[bytes], xml: IO[bytes]) -> Iterator[re.Match[bytes]]:
    xml.seek(0)
    rest = b""
    while chunk := xml.read(2**20):
        # The last tag may be cut short, so it waits for the next chunk.
        whole, start, rest = (rest + chunk).rpartition(b"<")
        yield from tag.finditer(whole)
        rest = (start + rest)[:_LONGEST_TAG]
    yield from tag.finditer(rest)
