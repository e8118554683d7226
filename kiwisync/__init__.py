"""Sync checkout platforms into PostgreSQL or SQLite. The names in `__all__` are the whole public API."""

from importlib import import_module
from typing import TYPE_CHECKING

from kiwisync.errors import KiwisyncError
from kiwisync.version import __version__ as __version__

if TYPE_CHECKING:
    from kiwisync.api import backfill_products, backfill_sales, import_files, sync
    from kiwisync.settings.model import Account, Settings
    from kiwisync.summary import Summary

__all__ = [
    "Account",
    "KiwisyncError",
    "Settings",
    "Summary",
    "backfill_products",
    "backfill_sales",
    "import_files",
    "sync",
]


def __getattr__(name: str) -> object:
    # Imported on first use, so that `kiwisync --help` does not wait for SQLAlchemy and httpx.
    if name not in __all__:
        raise AttributeError(f"module 'kiwisync' has no attribute {name!r}")
    home = {"Account": "settings.model", "Settings": "settings.model", "Summary": "summary"}.get(name, "api")
    return getattr(import_module(f"kiwisync.{home}"), name)
