"""Designs on rough responses and among several optima: landscape_table.py [SEEDS] [PROCESSES] [REGEX OF NAMES]"""

import re
import sys
from statistics import median

from joblib import Parallel, delayed
from landscapes import LANDSCAPES
from studies import fresh, header, row

import rbdo_sim

BUDGET = 10_000


def designed(name, seed):
    """Whether it was verified, its calls, its excess cost, and its true probability over the target."""
    landscape = LANDSCAPES[name]
    result = fresh(rbdo_sim.run, landscape.study(), seed=seed, max_calls=BUDGET)
    pf = landscape.pf(result.design) / landscape.target
    return result.status == "verified", result.calls.new, result.objective / landscape.best - 1, pf


if __name__ == "__main__":
    seeds, processes, wanted = [*sys.argv[1:], *["3", "2", ""][len(sys.argv) - 1 :]]
    header("Problem", "Design variables", "Verified", "Median calls", "Most", "Worst excess", "Worst true pf / target")
    with Parallel(int(processes)) as parallel:
        for name in (name for name in LANDSCAPES if re.search(wanted, name)):
            verified, calls, excess, pf = zip(*parallel(delayed(designed)(name, seed) for seed in range(int(seeds))))
            counts = f"{sum(verified)} of {seeds}", f"{round(median(calls)):,}", f"{max(calls):,}"
            row(name, len(LANDSCAPES[name].design), *counts, f"{max(excess):.1%}", f"{max(pf):.2f}")
