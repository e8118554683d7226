"""This module lists the names of the settings, and recognises misspelt ones. It never sees a setting's value."""

import difflib
import logging
import re
from collections.abc import Collection, Iterable
from pathlib import Path

from kiwisync.errors import UsageError
from kiwisync.platforms import PLATFORMS

log = logging.getLogger(__name__)


def unknown(what: str, given: str, known: Iterable[str]) -> UsageError:
    """Return the error for an unknown name, with the closest known name as a hint."""
    options = sorted(known)
    close = difflib.get_close_matches(given.lower(), options, 1) or difflib.get_close_matches(given, options, 1)
    hint = f"Did you mean `{close[0]}`?" if close else f"Use one of: {', '.join(options) or '(there is none)'}."
    return UsageError(f"Unknown {what} `{given}`. {hint}")


def account_keys(platform: str) -> tuple[str, ...]:
    own = (*PLATFORMS[platform].required, *PLATFORMS[platform].optional, *webhook_keys(platform))
    return (*dict.fromkeys(own), "base_url", "requests_per_minute")


def webhook_keys(platform: str) -> list[str]:
    """Return the names of the settings that hold this platform's webhook secrets."""
    webhooks = PLATFORMS[platform].webhooks
    return [route.setting for route in webhooks.routes] if webhooks else []


GENERAL: dict[str, type] = {
    "database_url": str,
    "schema": str,
    "timezone": str,
    "max_attempts": int,
    "personal_data": bool,
    "keep_runs_days": int,
    "language": str,
    "report_password": str,
    "ping_url": str,
    "max_connections": int,
}
_KEYS = {"kiwisync": tuple(GENERAL)} | {platform: account_keys(platform) for platform in PLATFORMS}
PREFIXED = re.compile(rf"(kiwi_sync|kiwi[a-z]*|{'|'.join(PLATFORMS)})_(.*)", re.IGNORECASE)

# Another program may own these, so they are never an error.
_MIX_UPS = {
    "KIWISYNC_DATABASE_URL": ("DATABASE_URL", "POSTGRES_URL", "POSTGRESQL_URL", "SUPABASE_DB_URL"),
    "KIWISYNC_PERSONAL_DATA": ("PERSONAL_DATA",),
    "KIWIFY_WEBHOOK_TOKEN": ("KIWIFY_WEBHOOK_SECRET", "KIWIFY_WEBHOOK_KEY", "KIWIFY_TOKEN"),
    "KIWIFY_NORMALIZED_TOKEN": ("KIWIFY_NORMALIZED_SECRET",),
    "KIWIFY_CLIENT_SECRET": ("KIWIFY_SECRET",),
    "KIWIFY_ACCOUNT_ID": ("KIWIFY_STORE_ID",),
    "KIWIFY_SALES_SINCE": ("KIWIFY_SINCE", "KIWIFY_START_DATE"),
    "CHARGEFY_ORGANIZATION": ("CHARGEFY_ORG", "CHARGEFY_ORG_ID", "CHARGEFY_ORGANIZATION_ID"),
}


def variable(prefix: str, key: str) -> str:
    return f"{prefix}_{key}".upper()


def required_variables(platforms: Iterable[str]) -> str:
    """Return a sentence for each of these platforms, which names the variables that hold its key."""
    return " ".join(
        f"{name.capitalize()} needs {', '.join(variable(name, key) for key in PLATFORMS[name].required)}."
        for name in platforms
    )


VARIABLES = [variable(prefix, key) for prefix, keys in _KEYS.items() for key in keys]


def refuse_wrong_names(names: Iterable[str], path: Path) -> None:
    for name in names:
        if name in VARIABLES:
            continue
        meant = _meant_by(name)
        if meant or name.upper().startswith("KIWISYNC_"):
            meant = meant or _closest("kiwisync", name.lower().removeprefix("kiwisync_"), 0.5)
            general = ", ".join(variable("kiwisync", key) for key in GENERAL)
            hint = f"Did you mean `{'` or `'.join(meant)}`?" if meant else f"Remove it, or use one of: {general}."
            raise UsageError(f"Unknown setting in {path}: `{name}`. {hint}")


def warn_of_mix_ups(names: Iterable[str], settled: Collection[str]) -> None:
    """Warn of variables that look like a misnamed setting, unless `settled` says that the setting is given."""
    for name in sorted(set(names).difference(VARIABLES)):
        meant = _meant_by(name) or [ours for ours, others in _MIX_UPS.items() if name.upper() in others]
        if meant and meant[0] not in settled:
            warn(f"The variable {name} is not a setting of kiwisync. Did you mean {' or '.join(meant)}?")


def warn(message: str) -> None:
    log.warning(message, extra={"action": "settings"})


def _meant_by(name: str) -> list[str]:
    """Return the settings that this variable was probably meant to be.

    Other programs have variables too, so only a near miss or a wrong prefix counts as a mistake.
    """
    if any(name.upper() in others for others in _MIX_UPS.values()):
        return []
    close = difflib.get_close_matches(name.upper(), VARIABLES, 1, 0.92)
    if close and not re.fullmatch(rf"\w+_{close[0]}|{close[0]}(_\w+|\d+)", name):
        return close
    if not (parts := PREFIXED.fullmatch(name.lower())):
        return []
    prefix, key = parts.groups()
    if not (owners := [variable(owner, key) for owner, keys in _KEYS.items() if key in keys]):
        return [] if prefix == "kiwisync" else _closest("kiwisync", key, 0.9)
    # Whoever writes CHARGEFY_SECRET_KEY more likely has the wrong word than the wrong platform.
    if prefix in PLATFORMS and key.endswith(("_key", "_secret")):
        own = [variable(prefix, word) for word in PLATFORMS[prefix].required if word.endswith(("_key", "_secret"))]
        return own + owners
    return _closest(prefix, key, 0.8) + owners


def _closest(prefix: str, key: str, cutoff: float) -> list[str]:
    return [variable(prefix, close) for close in difflib.get_close_matches(key, _KEYS.get(prefix, ()), 1, cutoff)]
