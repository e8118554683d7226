"""Databases as released versions left them, with the simulated accounts that they were synced from.

Each folder is named after its schema version: 0002 is commit c691652, and 0009 is commit 72ed0c7. It holds dumps of an
interrupted load, the release's public names and, from 0009 on, dumps with rows in every table (`complete`).
`python -m tests.releases.freeze COMMIT` adds one; never change one.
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
COMPLETE_VERSIONS = [version for version in VERSIONS if (HOME / version / "complete").is_dir()]


def public_names(version):
    return set((HOME / version / "names.txt").read_text().splitlines())


def load_dump(site, folder):
    """Fill an empty site, and put its clock back to that day. Returns what was saved of the simulated accounts."""

    def read(name):
        return gzip.decompress((HOME / folder / f"{name}.gz").read_bytes()).decode()

    if site.is_sqlite:
        with closing(sqlite3.connect(site.folder / "kiwisync.db")) as database:
            database.executescript(read("sqlite.sql"))
    else:
        postgres.add_role(site.url, READER)
        with postgres.connect(site.url) as owner:
            owner.execute(read("postgresql.sql"))
    saved = json.loads(read("accounts.json"))
    site.clock.advance(seconds=(datetime.fromisoformat(saved["frozen_at"]) - site.clock.now()).total_seconds() + 60)
    return saved


def restore(site, version):
    """Load the interrupted load, with its simulated accounts. Returns the ids of the records that were set up."""
    saved = load_dump(site, version)
    kiwify = site.add(Kiwify, 0, sales_since=saved["sales_since"])
    site.add(Selectwin, 0).products = saved["selectwin"]
    kiwify.store_id, kiwify.products = saved["store_id"], saved["kiwify"]
    kiwify.random.seed("after the release")
    for sale in saved["sales"]:
        kiwify.sales.put(sale)
    return SimpleNamespace(**saved["marked"])
