"""These checks let `kiwisync init` try a key and a database as soon as they are typed. They write nothing."""

import re
from collections.abc import Container, Iterable
from contextlib import closing
from itertools import chain, count

from kiwisync.engine.job import Runtime
from kiwisync.engine.runner import open_session
from kiwisync.http.client import Client
from kiwisync.platforms import PLATFORMS
from kiwisync.settings.loading import GivenAccount
from kiwisync.settings.model import Account, Settings, external_id
from kiwisync.settings.names import VARIABLES, variable
from kiwisync.store.database import Database
from kiwisync.store.migrate import HEAD, current_version
from kiwisync.store.state import accounts


def try_key(account: Account) -> frozenset[str]:
    """Try the account's key with a request to its platform, and return the scopes that the key is known to have."""
    runtime, platform = Runtime(), PLATFORMS[account.platform]
    with closing(open_session(account, Settings(), runtime)) as session:
        client = Client(session, runtime.halt).impatient()
        platform.catalogue.ping(client)
        return platform.scopes(client)


def try_database(url: str, schema: str | None, account: Account) -> str:
    """Check that the database is usable for this account, and return a label for it that has no password."""
    with Database(url, schema, read_only=True) as database:
        version = current_version(database)
        database.backend.require_usable(has_tables=version is not None)
        if version == HEAD:
            with database.read() as connection:
                accounts.check(connection, account.name, account.platform, external_id(account))
        return database.label


def name_of_duplicate(account: Account, others: Iterable[GivenAccount]) -> str | None:
    """Return the name of another account that has this key. With both, every row would count twice."""
    platform = PLATFORMS[account.platform]
    keys = [platform.identity] if platform.identity else [it.setting for it in platform.setup.questions]
    for other in others:
        is_same = all(other.options.get(key) == account.options.get(key) for key in keys)
        if is_same and other.platform == account.platform and other.name != account.name:
            return other.name
    return None


def free_variable(account: str, key: str, taken: Container[str]) -> str:
    """Return a name for the variable that holds one setting of a further account, such as `ESCOLA_CLIENT_ID`."""
    stem = variable(re.sub(r"\W", "_", account if account[0].isalpha() else f"account_{account}"), key)
    names = chain([stem], (f"{stem}_{number}" for number in count(2)))
    return next(name for name in names if name not in taken and name not in VARIABLES)


def needs_own_schema(url: str) -> bool:
    """Return whether a first sync would put buyers' data in a schema that the database's host publishes on the web."""
    with Database(url, read_only=True) as database:
        return current_version(database) is None and bool(database.backend.published(has_tables=False))
