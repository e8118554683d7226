"""Turn the options of a URL, which may be meant for another driver, into ones that libpq knows."""

import difflib
import logging
import os
import re
import ssl
from functools import cache

import certifi
import sqlalchemy as sa
from psycopg import pq

from kiwisync.errors import UsageError

log = logging.getLogger(__name__)

# These are the values of sslmode, from the weakest to the strongest.
_MODES = ("disable", "allow", "prefer", "require", "verify-ca", "verify-full")
# These are other ways to ask for TLS, each with the weakest sslmode that gives what it asks for.
_AS_MODE = {
    **{(name, mode): mode for name in ("sslmode", "ssl") for mode in _MODES},
    **{(name, word): "require" for name in ("ssl", "requiressl") for word in ("true", "1")},
    **{(name, word): "disable" for name in ("ssl", "requiressl") for word in ("false", "0")},
    ("sslmode", "no-verify"): "require",
    ("sslaccept", "accept_invalid_certs"): "prefer",
    ("sslaccept", "strict"): "verify-full",
}
_SECURITY_NAME = re.compile("ssl|tls|cert|crl|verif|crypt|secur|trust|auth|binding|gss|peer|^ca(file|path)?$", re.I)
# The second half finds an option that a wrong separator has made a part of the value before it.
_SECURITY_VALUE = re.compile(r"^(require|verify|strict)|(ssl|tls|binding)\w*=", re.I)
# Hosts print these for everyone, and they ask for nothing that kiwisync lacks. `schema` has a warning of its own.
_IGNORED_SILENTLY = ("pgbouncer", "supa", "schema", "connection_limit", "pool_timeout", "pool_mode")


def for_libpq(url: sa.URL) -> sa.URL:
    """Return the URL without the options that libpq does not know, and with TLS at least as strict as they ask."""
    defaults = {option.keyword.decode(): (option.val or b"").decode() for option in pq.Conninfo.get_defaults()}
    kept: dict[str, str | tuple[str, ...]] = {}
    modes, ignored = [], set()
    for name, values in url.normalized_query.items():
        for value in values:
            if mode := _AS_MODE.get((name.lower(), value.lower())):
                modes.append(mode)
            elif name in defaults and name != "sslmode":
                kept[name] = url.query[name] if name in ("host", "port") else value
            elif _concerns_security(name, value):
                raise _refusal(name, list(defaults))
            elif name not in _IGNORED_SILENTLY:
                ignored.add(name)
    if ignored:
        _warn_once(", ".join(sorted(ignored)))

    if modes and "sslmode" not in url.query and defaults["sslmode"] in _MODES:
        # The PGSSLMODE variable may have made the default stricter than the URL's options.
        modes.append(defaults["sslmode"])
    roots = kept.get("sslrootcert") or defaults["sslrootcert"]
    if roots == "system" or (not roots and url.query.get("sslaccept") == "strict"):
        # Anyone can get a certificate from a public authority, so the host's name must be checked too.
        kept["sslrootcert"] = _system_roots()
        modes.append("verify-full")
    if modes:
        kept["sslmode"] = max(modes, key=_MODES.index)
    return url.set(query=kept)


@cache
def _warn_once(names: str) -> None:
    message = f"The database URL has options for another driver, which are ignored: {names}. You can remove them."
    log.warning(message, extra={"action": "settings"})


def _concerns_security(name: str, value: str) -> bool:
    is_misspelt = difflib.get_close_matches(name.lower(), ["sslmode", "sslrootcert", "channel_binding"], 1, 0.75)
    return bool(is_misspelt or _SECURITY_NAME.search(name) or _SECURITY_VALUE.search(value))


def _refusal(name: str, known: list[str]) -> UsageError:
    if name == "sslmode":
        return UsageError(f"The database URL has an unknown sslmode. Use one of: {', '.join(_MODES)}.")
    close = difflib.get_close_matches(name.lower(), known, 1, 0.75)
    advice = f"Did you mean `{close[0]}`?" if close else "Write sslmode=verify-full or sslmode=require in its place."
    return UsageError(f"The database URL's option `{name}` is unknown, and to ignore it might weaken TLS. {advice}")


def _system_roots() -> str:
    """psycopg's wheel has its own OpenSSL, which finds the system's certificates only if a variable names them."""
    if os.environ.get("SSL_CERT_FILE") or os.environ.get("SSL_CERT_DIR"):
        return "system"
    return ssl.get_default_verify_paths().cafile or certifi.where()
