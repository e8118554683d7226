"""Gather the settings from the environment, `.env` and kiwisync.toml."""

import difflib
import io
import logging
import os
import re
import tomllib
from collections.abc import Mapping
from datetime import date
from pathlib import Path
from typing import Any, Literal

import msgspec
from dotenv.parser import parse_stream

from kiwisync.errors import UsageError
from kiwisync.files.text import read_text
from kiwisync.platforms import PLATFORMS
from kiwisync.settings import Account, account_keys, unknown

log = logging.getLogger(__name__)

Needs = Literal["everything", "tokens and ids", "ids", "nothing"]
"""What a command needs of the accounts. Their other `${VARIABLE}` values may be unset."""

_GENERAL: dict[str, type] = {
    "database_url": str,
    "schema": str,
    "timezone": str,
    "max_attempts": int,
    "personal_data": bool,
    "keep_runs_days": int,
}
VARIABLES = [f"KIWISYNC_{key}".upper() for key in _GENERAL] + [
    f"{platform}_{key}".upper() for platform in PLATFORMS for key in account_keys(platform)
]
_WORDS = {"yes": "true", "on": "true", "no": "false", "off": "false"}
_QUOTED = re.compile(r"""["'\u201c\u2018](.*)["'\u201d\u2019]""")
_REFERENCE = re.compile(r"\$\{(\w+)\}")


def read_settings(config: str | Path | None, database_url: str | None, needs: Needs = "everything") -> dict[str, Any]:
    given = {name: tidy for name, value in os.environ.items() if (tidy := _tidy(value))}
    variables = _read_dotenv(Path(".env")) | given
    for name in given:
        if (meant := _meant_by(name)) and meant not in variables:
            log.warning(f"The variable {name} is not a setting. Did you mean {meant}?", extra={"action": "settings"})
    path = Path(config or "kiwisync.toml")
    file = _read_toml(path) if config or path.exists() else {}
    if database_url is not None:
        variables["KIWISYNC_DATABASE_URL"] = database_url.strip()
    if strange := file.keys() - {*_GENERAL, "accounts"}:
        raise unknown(f"key in {path}:", min(strange), [*_GENERAL, "accounts"])

    settings: dict[str, Any] = {}
    for key, kind in _GENERAL.items():
        name = f"KIWISYNC_{key}".upper()
        if name in variables:
            settings[key] = _convert(variables[name], kind, name)
        elif key in file and (text := _expand(file[key], variables, f"`{key}` in {path}")):
            settings[key] = _convert(text, kind, f"`{key}` in {path}")
    return settings | {"accounts": _accounts(file.get("accounts", {}), variables, path, needs)}


def _accounts(tables: Any, variables: Mapping[str, str], path: Path, needs: Needs) -> tuple[Account, ...]:
    if not isinstance(tables, dict) or not all(isinstance(table, dict) for table in tables.values()):
        raise UsageError(f"In {path}, write each account as its own table: [accounts.NAME].")
    overrides = {}
    for platform in PLATFORMS:
        names = {key: f"{platform}_{key}".upper() for key in account_keys(platform)}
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
        accounts.append(Account(name, platform, options | (overrides.get(name, {}) if name == platform else {})))
    return tuple(accounts)


def _is_needed(key: str, needs: Needs) -> bool:
    # Without its id, an account could book another store's deliveries.
    is_id = any(key == platform.identity for platform in PLATFORMS.values())
    needed = {"everything": True, "tokens and ids": is_id or key.endswith("_token"), "ids": is_id, "nothing": False}
    return key == "platform" or needed[needs]


def _is_set(value: Any, variables: Mapping[str, str]) -> bool:
    return all(name in variables for name in _REFERENCE.findall(str(value)))


def _meant_by(name: str) -> str | None:
    """Variables are shared with other programs, so only a near miss counts as a typo."""
    close = [] if name in VARIABLES else difflib.get_close_matches(name.upper(), VARIABLES, 1, 0.92)
    return close[0] if close and not re.fullmatch(rf"\w+_{close[0]}|{close[0]}(_\w+|\d+)", name) else None


def _read_dotenv(path: Path) -> dict[str, str]:
    values = {}
    for binding in parse_stream(io.StringIO(read_text(path).replace("\xa0", " ") if path.is_file() else "")):
        name = binding.key or ""
        if binding.error or (name and binding.value is None):
            text = binding.original.string
            line = binding.original.line + text[: len(text) - len(text.lstrip())].count("\n")
            raise UsageError(f"{path}, line {line} is not NAME=value. Look for a missing `=` or an unclosed quote.")
        if meant := _meant_by(name):
            raise unknown(f"setting in {path}:", name, [meant])
        if name and (value := _tidy(binding.value or "")):
            values[name] = value
    return values


def _read_toml(path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(read_text(path))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise UsageError(f'{path} is not valid TOML: {error}. Text values need plain quotes: key = "value".') from None


def _tidy(value: str) -> str:
    """Without the spaces and quotes that `docker --env-file` and word processors leave in."""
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
    return _REFERENCE.sub(look_up, _tidy(text))


def _convert(text: str, kind: type, where: str) -> Any:
    try:
        return msgspec.convert(_WORDS.get(text.lower(), text) if kind is bool else text, kind, strict=False)
    except msgspec.ValidationError:
        wanted = "true or false" if kind is bool else "a whole number"
        raise UsageError(f"{where} is {text!r}. Set it to {wanted}.") from None
