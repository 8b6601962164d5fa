"""Rounds of waiting and calls, one point at a time and in batches: rounds.py [BATCH] [SEEDS]"""

import sys
from statistics import median

from studies import REFERENCE, black_box, fresh, header, off, row

import rbdo_sim


def cells(name, runs):
    rounds, verified = [run.calls.rounds for run in runs], sum(run.status == "verified" for run in runs)
    worst = max(abs(off(name, run, "true")) for run in runs)
    calls = median(run.calls.new for run in runs)
    return f"{median(rounds):g} ({max(rounds)})", f"{calls:g}", f"{verified} of {len(runs)}", f"{worst:.2%}"


if __name__ == "__main__":
    batch, seeds = map(int, [*sys.argv[1:], *["8", "5"][len(sys.argv) - 1 :]])
    header("Study", "`--batch`", "Rounds (most)", "Calls", "Verified", "Worst excess")
    for name in (name for name, facts in REFERENCE.items() if "kriging_calls" in facts):
        for size in (1, batch):
            runs = [fresh(rbdo_sim.run, black_box(name), batch=size, seed=seed) for seed in range(seeds)]
            row(name, size, *cells(name, runs))
