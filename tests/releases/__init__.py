"""Databases as released versions left them, with the simulated accounts that they were synced from.

Each folder is named after its schema version. `python -m tests.releases.freeze COMMIT` adds one; never change one.
"""

import gzip
import json
import sqlite3
from contextlib import closing
from datetime import datetime
from pathlib import Path
from types import SimpleNamespace

from kiwisync.simulator.kiwify import Kiwify
from kiwisync.simulator.selectwin import Selectwin
from tests.support import postgres

HOME = Path(__file__).parent
VERSIONS = sorted(folder.name for folder in HOME.iterdir() if folder.name.isdigit())
READER = "released_reader"


def restore(site, version):
    """Into an empty site, whose clock goes back to that day. Returns the ids of the records that were set up."""

    def read(name):
        return gzip.decompress((HOME / version / f"{name}.gz").read_bytes()).decode()

    if site.is_sqlite:
        with closing(sqlite3.connect(site.folder / "kiwisync.db")) as database:
            database.executescript(read("sqlite.sql"))
    else:
        postgres.add_role(site.url, READER)
        with postgres.connect(site.url) as owner:
            owner.execute(read("postgresql.sql"))
    saved = json.loads(read("accounts.json"))
    site.clock.advance(seconds=(datetime.fromisoformat(saved["frozen_at"]) - site.clock.now()).total_seconds() + 60)
    kiwify = site.add(Kiwify, 0, sales_since=saved["sales_since"])
    site.add(Selectwin, 0).products = saved["selectwin"]
    kiwify.store_id, kiwify.products = saved["store_id"], saved["kiwify"]
    kiwify.random.seed("after the release")
    for sale in saved["sales"]:
        kiwify.sales.put(sale)
    return SimpleNamespace(**saved["marked"])
