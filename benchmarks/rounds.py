"""Rounds of waiting and calls, one point at a time and in batches: rounds.py [BATCH] [SEEDS]"""

import sys
from statistics import median

from studies import REFERENCE, black_box, fresh, header, off, row

import rbdo_sim


def rounds(runs):
    counts = [run.calls.rounds for run in runs]
    return f"{median(counts):g} ({max(counts)})"


def calls(runs):
    return f"{median(run.calls.new for run in runs):g}"


if __name__ == "__main__":
    batch, seeds = map(int, [*sys.argv[1:], *["8", "5"][len(sys.argv) - 1 :]])
    header("Study", "Rounds", "In batches", "Calls", "In batches", "Verified", "Worst excess")
    for name in (name for name, facts in REFERENCE.items() if "kriging_calls" in facts):
        single, batched = (
            [fresh(rbdo_sim.run, black_box(name), batch=size, seed=seed) for seed in range(seeds)]
            for size in (1, batch)
        )
        verified = f"{sum(run.status == 'verified' for run in batched)} of {seeds}"
        worst = max(abs(off(name, run, "true")) for run in batched)
        row(name, rounds(single), rounds(batched), calls(single), calls(batched), verified, f"{worst:.2%}")
