"""Gather the settings from the environment, `.env` and kiwisync.toml."""

import difflib
import os
import re
import tomllib
from collections.abc import Collection, Mapping
from contextlib import suppress
from datetime import date
from pathlib import Path
from typing import Any, Literal, NamedTuple

import msgspec

from kiwisync.errors import UsageError
from kiwisync.files.text import read_text
from kiwisync.platforms import PLATFORMS
from kiwisync.settings.dotenv import parse_lines
from kiwisync.settings.names import (
    GENERAL,
    PREFIXED,
    VARIABLES,
    account_keys,
    refuse_wrong_names,
    unknown,
    variable,
    warn,
    warn_of_mix_ups,
    webhook_keys,
)

Needs = Literal["everything", "tokens and ids", "ids", "nothing"]
"""This says which of the accounts' settings a command needs.

The others may refer to a `${VARIABLE}` that is not set.
"""

DEFAULT_DATABASE_URL = "sqlite:///kiwisync.db"

DOTENV = Path(".env")
_DATABASE = "KIWISYNC_DATABASE_URL"
_DEFAULT_FILE = Path(DEFAULT_DATABASE_URL.removeprefix("sqlite:///"))
_SQLITE_FILE = re.compile(r"sqlite(?:\+\w+)?:///([^?]+)", re.IGNORECASE)
_WORDS = {"yes": "true", "on": "true", "no": "false", "off": "false"}
_QUOTED = re.compile(r"""["'\u201c\u2018](.*)["'\u201d\u2019]""")
_CONTROL = re.compile(r"(?<!,)[\x00-\x1f]")  # a list of tokens may break its line after a comma
_BACKSLASHES = "Put a value that has a backslash in single quotes."
_REFERENCE = re.compile(r"\$\{(\w+)\}")


class GivenAccount(NamedTuple):
    name: str
    platform: str
    options: dict[str, str]


def read_settings(
    config: str | Path | None, database_url: str | None, needs: Needs
) -> tuple[dict[str, Any], list[GivenAccount]]:
    """Return the general settings and the accounts as they were written. `settings.model` checks their values."""
    environment = {name: tidy(value) for name, value in os.environ.items()}
    dotenv = read_dotenv(DOTENV)
    path, file = _config_file(config)
    if strange := file.keys() - {*GENERAL, "accounts"}:
        raise unknown(f"key in {path}:", min(strange), [*GENERAL, "accounts"])
    tables = _account_tables(file, path)
    referenced = set(_REFERENCE.findall(str(file)))
    refuse_wrong_names((name for name in dotenv if name not in referenced), DOTENV)
    if database_url is not None:
        environment[_DATABASE] = tidy(database_url)
    if environment.get(_DATABASE) == "":
        # A missing CI secret looks like this, and any other database would be the wrong one.
        where = f"{_DATABASE} in the environment" if database_url is None else "--database-url"
        raise UsageError(f"{where} is empty. Give it the database's URL, or remove it.")
    variables = {name: value for source in (dotenv, environment) for name, value in source.items() if value}
    if unread := _unread_dotenv(path):
        warn(f"{unread} is not read, because only the working folder's is. To use it, run from {unread.parent}.")

    settings = _general(file, variables, path)
    settled = variables.keys() | {variable("kiwisync", key) for key in settings}
    in_tables = {variable(table.get("platform", name), key) for name, table in tables.items() for key in table}
    warn_of_mix_ups(variables.keys() - referenced, settled | in_tables)
    if "database_url" not in settings and not _DEFAULT_FILE.exists():
        _refuse_new_default(path, unread, dotenv, file)
    _refuse_second_file(settings.get("database_url", DEFAULT_DATABASE_URL), path)
    accounts = _accounts(tables, variables, path, needs)
    _warn_of_empty(environment.keys() - settled, accounts, needs)
    return settings, accounts


def given_general(config: str | Path | None) -> dict[str, str]:
    """Return the general settings that apply if there is a TOML file, by the names of their environment variables."""
    path, file = _config_file(config)
    settings = _general(file, {**read_dotenv(DOTENV), **os.environ}, path) if file else {}
    return {variable("kiwisync", key): str(value) for key, value in settings.items() if value != ""}


def given_accounts(config: str | Path | None, variables: Mapping[str, str]) -> list[GivenAccount]:
    """Return the accounts with their values unchecked, so that `init` can correct a wrong one."""
    path, file = _config_file(config)
    return _accounts(_account_tables(file, path), variables, path, "nothing")


def table_variables(config: str | Path | None) -> dict[str, dict[str, str]]:
    """Return, for each account in the TOML file, the variable behind each setting that is written as `${NAME}`."""
    path, file = _config_file(config)
    return {
        name: {key: found[1] for key, value in table.items() if (found := _REFERENCE.fullmatch(str(value)))}
        for name, table in _account_tables(file, path).items()
    }


def config_path(config: str | Path | None) -> Path:
    return Path(config or "kiwisync.toml")


def _config_file(config: str | Path | None) -> tuple[Path, dict[str, Any]]:
    path = config_path(config)
    return path, _read_toml(path) if config or path.exists() else {}


def _account_tables(file: Mapping[str, Any], path: Path) -> dict[str, dict[str, Any]]:
    tables = file.get("accounts", {})
    if not isinstance(tables, dict) or not all(isinstance(table, dict) for table in tables.values()):
        raise UsageError(f"In {path}, write each account as its own table: [accounts.NAME].")
    return tables


def _general(file: Mapping[str, Any], variables: Mapping[str, str], path: Path) -> dict[str, Any]:
    settings = {}
    for key, kind in GENERAL.items():
        name = variable("kiwisync", key)
        if name in variables:
            settings[key] = _convert(variables[name], kind, name)
        elif key in file and (text := _expand(file[key], variables, f"`{key}` in {path}")):
            settings[key] = _convert(text, kind, f"`{key}` in {path}")
    return settings


def _warn_of_empty(empty: Collection[str], accounts: Collection[GivenAccount], needs: Needs) -> None:
    wanted = {variable("kiwisync", key) for key in GENERAL}
    for name, platform in PLATFORMS.items():
        given = next((account.options for account in accounts if account.name == name), {})
        wanted |= {variable(name, key) for key in platform.required if not given.get(key) and _is_needed(key, needs)}
    if names := [name for name in VARIABLES if name in wanted and name in empty]:
        warn(f"Empty in the environment, and so ignored: {', '.join(names)}. Give each a value, or remove it.")


def _accounts(
    tables: Mapping[str, dict[str, Any]], variables: Mapping[str, str], path: Path, needs: Needs
) -> list[GivenAccount]:
    overrides = {}
    for platform in PLATFORMS:
        names = {key: variable(platform, key) for key in account_keys(platform)}
        own = {key: variables[name] for key, name in names.items() if name in variables}
        if platform in tables or own.keys() - {"base_url", "requests_per_minute", "sales_since"}:
            overrides[platform] = own
    accounts = []
    for name in {**overrides, **tables}:
        options = {
            key: _expand(value, variables, f"`{key}` of [accounts.{name}]")
            for key, value in tables.get(name, {}).items()
            if key not in overrides.get(name, {}) and (_is_needed(key, needs) or _is_set(value, variables))
        }
        if not (platform := options.pop("platform", name if name in PLATFORMS else "").lower()):
            if misspelt := difflib.get_close_matches("platform", list(options), 1):
                raise unknown(f"key in account {name}:", misspelt[0], ["platform"])
            raise UsageError(f'[accounts.{name}] in {path} has no platform. Add a line like platform = "kiwify".')
        accounts.append(GivenAccount(name, platform, options | (overrides.get(name, {}) if name == platform else {})))
    return accounts


def _is_needed(key: str, needs: Needs) -> bool:
    # Without its id, an account could process another store's deliveries.
    is_id = any(key == platform.identity for platform in PLATFORMS.values())
    is_secret = any(key in webhook_keys(platform) for platform in PLATFORMS)
    needed = {"everything": True, "tokens and ids": is_id or is_secret, "ids": is_id, "nothing": False}
    return key == "platform" or needed[needs]


def _is_set(value: Any, variables: Mapping[str, str]) -> bool:
    return all(name in variables for name in _REFERENCE.findall(str(value)))


def _unread_dotenv(config: Path) -> Path | None:
    """Return the `.env` beside the TOML file if it goes unread, because only the working folder's is read."""
    beside = config.parent.resolve() / DOTENV
    return beside if beside.is_file() and beside.resolve() != DOTENV.resolve() else None


def _refuse_new_default(config: Path, unread: Path | None, dotenv: Collection[str], file: Collection[str]) -> None:
    """Refuse to create the default SQLite file if the user seems to have meant another database.

    The signs are a blank database setting, or one in a `.env` that is not read from this folder.
    """
    default = _DEFAULT_FILE.resolve()
    if _DATABASE in dotenv or "database_url" in file:
        where = f"{_DATABASE} in {DOTENV}" if _DATABASE in dotenv else f"`database_url` in {config}"
        raise UsageError(f"{where} is empty. Give it the database's URL, or remove the line to create {default}.")
    named = None
    with suppress(UsageError):  # the file may be another user's, or another program's
        named = unread and read_dotenv(unread).get(_DATABASE)
    if named:
        raise UsageError(
            f"{unread} names a database but is not read from here, so {default} would be a second one. "
            f"Run from {config.parent.resolve()}, or set {_DATABASE}."
        )


def _refuse_second_file(url: str, config: Path) -> None:
    """Refuse a relative SQLite path that does not exist in the working folder, but does beside the TOML file."""
    if not (found := _SQLITE_FILE.match(url)) or found[1].startswith("~"):
        return
    beside = config.parent / found[1]
    # Unlike Path's methods, these never raise on an unusable name. Opening the database gives a clearer error for it.
    if os.path.isfile(beside) and not os.path.exists(found[1]):  # noqa: PTH110, PTH113
        raise UsageError(
            f"There is no database at {Path(found[1]).resolve()}, but there is one at {beside.resolve()}, "
            f"beside {config.name}. Run from {config.parent.resolve()}, or give {_DATABASE} a full path."
        )


def read_dotenv(path: Path) -> dict[str, str]:
    values: dict[str, str] = {}
    for binding in parse_lines(read_text(path).replace("\xa0", " ") if path.is_file() else ""):
        name = binding.key or ""
        # In `NAME:value=more`, the parser takes the start of the value for a part of the name.
        holds_value = PREFIXED.match(name) and not re.fullmatch(r"[\w.-]+", name)
        if binding.error or holds_value or (name and binding.value is None):
            text = binding.original.string
            line = binding.original.line + text[: len(text) - len(text.lstrip())].count("\n")
            raise UsageError(f"{path}, line {line} is not NAME=value. Look for a missing `=` or an unclosed quote.")
        if name:
            values[name] = tidy(binding.value or "") or values.get(name, "")
    return values


def _read_toml(path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(read_text(path))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        advice = f'Text values need plain quotes: key = "value". {_BACKSLASHES}'
        raise UsageError(f"{path} is not valid TOML: {error}. {advice}") from None


def tidy(value: str) -> str:
    """Return the value without the spaces and quotes that `docker --env-file` and word processors leave around it."""
    quoted = _QUOTED.fullmatch(value.strip())
    return (quoted[1] if quoted else value).strip()


def _expand(value: Any, variables: Mapping[str, str], where: str) -> str:
    def look_up(match: re.Match[str]) -> str:
        if match[1] not in variables:
            raise UsageError(f"{where} uses ${{{match[1]}}}, which is not set. Set it in the environment or .env.")
        return variables[match[1]]

    if isinstance(value, dict | list):
        raise UsageError(f"{where} must be a single value. Separate several webhook tokens with commas.")
    text = value.isoformat() if isinstance(value, date) else str(value)
    if _CONTROL.search(text.strip()):
        raise UsageError(f"{where} has a control character. {_BACKSLASHES}")
    return _REFERENCE.sub(look_up, tidy(text))


def _convert(text: str, kind: type, where: str) -> Any:
    try:
        return msgspec.convert(_WORDS.get(text.lower(), text) if kind is bool else text, kind, strict=False)
    except msgspec.ValidationError:
        wanted = "true or false" if kind is bool else "a whole number"
        raise UsageError(f"{where} is {text!r}. Set it to {wanted}.") from None
