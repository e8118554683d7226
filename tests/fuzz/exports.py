"""Fuzz CSV files and workbooks, through the readers of `import` and the mappers.

A workbook's parts are stored unpacked, and are changed one at a time, so that the archive mostly stays sound.
"""

import csv
import io
import re
import tempfile
import zipfile
from collections import Counter
from contextlib import ExitStack, suppress
from datetime import UTC, datetime, timedelta
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import xlsxwriter

from kiwisync import jsontext
from kiwisync.engine.imports import exports as importing
from kiwisync.engine.imports.payloads import open_file
from kiwisync.errors import UsageError
from kiwisync.model.records import Rejected
from kiwisync.platforms import PLATFORMS
from kiwisync.simulator import Simulator, exports, orders
from kiwisync.simulator.kiwify import Kiwify
from tests.engine.exports.test_fuzz import TEXTS
from tests.fuzz.storable import check_mapping

NOW = datetime(2026, 3, 20, 12, tzinfo=UTC)
WORDS = [*TEXTS, "\ufeff", "Ã©", "√©", "\r\n", "\x1a", "_x0000_", "_xD800_", "&#10;", "<![CDATA[", "<!DOCTYPE a>"]
_IN_XML = [
    "",
    "0",
    "-1",
    "1",
    "14",
    "46",
    "60",
    "0.5",
    "46000.5",
    "2958465.9999999",
    "1e308",
    "1e999",
    "NaN",
    "9" * 400,
]
_IN_XML += [
    "s",
    "n",
    "b",
    "d",
    "e",
    "str",
    "inlineStr",
    "A1",
    "XFD1",
    "ZZZ2",
    "A1048576",
    "ZZ50000",
    "1048576",
    "4000000000",
]
_IN_XML += ["2026-03-01T12:00:00Z", "PT99H", "12:00", "#N/A", "_x0000_", "_xD800_", "é" * 1500]
_XML_VALUE = re.compile(rb'(?<=>)[^<]+(?=</)|(?<==")[^"]*')
_XML_ELEMENT = re.compile(rb"<(c|row|si|sheet|xf)\b[^>]*?(?:/>|>.*?</\1>)")
_TRANSITIONAL = b"schemas.openxmlformats.org/spreadsheetml/2006/main"


def seeds():
    with Simulator() as simulator:
        kiwify = simulator.add(Kiwify)
        club = kiwify.add_products(2)[1]
        days = [NOW - timedelta(days=number) for number in (40, 15, 4)]
        sales = [kiwify.add_sale(day, club, status="paid", plan=club["subscriptions"][0]) for day in days]
    tables = [
        exports.sales(sales, NOW),
        [exports.subscription([sale], NOW, NOW if place % 2 else None) for place, sale in enumerate(sales)],
        [exports.cart(orders.abandoned_cart(kiwify.random, club, kiwify.store_id, day, 1)) for day in days],
    ]
    texts = [exports.as_csv(rows).encode(encoding) for rows in tables for encoding in ("utf-8", "cp1252", "utf-16")]
    books = [parts_of(_workbook(rows, is_typed)) for rows in tables for is_typed in (False, True)]
    strict = books[-1]["xl/workbook.xml"].replace(_TRANSITIONAL, b"purl.oclc.org/ooxml/spreadsheetml/main")
    return [*texts, *map(archive_of, [*books, books[-1] | {"xl/workbook.xml": strict}])]


def _workbook(rows, is_typed):
    saved = io.BytesIO()
    with xlsxwriter.Workbook(saved, {"strings_to_urls": False, "default_date_format": "dd/mm/yyyy hh:mm"}) as book:
        sheet = book.add_worksheet()
        for number, row in enumerate([list(rows[0]), *(list(row.values()) for row in rows)]):
            sheet.write_row(number, 0, map(_typed, row) if is_typed else row)
    return saved.getvalue()


def _typed(cell):
    for pattern in ("%d/%m/%Y %H:%M:%S", "%d/%m/%Y, %H:%M", "%Y-%m-%d %H:%M"):
        with suppress(ValueError):
            return datetime.strptime(cell, pattern)  # noqa: DTZ007
    return float(cell) if re.fullmatch(r"\d+(\.\d+)?", cell) else cell


def parts_of(data):
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        return {name: archive.read(name) for name in archive.namelist() if "theme" not in name}


def archive_of(parts):
    saved = io.BytesIO()
    with zipfile.ZipFile(saved, "w") as archive:
        for name, content in parts.items():
            archive.writestr(zipfile.ZipInfo(name), content)
    return saved.getvalue()


def mutate(data, random, mutate_bytes):
    # An input that is too damaged to be taken apart has its bytes changed.
    with suppress(Exception):
        if random.random() < 0.85:
            return (_mutate_workbook if data.startswith(b"PK") else _mutate_csv)(data, random, mutate_bytes)
    return mutate_bytes(data)


def _mutate_workbook(data, random, mutate_bytes):
    parts = parts_of(data)
    name = random.choice([*parts, *["xl/worksheets/sheet1.xml", "xl/sharedStrings.xml"] * 12])
    for _ in range(random.choice((1, 2, 6))):
        is_element = random.random() < 0.15
        found = random.choice(list((_XML_ELEMENT if is_element else _XML_VALUE).finditer(parts[name])))
        odd = random.choice(_IN_XML + WORDS * (name == "xl/sharedStrings.xml")).encode()
        new = random.choice((b"", found[0] * 2) if is_element else (odd, odd, odd, mutate_bytes(found[0])))
        parts[name] = parts[name][: found.start()] + new + parts[name][found.end() :]
    return archive_of(parts)


def _mutate_csv(data, random, mutate_bytes):
    text = data.decode("utf-16" if data.startswith(b"\xff\xfe") else "utf-8", "replace")
    rows = list(csv.reader(io.StringIO(text, newline=""), delimiter=max(",;\t|", key=text[:200].count)))
    for _ in range(random.choice((1, 2, 6))):
        row = random.choice(rows)
        place = random.randrange(len(row))
        match random.randrange(8):
            case 0:
                rows = [it[:place] + it[place + 1 :] for it in rows]
            case 1:
                rows.insert(random.randint(0, len(rows)), list(row))
            case 2:
                row[place] = random.choice(random.choice(rows))
            case 3 | 4:
                row[place] = mutate_bytes(row[place].encode()).decode(errors="replace")
            case _:
                row[place] = random.choice(WORDS)
    saved = io.StringIO()
    csv.writer(saved, delimiter=random.choice(",,,;\t")).writerows(rows)
    return saved.getvalue().encode(random.choice(("utf-8",) * 6 + ("utf-16", "cp1252", "mac_roman")), "replace")


def check(data):
    with suppress(UsageError), ExitStack() as stack:
        file = Path(stack.enter_context(tempfile.TemporaryDirectory()), "export")
        file.write_bytes(data)
        for platform, sheet in open_file(file, None, stack, NOW):
            if isinstance(sheet, importing.Sheet):
                check_sheet(PLATFORMS[platform], sheet)


def check_sheet(platform, sheet):
    """Map the rows as `import` does, and require that each gives one record or one refusal."""
    run, lost = SimpleNamespace(map=partial(check_mapping, platform)), Counter()
    for _, batch in importing._batches(sheet):
        mapped = [(row[0], item) for row in batch for item in importing._mapped(run, sheet, row, lost)]
        assert len(mapped) == len(batch)
        for item in importing._reject_id_clashes(sheet, mapped):
            payload = (item.document if isinstance(item, Rejected) else item.payload.unpacked()).payload
            assert jsontext.clean(payload) == payload, "PostgreSQL cannot store the payload"
            jsontext.dumps(payload)
