"""These classes hold the settings and check their values. `settings.loading` reads them."""

import ipaddress
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from datetime import datetime, tzinfo
from pathlib import Path
from typing import Any, Self
from urllib.parse import urlsplit
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from kiwisync.durations import moment
from kiwisync.errors import UsageError
from kiwisync.platforms import PLATFORMS
from kiwisync.settings.loading import DEFAULT_DATABASE_URL, Needs, read_settings
from kiwisync.settings.names import account_keys, unknown, webhook_keys

_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9_.-]{0,62}")
_SCHEMA = re.compile(r"[A-Za-z_][A-Za-z0-9_-]{0,62}")


def check_account_name(name: str) -> str:
    if not _NAME.fullmatch(name):
        raise UsageError(f"The account name {name!r} may only have letters, digits, `_`, `.` and `-`. Rename it.")
    return name


@dataclass(frozen=True)
class Account:
    """This is one account on a platform.

    `options` holds the keys of its table in kiwisync.toml, such as `client_id`.
    """

    name: str
    platform: str
    options: Mapping[str, str] = field(default_factory=dict, repr=False)

    def __post_init__(self) -> None:
        check_account_name(self.name)
        if self.platform not in PLATFORMS:
            raise unknown(f"platform of account {self.name}:", self.platform, PLATFORMS)
        options = {key: text for key, value in self.options.items() if (text := str(value).strip())}
        object.__setattr__(self, "options", options)
        for key, value in options.items():
            if key not in account_keys(self.platform):
                raise unknown(f"key in account {self.name}:", key, account_keys(self.platform))
            if key not in webhook_keys(self.platform) and not (value.isascii() and value.isprintable()):
                raise UsageError(
                    f"{describe(self, key)} has a curly quote, an accent or a hidden character. Retype it."
                )
        _check_base_url(self)
        if (since := options.get("sales_since")) and not _is_year_first_date(since):
            raise UsageError(
                f"{describe(self, 'sales_since')} is {since!r}. Write a real date, year first, like 2026-03-01."
            )
        rate = options.get("requests_per_minute", "1")
        if not re.fullmatch(r"\d{1,12}(\.\d{1,2})?", rate) or float(rate) == 0:
            raise UsageError(f"{describe(self, 'requests_per_minute')} must be a number above 0, such as 100.")


def external_id(account: Account) -> str | None:
    """Return the platform's own id of the account, if its settings have one."""
    return account.options.get(PLATFORMS[account.platform].identity or "")


def history_start(account: Account, zone: tzinfo) -> datetime:
    since = account.options.get("sales_since")
    return moment(since, zone, "sales_since") if since else PLATFORMS[account.platform].first_day


def describe(account: Account, key: str) -> str:
    """Return the name of one of an account's settings, as the user would have written it."""
    if account.name == account.platform:
        return f"{account.platform}_{key}".upper()
    return f"`{key}` of [accounts.{account.name}]"


def _is_year_first_date(text: str) -> bool:
    """Return whether the text is a date that starts with its year, so that its day and month cannot be swapped."""
    try:
        moment(text, ZoneInfo("UTC"), "")
    except UsageError:
        return False
    return text[:4].isdigit()


def _check_base_url(account: Account) -> None:
    if (url := account.options.get("base_url")) is None:
        return
    try:
        parts = urlsplit(url)
        host, _ = parts.hostname or "", parts.port
        plain_is_safe = parts.scheme == "http" and (host == "localhost" or ipaddress.ip_address(host).is_loopback)
        if host and (parts.scheme == "https" or plain_is_safe) and not (parts.username or parts.query):
            return
    except ValueError:
        pass
    raise UsageError(
        f"{describe(account, 'base_url')} must be an https:// URL such as {PLATFORMS[account.platform].base_url}. "
        "Plain HTTP is only for loopback."
    )


@dataclass(frozen=True)
class Settings:
    database_url: str = field(default=DEFAULT_DATABASE_URL, repr=False)
    schema: str | None = None
    timezone: str = "America/Sao_Paulo"
    max_attempts: int = 8
    personal_data: bool = True
    keep_runs_days: int = 30
    accounts: tuple[Account, ...] = ()
    language: str = "en"
    report_password: str | None = field(default=None, repr=False)
    ping_url: str | None = field(default=None, repr=False)
    max_connections: int = 6

    def __post_init__(self) -> None:
        try:
            ZoneInfo(self.timezone)
        except (ZoneInfoNotFoundError, ValueError, OSError):
            raise UsageError(
                f"KIWISYNC_TIMEZONE is {self.timezone!r}, which is not a time zone. Use a name like America/Manaus."
            ) from None
        if self.schema is not None and not _SCHEMA.fullmatch(self.schema):
            raise UsageError("KIWISYNC_SCHEMA may only have letters, digits, `_` and `-`. Choose a plain name.")
        for name, low, top in (("max_attempts", 1, 1000), ("keep_runs_days", 1, 36500), ("max_connections", 3, 1000)):
            if not low <= getattr(self, name) <= top:
                raise UsageError(f"KIWISYNC_{name.upper()} must be between {low} and {top}.")
        if self.ping_url is not None and not re.fullmatch(r"https?://[^\s/?#]+\S*", self.ping_url):
            raise UsageError("KIWISYNC_PING_URL is not an http:// or https:// URL. Copy it again from your monitor.")
        _check_distinct(self.accounts)

    @classmethod
    def load(cls, config: str | Path | None = None, *, database_url: str | None = None) -> Self:
        """Read the settings from the environment, `.env` and kiwisync.toml (or `config`). The first of them wins."""
        return cls(**_arguments(config, database_url, "everything"))


def load_settings(config: str | Path | None, database_url: str | None, needs: Needs) -> Settings:
    """Read the settings for a command that needs only some of the accounts' values, as `needs` says."""
    return Settings(**_arguments(config, database_url, needs))


def _arguments(config: str | Path | None, database_url: str | None, needs: Needs) -> dict[str, Any]:
    general, accounts = read_settings(config, database_url, needs)
    return general | {"accounts": tuple(Account(*account) for account in accounts)}


def _check_distinct(accounts: Collection[Account]) -> None:
    seen: dict[tuple[str, str], str] = {}
    for account in accounts:
        identities = {("name", account.name.lower())}
        if (key := PLATFORMS[account.platform].identity) and key in account.options:
            identities.add((key, account.options[key]))
        for identity in identities:
            if identity in seen:
                raise UsageError(
                    f"The accounts {seen[identity]} and {account.name} have the same {identity[0]}, "
                    "so their rows would count twice. Remove one."
                )
            seen[identity] = account.name
