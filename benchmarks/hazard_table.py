"""Verdicts on simulators with a hidden way to fail: hazard_table.py [SEEDS] [PROCESSES] [REGEX OF KINDS] [BATCH]

Each kind is verified at twice its target, where `met` is wrong, and as a safe twin, where it is right. The seeds go
through the settings in turn.
"""

import re
import sys
from statistics import median

from hazards import KINDS, Hazard
from joblib import Parallel, delayed
from studies import fresh, header, row

import rbdo_sim

UNSAFE, SAFE = 2.0, 0.65  # times the target
# Inputs, target and correlation.
SETTINGS = [(6, 1e-3, 0), (12, 1e-4, 0), (3, 1e-2, 0), (8, 1e-6, 0.5), (50, 1e-3, 0), (24, 1e-3, 0)]


def verified(kind, over, seed, batch):
    inputs, target, correlation = SETTINGS[seed % len(SETTINGS)]
    hazard = Hazard(kind, inputs, seed, over, target, correlation)
    result = fresh(rbdo_sim.verify, hazard.study(), seed=seed, max_calls=3000, batch=int(batch))
    return result.checks["c"].verdict, result.calls.new


def cells(runs, *verdicts):
    counts = (f"{sum(found == verdict for found, _ in runs)} of {len(runs)}" for verdict in verdicts)
    return [*counts, f"{round(median(calls for _, calls in runs)):,}"] if runs else [""] * (len(verdicts) + 1)


if __name__ == "__main__":
    seeds, processes, wanted, batch = [*sys.argv[1:], *["4", "2", "", "1"][len(sys.argv) - 1 :]]
    header("Kind", "Wrongly met", "Missed", "Median calls", "Twin rightly met", "Median calls")
    with Parallel(int(processes)) as parallel:
        for kind in (kind for kind in KINDS if re.search(wanted, kind)):
            unsafe = parallel(
                delayed(verified)(kind, UNSAFE, seed, batch) for seed in range(int(seeds)) if kind != "plain"
            )
            safe = parallel(delayed(verified)(kind, SAFE, seed, batch) for seed in range(int(seeds)))
            row(kind, *cells(unsafe, "met", "missed"), *cells(safe, "met"))
