"""`sql --output`, read back by another library."""

from datetime import date

import openpyxl

from kiwisync.files import workbook

TEXTS = ["=1+1", "0012", "2026-01-05", "Promoção", "https://example.com", "<r>a</r>"]


def test_numbers_and_dates_are_typed_and_text_stays_text(site, cli, monkeypatch):
    monkeypatch.setattr(workbook, "ROWS_A_SHEET", 4)
    sale = {"status": "paid", "created_at": "2025-03-01T12:00:00Z", "net_amount": 123456, "currency": "BRL"}
    site.load(*(sale | {"id": f"s{n}", "tracking": {"utm_campaign": text}} for n, text in enumerate(TEXTS)))
    query = "SELECT utm_campaign, net_amount, sale_date, created_at, fee FROM bi_sales ORDER BY id"
    assert cli(site, "sql", query, "--format", "xlsx", "--output", "s.xlsx").code == 0
    rows = [row for sheet in openpyxl.load_workbook(site.folder / "s.xlsx") for row in sheet.iter_rows(min_row=2)]
    assert [(row[0].value, row[0].data_type) for row in rows] == [(text, "s") for text in TEXTS]
    net, day, made, fee = (cell.value for cell in rows[0][1:])
    assert (net, day.date(), made.isoformat(), fee) == (1234.56, date(2025, 3, 1), "2025-03-01T12:00:00", None)


def test_a_failure_names_the_next_step_and_leaves_an_earlier_file(lite, cli):
    assert cli(lite, "sql", "SELECT 'é' AS a", "--format", "csv", "--output", "s.csv").code == 0
    assert (lite.folder / "s.csv").read_bytes() == "a\r\né\r\n".encode()
    (lite.folder / "s.xlsx").write_text("earlier")
    for advice, *arguments in (
        ("Add --output", "SELECT 1", "--format", "xlsx"),
        ("--format json", "SELECT hex(zeroblob(20000))", "--output", "s.xlsx"),
        ("Cannot write", "SELECT 1", "--output", "missing/s.xlsx"),
        ("database itself", "SELECT 1", "--output", "kiwisync.db"),
    ):
        result = cli(lite, "sql", *arguments)
        assert (result.code, advice in " ".join(result.err.split())) == (2, True), result.err
    assert ((lite.folder / "s.xlsx").read_text(), list(lite.folder.glob(".*.part"))) == ("earlier", [])
