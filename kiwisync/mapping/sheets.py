"""Turn the rows of a dashboard's export into payloads, which are the same however the file was saved."""

import re
import unicodedata
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from functools import lru_cache
from typing import Any, Literal, NamedTuple

from kiwisync.mapping import accents, cells, fields

OTHER_COLUMNS = "other_columns"
"""This key holds the cells under unknown headers. They may contain anything, so they count as personal data."""
MADE_AFTER = "kiwisync_exported_after"
"""This key holds the latest time that is known to precede the making of the file."""
_LEAST_HEADERS = 3


@dataclass(frozen=True)
class Column:
    headers: tuple[str, ...]
    """These are the column's headers in the different versions of the export."""
    type: Literal["text", "money", "amounts", "cents", "number", "flag", "time"] = "text"
    """`money` is in currency units, and `amounts` are several of those joined by `;`."""
    looks_like: str | None = None
    """Its values match this pattern, which helps to tell a row of data from a note."""
    has_cents: bool = False
    """This is true if its amounts are seldom whole numbers. That holds for a fee, but not for a price."""


@dataclass(frozen=True)
class Export:
    kind: str
    noun: str
    columns: Mapping[str, Column]
    """The columns are keyed as in the payload, where a key such as `customer.name` is nested."""
    required: tuple[str, ...]
    past: tuple[str, ...]
    """These keys hold times that cannot be later than the file. The rows are expected in the order of the first."""
    finish: Callable[[dict[str, Any], Mapping[str, str]], None]
    """This completes a payload in place. Its second argument maps each key that the file has to its header."""
    id_of: Callable[[dict[str, Any]], str | None] = fields.id_of
    """This returns a payload's id, even if the rest of the payload cannot be mapped."""
    caveats: Callable[[Mapping[str, str]], Iterable[str]] = lambda headers: ()
    """Given a file's headers, this yields a warning for each thing that the file cannot tell."""
    is_year_first: bool = False
    """This is true if the export writes the year first, so that no spreadsheet can swap day and month."""
    has_ids: bool = True
    """Without ids of its own, two different rows of the export can get the same derived id."""

    def places(self, header: Sequence[Any]) -> dict[str, int]:
        """Return the position in the header of each known column, by its key."""
        found = {_plain(str(cell)): place for place, cell in reversed(list(enumerate(header)))}
        known = ((key, _plain(name)) for key, column in self.columns.items() for name in reversed(column.headers))
        return {key: found[name] for key, name in known if name in found}


@lru_cache(1000)
def _plain(header: str) -> str:
    return re.sub(r"[^a-z0-9]", "", unicodedata.normalize("NFKD", accents.repaired(header[:100])).lower())


def recognise(exports: Iterable[Export], header: Sequence[Any]) -> tuple[int, Export | None]:
    """Return the number of known columns in the header, and the export that knows the most of them."""
    scores = [(len(export.places(header)), export) for export in exports] if len(header) >= _LEAST_HEADERS else []
    return max((it for it in scores if it[0] >= _LEAST_HEADERS), key=lambda it: it[0], default=(0, None))


class Conventions(NamedTuple):
    """These describe how a file writes dates and amounts, which only the whole file can show."""

    swapped: frozenset[str] = frozenset()
    """In these forms of date, the month comes before the day."""
    decimal_marks: frozenset[str] = frozenset()


@dataclass
class Reader:
    export: Export
    header: Sequence[Any]
    places: dict[str, int] = field(init=False)

    def __post_init__(self) -> None:
        self.header = [accents.repaired(cell) if isinstance(cell, str) else cell for cell in self.header]
        self.places = self.export.places(self.header)
        self.headers = {key: str(self.header[place]).strip() for key, place in self.places.items()}
        known = {place: key for key, place in self.places.items()}
        self._keys = [known.get(place) or _other_key(name, place) for place, name in enumerate(self.header)]
        columns = {key: self.export.columns[key] for key in self.places}
        self._patterns = [(key, re.compile(it.looks_like)) for key, it in columns.items() if it.looks_like]

    def filled(self, row: Sequence[Any]) -> dict[str, Any]:
        """Return the row's cells that are not empty, by their keys in the payload."""
        keys = self._keys + [_other_key(None, place) for place in range(len(self._keys), len(row))]
        return {
            key: tidied
            for key, cell in zip(keys, row, strict=False)
            if cell not in (None, "") and (tidied := cells.tidy(cell) if type(cell) is str else cell) != ""
        }

    def is_data(self, filled: Mapping[str, Any]) -> bool:
        """Tell whether the row is data, and not a note or a total."""
        signs = sum(key in filled and bool(pattern.fullmatch(str(filled[key]))) for key, pattern in self._patterns)
        return (
            signs >= 2
            or signs + any(re.match(r"\d", str(filled.get(key))) is not None for key in self.export.past) >= 2
        )

    def is_header(self, filled: Mapping[str, Any]) -> bool:
        return all(filled.get(key) == self.headers[key] for key in self.export.required)

    def payload(self, filled: Mapping[str, Any], conventions: Conventions) -> tuple[dict[str, Any], list[str]]:
        """Return the row's payload, and the headers of the values that a spreadsheet has destroyed.

        A value that cannot be read is kept as text, so that the mapper reports it.
        """
        payload: dict[str, Any] = {}
        lost = []
        for key, cell in filled.items():
            column = self.export.columns.get(key)
            try:
                if column is None:
                    value: Any = str(cell)
                elif column.type == "text":
                    value = cells.text(cell)
                elif column.type == "amounts":
                    value = [_parse(it.strip(), "money", conventions) for it in str(cell).split(";")]
                else:
                    value = _parse(cell, column.type, conventions)
            except cells.Lost:
                lost.append(self.headers[key])
                continue
            except ValueError:
                value = f"unreadable: {cell}"
            if "." in key:
                group, _, name = key.partition(".")
                payload.setdefault(group, {})[name] = value
            else:
                payload[key] = value
        self.export.finish(payload, self.headers)
        return payload, lost


def _other_key(header: Any, place: int) -> str:
    return f"{OTHER_COLUMNS}.{header or place + 1}"


@lru_cache(cells.CACHED_CELLS, typed=True)
def _parse(cell: Any, type_: str, conventions: Conventions) -> str | float:
    if type_ == "time":
        return time(cell, conventions).isoformat()
    if type_ == "flag":
        return cells.flag(cell)
    if type_ == "number" and type(cell) is str:
        cell = cell.strip("%")
    number = cells.number(cell, None if type_ == "cents" else conventions.decimal_marks)
    numerator, denominator = number.as_integer_ratio()
    whole, rest = divmod(numerator * (100 if type_ == "money" else 1), denominator)
    if not rest:
        return whole
    if type_ == "number":
        return float(number)
    raise ValueError


def time(cell: Any, conventions: Conventions) -> datetime:
    """Read a cell as a time, which is naive unless the cell has an offset. Raise ValueError if it is not one."""
    if written := cells.written(cell):
        return written.read(written.form in conventions.swapped)
    return datetime.fromisoformat(re.sub(r"^(\d{4})/(\d\d)/", r"\1-\2-", str(cell)))
