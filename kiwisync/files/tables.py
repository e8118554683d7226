"""Read the header and rows of a CSV or a workbook, however a spreadsheet has saved it."""

import csv
import io
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, islice
from typing import IO, Any

from kiwisync.files.worksheets import worksheets

Line = tuple[int, Sequence[Any] | str]
"""A line is its number with its cells, or with its text if it cannot be cut into the header's columns."""
Score = Callable[[Sequence[Any]], int]
"""A score says how well a row would do as the header, and is 0 if it would not do at all."""

_LINES_ABOVE = 50
_LONGEST_LINE = 2**17 - 1
_LINES_A_ROW = 30
_DELIMITERS = ",;\t|"
_MISREAD_BOM = "\ufeff".encode().decode("cp1252")


@dataclass(frozen=True)
class Table:
    name: str
    header: Sequence[Any]
    rows: Iterator[Line]
    is_text: bool = False
    """In a text file, a row with fewer cells than the others has been cut short."""


def is_workbook(file: IO[bytes]) -> bool:
    file.seek(0)
    return file.read(4) in (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


def csv_table(file: IO[str], name: str, score: Score) -> Table | None:
    """Return the table in a CSV, or None if no line near the top is a header."""
    file.seek(0)
    lines = enumerate(iter(lambda: file.readline(_LONGEST_LINE), ""), 1)
    for _, line in islice(lines, _LINES_ABOVE):
        readings = [(delimiter, header) for delimiter in _DELIMITERS for header in _readings(_bare(line), delimiter)]
        delimiter, header = max(readings, key=lambda reading: score(reading[1]))
        if score(header):
            is_padded = delimiter != ";" and _bare(line).endswith(";")
            texts = ((number, _bare(text, is_padded)) for number, text in lines)
            return Table(name, header, _csv_rows(texts, delimiter, len(header)), is_text=True)
    return None


def _bare(line: str, is_padded: bool = False) -> str:
    # Joined files carry a BOM in the middle, and DOS tools end theirs with Ctrl-Z.
    line = line.removeprefix(_MISREAD_BOM).strip("\ufeff\r\n\x1a").replace("\0", "\ufffd")
    return line.rstrip(";") if is_padded else line


def _cells(text: str, delimiter: str) -> list[str]:
    if '"' not in text:
        return text.split(delimiter)
    try:
        return next(csv.reader([text], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return [text]


def _readings(text: str, delimiter: str) -> Iterator[list[str]]:
    """Yield the line's cells as they stand, and then with the quoting of a spreadsheet undone.

    A spreadsheet that expects another delimiter takes the whole line for one cell, or cuts it at each `;`.
    """
    yield _cells(text, delimiter)
    if '"' in text:
        is_one_cell = not any(_cells(text, delimiter)[1:])
        for outer in (it for it in ";," if it != delimiter or is_one_cell):
            yield _cells(outer.join(_cells(text, outer)).rstrip(outer if outer != delimiter else ""), delimiter)


def _csv_rows(lines: Iterator[tuple[int, str]], delimiter: str, width: int) -> Iterator[Line]:
    ahead: deque[tuple[int, str]] = deque()
    while line := ahead.popleft() if ahead else next(lines, None):
        number, text = line
        if text.count('"') % 2:
            # A quoted cell may span lines. If joining them gives no whole row, the quote is a stray.
            ahead += islice(lines, _LINES_A_ROW - len(ahead))
            more = next((place for place, (_, it) in enumerate(ahead, 1) if it.count('"') % 2), 0)
            whole = "\n".join([text, *(it for _, it in islice(ahead, more))])
            if more and len(_cells(text, delimiter)) <= width == len(_cells(whole, delimiter)):
                text, ahead = whole, deque(islice(ahead, more, None))
        yield number, _fitting(text, delimiter, width)


def _fitting(text: str, delimiter: str, width: int) -> Sequence[str] | str:
    readings = _readings(text, delimiter)
    if len(cells := next(readings)) != width:
        cells = min([cells, *readings], key=lambda reading: abs(len(reading) - width))
    return text if any(map(str.strip, cells[width:])) else cells


def workbook_tables(file: IO[bytes], name: str, score: Score) -> Iterator[Table]:
    """Yield a table for each sheet that has a header. Read a table's rows before asking for the next."""
    for title, read in worksheets(file, name):
        rows = read()
        if header := next((cells for _, cells in islice(rows, _LINES_ABOVE) if score(cells)), None):
            yield Table(title, header, rows)
        elif table := _in_one_column(read(), name, score):
            yield table


def _in_one_column(rows: Iterator[Line], name: str, score: Score) -> Table | None:
    """A Brazilian Excel opens Kiwify's CSV with each line in one cell, and people save that as a workbook."""
    lines = (";".join(str(cell) for cell in cells if cell not in (None, "")) + "\n" for _, cells in rows)
    top = list(islice(lines, _LINES_ABOVE))
    if not csv_table(io.StringIO("".join(top)), name, score):
        return None
    return csv_table(io.StringIO("".join(chain(top, lines))), name, score)
