"""One trial: a seed on a database, from the first sync to the verdict."""

import contextlib
import itertools
import os
import random
import shutil
import tempfile
import time
import traceback
from pathlib import Path
from typing import NamedTuple

from kiwisync.simulator import Simulator
from kiwisync.store.schema import metadata
from tests.soak import releases
from tests.soak.faults import REPLIES, Faults
from tests.soak.processes import ForkingSite, Processes
from tests.soak.verdict import verdict
from tests.soak.world import World
from tests.support import postgres
from tests.support.relay import Relay

STRIKES_BEFORE_THE_UPGRADE = 3


class Trial(NamedTuple):
    engine: str
    seed: int
    beginning: releases.Beginning
    faults: int
    only: list[str] | None
    breaks_writer: bool

    def __str__(self):
        return f"{self.engine}, seed {self.seed}, begun on {self.beginning}"


def run(trial):
    """Prints the trial's outcome, and exits with 1 if it found a difference or crashed."""
    began = time.monotonic()
    with contextlib.ExitStack() as stack:
        site, server, relay = _set_up(stack, trial.engine)
        try:
            story, found = _soak(trial, site, server, relay)
        except Exception:
            story, found = "crashed", [traceback.format_exc().replace("\n", "\n  ")]
        lines = [f"{trial}, {time.monotonic() - began:.0f} s: {story}", *found[:20]]
        print("\n  ".join(lines + ([_keep_the_evidence(site, found)] if found else [])), flush=True)
    raise SystemExit(bool(found))


def _set_up(stack, engine):
    # No fault cuts the power, so waiting for a disk would show nothing.
    memory = "/dev/shm" if os.access("/dev/shm", os.W_OK) and shutil.disk_usage("/dev/shm").free > 2**32 else None
    folder, server, relay = Path(stack.enter_context(tempfile.TemporaryDirectory(dir=memory))), None, None
    if engine == "postgresql":
        server = stack.enter_context(postgres.Server(quick=True))
        relay = stack.enter_context(Relay(server.url))
    url = server.url if server else f"sqlite:///{folder}/soak.db"
    site = stack.enter_context(contextlib.closing(ForkingSite(url, stack.enter_context(Simulator()), folder)))
    site.simulator.stall_seconds = 3
    if relay:
        assert site.database  # The soak's own look at the tables goes past the relay.
        site.url = relay.url
    return site, server, relay


def _soak(trial, site, server, relay):
    world, order = World(site, random.Random(f"world {trial.seed}"), trial.seed), random.Random(trial.seed)
    today = releases.TODAY + releases.BROKEN_WRITER * trial.breaks_writer
    commit, command, site.has_webhooks = trial.beginning
    processes = Processes(world, releases.check_out(commit, site.folder / commit) if commit else today, command)
    faults = Faults(processes, server, relay)
    if commit:
        for fault in order.sample(list(faults.of_any_release), STRIKES_BEFORE_THE_UPGRADE):
            faults.strike(fault)
        processes.upgrade(today)
    kinds = trial.only or list(faults.kinds)
    for number, fault in enumerate(itertools.cycle(order.sample(kinds, len(kinds)))):
        if faults.struck.total() >= trial.faults if trial.faults else number == len(kinds):
            break
        faults.strike(fault)
    faults.wait_for_the_last()
    processes.note("The faults are over.")
    found = verdict(processes, releases.TODAY, bool(commit))
    story = (
        f"{faults.struck.total()} faults of {len(faults.struck)} kinds {dict(faults.struck_under)}, "
        f"{sum(faults.struck[name] for name in REPLIES)} of them bad replies, "
        f"ending under {'cron' if processes.sync else 'run'}; {len(world.sent)} deliveries and {world.lost} lost, "
        f"{site.count('sales')} sales, {site.count('sync_changes')} changes, "
        f"runs by exit code {dict(sorted(processes.exits.items()))}: {len(found)} differences"
    )
    return story, found


def _keep_the_evidence(site, found):
    folder = Path(tempfile.mkdtemp(prefix="kiwisync-soak-"))
    (folder / "found.log").write_text("\n".join(found))
    for log in site.folder.glob("*.log"):
        shutil.copy(log, folder)
    for table in metadata.tables:
        with contextlib.suppress(Exception):  # After a crash, the database may be down or not yet upgraded.
            (folder / f"{table}.txt").write_text("\n".join(site.snapshot([table])[table]))
    return f"The tables and the logs are in {folder}."
