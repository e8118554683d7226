"""Use a released commit as a user would, and save its databases and its public names.

Run it as `python -m tests.releases.freeze COMMIT`. It adds the files that the release's folder lacks.
"""

import contextlib
import gzip
import json
import os
import re
import sqlite3
import subprocess
import sys
import tempfile
from pathlib import Path

from kiwisync.simulator import Simulator
from tests.releases import HOME, READER, observed
from tests.releases.scenarios import Complete, Interrupted
from tests.support import postgres
from tests.support.site import Site


def freeze(commit):
    with tempfile.TemporaryDirectory() as source, postgres.Server() as server:
        archive = subprocess.check_output(["git", "archive", commit, "kiwisync", "migrations"], cwd=HOME.parents[1])
        subprocess.run(["tar", "-x", "-C", source], input=archive, check=True)
        version = max(file.name[:4] for file in Path(source, "migrations/versions").glob("0*.py"))
        folder = HOME / version
        if not folder.exists():
            save_databases(Interrupted, source, server.url, folder)
            save_databases(Complete, source, server.url, folder / "complete")
        if not (folder / "names.txt").exists():
            (folder / "names.txt").write_text("".join(f"{name}\n" for name in sorted(public_names(source, server.url))))


@contextlib.contextmanager
def new_sites(server_url):
    with contextlib.ExitStack() as stack:
        one, other = (stack.enter_context(tempfile.TemporaryDirectory()) for _ in range(2))
        simulator, url = stack.enter_context(Simulator()), stack.enter_context(postgres.new_database(server_url))
        places = ((f"sqlite:///{one}/kiwisync.db", one), (url, other))
        yield [stack.enter_context(contextlib.closing(Site(at, simulator, home))) for at, home in places]


def save_databases(scenario, source, server_url, folder):
    with new_sites(server_url) as (lite, hosted):
        accounts = scenario([lite, hosted], source).play()
        if scenario is Interrupted:
            postgres.add_role(hosted.url, READER)
            hosted.execute(f"GRANT SELECT ON products, bi_daily_sales, bi_recurring_revenue, my_days TO {READER}")
        dump = subprocess.check_output(
            [postgres.bundled(16) / "bin/pg_dump", "--no-owner", "--rows-per-insert=500", hosted.url], text=True
        )
        with contextlib.closing(sqlite3.connect(lite.folder / "kiwisync.db")) as file:
            texts = {
                "sqlite.sql": "\n".join(file.iterdump()),
                "postgresql.sql": re.sub(r"(?m)^\\.*", "", dump),  # psql's own commands are not SQL
                "accounts.json": json.dumps(accounts),
            }
    folder.mkdir()
    for name, text in texts.items():
        (folder / f"{name}.gz").write_bytes(gzip.compress(text.encode(), mtime=0))


def public_names(source, server_url):
    command, prelude = [sys.executable, HOME / "declared.py"], f"import sys; sys.path.insert(0, {source!r})"
    declared = subprocess.check_output(command, env=os.environ | {"PYTHONPATH": source}, text=True).splitlines()
    with new_sites(server_url) as (_, site):

        def run(*arguments):
            return site.spawn(*arguments, prelude=prelude, stderr=subprocess.DEVNULL).communicate(timeout=120)[0]

        return observed.names(site, run, declared, prelude).union(declared)


if __name__ == "__main__":
    freeze(sys.argv[1])
