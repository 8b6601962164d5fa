"""Model calls for every example study and method: calls.py [methods] [kriging] [verified] [starts] [size]"""

import itertools
import sys
import time
from collections import Counter
from statistics import mean, median

import numpy as np
from studies import REFERENCE, black_box, fresh, grid_of_starts, header, hidden, off, row, study

import rbdo_sim

PLAIN = {"surrogate": "none", "correct": False, "precision": 0.5, "search": "local"}
SEEDS = range(5)


def methods():
    header("Study", "Calls to optimise without a surrogate (the paper's)", "Dakota", "Worst error")
    for name, facts in ((name, facts) for name, facts in REFERENCE.items() if "form" in facts):
        runs, papers = fresh(rbdo_sim.compare, study(name), **PLAIN), facts.get("paper_calls", {})
        cells = [
            f"{r.method} {r.calls.optimization:,}" + (f" ({papers[r.method]:,})" if r.method in papers else "")
            for r in runs
        ]
        worst = max(abs(off(name, r)) if r.converged else np.inf for r in runs)
        row(name, ", ".join(cells), facts.get("dakota_calls", {}).get("iterated", ""), f"{worst:.3%}")


def kriging():
    header("Study", "Median calls", "Most", "Aim", "Dakota's best", "Worst error")
    for name, facts in ((name, facts) for name, facts in REFERENCE.items() if "kriging_calls" in facts):
        runs = [fresh(rbdo_sim.run, black_box(name), correct=False, pause=True, seed=seed) for seed in SEEDS]
        true = [fresh(rbdo_sim.verify, study(name), run.design, max_calls=1) for run in runs]
        calls = [run.calls.optimization for run in runs]
        worst = max(abs(off(name, at)) if run.converged else np.inf for run, at in zip(runs, true))
        row(
            name,
            median(calls),
            max(calls),
            facts["kriging_calls"],
            facts.get("dakota_calls", {}).get("best", ""),
            f"{worst:.3%}",
        )


def by_phase(name, seed):
    """A study's result, and its calls to optimise, to screen and correct, and to sample."""
    seen, begun, calls = [], [], Counter()

    def note(event):
        if event.kind == "stage":
            begun.append((event.text, len(seen)))

    result = fresh(rbdo_sim.run, black_box(name, seen=seen), seed=seed, progress=note)
    for (stage, first), (_, last) in itertools.pairwise([*begun, ("", len(seen))]):
        calls[stage.split()[0]] += last - first
    return result, [calls[stage] for stage in ("Optimising", "Correcting", "Verifying")]


def verified():
    columns = ["Optimise", "Screen and correct", "Sample", "In all", "Most", "`check` foresaw", "`--pause` foresaw"]
    header("Study", "Verified", *columns, "Worst excess")
    for name in (name for name, facts in REFERENCE.items() if "kriging_calls" in facts):
        runs, phases = zip(*(by_phase(name, seed) for seed in SEEDS))
        calls, passed = [run.calls.new for run in runs], sum(run.status == "verified" for run in runs)
        estimate = fresh(rbdo_sim.check, black_box(name)).details["estimate"]
        row(
            name,
            f"{passed} of {len(runs)}",
            *map(median, zip(*phases)),
            median(calls),
            max(calls),
            estimate["optimization_calls"] + estimate["verification_calls"],
            median(run.details["expected_verification_calls"] for run in runs),
            f"{max(abs(off(name, run, 'true')) for run in runs):.2%}",
        )


def starts():
    header("Study", "Method", "Starts that reach the optimum", "Mean calls", "Lin's HRA")
    for name, method in itertools.product(
        [n for n, facts in REFERENCE.items() if "paper_mean_hra_calls" in facts], ["sora", "hra"]
    ):
        given = study(name)
        runs = [fresh(rbdo_sim.run, given, method=method, start=start, **PLAIN) for start in grid_of_starts(name)]
        good = sum(run.converged and abs(off(name, run)) <= 2e-3 for run in runs)
        row(
            name,
            method,
            f"{good} of {len(runs)}",
            round(mean(run.calls.optimization for run in runs)),
            REFERENCE[name]["paper_mean_hra_calls"],
        )


def stepped_bar(segments):
    """A bar in tension whose segments each have an area to choose and a modulus that scatters."""
    return {
        "design": {f"a{i}": {"bounds": [1, 20], "start": 8} for i in range(segments)},
        "random": {f"e{i}": {"dist": "lognormal", "mean": 1, "cov": 0.1} for i in range(segments)},
        "model": {"formulas": {"stretch": " + ".join(f"{1 + i / segments} / (a{i} * e{i})" for i in range(segments))}},
        "objective": {"minimize": " + ".join(f"a{i}" for i in range(segments))},
        "limit_states": {"stiff": {"safe": f"stretch <= {0.3 * segments}", "beta": 3}},
    }


def size():
    header("Inputs", "Calls with kriging", "Seconds for each", "Error", "Calls without")
    for inputs in (10, 20, 50):
        given = stepped_bar(inputs // 2)
        exact, began = fresh(rbdo_sim.run, rbdo_sim.Study(**given), **PLAIN), time.perf_counter()
        run = fresh(rbdo_sim.run, hidden(given), correct=False, pause=True)
        calls, error = run.calls.optimization, sum(run.design.values()) / exact.objective - 1
        row(
            inputs,
            calls,
            f"{(time.perf_counter() - began) / calls:.2f}",
            f"{error:.3%}" if run.converged else run.reason,
            exact.calls.optimization,
        )


if __name__ == "__main__":
    for table in sys.argv[1:] or ["methods", "kriging"]:
        {f.__name__: f for f in (methods, kriging, verified, starts, size)}[table]()
