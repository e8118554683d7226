"""These are the steps of `kiwisync init`. It tests each answer, and writes nothing before the last one."""

import os
import secrets
import shlex
import sys
from collections.abc import Collection, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass

import typer

from kiwisync.cli import output, questions
from kiwisync.cli.dialogue import BadAnswerError, Dialogue, GaveUpError, ask_locale, given_locale
from kiwisync.cli.shell import INTERRUPTED, Shell
from kiwisync.commands.init import free_variable, name_of_duplicate, needs_own_schema, try_database, try_key
from kiwisync.errors import CredentialsError, KiwisyncError, PlatformError, UsageError
from kiwisync.languages import locale_of
from kiwisync.platforms import PLATFORMS
from kiwisync.platforms.base import Platform
from kiwisync.settings import loading
from kiwisync.settings.loading import DEFAULT_DATABASE_URL, DOTENV, GivenAccount
from kiwisync.settings.model import Account, check_account_name
from kiwisync.settings.names import account_keys, unknown, variable
from kiwisync.settings.saving import adding_account, save_dotenv

_DATABASE, _LANGUAGE, _PASSWORD = "KIWISYNC_DATABASE_URL", "KIWISYNC_LANGUAGE", "KIWISYNC_REPORT_PASSWORD"
_SCHEMA = "KIWISYNC_SCHEMA"
_CONNECTION = ("base_url", "requests_per_minute")


@dataclass(frozen=True)
class _Answers:
    """This is what gets saved: the variables for `.env`, and the account's table for kiwisync.toml if it needs one."""

    name: str
    variables: Mapping[str, str]
    table: Mapping[str, str] | None


def run(shell: Shell, platform: str | None, language: str | None) -> int:
    """Hold the dialogue, save its answers, and return the exit code."""
    if platform is not None and platform.lower() not in PLATFORMS:
        raise unknown("platform", platform, PLATFORMS)
    chosen = None if platform is None else PLATFORMS[platform.lower()]
    given = {**os.environ, **loading.read_dotenv(DOTENV)}
    known = loading.given_general(shell.config) | {name: value for name, value in given.items() if value}
    configured = locale_of(os.environ.get(_LANGUAGE) or known.get(_LANGUAGE, ""))
    locale = configured if language is None else given_locale(language)
    if not sys.stdin.isatty() or shell.json:
        raise _needs_a_terminal(Dialogue(locale or "en"), chosen)

    dialogue = Dialogue(locale or ask_locale())
    try:
        answers = _ask_all(dialogue, shell, chosen, given, known)
    except GaveUpError as error:
        dialogue.paragraph(str(error))
        return UsageError.exit_code
    except (typer.Abort, KeyboardInterrupt):
        output.print_line()
        dialogue.paragraph(questions.STOPPED)
        return INTERRUPTED
    # A language that comes from kiwisync.toml stays there alone, so that changing it there keeps working.
    is_from_the_toml_file = configured and language is None and not given.get(_LANGUAGE)
    try:
        _save(dialogue, shell, answers, {} if is_from_the_toml_file else {_LANGUAGE: dialogue.language})
    except UsageError as error:
        dialogue.explain(error)
        return error.exit_code
    return 0


def _needs_a_terminal(dialogue: Dialogue, chosen: Platform | None) -> UsageError:
    needs = [
        dialogue.text(
            questions.NEEDS,
            platform=platform.name.capitalize(),
            names=", ".join(variable(platform.name, key) for key in platform.required),
        )
        for platform in ([chosen] if chosen else PLATFORMS.values())
    ]
    return UsageError(dialogue.text(questions.NO_TERMINAL, keys=" ".join(needs)))


def _ask_all(
    dialogue: Dialogue, shell: Shell, chosen: Platform | None, given: Collection[str], known: Mapping[str, str]
) -> _Answers:
    accounts, tables = loading.given_accounts(shell.config, known), loading.table_variables(shell.config)

    dialogue.paragraph(questions.HOW_TO_ANSWER)
    platform = chosen or dialogue.until_it_works(lambda: _ask_platform(dialogue))
    name = _ask_name(dialogue, shell, platform, accounts, tables)
    old = next((account.options for account in accounts if account.name == name), None)
    variables = _variables(platform, name, tables, given)
    inherited = {key: known[it] for key in _CONNECTION if (it := variable(platform.name, key)) in known}

    dialogue.paragraph(platform.setup.where)
    answers = dict(inherited if old is None else old)
    account = dialogue.until_it_works(lambda: _ask_key(dialogue, platform, name, answers, variables, accounts))
    is_replaced = old and any(old.get(key, answers[key]) != answers[key] for key in platform.required)
    if is_replaced and not dialogue.confirm(questions.REPLACE_KEY, name=name):
        raise GaveUpError(questions.KEY_IS_KEPT)

    general = _ask_general(dialogue, shell, known, account, is_further=old is None and bool(accounts))
    answers |= _ask_webhook(dialogue, platform, account, variables)
    answers = {key: value for key, value in answers.items() if value and key in variables}
    table = None
    if old is None and name != platform.name:
        table = {"platform": platform.name} | {key: f"${{{variables[key]}}}" for key in answers} | inherited
    return _Answers(name, {variables[key]: value for key, value in answers.items()} | general, table)


def _ask_platform(dialogue: Dialogue) -> Platform:
    names = ", ".join(PLATFORMS)
    name = dialogue.ask(questions.PLATFORM, next(iter(PLATFORMS)), names=names).lower()
    if name not in PLATFORMS:
        raise BadAnswerError(dialogue.text(questions.UNKNOWN_PLATFORM, names=names))
    return PLATFORMS[name]


def _ask_name(
    dialogue: Dialogue,
    shell: Shell,
    platform: Platform,
    accounts: Sequence[GivenAccount],
    tables: Mapping[str, Mapping[str, str]],
) -> str:
    """Return the account's name. A platform's first account is named after it, without a question."""
    own = [account.name for account in accounts if account.platform == platform.name]
    if not own and platform.name not in tables:
        return platform.name
    taken = {name.lower() for name in (*tables, *own, *(PLATFORMS.keys() - {platform.name}))}

    def ask() -> str:
        try:
            name = check_account_name(dialogue.ask(questions.NAME, next(iter(own), None)))
        except UsageError:
            raise BadAnswerError(dialogue.text(questions.BAD_NAME)) from None
        name = next((it for it in (*own, platform.name) if it.lower() == name.lower()), name)
        if name not in own and name.lower() in taken:
            raise BadAnswerError(dialogue.text(questions.NAME_IS_TAKEN, name=name))
        if name in own and name != platform.name and not tables[name].keys() >= set(platform.required):
            path = loading.config_path(shell.config)
            raise BadAnswerError(dialogue.text(questions.KEY_IS_IN_THE_FILE, name=name, path=path))
        return name

    if own:
        dialogue.paragraph(questions.HAS_ACCOUNTS, platform=platform.name.capitalize(), names=", ".join(own))
    return dialogue.until_it_works(ask)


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
    dialogue: Dialogue,
    platform: Platform,
    name: str,
    answers: dict[str, str],
    keys: Collection[str],
    accounts: Sequence[GivenAccount],
) -> Account:
    """Ask for a key and test it. `answers` keeps what was typed, so that another try needs only the correction."""
    for question in platform.setup.questions:
        if question.setting in keys:
            answer = dialogue.ask(question.label, answers.get(question.setting), question.is_secret)
            if question.setting in platform.required and not answer:
                raise BadAnswerError(dialogue.text(questions.MISSING, label=dialogue.text(question.label)))
            if not (answer.isascii() and answer.isprintable()):
                raise BadAnswerError(dialogue.text(questions.ODD_CHARACTER))
            answers[question.setting] = answer
    account = Account(name, platform.name, answers)
    if other := name_of_duplicate(account, accounts):
        raise BadAnswerError(dialogue.text(questions.DUPLICATE, name=other))
    try:
        scopes = try_key(account)
    except CredentialsError:
        raise
    except PlatformError as error:
        dialogue.explain(error)
        if not dialogue.confirm(questions.KEEP_UNTESTED):
            raise BadAnswerError(dialogue.text(questions.KEY_IS_UNTESTED)) from None
    else:
        for line in (questions.KEY_WORKS, *platform.setup.scope_advice(scopes)):
            dialogue.line(line)
    return account


def _ask_general(
    dialogue: Dialogue, shell: Shell, known: Mapping[str, str], account: Account, is_further: bool
) -> dict[str, str]:
    """Return the general settings to save. A further account leaves those of the others as they are."""
    password = {} if _PASSWORD in known else {_PASSWORD: secrets.token_urlsafe(18)}
    kept = shell.database_url or known.get(_DATABASE)
    if is_further and not shell.database_url:
        dialogue.paragraph(questions.SAME_DATABASE)
        try:
            shared = _check_database(dialogue, kept or DEFAULT_DATABASE_URL, known, account)
            return password | {_SCHEMA: shared[_SCHEMA]}
        except KiwisyncError as error:
            dialogue.explain(error)
    dialogue.paragraph(questions.OTHER_DATABASE if kept else questions.FIRST_DATABASE)
    database = dialogue.until_it_works(lambda: _check_database(dialogue, _ask_database(dialogue, kept), known, account))
    return database | password


def _ask_database(dialogue: Dialogue, kept: str | None) -> str:
    url = dialogue.ask(questions.DATABASE, kept, is_secret=True)
    return DEFAULT_DATABASE_URL if url.lower() in ("", "sqlite") else url


def _check_database(dialogue: Dialogue, url: str, known: Mapping[str, str], account: Account) -> dict[str, str]:
    own = "kiwisync" if _SCHEMA not in known and needs_own_schema(url) else ""
    dialogue.line(questions.DATABASE_WORKS, label=try_database(url, own or known.get(_SCHEMA), account))
    if own:
        dialogue.paragraph(questions.OWN_SCHEMA)
    return {_DATABASE: url, _SCHEMA: own}


def _ask_webhook(dialogue: Dialogue, platform: Platform, account: Account, keys: Collection[str]) -> dict[str, str]:
    if platform.webhooks is None or (key := platform.webhooks.routes[0].setting) not in keys:
        return {}
    purpose = questions.WEBHOOKS_ADD_CARTS if platform.has_carts else questions.WEBHOOKS_ADD_SPEED
    if platform.refunds_only_by_webhook:
        purpose = questions.WEBHOOKS_ADD_REFUNDS
    advice = dialogue.text(platform.webhooks.setup_advice)
    dialogue.paragraph(questions.WEBHOOKS, purpose=dialogue.text(purpose), advice=advice)
    output.print_line("  " + dialogue.text(questions.WEBHOOK_URL, name=account.name))
    return {key: dialogue.ask(questions.WEBHOOK_TOKEN, account.options.get(key), is_secret=True)}


def _save(dialogue: Dialogue, shell: Shell, answers: _Answers, language: Mapping[str, str]) -> None:
    path = loading.config_path(shell.config)
    values = {key: value for key, value in {**answers.variables, **language}.items() if value}
    with adding_account(path, answers.name, answers.table) if answers.table else nullcontext():
        save_dotenv(DOTENV, values)
    dialogue.paragraph(questions.WROTE, path=DOTENV.resolve())
    if answers.table:
        dialogue.line(questions.ADDED, name=answers.name, path=path.resolve())
    if overridden := [key for key, value in values.items() if os.environ.get(key, value) not in ("", value)]:
        dialogue.paragraph(questions.OVERRIDDEN, names=", ".join(overridden))
    dialogue.paragraph(questions.START)
    output.print_command(f"kiwisync run --config {shlex.quote(str(path))}" if shell.config else "kiwisync run")
