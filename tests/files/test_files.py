"""Files as people really save them."""

import io
import json
import sys
from pathlib import Path

import pytest

from kiwisync import Settings
from kiwisync.errors import UsageError
from kiwisync.files.ids import read_ids
from kiwisync.mapping.values import identifier, is_uuid
from kiwisync.simulator.chargefy import Chargefy
from kiwisync.simulator.kiwify import Kiwify

pytestmark = pytest.mark.databases("either")

A, B = "0a1b2c3d-0000-4000-8000-00000000000a", "0a1b2c3d-0000-4000-8000-00000000000b"
PRODUCTS = [{"id": A, "name": "Pão & Café", "price": 100, "offers": []}, {"id": B, "name": "Ação", "status": "active"}]
SAVINGS = {
    "clean": lambda text: text.encode(),
    "bom": lambda text: text.encode("utf-8-sig"),
    "crlf and blank rows": lambda text: f"\n \n{text}\n\n".replace("\n", "\r\n").encode(),
    "old mac": lambda text: text.replace("\n", "\r").encode(),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 without a mark": lambda text: text.encode("utf-16-be"),
    "windows-1252": lambda text: text.encode("cp1252"),
}


@pytest.fixture(params=SAVINGS)
def save(request):
    def write(name, text):
        Path(name).write_bytes(SAVINGS[request.param](text))
        return Path(name).absolute()

    return write


@pytest.mark.parametrize(
    "text",
    [
        json.dumps(PRODUCTS, ensure_ascii=False, indent=1),
        json.dumps({"pagination": {}, "data": PRODUCTS}, ensure_ascii=False).replace(A, f" {A.upper()}"),
        "\n".join(json.dumps(item, ensure_ascii=False) for item in PRODUCTS),
        "\n".join(json.dumps(item, ensure_ascii=False, indent=2) for item in PRODUCTS),
    ],
    ids=["array", "page", "lines", "one after another"],
)
def test_saved_payloads(lite, save, text):
    lite.run("import_files", [save("saved.json", text)])
    assert lite.rows("SELECT id, name FROM products ORDER BY id") == [(A, "Pão & Café"), (B, "Ação")]


@pytest.mark.parametrize(
    "text",
    [
        f"{A}\n{B}",
        f" \"{A.upper()}\" \n\n'{B}'",
        f'nome,id\n"Pão, doce",{A}\nCafé,{B}',
        f"Relatório de produtos;;\n;;\nNome;ID do Produto;Preço\nPão, doce;{A};9,90\n;;\nCafé; {B} ;1,00",
        f'sep=\t\nid\tproduct_id\n{B}\t="{A}"\n{A}\t{B}',
        f"Pão;{A}\nCafé;{B}",
    ],
    ids=["plain", "quoted", "csv", "title and semicolons", "two id columns", "no header"],
)
def test_id_lists(save, text):
    assert [identifier(found) for found in read_ids(save("ids.csv", text), is_uuid)] == [A, B]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (f"{A[:-1]}\n{B}", "line 1"),
        (f"id\n{A}\n1,2E+5", "line 3"),
        (f"id,name\n{A},x\n,y", "line 3"),
        (f"{A},{B}", "several columns"),
        ("id\n", "no product id"),
        ("PK\x03\x04", "workbook"),
    ],
)
def test_an_id_list_that_is_wrong_or_ambiguous_names_the_cause(text, cause):
    Path("ids.csv").write_text(text)
    with pytest.raises(UsageError, match=cause):
        read_ids("ids.csv", is_uuid)


def test_an_ids_file_drives_a_backfill(lite, cli):
    wanted = list(lite.add(Kiwify, 4).products)[1:3]
    (lite.folder / "ids.csv").write_text("id\n" + "\n".join(wanted))
    assert cli(lite, "backfill", "products", "--ids-file", "ids.csv").code == 0
    assert set(lite.column("SELECT id FROM products")) == set(wanted)


def test_settings_files(save):
    save(".env", "# ação\nexport KIWIFY_CLIENT_ID = ' id '  \nKIWIFY_CLIENT_SECRET=“a$b#c”\nKIWIFY_ACCOUNT_ID=\nKEY=k")
    save("kiwisync.toml", '# ação\nmax_attempts = "3"\n[accounts.loja]\nplatform = "Chargefy"\napi_key = " ${KEY}! "')
    settings = Settings.load()
    options = [account.options for account in settings.accounts]
    assert (settings.max_attempts, options) == (3, [{"client_id": "id", "client_secret": "a$b#c"}, {"api_key": "k!"}])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (json.dumps(PRODUCTS[0]) + '\n\n{"id": broken}\n', "line 3"),
        (json.dumps(PRODUCTS, indent=1)[:-20], "not valid JSON"),
        ("", "is empty"),
        ('{"access_token": "secret"}', "holds no product"),
        ('{"id": "x", "name": "Lote", "price": 1, "max_tickets": 5}', "holds no product"),
        ('{"offers": [], "x": ' + "[" * 64 + "]" * 64 + "}", "64 levels"),
        (json.dumps([PRODUCTS[0], {"id": "x", "object": "price"}]), "mixes payloads"),
    ],
    ids=["bad line", "cut short", "empty", "token", "fragment", "deep", "mixed"],
)
def test_a_bad_file_names_the_cause_and_nothing_is_written(lite, cli, text, cause):
    (lite.folder / "good.json").write_text(json.dumps(PRODUCTS))
    (lite.folder / "bad.json").write_text(text)
    result = cli(lite, "import", "good.json", "bad.json")
    assert (result.code, "bad.json" in result.err, cause in result.err, lite.count("products")) == (2, True, True, 0)


def test_a_guessed_code_page_is_said_aloud(lite, cli):
    for encoding in ("cp1252", "utf-8"):
        (lite.folder / "saved.json").write_text(json.dumps(PRODUCTS, ensure_ascii=False), encoding)
        assert ("read as Windows-1252" in cli(lite, "import", "saved.json").err) == (encoding == "cp1252")


def test_a_record_past_32_mib_is_refused(lite):
    with pytest.raises(UsageError, match="32 MiB"):
        lite.load(PRODUCTS[0] | {"name": "x" * 2**25})


def test_a_bad_record_is_set_aside_and_the_rest_of_the_file_loads(site):
    summary = site.load([{"name": "No id", "offers": []}, 42, *PRODUCTS, PRODUCTS[0]])
    assert (summary.needs_attention, site.count("products"), site.open_problems()) == (True, 2, ["set_aside"] * 2)


def test_a_list_item_does_not_erase_children_and_replay_keeps_the_order_of_imports(site, kiwify):
    product = next(iter(kiwify.products.values()))
    item = {"id": product["id"], "name": "From the list", "payment_type": "charge"}
    for last in (item, product):
        site.load(product)
        site.load(item)
        site.load(last)
        assert site.run("replay").updated == 0
        assert (site.one("SELECT name FROM products"), site.count("offers", "deleted_at IS NULL")) == (last["name"], 2)


def test_replay_does_not_bring_a_deleted_product_back(site, kiwify):
    site.sync(only="products")
    kiwify.products.popitem()
    site.sync(only="products")
    before = site.snapshot()
    site.run("replay")
    assert site.snapshot() == before


def test_replay_books_a_set_aside_record_once_it_can_be_mapped(site):
    site.load(PRODUCTS[0] | {"price": "um"})
    site.execute("""UPDATE sync_problems SET payload = replace(payload, '"um"', '1')""")
    assert (site.run("replay").inserted, site.open_problems()) == (1, [])


def test_a_dash_is_standard_input(lite, cli, monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(json.dumps(PRODUCTS).encode("utf-16"))))
    assert (cli(lite, "import", "-").code, lite.count("products")) == (0, 2)


def test_import_never_guesses_between_accounts_or_platforms(lite):
    lite.add(Kiwify, name="a")
    lite.add(Kiwify, name="b")
    with pytest.raises(UsageError, match="--account"):
        lite.load(*PRODUCTS)
    with pytest.raises(UsageError, match="--platform chargefy"):
        lite.load(*lite.simulator.add(Chargefy).add_products(1), platform="kiwify")
    lite.load(*PRODUCTS, account="b")
    assert lite.column("SELECT DISTINCT account FROM products") == ["b"]
