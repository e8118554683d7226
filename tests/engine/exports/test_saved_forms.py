"""Each of Excel's ways to save an export is read right or refused by name, and so is the damage that it does."""

import csv
import io
import json
import subprocess
import zipfile

import pytest

from kiwisync.errors import UsageError
from kiwisync.mapping import accents, cells
from tests.engine.exports.test_resaved import text, workbook
from tests.support.sheets import bring

PRODUCT, AT = "Cerâmica e Decoração", "20/01/2026 10:00:07"
SALES = ["ID da venda", "Status", "Produto", "Data de Criação", "Valor líquido", "Taxas", "Preço base do produto"]
OF_2023 = [
    "Order Id",
    "Status",
    "Product",
    "Creation Date",
    "Your Commision Amount",
    "Kiwify Fee",
    "Product Base Price",
]
EXPORTS = {
    "sales": [[*SALES[:4], "Taxas"], ["aB3dE5f", "paid", PRODUCT, AT, "8.51"]],
    "abandoned_carts": [
        ["Cart Id", "Product name", "Customer Email", "Creation Date"],
        ["umcarrinho12345678", PRODUCT, "ana@example.org", "20/01/2026, 18:40"],
    ],
    "exported_subscriptions": [
        ["Status", "Product Name", "Customer Email", "Started At"],
        ["active", PRODUCT, "ana@example.org", "2026-01-20 10:00"],
    ],
}
FORMS = {
    "CSV UTF-8": lambda rows: text(rows, ";").encode("utf-8-sig"),
    "CSV": lambda rows: text(rows, ";").encode("cp1252"),
    "CSV Macintosh": lambda rows: text(rows, ";", lineterminator="\r").encode("mac_roman"),
    "CSV of Excel for Mac": lambda rows: text(rows, ";").encode("mac_roman"),
    "CSV MS-DOS": lambda rows: text(rows, ";").encode("cp850"),
    "tabs": lambda rows: text(rows, "\t").encode("cp1252"),
    "Unicode text": lambda rows: text(rows, "\t").encode("utf-16"),
    "XLSX": workbook,
}


def misread(rows, encoding="cp1252"):
    return [[cell.encode().decode(encoding) for cell in row] for row in rows]


def sales(amounts, header=SALES):
    return [header, *([f"venda{place:02}", "paid", "Curso", AT, *row] for place, row in enumerate(amounts))]


@pytest.mark.parametrize("table", EXPORTS)
@pytest.mark.parametrize("opened", [list, misread], ids=["opened right", "misread"])
def test_every_export_keeps_its_accents_in_every_form(lite, table, opened):
    for form, save in FORMS.items():
        bring(lite, save(opened(EXPORTS[table])), account="kiwify")
        assert lite.column(f"SELECT product_name FROM {table}") == [PRODUCT], form
        lite.execute(f"DELETE FROM {table}")
        lite.execute("DELETE FROM sync_payloads")


@pytest.mark.parametrize("name", ["Família", "Cláudia", "Avó", "JOÃO", "Curso \u2013 D\u2019Ávila", "Français Noël"])
@pytest.mark.parametrize("form", ["CSV", "CSV Macintosh"])
def test_one_name_is_enough_to_tell_the_code_page(lite, form, name):
    bring(lite, FORMS[form]([[cell.replace(PRODUCT, name) for cell in row] for row in EXPORTS["abandoned_carts"]]))
    assert lite.one("SELECT product_name FROM abandoned_carts") == name


def test_an_accent_that_is_stored_apart_from_its_letter_makes_no_second_product(lite):
    bring(lite, text(EXPORTS["sales"]).replace("â", "a\u0302"))
    assert lite.one("SELECT product_name FROM sales") == PRODUCT


def test_accents_that_a_mac_misread_are_repaired(lite):
    bring(lite, FORMS["CSV UTF-8"](misread(EXPORTS["sales"], "mac_roman")))
    assert lite.one("SELECT product_name FROM sales") == PRODUCT


@pytest.mark.parametrize("sound", ["SÃO JOÃO", "AMANHÃ…", "“IRMÃ”", "IRMÃ\xa0DULCE", "CAFÉ®", "você…", "√2", "Łódź 🔥"])
def test_sound_text_is_not_repaired(sound):
    assert accents.repaired(sound) == sound


def test_a_header_whose_accents_are_destroyed_is_refused(lite):
    with pytest.raises(UsageError, match="destroyed the accents"):
        bring(lite, text(misread(sales([["58.49", "8.51", "67.00"]]))).encode("mac_roman", "replace"))


def test_replay_repairs_a_cart_that_was_stored_misread(lite, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(accents, "repaired", str)
        bring(lite, FORMS["CSV UTF-8"](misread(EXPORTS["abandoned_carts"])))
    assert lite.one("SELECT product_name FROM abandoned_carts") != PRODUCT
    lite.run("replay")
    assert lite.one("SELECT product_name FROM abandoned_carts") == PRODUCT


def subscriber(email):
    """Returns an export and a delivery about the same subscription."""
    header = ["Status", "Product Name", "Customer Email", "Started At", "Last Payment At", "Price"]
    rows = [header, ["active", PRODUCT, email, "2026-01-20 10:00", "2026-01-20 10:00", "4900"]]
    delivery = {
        "order_id": "0a1b2c3d-0000-4000-8000-000000000001",
        "order_status": "paid",
        "webhook_event_type": "order_approved",
        "created_at": "2026-01-20 10:00",
        "updated_at": "2026-01-20 10:00",
        "Product": {"product_id": "0a1b2c3d-0000-4000-8000-000000000002", "product_name": PRODUCT},
        "Customer": {"email": email},
        "Subscription": {"id": "0a1b2c3d-0000-4000-8000-000000000003", "start_date": "2026-01-20T13:00:00.000Z"},
    }
    return rows, json.dumps(delivery)


# The e-mail decides the order of the rows' ids, which must not matter.
EMAILS = ["ana@example.org", "bia@example.org", "caio@example.org", "davi@example.org"]


@pytest.mark.parametrize("email", EMAILS)
def test_a_subscriber_who_was_stored_misread_counts_once_after_a_replay(lite, monkeypatch, email):
    rows, delivery = subscriber(email)
    with monkeypatch.context() as patch:
        patch.setattr(accents, "repaired", str)
        bring(lite, FORMS["CSV UTF-8"](misread(rows)))
    bring(lite, delivery, "delivery.json")
    lite.run("replay")
    bring(lite, text(rows))
    assert lite.column("SELECT DISTINCT product_name FROM exported_subscriptions") == [PRODUCT]
    assert lite.column("SELECT product_name FROM bi_subscriptions") == [PRODUCT]


@pytest.mark.parametrize("email", EMAILS)
def test_a_subscriber_who_was_exported_under_an_unknown_old_name_counts_once(lite, email):
    rows, delivery = subscriber(email)
    bring(lite, text(rows).replace(PRODUCT, "Clube Antigo"))
    bring(lite, delivery, "delivery.json")
    bring(lite, text(rows))
    assert lite.column("SELECT product_name FROM bi_subscriptions") == [PRODUCT]


def test_a_strict_workbook_is_read(lite):
    strict = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(workbook(EXPORTS["sales"]))) as common, zipfile.ZipFile(strict, "w") as archive:
        for part in common.namelist():
            namespaces = b"schemas.openxmlformats.org/spreadsheetml/2006", b"purl.oclc.org/ooxml/spreadsheetml"
            archive.writestr(part, common.read(part).replace(*namespaces))
    bring(lite, strict.getvalue())
    assert lite.one("SELECT product_name FROM sales") == PRODUCT


@pytest.mark.system
@pytest.mark.parametrize("form", ["xls", "ods", "xlsm"])
def test_other_workbooks_that_libreoffice_saved(lite, form):
    with (lite.folder / "export.csv").open("w", encoding="utf-8", newline="") as file:
        csv.writer(file).writerows(sales([["58.49", "8.51", "67.00"]]))
    profile = f"-env:UserInstallation={(lite.folder / 'profile').as_uri()}"
    command = ["soffice", profile, "--headless", "--infilter=CSV:44,34,76,1,,2057,false,true", "--convert-to", form]
    subprocess.run([*command, "export.csv"], cwd=lite.folder, check=True, capture_output=True, timeout=120)
    lite.run("import_files", [lite.folder / f"export.{form}"])
    assert lite.rows("SELECT sale_date, net_amount_cents FROM sales") == [("2026-01-20", 5849)]


@pytest.mark.parametrize(
    ("content", "form"),
    [
        ('<?xml version="1.0"?>\n<?mso-application progid="Excel.Sheet"?>', "XML Spreadsheet"),
        ("<html><table>", "web page"),
        ("ID;PWXL;N;E\r\n", "SYLK"),
        ('TABLE\r\n0,1\r\n"EXCEL"', "DIF"),
        ("%PDF-1.7", "PDF"),
    ],
)
def test_a_form_that_is_not_read_is_refused_by_name(lite, content, form):
    with pytest.raises(UsageError, match=f"{form}.*Save it as XLSX or CSV"):
        bring(lite, content)


DROPPED = [[5849, 851, 6700], [1768, 202, 19700]]
WITH_CENTS = [[f"{net},49", "8,51", net + 9] for net in range(50, 56)]


@pytest.mark.parametrize(
    "content",
    [
        text(sales(DROPPED), ";"),
        text(sales(DROPPED, OF_2023), ";"),
        workbook(sales(DROPPED)),
        text(sales([["5.849", "851", "6.700"]]), ";"),
        text(sales([["R$ 5.849,00", "R$ 851,00", "R$ 6.700,00"]]), ";"),
        text(sales([*WITH_CENTS, *DROPPED, [8579, 1121, 9700]]), ";"),
        text(sales([[6700]], [*SALES[:4], SALES[6]]), ";"),
    ],
    ids=["csv", "2023", "workbook", "thousands", "currency", "joined to a sound file", "only prices"],
)
def test_amounts_that_lost_their_decimal_points_are_refused(lite, content):
    bring(lite, text(sales([["58.49", "8.51", "67.00"]])))
    with pytest.raises(UsageError, match="lost their decimal points"):
        bring(lite, content)
    assert lite.column("SELECT net_amount_cents FROM sales") == [5849]


@pytest.mark.parametrize(
    ("rows", "price"),
    [
        (sales([["904,88", "92,12", 997]]), 99700),
        (sales([["4548.00", "452.00", "5000.00"]]), 500000),
        (sales([[90, 10, 100]]), 10000),
        (sales([[4548, 452, 5000]] * 20 + WITH_CENTS), 500000),
        (sales([[997]], [*SALES[:4], SALES[6]]), 99700),
    ],
    ids=["fee with cents", "as downloaded", "small", "best seller with a whole fee", "only prices"],
)
def test_whole_prices_in_a_sound_file_load(lite, rows, price):
    bring(lite, text(rows, ";"))
    assert lite.one("SELECT max(product_base_price_cents) FROM sales") == price


@pytest.mark.parametrize("nothing", ["", "0", "0,00"])
def test_round_prices_without_a_net_or_fee_do_not_outvote_a_fee_with_cents(lite, nothing):
    bring(lite, text(sales([["907,61", "92,39", 1000], [nothing, nothing, 1000], [nothing, nothing, 2000]]), ";"))
    assert lite.one("SELECT sum(product_base_price_cents) FROM sales") == 400000


def test_prices_without_a_net_or_fee_do_not_hide_dropped_points(lite):
    with pytest.raises(UsageError, match="lost their decimal points"):
        bring(lite, text(sales([[5849, 851, 6700], ["", "", 6799], ["", "", 1999]]), ";"))


@pytest.mark.parametrize("campaign", ["#PROMO!", "#BLACK!", "#VAMOS?", "#1"])
def test_a_campaign_with_a_hash_is_no_error(lite, campaign):
    bring(lite, text(sales([[campaign]], [*SALES[:4], "Tracking utm_campaign"])))
    assert lite.one("SELECT utm_campaign FROM sales") == campaign


@pytest.mark.parametrize(
    "error", ["#REF!", "#VALOR!", "#NOME?", "#NAME?", "#DIV/0!", "#N/D", "#NÚM!", "#DESPEJAR!", "####"]
)
def test_a_spreadsheets_error_is_a_lost_value(error):
    with pytest.raises(cells.Lost):
        cells.text(error)
