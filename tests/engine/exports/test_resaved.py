"""An export that a spreadsheet has saved again reads like the original, or is refused with the cause."""

import csv
import io
import re
import subprocess
import zipfile
from datetime import UTC, datetime

import openpyxl
import pytest

from kiwisync.commands.forget import forget_buyer
from kiwisync.errors import UsageError
from kiwisync.platforms.kiwify.exports.shared import with_leading_zeros
from kiwisync.simulator import exports
from kiwisync.simulator.kiwify import Kiwify
from tests.support.sheets import bring, sales_rows

TABLES = ["sales", "buyers", "sale_splits"]
TIME = re.compile(r"(\d\d)/(\d\d)/(\d{4}) (\d\d):(\d\d):(\d\d)")
AMOUNT = re.compile(r"\d+\.\d\d")
SHORT = "ID da venda,Status,Moeda,Valor líquido,Data de Criação,Data de Atualização\n"


@pytest.fixture
def rows(lite):
    lite.clock.now = lambda: datetime(2026, 3, 20, 15, tzinfo=UTC)
    kiwify = lite.add(Kiwify, 5)
    kiwify.add_sales(30, days=60)
    found = [
        row | {"Documentos dos coprodutores": "00111222000100"} if row["Nomes dos coprodutores"] else row
        for row in sales_rows(kiwify)
    ]
    found[0] |= {"Oferta": 'Turma "A", à noite; 2', "Valor líquido": "1234.50", "Tracking utm_term": "1234567"}
    found[1] |= {"Nomes dos coprodutores": "Ana; Ivo", "Comissões dos coprodutores": "5.05; 10.11"}
    return found


def grid(rows, change=lambda cell: cell):
    return [list(rows[0]), *([change(cell) for cell in row.values()] for row in rows)]


def text(cells, delimiter=",", **options):
    file = io.StringIO()
    csv.writer(file, delimiter=delimiter, **options).writerows(cells)
    return file.getvalue()


def workbook(cells):
    book, file = openpyxl.Workbook(), io.BytesIO()
    book.active.append(["Resumo"])
    sheet = book.create_sheet("Vendas")
    for row in cells:
        sheet.append(list(row))
    book.save(file)
    return file.getvalue()


def moment(cell):
    return datetime.strptime(cell, "%d/%m/%Y %H:%M:%S")  # noqa: DTZ007


def times(change):
    return lambda cell: change(moment(cell)) if TIME.fullmatch(cell) else cell


def brazilian(cell):
    if AMOUNT.fullmatch(cell):
        return f"{float(cell):,.2f}".translate({44: 46, 46: 44}).rstrip("0").rstrip(",")
    return str(int(cell)) if re.fullmatch(r"\+?\d+", cell) else {"false": "FALSO"}.get(cell, cell)


def typed(cell):
    number = float(cell) if AMOUNT.fullmatch(cell) else int(cell) if re.fullmatch(r"\+?\d+", cell) else None
    return times(lambda at: at)(cell or "") or None if number is None else number


def serial(at):
    return f"{(at - moment('30/12/1899 00:00:00')).total_seconds() / 86400:.8f}".replace(".", ",")


def as_us_excel_types(cell):
    at = TIME.fullmatch(cell) and moment(cell)
    return at.replace(month=at.day, day=at.month) if at and at.day <= 12 else cell


def lines(rows):
    return exports.as_csv(rows).split("\n")


SAVED = {
    "semicolons, decimal commas, lost zeros, 1252": lambda rows: text(grid(rows, brazilian), ";").encode("cp1252"),
    "decimal commas in quotes, with a BOM": lambda rows: text(grid(rows, brazilian)).encode("utf-8-sig"),
    "tabs in UTF-16": lambda rows: text(grid(rows), "\t").encode("utf-16"),
    "accents encoded twice": lambda rows: "".join(
        bytes([it]).decode("cp1252", "ignore") or chr(it) for it in text(grid(rows)).encode()
    ),
    "whole lines in quotes": lambda rows: text([[line] for line in lines(rows)], quoting=csv.QUOTE_ALL),
    "lines cut at semicolons": lambda rows: text([(line.split(";") + [""] * 3)[:4] for line in lines(rows)], ";"),
    "serial dates": lambda rows: text(grid(rows, times(serial)), ";"),
    "year first": lambda rows: text(grid(rows, times(str))),
    "month first": lambda rows: text(grid(rows, times(lambda at: f"{at.month}/{at.day}/{at:%y %I:%M:%S %p}"))),
    "currency signs": lambda rows: text(
        grid(rows, lambda it: f"R$\xa0{brazilian(it)}" if AMOUNT.fullmatch(it) else it)
    ),
    "spaces that do not break": lambda rows: text(grid(rows, lambda cell: cell.replace(" ", "\xa0"))),
    "columns reversed": lambda rows: text(row[::-1] for row in grid(rows)),
    "title, gaps and notes": lambda rows: text([["Vendas, março"], [], *grid(rows), [], ["Total", "", "9,5"], ["ok"]]),
    "two files joined": lambda rows: text(grid(rows[:9])) + "\ufeff" + text(grid(rows[5:])),
    "workbook of text": lambda rows: workbook([["Vendas"], *grid(rows), [None, "nota"]]),
    "workbook of numbers and dates": lambda rows: workbook(grid(rows, typed)),
    "workbook with the early days swapped": lambda rows: workbook(grid(rows, as_us_excel_types)),
    "workbook in one column": lambda rows: workbook(line.split(";") for line in lines(rows)),
}


def stored(site):
    rows = [(table, row) for table in TABLES for row in site.dicts(f"SELECT * FROM {table}")]
    cells = {(table, row.get("sale_id"), row["id"], *cell) for table, row in rows for cell in row.items()}
    return {cell for cell in cells if cell[3] not in ("first_seen_at", "changed_at")}


def emptied(site):
    for table in (*TABLES, "sale_returns", "sync_payloads"):
        site.execute(f"DELETE FROM {table}")


def test_each_way_of_saving_reads_like_the_original(lite, rows):
    bring(lite, rows)
    original = stored(lite)
    assert lite.count("sales", "net_amount_cents = 123450") == 1
    for name, save in SAVED.items():
        emptied(lite)
        assert (bring(lite, save(rows)).outcome, stored(lite) ^ original) == ("ok", set()), name


@pytest.mark.system
@pytest.mark.parametrize("language", [1046, 1033], ids=["pt-BR", "en-US"])
def test_files_that_libreoffice_saved(lite, rows, language):
    def convert(name, target, *options):
        profile = f"-env:UserInstallation={(lite.folder / 'profile').as_uri()}"
        command = ["soffice", profile, "--headless", *options, "--convert-to", target, "--outdir", "saved", name]
        subprocess.run(command, cwd=lite.folder, check=True, capture_output=True, timeout=120)
        return (lite.folder / "saved" / f"export.{target.partition(':')[0]}").read_bytes()

    bring(lite, rows)
    query = "SELECT id, status, sale_date, net_amount_cents, fee_cents, deposit_date IS NULL FROM sales ORDER BY id"
    documents = "SELECT cpf, card_last_digits FROM buyers ORDER BY id"
    original = lite.rows(query), lite.rows(documents)
    book = convert("export.csv", "xlsx", f"--infilter=CSV:44,34,76,1,,{language},false,true")
    for content in (book, convert("saved/export.xlsx", "csv:Text - txt - csv (StarCalc):59,34,1")):
        emptied(lite)
        assert (bring(lite, content, "again").outcome, (lite.rows(query), lite.rows(documents))) == ("ok", original)


@pytest.mark.parametrize("order", [1, -1])
def test_what_a_spreadsheet_lost_is_counted_and_replaces_nothing(lite, rows, order):
    rows = [row | {"Tracking utm_content": "120200000000000123"} for row in rows]
    bring(lite, rows)
    original = stored(lite)
    lost = {"Celular": "5,5009E+12", "Tracking utm_content": "1.202E+17"}
    worn = [{header: TIME.sub(r"\1/\2/\3 \4:\5", it) for header, it in (row | lost).items()} for row in rows]
    worn = [
        {header: it for header, it in row.items() if not re.search("Taxas|afiliado|Cidade", header)} for row in worn
    ]
    emptied(lite)
    (message,) = bring(lite, worn).messages
    assert "60 values" in message
    assert "(Celular 30, Tracking utm_content 30)" in message
    assert lite.count("buyers", "mobile IS NULL") == lite.count("sales", "utm_content IS NULL") == 30
    for content in [worn, rows][::order]:
        bring(lite, content)
    assert stored(lite) == original


def dated(*dates):
    return SHORT + "\n".join(f"venda0{place},paid,BRL,1.00,{at},{at}" for place, at in enumerate(dates))


@pytest.mark.parametrize(
    ("dates", "first"),
    [
        (["01/02/2026 10:00:09"], "2026-02-01"),
        (["1/2/2026 10:00", "1/20/2026 10:00"], "2026-01-02"),
        (["1/2/2026 10:00", "20/1/2026 10:00"], "2026-02-01"),
        (["1/2/2026 10:00", "1/11/2026 10:00"], "2026-01-02"),  # November has not come
        (["1/2/2026 10:00", "3/1/2026 10:00"], "no date shows whether the day or the month comes first, as in line 2"),
        (["01/02/2026 10:00", "01/11/2026 10:00"], "no date shows"),
        (
            ["13/01/2026 10:00", "01/13/2026 10:00"],
            "line 2 has a date with the day first, and line 3 one with the month",
        ),
    ],
)
def test_the_whole_file_settles_whether_the_month_is_first(lite, rows, dates, first):
    if first[0].isdigit():
        bring(lite, dated(*dates))
        assert lite.one("SELECT sale_date FROM sales WHERE reference = 'venda00'") == first
    else:
        with pytest.raises(UsageError, match=first):
            bring(lite, dated(*dates))
        assert lite.count("sales") == 0


def test_bad_rows_are_set_aside_by_their_line_until_a_good_file_comes(site):
    at = "20/01/2026 10:00:00"
    good = [f"venda0{place},paid,BRL,10.50,{at},{at}" for place in range(9)]
    bad = dict(enumerate(good)) | {
        1: good[1].replace("10.50", "dez"),
        2: good[2].replace("10.50", "1.234"),
        3: good[3].replace("20/01", "31/02", 1),
        4: good[4].replace("10.50", "10,50"),
        5: good[5].replace("BRL", '"BRL'),
        7: good[7].replace("venda07", "1.23E+10"),
    }
    run = bring(site, SHORT + "\n".join(bad.values()))
    assert (run.outcome, site.count("sales")) == ("attention", 3)
    assert [int(re.search(r"line (\d+) of", it)[1]) for it in run.messages if it.startswith("Set aside")] == [
        3,
        4,
        5,
        6,
        7,
        9,
    ]
    assert "`Valor líquido` is not an amount" in run.messages[0]
    assert (bring(site, SHORT + "\n".join(good)).outcome, site.count("sales")) == ("ok", 9)
    assert site.count("sync_problems", "resolved_at IS NULL AND record_id LIKE 'export-%'") == 0


def test_a_cell_may_hold_a_line_break(lite, rows):
    bring(lite, [rows[0] | {"Complemento": "fundos\nsala 2"}, *rows[1:]])
    assert (lite.count("sales"), lite.count("buyers", "complement = 'fundos\nsala 2'")) == (30, 1)


def archive(name, size):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as packed:
        packed.writestr(name, b" " * size)
    return file.getvalue()


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (
            "Status,Produto,Valor líquido,Data de Criação\npaid,a,1,2",
            "export of sales, but has no column `ID da venda`",
        ),
        ("nome;idade\nAna;3", "neither JSON nor an export"),
        (SHORT + "nada,por,aqui", "No line of .* reads as a sale"),
        (lambda: archive("xl/worksheets/sheet1.xml", 2**25), "would unpack to 32 MiB"),
        (lambda: archive("vendas.csv", 9), "no readable XLSX"),
        (lambda: workbook([["a", "b", "c"]])[:-40], "no readable XLSX"),
        (b"\xd0\xcf\x11\xe0", "no readable XLSX, XLS"),
    ],
    ids=range(7),
)
def test_a_file_that_is_no_export_is_refused_with_the_cause(lite, content, cause):
    with pytest.raises(UsageError, match=cause):
        bring(lite, content() if callable(content) else content)


@pytest.mark.parametrize("document", ["00000000191", "01234567890", "00073100000148", "00111222000100"])
def test_a_document_gets_its_zeros_back(document):
    assert with_leading_zeros(document.lstrip("0")) == document


def test_a_workbook_in_which_every_day_and_month_is_swapped_is_refused(lite, rows):
    cells = [line.split(",") for line in dated(*(f"0{day}/02/2025 10:00:09" for day in range(1, 8))).split("\n")]
    with pytest.raises(UsageError, match="seems to have swapped their days and months"):
        bring(lite, workbook([map(as_us_excel_types, row) for row in cells]))
    assert bring(lite, workbook([map(times(lambda at: at), row) for row in cells])).inserted == 7


@pytest.mark.parametrize("order", [1, -1])
def test_a_worn_copy_of_a_sale_abroad_replaces_nothing(lite, rows, order):
    good = rows[0] | {"Moeda": "USD", "Moeda da cobrança": "EUR", "País": "PT", "CPF / CNPJ": "00900000012"}
    good |= {"Celular": "+351912345678", "Tracking utm_content": "120200000000000123"}
    worn = good | {"CPF / CNPJ": "900000012", "Celular": "351912345678", "Tracking utm_content": "120200000000000000"}
    bring(lite, [good])
    original = stored(lite)
    for copy in (worn, {header: cell for header, cell in good.items() if not header.startswith("Moeda")}):
        emptied(lite)
        for row in [good, copy][::order]:
            bring(lite, [row])
        assert stored(lite) ^ original == set()


def test_a_file_that_is_cut_short_and_an_id_that_became_a_number_are_set_aside(lite, rows):
    rows[3] |= {"ID da venda": "12345000000"}
    rows[-1] |= {"Comissão do afiliado": "12.51"}
    run = bring(lite, exports.as_csv(rows).rpartition("2.51")[0])
    assert ([int(re.search(r"line (\d+) of", it)[1]) for it in run.messages], lite.count("sales")) == ([5, 31], 28)


def test_rows_without_their_last_empty_cells_keep_their_quoted_commas(lite):
    bring(
        lite, 'ID da venda,Status,Data de Criação,Valor líquido,Coupon Code\nAb12345,paid,20/05/2026 10:00:01,"35,37"'
    )
    assert lite.one("SELECT net_amount_cents, coupon_code FROM sales") == (3537, None)


def test_a_buyer_is_found_under_a_renamed_column(lite, rows):
    bring(lite, [{"Contato" if header == "Email" else header: it for header, it in rows[0].items()}])
    assert forget_buyer(lite.database, rows[0]["Email"], lite.clock.now()) == 1
    assert rows[0]["Email"] not in lite.everything()
