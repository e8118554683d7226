"""Choose the accounts on which a command works."""

from collections.abc import Iterable, Mapping, Sequence
from typing import TypeVar

from kiwisync.errors import UsageError
from kiwisync.platforms import PLATFORMS
from kiwisync.platforms.webhooks import Route
from kiwisync.settings.model import Account, Settings, describe
from kiwisync.settings.names import required_variables, unknown, webhook_keys

Names = str | Sequence[str] | None
Value = TypeVar("Value")


def pick(by_name: Mapping[str, Value], names: Iterable[str] | None) -> dict[str, Value]:
    """Return the entries with these names, or all entries if no name is given."""
    for name in (wanted := list(names or by_name)):
        if name not in by_name:
            raise unknown("account", name, by_name)
    return {name: by_name[name] for name in wanted}


def choose(settings: Settings, names: Names) -> list[Account]:
    """Return the named accounts, or else all that do more than receive webhooks. Missing credentials are an error."""
    by_name = {account.name: account for account in settings.accounts}
    picked = pick(by_name, [names] if isinstance(names, str) else names).values()
    chosen = [account for account in picked if names or not only_receives(account)]
    if not chosen:
        raise UsageError(
            "No account has credentials. Run `kiwisync init`, or put a platform's key in .env. "
            f"{required_variables(PLATFORMS)} "
            "To look around first, try `kiwisync demo`."
        )
    for account in chosen:
        require_credentials(account)
    return chosen


def require_credentials(account: Account) -> None:
    missing = [describe(account, key) for key in PLATFORMS[account.platform].required if key not in account.options]
    if missing:
        raise UsageError(f"The account {account.name} lacks {' and '.join(missing)}. Set what is missing.")


def only_receives(account: Account) -> bool:
    """Say whether the account has a webhook secret but no API key."""
    platform = PLATFORMS[account.platform]
    has_key = any(key in account.options for key in platform.required if key != platform.identity)
    return not has_key and any(key in account.options for key in webhook_keys(account.platform))


def secrets_of(account: Account) -> dict[Route, list[str]]:
    """Return the secrets of each webhook route. A route with none is left out: anyone can sign with an empty key."""
    webhooks = PLATFORMS[account.platform].webhooks
    given = {
        route: account.options.get(route.setting, "").split(",") for route in (webhooks.routes if webhooks else ())
    }
    return {route: secrets for route, texts in given.items() if (secrets := list(filter(None, map(str.strip, texts))))}
