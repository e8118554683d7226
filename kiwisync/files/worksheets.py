"""Read the cells of a workbook. openpyxl streams XLSX and XLSM, and calamine reads XLS, XLSB, ODS and Strict XLSX."""

import io
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from functools import partial
from itertools import islice
from typing import IO, Any

from kiwisync import jsontext
from kiwisync.errors import UsageError
from kiwisync.files import sheet_layout

Rows = Iterator[tuple[int, Sequence[Any]]]
"""Each item is a row's number and its cells."""

_MOST_COLUMNS = 500
_HARMLESS_AREA = 2**21
# Sheets are streamed, and a real one is some twenty times its packed size. The other parts are held in memory.
_MOST_UNPACKED, _MOST_HELD, _ALWAYS_FINE, _MOST_RATIO = 2**30, 2**27, 2**24, 100
_STRICT_NAMESPACE = b"purl.oclc.org/ooxml/spreadsheetml"


def worksheets(file: IO[bytes], name: str) -> Iterator[tuple[str, Callable[[], Rows]]]:
    """Yield each sheet's name for messages, and a function that reads its rows from the top."""
    with _refusing_damage(name):
        if _is_common_xlsx(file, name):
            import openpyxl

            book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
            sheets = {sheet.title: partial(_streamed_rows, sheet) for sheet in book.worksheets}
        else:
            import python_calamine

            file.seek(0)
            book = python_calamine.CalamineWorkbook.from_filelike(file)
            sheets = {title: partial(_loaded_rows, book, title) for title in book.sheet_names}
    with closing(book):
        for title, read in sheets.items():
            label = name if len(sheets) == 1 else f"{name}, sheet {jsontext.clean(title)}"
            yield label, partial(_numbered, read, name)


def _is_common_xlsx(file: IO[bytes], name: str) -> bool:
    file.seek(0)
    if file.read(2) != b"PK":
        return False
    with zipfile.ZipFile(file) as archive:
        _require_sane_size(file, archive.infolist(), name)
        parts = set(archive.namelist())
        is_strict = "xl/workbook.xml" in parts and _STRICT_NAMESPACE in archive.read("xl/workbook.xml")
        for part in filter(_is_sheet, archive.infolist()):
            _require_sane_layout(archive, part, is_strict, name)
        return not is_strict and not parts & {"xl/workbook.bin", "content.xml"}


def _streamed_rows(sheet: Any) -> Iterator[Sequence[Any]]:
    # The file may state its dimensions wrongly.
    sheet.reset_dimensions()
    yield from sheet.iter_rows(values_only=True)


def _loaded_rows(book: Any, title: str) -> Iterator[Sequence[Any]]:
    for row in book.get_sheet_by_name(title).to_python(skip_empty_area=False):
        # Unlike XML, the forms that calamine reads can hold a NUL, which PostgreSQL cannot store.
        yield [int(cell) if type(cell) is float and cell.is_integer() else jsontext.clean(cell) for cell in row]


def _numbered(read: Callable[[], Iterator[Sequence[Any]]], name: str) -> Rows:
    rows = enumerate(islice(read(), sheet_layout.MOST_ROWS), 1)
    while True:
        with _refusing_damage(name):
            some = [(number, cells[:_MOST_COLUMNS]) for number, cells in islice(rows, 500)]
        if not some:
            return
        yield from some


def _require_sane_size(file: IO[bytes], parts: list[zipfile.ZipInfo], name: str) -> None:
    """Refuse an archive that would unpack to too much. Its stated sizes can be trusted, since zipfile stops there."""
    unpacked, packed = sum(part.file_size for part in parts), file.seek(0, io.SEEK_END)
    held = sum(part.file_size for part in parts if not _is_sheet(part))
    if unpacked > _MOST_UNPACKED or held > _MOST_HELD or unpacked > max(_ALWAYS_FINE, packed * _MOST_RATIO):
        raise UsageError(
            f"{name} would unpack to {unpacked / 2**20:,.0f} MiB, which is too large for a workbook of "
            f"{packed / 2**20:,.1f} MiB. If it is an export, save it as CSV."
        )


def _is_sheet(part: zipfile.ZipInfo) -> bool:
    return re.search(r"worksheets/[^/]+$", part.filename) is not None


def _require_sane_layout(archive: zipfile.ZipFile, part: zipfile.ZipInfo, is_strict: bool, name: str) -> None:
    with archive.open(part) as xml:
        if not sheet_layout.has_rows_in_order(xml):
            raise UsageError(f"{name} is damaged: the rows of a sheet are numbered out of order. Export it again.")
        # A filled cell takes many bytes, so a sheet with more cells than bytes is nearly empty.
        if is_strict and sheet_layout.area(xml) > max(_HARMLESS_AREA, part.file_size):
            raise UsageError(
                f"{name} has a cell so far from the others that reading it would take too much memory. "
                "Delete that cell, or save the export as CSV UTF-8."
            )


@contextmanager
def _refusing_damage(name: str) -> Iterator[None]:
    try:
        # The warnings are about styles and extensions, which are not read.
        with warnings.catch_warnings(action="ignore"):
            yield
    except (UsageError, KeyboardInterrupt, SystemExit):
        raise
    # The libraries raise whatever their parsers meet, and calamine's panics are not an Exception.
    except BaseException:
        raise UsageError(
            f"{name} is no readable XLSX, XLS, XLSB or ODS workbook. If it is a zip archive, unpack it. If it has a "
            "password or is damaged, open it and save it as CSV UTF-8."
        ) from None
