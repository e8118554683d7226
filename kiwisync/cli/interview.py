"""This is the dialogue of `kiwisync init`. It tests each answer, and writes nothing before the last one."""

import os
import secrets
import shlex
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import nullcontext
from datetime import UTC
from typing import TypeVar

import typer

from kiwisync.cli import output, questions
from kiwisync.cli.shell import Shell
from kiwisync.commands.init import free_variable, needs_own_schema, refuse_duplicate, try_database, try_key
from kiwisync.errors import CredentialsError, KiwisyncError, PlatformError, UsageError
from kiwisync.platforms import PLATFORMS
from kiwisync.platforms.base import Platform
from kiwisync.report.wording import Wording
from kiwisync.settings import loading
from kiwisync.settings.loading import DEFAULT_DATABASE_URL, DOTENV, GivenAccount
from kiwisync.settings.model import Account, check_account_name
from kiwisync.settings.names import account_keys, unknown, variable
from kiwisync.settings.saving import adding_account, save_dotenv

_DATABASE, _LANGUAGE, _PASSWORD = "KIWISYNC_DATABASE_URL", "KIWISYNC_LANGUAGE", "KIWISYNC_REPORT_PASSWORD"
_SCHEMA = "KIWISYNC_SCHEMA"
_CONNECTION = ("base_url", "requests_per_minute")

Answer = TypeVar("Answer")


def platform_named(name: str) -> Platform:
    if name.lower() not in PLATFORMS:
        raise unknown("platform", name, PLATFORMS)
    return PLATFORMS[name.lower()]


def run(shell: Shell, chosen: Platform | None) -> None:
    given = {**os.environ, **loading.read_dotenv(DOTENV)}
    known = loading.given_general(shell.config) | {name: value for name, value in given.items() if value}
    accounts, tables = loading.given_accounts(shell.config, known), loading.table_variables(shell.config)

    _say(questions.HOW_TO_ANSWER)
    platform = chosen or _until_it_works(_ask_platform)
    name = _ask_name(shell, platform, accounts, tables)
    old = next((account.options for account in accounts if account.name == name), None)
    variables = _variables(platform, name, tables, given)
    inherited = {key: known[it] for key in _CONNECTION if (it := variable(platform.name, key)) in known}

    _say(platform.setup.where)
    answers = dict(inherited if old is None else old)
    account = _until_it_works(lambda: _ask_key(platform, name, answers, variables, accounts))
    is_replaced = old and any(old.get(key, answers[key]) != answers[key] for key in platform.required)
    if is_replaced and not typer.confirm(questions.REPLACE_KEY.format(name=name)):
        raise UsageError(questions.KEY_IS_KEPT)

    general = _ask_general(shell, known, account, is_further=old is None and bool(accounts))
    answers |= _ask_webhook(platform, account, variables)
    answers = {key: value for key, value in answers.items() if value and key in variables}
    table = None
    if old is None and name != platform.name:
        table = {"platform": platform.name} | {key: f"${{{variables[key]}}}" for key in answers} | inherited
    _save(shell, name, {variables[key]: value for key, value in answers.items()} | general, table)


def _say(*paragraphs: str) -> None:
    for text in ("", *paragraphs):
        output.print_line(text, indent=0)


def _ask(label: str, kept: str | None, is_secret: bool = False) -> str:
    question = questions.KEPT.format(label=label) if kept and is_secret else label
    shows_default = bool(kept) and not is_secret
    return loading.tidy(typer.prompt(question, kept or "", hide_input=is_secret, show_default=shows_default))


def _until_it_works(ask: Callable[[], Answer]) -> Answer:
    """Ask until the answer works or the user gives up. The cause may be one that no answer can mend."""
    while True:
        try:
            return ask()
        except KiwisyncError as error:
            _say(str(error))
        if not typer.confirm(questions.TRY_AGAIN, default=True):
            raise UsageError(questions.STOPPED)


def _ask_platform() -> Platform:
    return platform_named(_ask(questions.PLATFORM.format(names=", ".join(PLATFORMS)), next(iter(PLATFORMS))))


def _ask_name(
    shell: Shell, platform: Platform, accounts: Sequence[GivenAccount], tables: Mapping[str, Mapping[str, str]]
) -> str:
    """Return the account's name. A platform's first account is named after it, without a question."""
    own = [account.name for account in accounts if account.platform == platform.name]
    if not own and platform.name not in tables:
        return platform.name
    taken = {name.lower() for name in (*tables, *own, *(PLATFORMS.keys() - {platform.name}))}

    def ask() -> str:
        name = check_account_name(_ask(questions.NAME, next(iter(own), None)))
        name = next((it for it in (*own, platform.name) if it.lower() == name.lower()), name)
        if name not in own and name.lower() in taken:
            raise UsageError(questions.NAME_IS_TAKEN.format(name=name))
        if name in own and name != platform.name and not tables[name].keys() >= set(platform.required):
            raise UsageError(questions.KEY_IS_IN_THE_FILE.format(name=name, path=loading.config_path(shell.config)))
        return name

    if own:
        _say(questions.HAS_ACCOUNTS.format(platform=platform.name.capitalize(), names=", ".join(own)))
    return _until_it_works(ask)


def _variables(
    platform: Platform, name: str, tables: Mapping[str, Mapping[str, str]], in_use: Collection[str]
) -> dict[str, str]:
    """Return the variable of `.env` in which each of the account's settings can be saved."""
    keys = [key for key in account_keys(platform.name) if key not in _CONNECTION]
    if name == platform.name:
        return {key: variable(name, key) for key in keys}
    if name in tables:
        return {key: tables[name][key] for key in keys if key in tables[name]}
    taken = {*in_use, *(it for table in tables.values() for it in table.values())}
    return {key: free_variable(name, key, taken) for key in keys}


def _ask_key(
    platform: Platform, name: str, answers: dict[str, str], keys: Collection[str], accounts: Sequence[GivenAccount]
) -> Account:
    """Ask for a key and test it. `answers` keeps what was typed, so that another try needs only the correction."""
    for question in platform.setup.questions:
        if question.setting in keys:
            answers[question.setting] = _ask(question.label, answers.get(question.setting), question.is_secret)
            if question.setting in platform.required and not answers[question.setting]:
                raise UsageError(questions.MISSING.format(label=question.label))
    account = Account(name, platform.name, answers)
    refuse_duplicate(account, accounts)
    try:
        scopes = try_key(account)
    except CredentialsError:
        raise
    except PlatformError as error:
        _say(str(error))
        if not typer.confirm(questions.KEEP_UNTESTED.format(platform=platform.name.capitalize())):
            raise UsageError(questions.KEY_IS_UNTESTED) from None
    else:
        for line in (questions.KEY_WORKS, *platform.setup.scope_advice(scopes)):
            output.print_line(line)
    return account


def _ask_general(shell: Shell, known: Mapping[str, str], account: Account, is_further: bool) -> dict[str, str]:
    """Return the general settings to save. A further account leaves those of the others as they are."""
    password = {} if _PASSWORD in known else {_PASSWORD: secrets.token_urlsafe(18)}
    kept = shell.database_url or known.get(_DATABASE)
    if is_further and not shell.database_url:
        _say(questions.SAME_DATABASE)
        try:
            return password | {_SCHEMA: _check_database(kept or DEFAULT_DATABASE_URL, known, account)[_SCHEMA]}
        except KiwisyncError as error:
            _say(str(error))
    _say(questions.OTHER_DATABASE if kept else questions.FIRST_DATABASE)
    database = _until_it_works(lambda: _check_database(_ask_database(kept), known, account))
    output.print_line()
    return database | {_LANGUAGE: _until_it_works(lambda: _ask_language(known.get(_LANGUAGE, "en")))} | password


def _ask_database(kept: str | None) -> str:
    url = _ask(questions.DATABASE, kept, is_secret=True)
    return DEFAULT_DATABASE_URL if url.lower() in ("", "sqlite") else url


def _check_database(url: str, known: Mapping[str, str], account: Account) -> dict[str, str]:
    own = "kiwisync" if _SCHEMA not in known and needs_own_schema(url) else ""
    output.print_line(questions.DATABASE_WORKS.format(label=try_database(url, own or known.get(_SCHEMA), account)))
    if own:
        _say(questions.OWN_SCHEMA)
    return {_DATABASE: url, _SCHEMA: own}


def _ask_language(kept: str) -> str:
    try:
        return Wording(_ask(questions.LANGUAGE, kept), UTC).tag
    except UsageError:
        raise UsageError(questions.UNKNOWN_LANGUAGE) from None


def _ask_webhook(platform: Platform, account: Account, keys: Collection[str]) -> dict[str, str]:
    if platform.webhooks is None or (key := platform.webhooks.routes[0].setting) not in keys:
        return {}
    purpose = questions.WEBHOOKS_ADD_CARTS if platform.has_carts else questions.WEBHOOKS_ADD_SPEED
    if platform.refunds_only_by_webhook:
        purpose = questions.WEBHOOKS_ADD_REFUNDS
    advice = questions.WEBHOOKS.format(purpose=purpose, advice=platform.webhooks.setup_advice)
    _say(advice, f"  https://YOUR-DOMAIN/webhooks/{account.name}")
    return {key: _ask(questions.WEBHOOK_TOKEN, account.options.get(key), is_secret=True)}


def _save(shell: Shell, name: str, values: Mapping[str, str], table: Mapping[str, str] | None) -> None:
    path, values = loading.config_path(shell.config), {key: value for key, value in values.items() if value}
    with adding_account(path, name, table) if table else nullcontext():
        save_dotenv(DOTENV, values)
    _say(questions.WROTE.format(path=DOTENV.resolve()))
    if table:
        output.print_line(questions.ADDED.format(name=name, path=path.resolve()), indent=0)
    if overridden := [key for key, value in values.items() if os.environ.get(key, value) not in ("", value)]:
        _say(questions.OVERRIDDEN.format(names=", ".join(overridden)))
    _say(questions.START)
    output.print_command(f"kiwisync run --config {shlex.quote(str(path))}" if shell.config else "kiwisync run")
