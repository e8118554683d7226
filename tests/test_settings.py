from datetime import timedelta
from pathlib import Path

import pytest

from kiwisync import Account, Settings, import_files
from kiwisync.durations import duration
from kiwisync.errors import UsageError


def test_flags_win_over_the_environment_over_dotenv_over_toml(monkeypatch):
    Path("kiwisync.toml").write_text('database_url = "toml"\n[accounts.kiwify]\nclient_id = "toml"\naccount_id = "a"')
    assert Settings.load().database_url == "toml"
    Path(".env").write_text("KIWISYNC_DATABASE_URL=dotenv\nKIWIFY_CLIENT_ID=dotenv")
    assert Settings.load().database_url == "dotenv"
    assert Settings.load().accounts[0].options == {"client_id": "dotenv", "account_id": "a"}
    monkeypatch.setenv("KIWISYNC_DATABASE_URL", "environment")
    assert Settings.load().database_url == "environment"
    assert Settings.load(database_url="flag").database_url == "flag"


@pytest.mark.parametrize(
    ("file", "text", "cause"),
    [
        ("kiwisync.toml", '[accounts.a]\nplatform = "kiwify"\nclient_secrte = "x"', "Did you mean `client_secret`"),
        ("kiwisync.toml", '[accounts.a]\nplatfrom = "kiwify"', "Did you mean `platform`"),
        ("kiwisync.toml", '[accounts.a]\nplatform = "kiwifi"', "Did you mean `kiwify`"),
        ("kiwisync.toml", "[account.a]", "Did you mean `accounts`"),
        ("kiwisync.toml", '[accounts."../a"]\nplatform = "kiwify"', "Rename it"),
        ("kiwisync.toml", '[accounts.kiwify]\nclient_id = "${NOWHERE}"', "NOWHERE"),
        ("kiwisync.toml", "timezone = Brasil", "line 1"),
        ("kiwisync.toml", "".join(f'[accounts.{n}]\nplatform="kiwify"\naccount_id="x"\n' for n in "ab"), "count twice"),
        (".env", "KIWISYNC_PERSONAL_DAT=false", "Did you mean `KIWISYNC_PERSONAL_DATA`"),
        (".env", "KIWISYNC_PERSONAL_DATA=maybe", "true or false"),
        (".env", "KIWISYNC_MAX_ATTEMPTS=0", "between 1"),
        (".env", "KIWISYNC_TIMEZONE=Brasilia", "not a time zone"),
        (".env", 'A=1\n\nKIWIFY_CLIENT_SECRET="hunter2', "line 3"),
        (".env", "CHARGEFY_API_KEY=hunter2\u200b", "hidden character"),
        (".env", "CHARGEFY_API_KEY=k\nCHARGEFY_REQUESTS_PER_MINUTE=1.000", "above 0"),
        (".env", "CHARGEFY_API_KEY=k\nCHARGEFY_BASE_URL=http://api.example/v1", "only for loopback"),
        (".env", "CHARGEFY_API_KEY=k\nCHARGEFY_BASE_URL=http://127.0.0.1.example/v1", "only for loopback"),
        (".env", "KIWIFY_CLIENT_ID=k\nKIWIFY_SALES_SINCE=3/1/2024", "KIWIFY_SALES_SINCE .* year first"),
        (".env", "KIWIFY_CLIENT_ID=k\nKIWIFY_SALES_SINCE=2024/01/31", "KIWIFY_SALES_SINCE .* year first"),
    ],
)
def test_a_wrong_setting_names_its_cause_and_no_secret(file, text, cause):
    Path(file).write_text(text, encoding="utf-8")
    with pytest.raises(UsageError, match=cause) as caught:
        Settings.load()
    assert "hunter2" not in str(caught.value)


def test_the_example_file_as_it_stands_defines_no_account(cli):
    Path(".env").write_bytes((Path(__file__).parents[1] / ".env.example").read_bytes())
    assert Settings.load() == Settings()
    result = cli("sync")
    assert (result.code, "KIWIFY_CLIENT_ID" in result.err, Path("kiwisync.db").exists()) == (2, True, False)


def test_a_missing_credential_is_named(cli, monkeypatch):
    monkeypatch.setenv("KIWIFY_CLIENT_ID", "id")
    result = cli("sync", "--json")
    assert (result.code, result.json()["exit_code"]) == (2, 2)
    assert "KIWIFY_CLIENT_SECRET and KIWIFY_ACCOUNT_ID" in result.err


@pytest.mark.parametrize(
    ("name", "meant"),
    [
        ("KIWISYNC_PERSONAL_DATE", "KIWISYNC_PERSONAL_DATA"),
        ("KIWISYNC_DATABASE_URI", "KIWISYNC_DATABASE_URL"),
        ("KIWISYNC_SERVICE_HOST", None),
        ("KIWIFY_CLIENT_ID_2", None),
    ],
)
def test_a_misspelt_variable_is_named(cli, monkeypatch, name, meant):
    monkeypatch.setenv(name, "hunter2")
    said = cli("migrate", "--quiet").err
    assert f"Did you mean {meant}?" in said if meant else said == ""
    assert "hunter2" not in said


def test_only_the_commands_that_need_a_secret_ask_for_its_variable(cli):
    Path("kiwisync.toml").write_text('[accounts.kiwify]\nclient_id = "${THE_KEY}"\nwebhook_token = "${THE_TOKEN}"')
    Path("saved.json").write_text('{"id": "p", "name": "Curso", "price": 500, "offers": []}')
    for command in ("migrate", "import saved.json", "replay", "status", "report", "sql VALUES(1)", "forget a@b.c"):
        assert cli(*command.split()).code == 0, command
    assert import_files("saved.json").runs[0].account == "kiwify"
    assert ("THE_KEY" in cli("sync").err, "THE_TOKEN" in cli("serve").err) == (True, True)
    Path("kiwisync.toml").write_text('[accounts.kiwify]\naccount_id = "${THE_ID}"')
    assert (cli("status").code, "THE_ID" in cli("import", "saved.json").err) == (0, True)


def test_settings_do_not_print_their_secrets():
    settings = Settings("postgres://u:hunter2@h/d", accounts=(Account("a", "chargefy", {"api_key": "hunter2"}),))
    assert "hunter2" not in repr(settings)


def test_durations():
    assert [duration(text, "") for text in ("90s", "1.5m", "1h 30min")] == [
        timedelta(seconds=s) for s in (90, 90, 5400)
    ]
    for text in ("10", "-1h", "", "1 hour"):
        with pytest.raises(UsageError, match="--max-age"):
            duration(text, "--max-age")
