"""Read one input in every form that a parser may be given it: as text, as a JSON value, and as an export's cell."""

from contextlib import suppress

from kiwisync import jsontext
from kiwisync.mapping import sheets

_TYPES = ("money", "amounts", "cents", "number", "time")
_COLUMNS = {name: sheets.Column((name,), name) for name in _TYPES}
_READER = sheets.Reader(sheets.Export("row", "row", _COLUMNS, (), (), lambda payload, headers: None), _TYPES)


def json_values(data):
    values = [data.decode(errors="replace")]
    with suppress(ValueError):
        values.append(jsontext.loads(data))
    return values


def converted(convert, value):
    """Return what a function of `mapping.values` makes of the value, or None if it refuses in its own words."""
    try:
        return convert(value)
    except ValueError as error:
        refusal = str(error)
    assert refusal.startswith("is "), refusal
    return None


def in_export(cell, column, conventions):
    """Return what the reader of exports makes of a cell in a column of this type, or None if it is unreadable."""
    filled = _READER.filled([cell if name == column else None for name in _TYPES])
    value = _READER.payload(filled, conventions)[0].get(column)
    return None if str(value).startswith("unreadable: ") else value
