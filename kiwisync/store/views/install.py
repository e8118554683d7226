"""This module installs this release's views in a database, and keeps what users have built on them."""

import json
import re
from collections.abc import Collection
from dataclasses import asdict, dataclass, field

import sqlalchemy as sa

from kiwisync.errors import DatabaseError
from kiwisync.store.schema import VERSION_TABLE
from kiwisync.store.views import files
from kiwisync.store.views.files import View
from kiwisync.version import __version__


@dataclass(frozen=True)
class Installed:
    """This is what the version table records about the installed views."""

    release: str = "0"
    """This version of kiwisync installed them last."""
    digests: list[str] = field(default_factory=list)
    """These are the digests of each set of view files that this release has installed. The last one is in place."""
    views: dict[str, str] = field(default_factory=dict)
    """These are the views that kiwisync created, by name, each with a digest of its text."""

    @classmethod
    def parse(cls, text: str | None) -> "Installed":
        stored = json.loads(text or "{}")
        return cls(**{name: stored[name] for name in cls.__dataclass_fields__ if name in stored})

    @property
    def by_newer_release(self) -> bool:
        return _numbers(self.release) > _numbers(__version__)

    @property
    def are_older(self) -> bool:
        """Return whether the installed views are older than this code's, and so must be replaced.

        Two checkouts can share a version number. A set of files that was installed before and then replaced counts as
        the older one, so that the two do not keep replacing each other's views.
        """
        if self.release == __version__:
            return files.digest() not in self.digests
        return not self.by_newer_release and [files.digest()] != self.digests[-1:]


def install(connection: sa.Connection, installed: Installed, existing: Collection[str]) -> list[str]:
    """Create or replace the views that are missing or have changed, and return their names.

    The caller must hold the migration lock. `existing` names everything that the schema holds.
    """
    dialect = connection.dialect.name
    views = files.render(dialect)
    digests = {view.name: files.fingerprint(view) for view in views}
    if taken := [name for name in digests if name in existing and name not in installed.views]:
        raise DatabaseError(
            f"This kiwisync has a view named `{taken[0]}`, and the database has something of that name that kiwisync "
            "did not create and will not touch. Rename it, then run again."
        )
    due = [view for view in views if view.name not in existing or installed.views[view.name] != digests[view.name]]
    if due:
        _REPLACE[dialect](connection, due)
    digest, earlier = files.digest(), installed.digests if installed.release == __version__ else []
    now = Installed(__version__, [*(item for item in earlier if item != digest), digest], installed.views | digests)
    if now != installed:
        connection.execute(sa.text(f"UPDATE {VERSION_TABLE} SET views = :views"), {"views": json.dumps(asdict(now))})
    return [view.name for view in due]


def _numbers(release: str) -> list[int]:
    return [int(number) for number in re.findall(r"\d+", release)[:3]]


def _replace_on_postgresql(connection: sa.Connection, views: list[View]) -> None:
    """Replace the views.

    Grants and dependent views survive, but options such as `security_invoker` must be repeated.
    """
    query = (
        "SELECT relname, array_to_string(reloptions, ', ') FROM pg_class "
        "WHERE relkind = 'v' AND pg_table_is_visible(oid) AND reloptions IS NOT NULL"
    )
    options = {name: f" WITH ({text})" for name, text in connection.exec_driver_sql(query)}
    # New readers of a view queue behind this, so a dashboard's forgotten transaction must not hold it for ever.
    statements = ["SET LOCAL lock_timeout = '120s'"]
    for view in views:
        statements += [
            f"CREATE OR REPLACE VIEW {view.name}{options.get(view.name, '')} AS\n{view.query}\n",
            f"COMMENT ON VIEW {view.name} IS $text${view.description}$text$",
            *(f'COMMENT ON COLUMN {view.name}."{name}" IS $text${text}$text$' for name, text in view.columns.items()),
        ]
    connection.exec_driver_sql(";\n".join(statements), execution_options={"no_parameters": True})


def _replace_on_sqlite(connection: sa.Connection, views: list[View]) -> None:
    """Drop and create the views, and restore the triggers on them.

    Users' views refer to ours by name, and so survive.
    """
    query = "SELECT sql FROM sqlite_master WHERE type = 'trigger' AND lower(tbl_name) = ? ORDER BY rowid"
    for view in views:
        triggers = connection.exec_driver_sql(query, (view.name,)).scalars().all()
        for statement in (f"DROP VIEW IF EXISTS {view.name}", f"CREATE VIEW {view.name} AS\n{view.query}", *triggers):
            connection.exec_driver_sql(statement)
        connection.exec_driver_sql(f"SELECT * FROM {view.name} LIMIT 0").close()  # CREATE checks only the syntax


_REPLACE = {"postgresql": _replace_on_postgresql, "sqlite": _replace_on_sqlite}
