"""Parse database URLs in the forms that hosting providers print and that people paste."""

import os
import re
from pathlib import Path
from urllib.parse import quote, unquote, urlsplit

import sqlalchemy as sa

from kiwisync.errors import UsageError

_SETTING = "KIWISYNC_DATABASE_URL or --database-url"
_ADVICE = "Use sqlite:///kiwisync.db or postgresql://user:password@host/database."


def parse_url(text: str) -> sa.URL:
    """Parse the URL or raise UsageError. The error never quotes the URL, because it may hold a password."""
    scheme, separator, rest = text.strip().partition("://")
    family = scheme.lower().partition("+")[0]
    if not separator or not family.isalnum():
        raise UsageError(f"{_SETTING} is not a URL. {_ADVICE}")
    if family not in ("sqlite", "postgres", "postgresql"):
        raise UsageError(f"{_SETTING} is for {family}; only SQLite and PostgreSQL work. {_ADVICE}")
    if family == "sqlite":
        file = rest[1:].partition("?")[0] if rest.startswith("/") else ""
        if file in ("", ":memory:"):
            raise UsageError(f"{_SETTING} names no SQLite file (it takes three slashes). {_ADVICE}")
        if re.search(r"[\x00-\x1f]", file):
            raise UsageError(f"{_SETTING} has a control character, as a backslash can make. Write the path with `/`.")
        try:
            # `Path.expanduser` would raise for a name that starts with `~` but is no home folder.
            return sa.URL.create("sqlite", database=str(Path(os.path.expanduser(file)).resolve()))  # noqa: PTH111
        except ValueError:
            raise UsageError(
                f"{_SETTING} has a character that no file name can have here. Retype it, or set PYTHONUTF8=1."
            ) from None
    try:
        url = sa.make_url(f"postgresql+psycopg://{_with_hosts_as_options(_with_escaped_password(rest))}")
        # A host that starts with an escaped slash is the folder of a Unix socket.
        url = url.set(host=unquote(url.host)) if url.host and url.host.lower().startswith("%2f") else url
        url.get_dialect()().create_connect_args(url)
    except (sa.exc.ArgumentError, ValueError):
        raise UsageError(f"{_SETTING} has a malformed host or port. {_ADVICE}") from None
    return url


def schema_in(text: str) -> str | None:
    """Return the value of the URL's `schema` option, which other drivers use and kiwisync ignores."""
    found = re.search(r"[?&]schema=([\w-]+)(?=$|&)(?!.*@)", text.strip())
    return found[1] if found else None


def _with_hosts_as_options(rest: str) -> str:
    """Rewrite `host1:port1,host2:port2` as `host` and `port` options, which is the form that SQLAlchemy parses."""
    address, _, query = rest.partition("?")
    authority, _, database = address.partition("/")
    user, at, hosts = authority.rpartition("@")
    if not re.search(r":\d+,", hosts):
        return rest
    parts = [urlsplit(f"//{host}") for host in hosts.split(",")]
    names, ports = ",".join(str(part.hostname) for part in parts), ",".join(str(part.port or 5432) for part in parts)
    return f"{user}{at}/{database}?host={names}&port={ports}&{query}"


def _with_escaped_password(rest: str) -> str:
    """Percent-encode the user and the password, unless they are encoded already."""
    query = re.search(r"\?\w+=", rest)
    end = rest.rfind("@", 0, query.start() if query else len(rest))
    end = rest.rfind("@") if end < 0 and re.match(r"[^/?:]*:(?!\d+[/?])", rest) else end
    user, colon, password = rest[: max(end, 0)].partition(":")
    if not colon:
        return rest[: end + 1] + rest[end + 1 :].replace("@", "%40")
    already_escaped = not re.search(r"%(?![0-9A-Fa-f]{2})|@", password)
    return f"{quote(user, safe='%')}:{quote(password, safe='%' if already_escaped else '')}{rest[end:]}"
