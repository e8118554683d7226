"""The report's words: every code has a name, and every message a translation."""

import html
import re
from datetime import UTC, datetime
from pathlib import Path
from typing import get_args
from zoneinfo import ZoneInfo

import pytest
from babel.messages.extract import extract_from_dir
from babel.messages.pofile import read_po

from kiwisync import report
from kiwisync.commands.status import OpenProblem, Status, StreamStatus
from kiwisync.model.problems import Kind
from kiwisync.platforms import PLATFORMS
from kiwisync.report import changes, labels
from kiwisync.report.catalogue_labels import FIELDS
from kiwisync.report.wording import Wording
from kiwisync.store.schema.history import HISTORIES

FOLDER = Path(report.__file__).parent
PORTUGUESE = Wording("pt-BR", UTC)
STORED_ERROR = "An English <error>."


@pytest.fixture(scope="module")
def catalogue():
    with (FOLDER / "pt_BR.po").open("rb") as file:
        return read_po(file)


@pytest.fixture(scope="module")
def used():
    found = (it[2] for it in extract_from_dir(FOLDER, [("**.py", "python"), ("**.html", "jinja2")]))
    return {message if isinstance(message, str) else message[:2] for message in found}


def forms(text):
    return [text] if isinstance(text, str) else text


def test_every_message_is_translated(catalogue, used):
    assert used - {message.id for message in catalogue if all(forms(message.string)) and not message.fuzzy} == set()


def test_no_translation_is_obsolete(catalogue, used):
    assert {message.id for message in catalogue if message.id} | set(catalogue.obsolete) <= used


def test_a_translation_keeps_its_placeholders_and_commands(catalogue):
    def kept(texts):
        return [set(re.findall(r"%\(\w+\)s|<code>.*?</code>", text)) for text in forms(texts)]

    assert [it.id for it in catalogue if it.id and kept(it.id) != kept(it.string)] == []


def test_taxa_is_only_ever_a_rate(catalogue):
    def says(word, texts):
        return re.search(rf"\b{word}s?\b", " ".join(forms(texts)), re.IGNORECASE)

    assert [it.id for it in catalogue if says("taxa", it.string) and not says("(rate|churn|conversion)", it.id)] == []
    assert [it.id for it in catalogue if says("fee", it.id) and not says("tarifa", it.string)] == []


def test_every_column_that_history_tracks_has_a_label():
    columns = {it.name for table in HISTORIES.values() for it in table.c if not it.primary_key} - {"valid_to"}
    assert {"price" if name == "amount_cents" else name.removesuffix("_cents") for name in columns} == set(FIELDS)


def test_every_stream_has_a_label():
    assert {name for platform in PLATFORMS.values() for name in platform.stream_names} <= set(labels.STREAMS)


@pytest.mark.parametrize(
    ("status", "expected"), [("pending_review", "em análise"), ("on_hold", "“on hold”"), (None, "não informado")]
)
def test_a_status_is_named_or_else_quoted(status, expected):
    assert PORTUGUESE.status(status) == expected


@pytest.mark.parametrize(
    ("field", "old", "new", "expected"),
    [
        ("frequency", "monthly", "annually", "alteração em “frequência de cobrança”, de mensal para anual"),
        ("collect_cpf", "false", "true", "alteração em “pede CPF”, de não para sim"),
        (
            "phone_requirement",
            "optional",
            "required",
            "alteração em “telefone no checkout”, de opcional para obrigatório",
        ),
        ("active", "true", "false", "ativo → inativo"),
        ("warranty_days", None, "7", "alteração em “dias de garantia”, de (em branco) para 7"),
        ("link_id", "a1", "b2", "alteração em “link oferecido”"),
    ],
)
def test_a_change_is_said_in_portuguese(field, old, new, expected):
    row = {
        "action": "changed",
        "field": field,
        "old_value": old,
        "new_value": new,
        "currency": None,
        "old_currency": None,
    }
    assert changes._what(row, PORTUGUESE) == expected


@pytest.mark.parametrize(("zone", "expected"), [("America/Sao_Paulo", "Horário de Brasília"), ("UTC", "UTC")])
def test_a_time_zone_is_named_as_people_call_it(zone, expected):
    assert Wording("pt-BR", ZoneInfo(zone)).zone_name() == expected


def test_a_tier_is_named_in_portuguese():
    row = {"kind": "price", "product_name": "Curso", "item_name": "Equipes, tier 2"}
    assert changes._subject(row, PORTUGUESE) == "Preço Equipes, faixa 2 (Curso)"


def troubles(streams=(), problems=()):
    """Return the text of the troubles that is in sight, and the text that is folded away."""
    template = report._environment("pt-BR", UTC).get_template("troubles.html")
    page = template.render(status=Status(streams, problems, []), platforms={"loja": PLATFORMS["kiwify"]}, zone=UTC)
    in_sight, _, folded = page.partition("<details>")
    return [" ".join(html.unescape(re.sub("<[^>]+>", "", part)).split()) for part in (in_sight, folded)]


@pytest.mark.parametrize("kind", get_args(Kind))
def test_a_problem_is_explained_with_its_english_text_folded_away(kind):
    in_sight, folded = troubles(problems=[OpenProblem("loja", "sales", "x", kind, STORED_ERROR, 7)])
    assert re.fullmatch(r"loja · vendas: .+\. .+\.", in_sight)
    assert STORED_ERROR not in in_sight
    assert STORED_ERROR in folded


def test_problems_of_one_kind_are_counted_in_one_sentence():
    problems = [OpenProblem("loja", "sales", str(number), "set_aside", STORED_ERROR) for number in range(1200)]
    assert "processar 1 registro, que pode ter" in troubles(problems=problems[:1])[0]
    assert "processar 1.200 registros, que podem ter" in troubles(problems=problems)[0]


@pytest.mark.parametrize(
    ("stream", "outcome", "is_stale", "expected"),
    [
        ("sales", "failed", False, "falhou. Rode kiwisync check"),
        ("sales", "killed", False, "parou no meio"),
        ("sales", "ok", True, "Sem atualização desde 01/03/2025."),
        ("webhooks", "killed", False, "Inicie-o de novo"),
        ("webhooks", "running", True, "esperando processamento"),
    ],
)
def test_a_stream_in_trouble_names_the_next_step(stream, outcome, is_stale, expected):
    status = StreamStatus("loja", stream, outcome, datetime(2025, 3, 1, tzinfo=UTC), 0, is_stale, {}, None, 0, None)
    assert expected in troubles([status])[0]


def test_streams_in_the_same_trouble_share_one_sentence():
    def stale(account, stream, day, hour):
        return StreamStatus(account, stream, "ok", datetime(2025, 3, day, hour, tzinfo=UTC), 0, True, {}, None, 0, None)

    streams = [stale("loja", "products", 2, 8), stale("loja", "payouts", 1, 8), stale("loja", "sales", 2, 9)]
    in_sight, _ = troubles([*streams, stale("outra", "sales", 2, 9)])
    assert re.findall(r"(\w+ · [^:]+): Sem atualização desde (\d+)", in_sight) == [
        ("loja · produtos, vendas", "02"),
        ("loja · saques", "01"),
        ("outra · vendas", "02"),
    ]
