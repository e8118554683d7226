"""Alembic runs this script. `kiwisync migrate` hands in a connection, and the `alembic` command opens one here."""

import sqlalchemy as sa
from alembic import context
from alembic.util import CommandError

from kiwisync.errors import KiwisyncError
from kiwisync.settings.model import Settings
from kiwisync.store.database import Database
from kiwisync.store.migrate import install_views, prepare
from kiwisync.store.schema import VERSION_TABLE, metadata


def run(connection: sa.Connection) -> None:
    context.configure(
        connection=connection,
        target_metadata=metadata,
        version_table=VERSION_TABLE,
        # Another application's tables and a user's own may live beside ours.
        include_name=lambda name, kind, parents: kind != "table" or name in metadata.tables,
    )
    context.run_migrations()


if context.is_offline_mode():
    raise CommandError("The migrations need a live database. Run them without --sql.")
if "connection" in context.config.attributes:
    run(context.config.attributes["connection"])
else:
    try:
        settings = Settings.load()
        with Database(settings.database_url, settings.schema) as database, database.write() as opened:
            prepare(opened, database)
            run(opened)
            # The commands `current` and `revision` come here too, and must not install views.
            if context.get_context().opts["fn"].__name__ == "upgrade":
                install_views(opened, database, by_hand=True)
    except KiwisyncError as error:
        raise CommandError(str(error)) from None
