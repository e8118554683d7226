"""Which database a test runs on, and the compiled statements that the tests share."""

import functools
import zlib

import sqlalchemy as sa

from kiwisync.store.views import files

ENGINES = ("sqlite", "postgresql")


def is_repetition(item):
    """Says whether this case repeats, on the second database, a test that is marked `databases("either")`.

    The test's name decides which database comes first, so that the cases of one subject are spread over both.
    """
    marker, case = item.get_closest_marker("databases"), getattr(item, "callspec", None)
    if marker is None or marker.args != ("either",) or case is None or "engine" not in case.params:
        return False
    engine = case.params["engine"]
    return engine != ENGINES[zlib.crc32(item.name.replace(engine, "").encode()) % 2]


class _CompiledStatements:
    """SQLAlchemy keeps compiled statements per engine, but every run in a test has a new engine of the same kind."""

    def __init__(self):
        self._cache = sa.util.LRUCache(2000)

    def get(self, key):
        return self._cache.get(self._by_kind(key))

    def __setitem__(self, key, compiled):
        self._cache[self._by_kind(key)] = compiled

    @staticmethod
    def _by_kind(key):
        dialect, *statement = key
        return (type(dialect), dialect.server_version_info, *statement)


def share_rendered_views(patch):
    """Every migration renders all the views, which takes longer than the migration itself.

    Every command also reads their files, for the digest. A test that edits views does so in a copy of the folder.
    """
    render, read, released = files.render, files.digest, files.FOLDER
    remembered = functools.cache(lambda constants: read())
    patch.setattr(files, "digest", lambda: remembered(repr(files._CONSTANTS)) if released == files.FOLDER else read())
    cached = functools.cache(lambda dialect, digest: render(dialect))
    patch.setattr(files, "render", lambda dialect: cached(dialect, files.digest()))


def share_compiled_statements(patch):
    create_engine, shared = sa.create_engine, _CompiledStatements()

    def create_sharing(*arguments, **options):
        engine = create_engine(*arguments, **options)
        engine.update_execution_options(compiled_cache=shared)
        return engine

    patch.setattr(sa, "create_engine", create_sharing)
