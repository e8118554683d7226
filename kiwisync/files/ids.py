"""Read product ids from a plain list, or from a CSV as a spreadsheet saves it."""

import csv
import io
import re
from collections.abc import Callable
from pathlib import Path

from kiwisync.errors import UsageError
from kiwisync.files.text import label, read_text

# These are in order of preference, because a sheet of offers has both its own `id` and the `product_id`.
_HEADERS = (
    "productid",
    "iddoproduto",
    "idproduto",
    "produtoid",
    "iddelproducto",
    "id",
    "ids",
    "variantid",
    "uuid",
)
_PADDING = " \t\xa0\u200b\"'\u201c\u201d\u2018\u2019"

_Rows = list[tuple[int, list[str]]]


def tidy(cell: str) -> str:
    """Remove the spaces, quotes and `="…"` that spreadsheets and people put around a value."""
    return cell.strip().removeprefix("=").strip(_PADDING)


def read_ids(path: str | Path, is_id: Callable[[str], bool]) -> list[str]:
    name, text = label(path), read_text(path)
    try:
        readings = [_rows(text, delimiter) for delimiter in ",;\t|"]
    except csv.Error as error:
        raise UsageError(f"{name} is not a readable CSV ({error}). Save it again as CSV.") from None
    # The right delimiter is the one that sets the most ids apart.
    rows = max(readings, key=lambda rows: sum(is_id(cell) for _, cells in rows for cell in cells))
    rows, column = _below_header(rows, is_id, name)
    cells = [(line, row[column] if column < len(row) else "") for line, row in rows]
    wrong = [f"line {line}: {cell[:60]!r}" for line, cell in cells if not is_id(cell)]
    if wrong:
        more = f" and {len(wrong) - 5} more" if len(wrong) > 5 else ""
        raise UsageError(f"{name} has values that are not product ids ({'; '.join(wrong[:5])}{more}). Correct them.")
    if not cells:
        raise UsageError(f"{name} holds no product id. Put one id a line, or a CSV with an id column.")
    return [cell for _, cell in cells]


def _rows(text: str, delimiter: str) -> _Rows:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    rows = [(reader.line_num, [tidy(cell) for cell in row]) for row in reader]
    return [(line, cells) for line, cells in rows if any(cells) and not _is_comment(cells)]


def _is_comment(cells: list[str]) -> bool:
    return cells[0].startswith("# ") and not any(cells[1:])


def _below_header(rows: _Rows, is_id: Callable[[str], bool], name: str) -> tuple[_Rows, int]:
    """Return the data rows, and the position of the cell that holds the id."""
    first = next((index for index, (_, cells) in enumerate(rows) if any(map(is_id, cells))), len(rows))
    for index, (_, cells) in enumerate(rows[:first]):
        headings = [re.sub(r"[\W_]", "", cell.lower()) for cell in cells]
        for header in _HEADERS:
            if header in headings:
                return [row for row in rows[index + 1 :] if row[1] != cells], headings.index(header)
    columns = {index for _, cells in rows for index, cell in enumerate(cells) if is_id(cell)}
    if len(columns) > 1:
        raise UsageError(f"{name} has ids in several columns. Name the right one `id` in a header row.")
    return rows, min(columns, default=0)
