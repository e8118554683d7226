"""`kiwisync init` asks for a key and a database, tests them, and writes them to `.env`."""

import os
import secrets
import sys
from collections.abc import Mapping
from contextlib import suppress
from datetime import UTC
from typing import TYPE_CHECKING

import typer

from kiwisync.cli import output
from kiwisync.cli.shell import Shell, command
from kiwisync.errors import CredentialsError, KiwisyncError, PlatformError, UsageError

if TYPE_CHECKING:
    from kiwisync.settings.model import Account

_KEY = {"KIWIFY_CLIENT_ID": "Client id", "KIWIFY_CLIENT_SECRET": "Client secret", "KIWIFY_ACCOUNT_ID": "Account id"}
_DATABASE, _LANGUAGE, _PASSWORD = "KIWISYNC_DATABASE_URL", "KIWISYNC_LANGUAGE", "KIWISYNC_REPORT_PASSWORD"
_SCHEMA = "KIWISYNC_SCHEMA"
_WHERE = (
    "Make a key in Kiwify's dashboard, at Apps > API > Criar API Key. Give it the scopes `products` and `sales`. "
    "Leave out `financial` unless you need balances: a key with it can withdraw money."
)


@command("init")
def main(shell: Shell) -> None:
    """Ask for a Kiwify key, test it, and write .env."""
    from kiwisync.platforms import PLATFORMS
    from kiwisync.settings.loading import DOTENV, given_general, read_dotenv
    from kiwisync.settings.names import variable
    from kiwisync.settings.saving import save_dotenv

    if not sys.stdin.isatty() or shell.json:
        raise UsageError(
            f"`init` asks questions, so it needs a terminal. Without one, set {', '.join(_KEY)} and {_PASSWORD} in "
            f".env or the environment, and {_DATABASE} for PostgreSQL. {_WHERE} Then run `kiwisync check`."
        )
    known = given_general(shell.config) | {
        name: value for name, value in {**os.environ, **read_dotenv(DOTENV)}.items() if value
    }
    try:
        _say(_WHERE, "What you type for a secret is not shown. Enter keeps a value that is already set.")
        values, account = _ask_key(known)
        _refuse_a_second_name(shell, account)
        values |= _ask_database(shell.database_url or known.get(_DATABASE), known, account)
        values[_LANGUAGE] = _ask_language(known.get(_LANGUAGE, "en"))
        webhooks = PLATFORMS[account.platform].webhooks
        assert webhooks is not None
        _say(
            "Webhooks are optional: they add cancellations and abandoned carts, and need a public HTTPS address. "
            f"{webhooks.setup_advice}, with the URL",
            f"  https://YOUR-DOMAIN/webhooks/{account.name}",
        )
        token = variable(account.platform, webhooks.routes[0].setting)
        values[token] = _ask(
            "The webhook's token, or Enter for none", known.get(token), is_secret=True, is_optional=True
        )
    except typer.Abort:
        raise KeyboardInterrupt from None
    values[_PASSWORD] = known.get(_PASSWORD) or secrets.token_urlsafe(18)
    save_dotenv(DOTENV, values := {name: value for name, value in values.items() if value})

    _say(f"Wrote {DOTENV.resolve()}, which only you can read. The report's password is its {_PASSWORD}.")
    if overridden := [name for name, value in values.items() if os.environ.get(name, value) != value]:
        _say(f"The environment wins over that file, so unset {', '.join(overridden)}.")
    _say("Now start it, and open http://127.0.0.1:8000/report with any user name:")
    output.print_command("kiwisync run")


def _say(*paragraphs: str) -> None:
    for text in ("", *paragraphs):
        output.print_line(text, indent=0)


def _ask(label: str, kept: str | None, is_secret: bool = False, is_optional: bool = False) -> str:
    from kiwisync.settings.loading import tidy

    question = f"{label} [keep]" if kept and is_secret else label
    default = kept or ("" if is_optional else None)
    return tidy(typer.prompt(question, default, hide_input=is_secret, show_default=bool(kept) and not is_secret))


def _ask_key(known: Mapping[str, str]) -> tuple[dict[str, str], "Account"]:
    from kiwisync.commands.init import try_key
    from kiwisync.settings.model import Account

    values = dict(known)
    while True:
        for name, label in _KEY.items():
            values[name] = _ask(label, values.get(name), is_secret=name.endswith("SECRET"))
        names = (*_KEY, "KIWIFY_BASE_URL", "KIWIFY_REQUESTS_PER_MINUTE")
        try:
            account = Account(
                "kiwify", "kiwify", {it.removeprefix("KIWIFY_").lower(): values.get(it, "") for it in names}
            )
            scopes = try_key(account)
        except (CredentialsError, UsageError) as error:
            _say(str(error))
            continue
        except PlatformError as error:
            _say(str(error))
            if not typer.confirm("Kiwify did not answer. Keep the key untested?"):
                continue
        else:
            output.print_line("The key works.")
            if scopes and "sales" not in scopes:
                output.print_line("It lacks the `sales` scope, so only products will be synced until you add that.")
            if "financial" in scopes:
                output.print_line("It has the `financial` scope, so whoever reads it can withdraw money.")
        return {name: values[name] for name in _KEY}, account


def _refuse_a_second_name(shell: Shell, new: "Account") -> None:
    from kiwisync.settings.model import external_id

    existing: tuple[Account, ...] = ()
    # Invalid settings are ignored here, because the user may be running `init` to correct them.
    with suppress(UsageError):
        existing = shell.settings("nothing").accounts
    for account in existing:
        if account.name != new.name and external_id(account) == external_id(new):
            raise UsageError(f"The TOML file already has this account, as {account.name}. Change its key there.")


def _ask_database(kept: str | None, known: Mapping[str, str], account: "Account") -> dict[str, str]:
    from kiwisync.commands.init import needs_own_schema, try_database
    from kiwisync.settings.loading import DEFAULT_DATABASE_URL

    _say(
        "Paste a PostgreSQL URL."
        if kept
        else "Paste a PostgreSQL URL, or press Enter for a SQLite file in this folder."
    )
    while True:
        url = _ask("Database", kept, is_secret=True, is_optional=True) or DEFAULT_DATABASE_URL
        try:
            own = "kiwisync" if _SCHEMA not in known and needs_own_schema(url) else ""
            output.print_line(f"It works: {try_database(url, own or known.get(_SCHEMA), account)}")
        except KiwisyncError as error:
            _say(str(error))
        else:
            if own:
                _say("The tables get a schema of their own, because this host's Data API would publish them.")
            return {_DATABASE: url, _SCHEMA: own}


def _ask_language(kept: str) -> str:
    from kiwisync.report.wording import Wording

    output.print_line()
    while True:
        try:
            return Wording(_ask("The report's language, en or pt-BR", kept), UTC).tag
        except UsageError:
            output.print_line("Type en or pt-BR.")
