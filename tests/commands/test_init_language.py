"""`init` speaks the user's language."""

import re
import subprocess
from importlib.resources import files
from itertools import takewhile

import pytest
from babel.messages.pofile import read_po
from sqlalchemy import make_url

from kiwisync.cli import causes, questions
from kiwisync.commands.init import try_database, try_key
from kiwisync.errors import KiwisyncError
from kiwisync.platforms import PLATFORMS
from kiwisync.settings.loading import read_dotenv
from kiwisync.settings.model import Account
from kiwisync.settings.saving import save_dotenv
from kiwisync.simulator.chargefy import Chargefy
from kiwisync.simulator.kiwify import Kiwify
from tests.support.postgres import free_port
from tests.support.terminal import converse

ACCOUNT = Account("kiwify", "kiwify", {"account_id": "mine"})


def catalogue():
    with files("kiwisync.cli").joinpath("pt_BR.po").open("rb") as file:
        return {message.id: message.string for message in read_po(file) if message.id and not message.fuzzy}


def test_no_message_is_untranslated_or_obsolete():
    used = {text for name, text in vars(questions).items() if name.isupper()}
    used |= {causes.UNREACHABLE, *(text for _, _, text in causes.KINDS)}
    for platform in PLATFORMS.values():
        setup = platform.setup
        used |= {setup.where, platform.webhooks.setup_advice, *(question.label for question in setup.questions)}
        used |= set(setup.scope_advice(frozenset({"financial"})))
    assert {english for english, portuguese in catalogue().items() if portuguese} == used


def test_a_translation_keeps_its_placeholders_settings_and_commands():
    literal = re.compile(r"\{\w*\}|KIWISYNC_\w+|`[^`]+`")
    for english, portuguese in catalogue().items():
        assert set(literal.findall(portuguese)) == set(literal.findall(english))


def test_a_first_run_with_mistakes_is_all_in_portuguese(lite):
    kiwify = lite.add(Kiwify)
    code, screen = converse(
        lite,
        ["init"],
        ("Idioma", "fr"),
        ("Idioma", "Português"),
        ("Plataforma", "hotmart"),
        ("Tentar de novo? [S/n]", "talvez"),
        ("Tentar de novo? [S/n]", "s"),
        ("Plataforma", ""),
        ("client_id", "chave-é"),
        ("Tentar", "Sim"),
        ("client_id", kiwify.credentials["client_id"]),
        ("client_secret", "errado"),
        ("account_id", kiwify.store_id),
        ("Tentar", ""),
        ("client_id", ""),
        ("client_secret) [manter]", kiwify.credentials["client_secret"]),
        ("account_id", ""),
        ("Banco de dados", "meu banco"),
        ("Tentar", ""),
        ("Banco de dados", ""),
        ("Token", ""),
        variables={"KIWIFY_BASE_URL": kiwify.base_url},
    )
    assert code == 0, screen
    assert read_dotenv(lite.folder / ".env")["KIWISYNC_LANGUAGE"] == "pt-BR"
    words = " ".join(screen.split())
    for told in ("Digite s ou n", "acento", "recusou a chave", "A chave funcionou", "não é uma URL", "SEU-DOMINIO"):
        assert told in words
    phrases = {part.strip() for english in catalogue() for part in re.split(r"\{\w+\}", english)}
    assert [phrase for phrase in phrases if " " in phrase and phrase in words] == []
    assert [line for line in screen.splitlines() if len(line) > 80 and " " in line.strip()] == []


def test_without_a_network_the_key_can_be_kept_and_a_language_in_the_toml_file_stays_there(lite):
    (lite.folder / "kiwisync.toml").write_text('language = "pt-BR"')
    answers = [("Chave de API", "x"), ("organização", ""), ("mesmo assim? [s/N]", "s"), ("Banco", ""), ("Token", "")]
    variables = {"CHARGEFY_BASE_URL": f"http://127.0.0.1:{free_port()}"}
    code, screen = converse(lite, ["init", "--platform", "chargefy"], *answers, variables=variables)
    assert code == 0, screen
    assert "conexão com a internet" in " ".join(screen.split())
    assert "warning" not in screen
    assert "KIWISYNC_LANGUAGE" not in read_dotenv(lite.folder / ".env")


def test_the_flag_wins_over_the_setting_and_ctrl_c_is_answered_in_that_language(lite):
    (lite.folder / ".env").write_text("KIWISYNC_LANGUAGE=en")
    code, screen = converse(lite, ["init", "--language", "pt-BR"], ("Plataforma", "\x03"), variables={})
    assert code == 130
    assert "Nada foi salvo" in screen


def test_piped_answers_are_refused_in_the_given_language(lite):
    process = lite.spawn("init", "--language", "pt", variables={}, stdin=subprocess.PIPE)
    assert "precisa de um terminal" in process.communicate("pt\nkiwify\n", timeout=60)[0]
    assert process.returncode == 2


def test_an_unknown_language_names_the_known_ones(lite, cli):
    assert "en or pt-BR" in cli(lite, "init", "--language", "fr").err


def cause_of(action, *arguments):
    with pytest.raises(KiwisyncError) as caught:
        action(*arguments)
    return causes.describe(caught.value)


def test_a_refused_key_and_a_missing_scope_are_told_apart(lite):
    chargefy, kiwify = lite.add(Chargefy), lite.add(Kiwify)
    assert "refused the key" in cause_of(try_key, Account("a", "chargefy", chargefy.options | {"api_key": "wrong"}))
    kiwify.scope = "sales"
    assert "lacks a scope" in cause_of(try_key, Account("b", "kiwify", kiwify.options))


def test_each_fault_of_a_file_is_told_by_its_kind(lite):
    (lite.folder / "notes.db").write_text("These are my notes, and no database." * 9)
    assert "another program's" in cause_of(try_database, f"sqlite:///{lite.folder}/notes.db", None, ACCOUNT)
    assert "cannot write" in cause_of(try_database, f"sqlite:///{lite.folder}/no/folder.db", None, ACCOUNT)
    assert "could not be saved" in cause_of(save_dotenv, lite.folder / "no" / ".env", {"A": "b"})
    lite.add(Kiwify, 1, sales_since=f"{lite.clock.now():%Y-%m-%d}")
    lite.sync()
    assert "another account" in cause_of(try_database, lite.url, None, ACCOUNT)
    lite.execute("UPDATE kiwisync_version SET version_num = '9999'")
    assert "Upgrade" in cause_of(try_database, lite.url, None, ACCOUNT)


def test_each_fault_of_a_server_is_told_by_its_kind(new_site):
    with new_site("postgresql", migrated=False) as site:
        url = make_url(site.url)
        for wrong, told in [
            (url.set(database="absent"), "no such database"),
            (url.set(username="nobody"), "refused the user"),
            (url.set(host="127.0.0.1", port=free_port(), query={}), "did not answer"),
        ]:
            assert told in cause_of(try_database, wrong.render_as_string(hide_password=False), None, ACCOUNT)
        site.execute("CREATE TABLE products (id int)")
        assert "another program's" in cause_of(try_database, site.url, None, ACCOUNT)


@pytest.mark.slow
def test_run_says_in_portuguese_where_the_webhooks_are_and_that_the_report_is_closed(lite):
    port = free_port()
    variables = {"KIWISYNC_LANGUAGE": "pt-BR", "KIWIFY_WEBHOOK_TOKEN": "token", "KIWIFY_ACCOUNT_ID": "mine"}
    process = lite.spawn("run", "--port", port, variables=variables)
    said = "".join(takewhile(lambda line: "Ctrl-C" not in line, process.stdout))
    assert f"o endereço dos webhooks é http://127.0.0.1:{port}/webhooks/kiwify\n" in said
    assert "defina uma senha" in said
