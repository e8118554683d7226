"""Check that what a mapper gives is a clear refusal, or rows that both databases can store."""

import math
import re
from datetime import UTC, date, datetime
from decimal import Decimal
from zoneinfo import ZoneInfo

from kiwisync import jsontext
from kiwisync.mapping.fields import Context
from kiwisync.model.records import Rejected
from kiwisync.store.schema import metadata

CONTEXT = Context(ZoneInfo("Pacific/Kiritimati"))
_LONGEST_KEY = 2600
"""PostgreSQL refuses an index entry of more than about 2,700 bytes."""
_FITS = {
    "text": lambda it: type(it) is str and b"\0" not in it.encode(),
    "boolean": lambda it: type(it) is bool,
    "integer": lambda it: type(it) is int and abs(it) < 2**63,
    "decimal": lambda it: type(it) is Decimal and it.is_finite(),
    "float": lambda it: type(it) is float and math.isfinite(it),
    "timestamp": lambda it: type(it) is datetime and it.tzinfo is UTC and 1000 < it.year < 9999,
    "date": lambda it: type(it) is date,
    "json": lambda it: jsontext.canonical(jsontext.loads(it.encode())) == it,
}


def _is_indexed(column):
    indexed = " ".join(str(part) for index in column.table.indexes for part in index.expressions)
    return column.primary_key or column.name in re.findall(r"\w+", indexed)


_COLUMNS = {
    name: {column.name: (_FITS.get(column.info.get("kind")), _is_indexed(column)) for column in table.c}
    for name, table in metadata.tables.items()
}


def check_mapping(platform, document):
    """Return what `Platform.map` gives. If that hides an accidental error, the mapper raises it again here."""
    mapped = platform.map(document, CONTEXT)
    for item in mapped:
        if not isinstance(item, Rejected):
            _check_rows(item.table, [item.row | {"id": item.id}])
            for child in item.children:
                _check_rows(child.table, child.rows)
                assert len({row["id"] for row in child.rows}) == len(child.rows), f"{child.table} repeats an id"
        elif "bug" in item.reason:
            platform.mappers[document.kind](platform.without_secrets(document).payload, CONTEXT)
            raise AssertionError(item.reason)
        else:
            assert item.reason
    return mapped


def _check_rows(table, rows):
    for row in rows:
        for name, value in row.items():
            if value is not None and name in _COLUMNS[table]:
                fits, is_indexed = _COLUMNS[table][name]
                assert fits(value), f"{table}.{name} cannot hold {value!r}"
                assert not is_indexed or len(str(value).encode()) < _LONGEST_KEY, f"{table}.{name} is too long to index"
