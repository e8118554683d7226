"""Any damage to an export gives rows or a named problem, never a traceback."""

import contextlib
import io
import random
import zipfile
from datetime import date, datetime, time, timedelta

import openpyxl
import pytest

from kiwisync.errors import UsageError
from kiwisync.simulator import exports, orders
from kiwisync.store.views import files
from tests.support.sheets import bring

pytestmark = pytest.mark.databases("either")

TEXTS = ["", " ", "'", '=""', "0", "-0", "-1", "1.234", "1,234.5,6", "9" * 15, "9" * 40, "1E+308", "9,9E+99", "#REF!"]
TEXTS += [
    "NaN",
    "R$",
    "٤٩",
    "²",
    "\0",
    "x" * 5000,
    '"',
    "a;b",
    "1; 2; x",
    "a\nb",
    "paid",
    "canceled",
    "true",
    "USD",
    "@",
]
TEXTS += ["31/02/2026", "13/13/2026", "01/01/0001 00:00", "31/12/9999 23:59:59", "1/2/26 13:00 PM", "01/01/2026 99:99"]
TEXTS += ["0001-01-01 00:00", "9999-12-31 23:59", "1900-01-01", "2026-03-01T00:00:00-23:59", "79999,9", "http://["]
TYPED = [True, 0, -1, 0.1, 1e15, 1e308, 2**62, 45000.5, date(1900, 1, 1), time(12), timedelta(days=2), "=1/0"]
TYPED += [datetime(9999, 12, 31, 23, 59, 59), datetime(2026, 1, 2, 3, 4)]  # noqa: DTZ001
BYTES = [
    b'"',
    b",",
    b";",
    b"\t",
    b"\r",
    b"\n",
    b"\0",
    b"\xff\xfe",
    b"\xef\xbb\xbf",
    b"\x81",
    b"<",
    b"&",
    b"9",
    b"-",
    b"",
]


def clean_files(kiwify):
    club, now = list(kiwify.products.values())[1], kiwify.clock.now()
    days = [now - timedelta(days=number) for number in range(40, 10, -5)]
    sales = [kiwify.add_sale(day, club, status="paid", plan=club["subscriptions"][0]) for day in days]
    return [
        exports.sales(sales, now),
        [exports.subscription([sale], now, now if place % 2 else None) for place, sale in enumerate(sales)],
        [exports.cart(orders.abandoned_cart(kiwify.random, club, kiwify.store_id, day, 1)) for day in days],
    ]


def with_odd_cells(rng, rows, odd):
    rows = [dict(row) for row in rows]
    for _ in range(rng.choice((1, 3, 12))):
        header, value = rng.choice(list(rows[0])), rng.choice(odd)
        for row in rng.sample(rows, rng.choice((1, 1, len(rows)))):
            row[header] = value
    headers = [header for header in rows[0] if rng.random() > 0.03]
    return [{header: row[header] for header in headers} for row in rows]


def with_odd_bytes(rng, content):
    for _ in range(rng.randint(1, 4)):
        place = rng.randrange(len(content) + 1)
        content = content[:place] + rng.choice(BYTES) + content[place + rng.choice((0, 1, 1, 30, 10**6)) :]
    return content


def workbook(rows):
    book, saved = openpyxl.Workbook(), io.BytesIO()
    for row in [list(rows[0]), *(list(row.values()) for row in rows)]:
        book.active.append(row)
    book.save(saved)
    return saved.getvalue()


def with_an_odd_member(rng, content):
    saved = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(content)) as source, zipfile.ZipFile(saved, "w") as target:
        chosen = rng.choice([*source.namelist(), *["xl/worksheets/sheet1.xml"] * 5])
        for name in source.namelist():
            target.writestr(name, with_odd_bytes(rng, source.read(name)) if name == chosen else source.read(name))
    return saved.getvalue()


DAMAGE = {
    "cells": lambda rng, rows: with_odd_cells(rng, rows, TEXTS),
    "bytes": lambda rng, rows: with_odd_bytes(rng, exports.as_csv(rows).encode(rng.choice(("utf-8", "utf-16")))),
    "typed cells": lambda rng, rows: workbook(with_odd_cells(rng, rows, TYPED)),
    "the archive": lambda rng, rows: with_odd_bytes(rng, workbook(rows)),
    "its XML": lambda rng, rows: with_an_odd_member(rng, workbook(rows)),
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_export_gives_rows_or_a_named_problem(site, kiwify, damage):
    clean = clean_files(kiwify)
    for seed in range(12):
        with contextlib.suppress(UsageError):
            run = bring(site, DAMAGE[damage](random.Random(seed), clean[seed % 3]))
            assert run.outcome == "ok" or (run.outcome == "attention" and run.messages), seed
        assert site.column("SELECT message FROM sync_problems WHERE message LIKE '%bug%'") == [], seed
    assert [bring(site, rows).outcome for rows in clean] == ["ok"] * 3
    for view in files.names():
        site.rows(f"SELECT * FROM {view}")
