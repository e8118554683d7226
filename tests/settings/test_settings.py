import shutil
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
        (".env", "KIWIFY_PERSONAL_DATA=hunter2", "Did you mean `KIWISYNC_PERSONAL_DATA`"),
        (".env", "kiwify_personal_dat=hunter2", "Did you mean `KIWISYNC_PERSONAL_DATA`"),
        (".env", "KIWI_TIMEZONE=hunter2", "Did you mean `KIWISYNC_TIMEZONE`"),
        (".env", "KIWISYNC_CLIENT_SECRET=hunter2", "Did you mean `KIWIFY_CLIENT_SECRET`"),
        (".env", "CHARGEFY_SECRET_KEY=hunter2", "Did you mean `CHARGEFY_API_KEY` or `RECURRENTE_SECRET_KEY`"),
        (".env", "KIWISYNC_DB_URL=hunter2", "Did you mean `KIWISYNC_DATABASE_URL`"),
        (".env", "KIWISYNC_DATABASE_URL_2=hunter2", "Did you mean `KIWISYNC_DATABASE_URL`"),
        (".env", "KIWISYNC_XYZ=hunter2", "Remove it, or use one of: KIWISYNC_DATABASE_URL"),
        (".env", "KIWISYNC_DATABASE_URL:postgres://u:hunter2@h/d?sslmode=require", "line 1"),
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
    Path(".env").write_bytes((Path(__file__).parents[2] / ".env.example").read_bytes())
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
        ("KIWIFY_PERSONAL_DATA", "KIWISYNC_PERSONAL_DATA"),
        ("DATABASE_URL", "KIWISYNC_DATABASE_URL"),
        ("KIWISYNC_SERVICE_HOST", None),
        ("KIWIFY_CLIENT_ID_2", None),
    ],
)
def test_a_misspelt_variable_is_named(cli, monkeypatch, sqlite_template, name, meant):
    shutil.copy(sqlite_template, "kiwisync.db")
    monkeypatch.setenv(name, "hunter2")
    said = cli("migrate", "--quiet").err
    assert f"Did you mean {meant}?" in said if meant else name not in said
    assert "hunter2" not in said


@pytest.mark.parametrize(
    ("name", "meant", "toml"),
    [
        ("DATABASE_URL", "KIWISYNC_DATABASE_URL", 'database_url = "sqlite:///mine.db"'),
        ("KIWIFY_WEBHOOK_SECRET", "KIWIFY_WEBHOOK_TOKEN", '[accounts.a]\nplatform = "kiwify"\nwebhook_token = "t"'),
    ],
)
def test_a_likely_mix_up_is_named_until_our_setting_is_given(caplog, name, meant, toml):
    Path(".env").write_text(f"{name}=hunter2")
    Settings.load()
    assert (f"Did you mean {meant}?" in caplog.text, "hunter2" in caplog.text) == (True, False)
    caplog.clear()
    Path("kiwisync.toml").write_text(toml)
    Settings.load()
    assert caplog.messages == []


@pytest.mark.parametrize("name", ["KIWISYNC_LOJA", "KIWIFY_API_KEY", "CHARGEFY_API_KEYS", "KIWIFY_WEBHOOK_SECRET"])
def test_a_variable_that_the_toml_file_uses_may_have_any_name(caplog, name):
    Path(".env").write_text(f"{name}=key")
    Path("kiwisync.toml").write_text(f'[accounts.loja]\nplatform = "chargefy"\napi_key = "${{{name}}}"')
    assert (Settings.load().accounts[0].options, caplog.messages) == ({"api_key": "key"}, [])


def test_other_programs_may_share_the_dotenv_file(caplog):
    Path(".env").write_text("POSTGRES_PASSWORD=a\nKIWIFY_CHECKOUT_URL=b\nKIWIFY_CLIENT_ID_2=c\nSTRIPE_API_KEY=d")
    assert (Settings.load(), caplog.messages) == (Settings(), [])


def test_a_comment_after_an_empty_value_is_not_the_value():
    Path(".env").write_text("KIWIFY_CLIENT_ID=id # mine\nKIWIFY_WEBHOOK_TOKEN= # comment\n")
    assert Settings.load().accounts[0].options == {"client_id": "id"}


@pytest.mark.parametrize("empty", ["", "  ", '""'])
def test_an_empty_database_url_in_the_environment_or_the_flag_is_refused(cli, monkeypatch, empty):
    Path(".env").write_text("KIWISYNC_DATABASE_URL=sqlite:///other.db")
    result = cli("migrate", "--database-url", empty)
    assert (result.code, "--database-url is empty" in result.err) == (2, True)
    monkeypatch.setenv("KIWISYNC_DATABASE_URL", empty)
    result = cli("migrate")
    assert (result.code, "in the environment is empty" in result.err, list(Path().glob("*.db"))) == (2, True, [])
    assert cli("migrate", "--database-url", "sqlite:///named.db").code == 0


@pytest.mark.parametrize(("file", "line"), [(".env", "KIWISYNC_DATABASE_URL="), ("kiwisync.toml", 'database_url = ""')])
def test_a_blank_database_url_in_a_file_keeps_the_default_database_but_creates_none(cli, file, line):
    Path(file).write_text(line)
    result = cli("migrate")
    assert (result.code, f"in {file} is empty" in result.err, Path("kiwisync.db").exists()) == (2, True, False)
    assert cli("migrate", "--database-url", "sqlite:///kiwisync.db").code == 0
    assert cli("migrate").code == 0


@pytest.mark.parametrize(
    ("name", "toml"),
    [("KIWISYNC_PERSONAL_DATA", "personal_data = false"), ("CHARGEFY_API_KEY", '[accounts.chargefy]\napi_key = "k"')],
)
def test_an_empty_variable_is_named_unless_it_is_given_elsewhere(monkeypatch, caplog, name, toml):
    monkeypatch.setenv(name, "")
    monkeypatch.setenv("CHARGEFY_ORGANIZATION", "")
    Settings.load()
    assert f"ignored: {name}. " in caplog.text
    caplog.clear()
    Path("kiwisync.toml").write_text(toml)
    Settings.load()
    assert caplog.messages == []


@pytest.fixture
def config(tmp_path):
    """A config file outside the working folder."""
    (tmp_path / "shop").mkdir()
    (tmp_path / "shop/kiwisync.toml").touch()
    return tmp_path / "shop/kiwisync.toml"


@pytest.mark.parametrize(("toml", "file"), [("", "kiwisync.db"), ('database_url = "sqlite:///mine.db"', "mine.db")])
def test_no_second_database_is_made_when_one_lies_beside_the_config_file(cli, config, tmp_path, toml, file):
    config.write_text(toml)
    here, beside = tmp_path / file, config.with_name(file)
    assert cli("migrate", "--config", config, "--database-url", f"sqlite:///{beside}").code == 0
    result = cli("migrate", "--quiet", "--config", config)
    assert (result.code, str(here) in result.err, str(beside) in result.err, here.exists()) == (2, True, True, False)
    assert cli("migrate", "--config", config, "--database-url", f"sqlite:///{here}").code == 0
    assert cli("migrate", "--config", config).code == 0


@pytest.mark.parametrize(
    ("text", "code"),
    [("KIWISYNC_DATABASE_URL=postgres://u:hunter2@127.0.0.1:1/d", 2), ("KIWIFY_CLIENT_ID=hunter2", 0), ("a b", 0)],
)
def test_a_dotenv_beside_the_config_file_is_not_passed_over_in_silence(cli, config, text, code):
    config.with_name(".env").write_text(text)
    result = cli("migrate", "--quiet", "--config", config)
    assert (result.code, Path("kiwisync.db").exists()) == (code, code == 0)
    assert (f"{config.with_name('.env')} is not read" in result.err, "hunter2" in result.err) == (True, False)


def test_the_working_folders_own_files_may_be_named_by_their_full_path(config, monkeypatch, caplog):
    monkeypatch.chdir(config.parent)
    Path(".env").write_text("KIWISYNC_DATABASE_URL=sqlite:///mine.db")
    assert (Settings.load(config).database_url, caplog.messages) == ("sqlite:///mine.db", [])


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
