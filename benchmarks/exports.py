"""Measure the import of a large sales export."""

import xlsxwriter

from benchmarks.harness import ENGINES, kiwisync, row
from benchmarks.loads import shop
from kiwisync.simulator import Simulator, exports
from tests.support.sheets import sales_rows

ROWS = 100_000


def sales(bench):
    with Simulator() as simulator:
        rows = sales_rows(shop(simulator, 20, ROWS))
        for engine, name in [*((engine, "sales.csv") for engine in ENGINES), (ENGINES[0], "sales.xlsx")]:
            with bench.site(engine, simulator) as site:
                save(rows, site.folder / name)
                cost = kiwisync(site, "import", name)
                assert site.count("sales") == ROWS
            met = cost.seconds < 40 and cost.megabytes < 200
            row(f"Import of {name}, {ROWS:,} rows, {engine}", cost, "under 40 s and 200 MB", met)


def save(rows, file):
    if file.suffix == ".csv":
        file.write_text(exports.as_csv(rows), encoding="utf-8")
        return
    with xlsxwriter.Workbook(file) as book:
        sheet = book.add_worksheet()
        for number, cells in enumerate([rows[0].keys(), *(it.values() for it in rows)]):
            sheet.write_row(number, 0, cells)
