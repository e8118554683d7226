"""Inject faults while the upstream keeps changing, then hold the tables and views to the simulator's truth.

The seed fixes the order of faults; where each one strikes also depends on timing. All traffic is on loopback.
"""

import argparse
import multiprocessing
import random
import sys
import time
from multiprocessing.connection import wait

from tests.soak.releases import BEGINNINGS, Beginning
from tests.soak.trial import Trial, run

ENGINES = ("postgresql", "sqlite")


def run_side_by_side(trials, jobs):
    """Gives each trial a process, and returns those that failed."""
    waiting, running, failed = list(trials), {}, []
    while waiting or running:
        while waiting and len(running) < jobs:
            trial = waiting.pop(0)
            (process := multiprocessing.get_context("spawn").Process(target=run, args=[trial])).start()
            running[process.sentinel] = trial, process
        for sentinel in wait(running):
            trial, process = running.pop(sentinel)
            process.join()
            if process.exitcode:
                failed.append(f"{trial} (exit code {process.exitcode})")
    return failed


def beginning_of(engine, seed):
    return BEGINNINGS[(seed + ENGINES.index(engine)) % len(BEGINNINGS)]


parser = argparse.ArgumentParser(prog="python -m tests.soak", description=__doc__)
parser.add_argument("--faults", type=int, help="for each seed and database; by default, each kind once")
parser.add_argument("--seeds", type=int, nargs="+", default=[1])
parser.add_argument("--new-seeds", type=int, metavar="COUNT", help="draw this many seeds instead")
parser.add_argument("--databases", choices=ENGINES, nargs="+", default=ENGINES)
parser.add_argument("--only", nargs="+", metavar="KIND", help="strike with these kinds alone, besides bad replies")
parser.add_argument("--jobs", type=int, default=2, help="how many trials run side by side")
parser.add_argument("--upgrade", action="store_true", help="begin on the releases in turn; needs the git history")
parser.add_argument("--break-writer", action="store_true", help="lose statuses in all but the last sync; must fail")
options, began, first = parser.parse_args(), time.monotonic(), random.randrange(1000, 1_000_000)
seeds = range(first, first + options.new_seeds) if options.new_seeds else options.seeds
print("Seeds:", *seeds, flush=True)
trials = [
    Trial(
        engine,
        seed,
        beginning_of(engine, seed) if options.upgrade else Beginning(),
        options.faults,
        options.only,
        options.break_writer,
    )
    for seed in seeds
    for engine in options.databases
]
failed = run_side_by_side(trials, options.jobs)
print(f"{len(failed)} of {len(trials)} trials failed, in {time.monotonic() - began:.0f} s.", *failed, sep="\n  ")
sys.exit(bool(failed))
