"""`init`, on a real terminal."""

import re
import stat
from pathlib import Path

import pytest

from kiwisync import Settings
from kiwisync.settings.loading import read_dotenv
from kiwisync.settings.saving import save_dotenv
from kiwisync.simulator.kiwify import Kiwify
from tests.support import postgres
from tests.support.terminal import converse

pytestmark = pytest.mark.databases("either")

SECRET = Kiwify.credentials["client_secret"]


def key(kiwify, secret=SECRET):
    return [("Client id", kiwify.credentials["client_id"]), ("Client secret", secret), ("Account id", kiwify.store_id)]


def test_it_tests_each_answer_hides_the_secrets_and_keeps_the_rest_of_the_file(site, monkeypatch):
    kiwify, file = site.add(Kiwify), site.folder / ".env"
    file.write_bytes(
        f"# são minhas\r\nOUTRO='a b' # nota\r\nKIWIFY_CLIENT_ID=\r\nKIWIFY_BASE_URL={kiwify.base_url}".encode("utf-16")
    )
    database = [("Database", "mysql://x:senha-errada@localhost/x"), ("Database", site.url)]
    rest = [("language", "fr"), ("language", "PT"), ("token", "token'do#webhook")]
    code, screen = converse(
        site, ["init"], *key(kiwify, "segredo-errado"), *key(kiwify), *database, *rest, variables={}
    )

    monkeypatch.chdir(site.folder)
    settings = Settings.load()
    assert (code, settings.database_url, settings.language, len(settings.report_password)) == (0, site.url, "pt-BR", 24)
    assert settings.accounts[0].options.items() > {"client_secret": SECRET, "webhook_token": "token'do#webhook"}.items()
    assert file.read_text(encoding="utf-8").startswith("# são minhas\nOUTRO='a b' # nota\nKIWIFY_CLIENT_ID=simulated")
    assert stat.S_IMODE(file.stat().st_mode) == 0o600
    words = " ".join(screen.split())
    for told in ("Apps > API", "`products` and `sales`", "Check KIWIFY_CLIENT_ID", "/webhooks/kiwify", "kiwisync run"):
        assert told in words
    assert [it for it in (SECRET, "errad", "do#webhook", settings.report_password) if it in screen] == []
    assert [line for line in screen.splitlines() if len(line) > 80 and " " in line.strip()] == []
    assert {(it.method, it.path) for it in kiwify.requests} == {("POST", "/oauth/token"), ("GET", "/products")}

    before, questions = file.read_bytes(), ("Client id", "Client secret", "Account id", "Database", "language", "token")
    assert (converse(site, ["init"], *((it, "") for it in questions), variables={})[0], file.read_bytes()) == (
        0,
        before,
    )


@pytest.mark.parametrize("has_tables", [False, True])
def test_buyers_are_kept_from_supabases_data_api(new_site, cli, has_tables):
    with new_site("postgresql", migrated=False) as site:
        kiwify = site.add(Kiwify)
        postgres.add_role(site.url, "anon")
        assert "Data API" not in " ".join(cli(site, "check").out.split())
        site.execute("ALTER DEFAULT PRIVILEGES IN SCHEMA public GRANT ALL ON TABLES TO anon")
        if has_tables:
            site.sync()
        advice = "Turn that API off" if has_tables else "Set KIWISYNC_SCHEMA"
        assert f"Data API. {advice}" in " ".join(cli(site, "check").out.split())

        (site.folder / "kiwisync.toml").unlink(missing_ok=True)
        answers = [*key(kiwify), ("Database", site.url), ("language", ""), ("token", "")]
        assert converse(site, ["init"], *answers, variables={"KIWIFY_BASE_URL": kiwify.base_url})[0] == 0
        # Where the tables exist, another schema would start a second, empty copy.
        assert read_dotenv(site.folder / ".env").get("KIWISYNC_SCHEMA") == (None if has_tables else "kiwisync")
        if has_tables:
            site.execute("REVOKE ALL ON ALL TABLES IN SCHEMA public FROM anon")
        assert "Data API" not in " ".join(cli(site, "check").out.split())


def test_it_adds_no_second_name_for_an_account_of_the_toml_file(lite):
    kiwify = lite.add(Kiwify, name="loja")
    lite.environment()
    code, screen = converse(lite, ["init"], *key(kiwify), variables={"KIWIFY_BASE_URL": kiwify.base_url})
    assert (code, "as loja" in " ".join(screen.split()), (lite.folder / ".env").exists()) == (2, True, False)


def test_ctrl_c_writes_nothing_and_without_a_terminal_it_says_what_to_set(lite, cli):
    assert converse(lite, ["init"], ("Client id", "\x03"), variables={})[0] == 130
    result = cli(lite, "init")
    assert (result.code, "KIWIFY_CLIENT_SECRET" in result.err, (lite.folder / ".env").exists()) == (2, True, False)


@pytest.mark.parametrize("value", ["plain", "a b#c", "it's", 'a"b', "back\\slash\\n", "${HOME}", "ação="])
def test_any_value_is_read_back_as_it_was_saved(value):
    Path(".env").write_text("export NAME='o #ld'  # minha\n\nNAME=older")
    save_dotenv(Path(".env"), {"NAME": value, "NEW": value})
    assert re.match("export NAME=.+  # minha\n", Path(".env").read_text(encoding="utf-8"))
    assert read_dotenv(Path(".env")) == {"NAME": value, "NEW": value}
