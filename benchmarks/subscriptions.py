"""Measure how close the MRR comes to the truth when it is estimated from charges alone."""

import statistics

from benchmarks.harness import row
from kiwisync.simulator import Simulator
from kiwisync.simulator.subscribers import Readings
from tests.support.lives import Population


def estimate(bench):
    with Simulator() as simulator, bench.site("SQLite", simulator) as site:
        people = Population(site, 3000, Readings(top_up_has_plan=True), seed=1, days=730)
        site.sync()
        stored, true = people.stored_by_month(), people.true_by_month()
        errors = sorted(stored[month] / true[month] - 1 for month in sorted(true)[-12:])
    measured = f"{statistics.median(errors):+.1%} ({errors[0]:+.1%} to {errors[-1]:+.1%}) against the truth"
    row("MRR from the API alone, 3,000 subscribers, 12 month ends", measured)
