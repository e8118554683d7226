"""Inject faults while the upstream keeps changing, then hold the tables and views to the simulator's truth.

The seed fixes the order of faults; where each one strikes also depends on timing. All traffic is on loopback.
"""

import argparse
import contextlib
import random
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from kiwisync.simulator import Simulator
from kiwisync.store.schema import metadata
from tests.soak.trial import TODAY, Trial, first_release
from tests.soak.verdict import verdict
from tests.soak.world import World
from tests.support import postgres
from tests.support.relay import Relay
from tests.support.site import Site

ENGINES = ("postgresql", "sqlite")
FIRST_RELEASE, FAULTS_BEFORE_THE_UPGRADE = "c691652", 5
BROKEN_WRITER = """
from kiwisync.store import bulk
update = bulk.update
def lossy(connection, table, names, rows):  # other updates, such as linking a product, are repeated until they hold
    update(connection, table, names, rows[1:] if "status" in names else rows)
bulk.update = lossy
"""


def check_out(commit, folder):
    folder.mkdir()
    archive = subprocess.check_output(["git", "archive", commit], cwd=Path(__file__).parents[2])
    subprocess.run(["tar", "-x"], input=archive, cwd=folder, check=True)
    return folder


def keep_the_evidence(site):
    folder = Path(tempfile.mkdtemp(prefix="kiwisync-soak-"))
    shutil.copy(site.folder / "serve.log", folder)
    for table, rows in site.snapshot(metadata.tables).items():
        (folder / f"{table}.txt").write_text("\n".join(rows))
    return f"The tables and the receiver's log are in {folder}."


def soak(engine, seed, options):
    with contextlib.ExitStack() as stack:
        folder, server, relay = Path(stack.enter_context(tempfile.TemporaryDirectory())), None, None
        if engine == "postgresql":
            server = stack.enter_context(postgres.Server())
            relay = stack.enter_context(Relay(server.url))
        url = server.url if server else f"sqlite:///{folder}/soak.db"
        site = stack.enter_context(contextlib.closing(Site(url, stack.enter_context(Simulator()), folder)))
        if relay:
            assert site.database  # the soak's own look at the tables goes past the relay
            site.url = relay.url
        world, order = World(site, random.Random(f"world {seed}"), seed), random.Random(seed)
        today, plan = TODAY + BROKEN_WRITER * options.break_writer, []
        older = options.upgrade and first_release(check_out(FIRST_RELEASE, folder / "first-release"))
        trial = Trial(world, server, relay, older or today)
        if older:
            for fault in (plan := order.sample(list(trial.faults), FAULTS_BEFORE_THE_UPGRADE)):
                trial.strike(fault)
            trial.upgrade(today)
        kinds, before = [*trial.faults, *trial.faults_of_today], len(plan)
        while len(plan) < options.faults:
            plan += order.sample(kinds, min(len(kinds), options.faults - len(plan)))
        for fault in plan[before:]:
            trial.strike(fault)
        found = verdict(trial, TODAY, options.upgrade)
        print(
            f"{engine}, seed {seed}: {len(plan)} faults of {len(set(plan))} kinds {dict(trial.struck_under)}, "
            f"ending under {'cron' if trial.sync else 'run'}; {len(world.sent)} deliveries and {world.lost} lost, "
            f"{site.count('sales')} sales, {site.count('sync_changes')} changes, "
            f"runs by exit code {dict(sorted(trial.exits.items()))}: {len(found)} differences",
            *found[:20],
            *([keep_the_evidence(site)] if found else []),
            sep="\n  ",
            flush=True,
        )
        return not found


parser = argparse.ArgumentParser(prog="python -m tests.soak", description=__doc__)
parser.add_argument("--faults", type=int, default=100, help="for each seed and database")
parser.add_argument("--seeds", type=int, nargs="+", default=[1])
parser.add_argument("--databases", choices=ENGINES, nargs="+", default=ENGINES)
parser.add_argument("--upgrade", action="store_true", help=f"begin on commit {FIRST_RELEASE}; needs the git history")
parser.add_argument("--break-writer", action="store_true", help="lose statuses in all but the last sync; must fail")
options = parser.parse_args()
results = [soak(engine, seed, options) for seed in options.seeds for engine in options.databases]
sys.exit(not all(results))
