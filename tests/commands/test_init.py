"""`init`, on a real terminal."""

import re
import stat
from pathlib import Path

import pytest

from kiwisync import Settings
from kiwisync.platforms import PLATFORMS
from kiwisync.settings.loading import read_dotenv
from kiwisync.settings.saving import save_dotenv
from kiwisync.simulator.chargefy import Chargefy
from kiwisync.simulator.kiwify import Kiwify
from kiwisync.simulator.recurrente import Recurrente
from kiwisync.simulator.selectwin import Selectwin
from tests.support import postgres
from tests.support.terminal import converse

pytestmark = pytest.mark.databases("either")

SECRET = Kiwify.credentials["client_secret"]
AGAIN, STOP = ("Try again", ""), ("Try again", "n")


def key(kiwify, secret=SECRET):
    return [("Client id", kiwify.credentials["client_id"]), ("Client secret", secret), ("Account id", kiwify.store_id)]


def test_it_tests_each_answer_hides_the_secrets_and_keeps_the_rest_of_the_file(site, monkeypatch):
    kiwify, file = site.add(Kiwify), site.folder / ".env"
    file.write_bytes(
        f"# são minhas\r\nOUTRO='a b' # nota\r\nKIWIFY_CLIENT_ID=\r\nKIWIFY_BASE_URL={kiwify.base_url}".encode("utf-16")
    )
    database = [("Database", "mysql://x:senha-errada@localhost/x"), AGAIN, ("Database", site.url)]
    rest = [("token", "token'do#webhook")]
    code, screen = converse(
        site,
        ["init"],
        ("Language", ""),
        ("Platform", ""),
        *key(kiwify, "segredo-errado"),
        AGAIN,
        *key(kiwify),
        *database,
        *rest,
        variables={},
    )

    monkeypatch.chdir(site.folder)
    settings = Settings.load()
    assert (code, settings.database_url, settings.language, len(settings.report_password)) == (0, site.url, "en", 24)
    assert settings.accounts[0].options.items() > {"client_secret": SECRET, "webhook_token": "token'do#webhook"}.items()
    assert file.read_text(encoding="utf-8").startswith("# são minhas\nOUTRO='a b' # nota\nKIWIFY_CLIENT_ID=simulated")
    assert stat.S_IMODE(file.stat().st_mode) == 0o600
    words = " ".join(screen.split())
    for told in ("Apps > API", "`products` and `sales`", "Check KIWIFY_CLIENT_ID", "/webhooks/kiwify", "kiwisync run"):
        assert told in words
    assert [it for it in (SECRET, "errad", "do#webhook", settings.report_password) if it in screen] == []
    assert [line for line in screen.splitlines() if len(line) > 80 and " " in line.strip()] == []
    assert {(it.method, it.path) for it in kiwify.requests} == {("POST", "/oauth/token"), ("GET", "/products")}

    before, questions = (
        file.read_bytes(),
        ("Platform", "Account name", "Client id", "Client secret", "Account id", "Database", "token"),
    )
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
        answers = [("Language", ""), ("Platform", ""), *key(kiwify), ("Database", site.url), ("token", "")]
        assert converse(site, ["init"], *answers, variables={"KIWIFY_BASE_URL": kiwify.base_url})[0] == 0
        # Where the tables exist, another schema would start a second, empty copy.
        assert read_dotenv(site.folder / ".env").get("KIWISYNC_SCHEMA") == (None if has_tables else "kiwisync")
        if has_tables:
            site.execute("REVOKE ALL ON ALL TABLES IN SCHEMA public FROM anon")
        assert "Data API" not in " ".join(cli(site, "check").out.split())


def test_it_adds_no_second_name_for_an_account_of_the_toml_file(lite):
    kiwify = lite.add(Kiwify, name="loja")
    lite.environment()
    code, screen = converse(
        lite,
        ["init"],
        ("Language", ""),
        ("Platform", ""),
        ("Account name", "outra"),
        *key(kiwify),
        STOP,
        variables={"KIWIFY_BASE_URL": kiwify.base_url},
    )
    assert (code, "as loja" in " ".join(screen.split()), (lite.folder / ".env").exists()) == (2, True, False)


def init(site, upstream, *answers):
    variables = {f"{upstream.platform.upper()}_BASE_URL": upstream.base_url}
    return converse(site, ["init", "--platform", upstream.platform, "--language", "en"], *answers, variables=variables)


NO_WEBHOOK = ("token", "")


def answers_for(upstream):
    return [(it.label, upstream.options.get(it.setting, "")) for it in PLATFORMS[upstream.platform].setup.questions]


def test_each_platform_is_added_beside_the_others(lite, monkeypatch):
    first, *others = upstreams = [lite.add(kind) for kind in (Chargefy, Recurrente, Selectwin)]
    assert init(lite, first, *answers_for(first), ("Database", ""), NO_WEBHOOK)[0] == 0
    for upstream in others:
        assert "The key works." in init(lite, upstream, *answers_for(upstream), NO_WEBHOOK)[1]
    monkeypatch.chdir(lite.folder)
    settings = Settings.load()
    assert {it.name: it.options for it in settings.accounts} == {it.platform: it.credentials for it in upstreams}


def test_a_second_account_of_a_platform_goes_in_the_toml_file_and_its_key_in_dotenv(lite, monkeypatch):
    chargefy, dotenv, toml = lite.add(Chargefy), lite.folder / ".env", lite.folder / "kiwisync.toml"
    dotenv.write_text("CHARGEFY_API_KEY=first\nLOJA_2_API_KEY=another-programs\n")
    toml.write_text('timezone = "America/Manaus"  # minha')
    names = [("Account name", "a b"), AGAIN, ("Account name", "selectwin"), AGAIN, ("Account name", "loja.2")]
    assert init(lite, chargefy, *names, *answers_for(chargefy), NO_WEBHOOK)[0] == 0
    monkeypatch.chdir(lite.folder)
    keys = {it.name: it.options["api_key"] for it in Settings.load().accounts}
    assert keys == {"chargefy": "first", "loja.2": chargefy.credentials["api_key"]}
    assert read_dotenv(dotenv)["LOJA_2_API_KEY"] == "another-programs"
    assert toml.read_text().startswith('timezone = "America/Manaus"  # minha\n')
    assert keys["loja.2"] not in toml.read_text()

    before, chargefy.credentials = toml.read_text(), {"api_key": "rotated"}
    again = [("Account name", "loja.2"), ("API key", "rotated"), ("Replace", "y"), ("Database", "")]
    assert init(lite, chargefy, *again, NO_WEBHOOK)[0] == 0
    assert Settings.load().accounts[1].options["api_key"] == "rotated"
    assert toml.read_text() == before


@pytest.mark.parametrize(
    "answers",
    [
        [("API key", "wrong"), ("Organization", ""), STOP],
        [("API key", Chargefy.credentials["api_key"]), ("Organization", ""), ("Replace", "")],
        [("API key", Chargefy.credentials["api_key"]), ("Organization", ""), ("Replace", "y"), ("Database", "x"), STOP],
    ],
)
def test_whoever_gives_up_keeps_the_old_settings(lite, answers):
    (dotenv := lite.folder / ".env").write_text("CHARGEFY_API_KEY=first")
    assert init(lite, lite.add(Chargefy), ("Account name", ""), *answers)[0] == 2
    assert dotenv.read_text() == "CHARGEFY_API_KEY=first"


@pytest.mark.parametrize("command", ["init", "sync"])
def test_the_error_for_missing_credentials_names_every_platform(lite, cli, command):
    error = cli(lite, command).err
    for name in ("KIWIFY_CLIENT_ID", "CHARGEFY_API_KEY", "RECURRENTE_SECRET_KEY", "SELECTWIN_API_KEY"):
        assert name in error


@pytest.mark.parametrize("platform", PLATFORMS.values(), ids=PLATFORMS)
def test_every_required_setting_is_asked_for(platform):
    assert {it.setting for it in platform.setup.questions} >= set(platform.required)


def test_ctrl_c_writes_nothing_and_without_a_terminal_it_says_what_to_set(lite, cli):
    assert converse(lite, ["init"], ("Language", "\x03"), variables={})[0] == 130
    result = cli(lite, "init")
    assert (result.code, "KIWIFY_CLIENT_SECRET" in result.err, (lite.folder / ".env").exists()) == (2, True, False)


@pytest.mark.parametrize("value", ["plain", "a b#c", "it's", 'a"b', "back\\slash\\n", "${HOME}", "ação="])
def test_any_value_is_read_back_as_it_was_saved(value):
    Path(".env").write_text("export NAME='o #ld'  # minha\n\nNAME=older")
    save_dotenv(Path(".env"), {"NAME": value, "NEW": value})
    assert re.match("export NAME=.+  # minha\n", Path(".env").read_text(encoding="utf-8"))
    assert read_dotenv(Path(".env")) == {"NAME": value, "NEW": value}
