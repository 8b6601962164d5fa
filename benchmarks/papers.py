"""The papers' own comparisons, with each method as published: papers.py [lin] [liu]"""

import functools
import itertools
import sys
from statistics import mean

from studies import REFERENCE, exact_pf, fresh, grid_of_starts, header, off, row, study

import rbdo_sim

PUBLISHED = {"as_published": True, "correct": False, "precision": 0.5}

# Lin et al. 2015, tables 1 to 3: the allowed probability; and each method's mean function evaluations, its mean sum of
# violations in per cent, and its starts with a sum over 1 %.
LIN = {
    "three-constraints": (0.0013, {"mria": (283, 0.018, 0), "pma": (275, 52.199, 158), "hra": (256, 0.018, 0)}),
    "two-conics": (0.0013, {"mria": (205, 0.024, 0), "pma": (156, 0.023, 0), "hra": (167, 0.024, 0)}),
    "wavy": (0.05, {"mria": (283, 1.694, 10), "pma": (371, 24.702, 118), "hra": (245, 1.783, 13)}),
}
LIN_ITERATIONS, LIN_CHANGE = 5, 1e-3
LIU = [*(f"cantilever-{case}" for case in range(1, 6)), "welded-beam-thesis", "wavy-thesis", "ten-variables-thesis"]


@functools.cache
def violations(name, design):
    """Lin's sum, in per cent. His figures are reproduced only if a limit state that is met counts as zero."""
    found = exact_pf(name, dict(design), samples=1_000_000)
    return 100 * sum(max(pf - LIN[name][0], 0) for pf in found.values())


def where_lin_stops(result):
    """After five iterations, or when the objective changes by under a thousandth of itself."""
    steps = result.history[: LIN_ITERATIONS + 1]
    for before, step in itertools.pairwise(steps):
        if abs(step["objective"] - before["objective"]) < LIN_CHANGE * abs(step["objective"]):
            return step
    return steps[-1] if len(result.history) > len(steps) else at_the_end(result)


def at_the_end(result):
    return {"design": result.design, "calls": result.calls.optimization}


def figures(name, steps):
    rounded = (tuple((key, round(value, 3)) for key, value in step["design"].items()) for step in steps)
    sums = [violations(name, design) for design in rounded]
    return round(mean(step["calls"] for step in steps)), round(mean(sums), 3), sum(one > 1 for one in sums)


def lin():
    header("Study", "Method", "Lin", "Stopped as Lin stops", "Run to its end", "Starts that reach the optimum")
    for name, (_, papers) in LIN.items():
        for method, paper in papers.items():
            given, starts = study(name), grid_of_starts(name)
            runs = [fresh(rbdo_sim.run, given, method=method, start=start, **PUBLISHED) for start in starts]
            ours = (figures(name, [stop(run) for run in runs]) for stop in (where_lin_stops, at_the_end))
            cells = [f"{calls}; {violation:.3f}%; {high}" for calls, violation, high in (paper, *ours)]
            row(name, method, *cells, sum(run.converged and abs(off(name, run)) <= 2e-3 for run in runs))


def outcome(name, method):
    """Its calls, with the paper's, and what it ended at if that is not the first-order optimum."""
    result = fresh(rbdo_sim.run, study(name), method=method, **PUBLISHED)
    paper = REFERENCE[name].get("paper_calls", {}).get(method)
    text = f"{result.calls.optimization:,}" + (f" ({paper:,})" if paper else "")
    if not result.converged:
        return f"{text}, {'infeasible' if result.status == 'infeasible' else 'fails'}"
    return text if abs(off(name, result)) <= 1e-3 else f"{text}, off by {abs(off(name, result)):.1%}"


def liu():
    methods = ["ria", "mria", "pma", "sora", "kkt", "single-loop"]
    header("Study", *(f"`{method}`" for method in methods))
    for name in LIU:
        row(name, *(outcome(name, method) for method in methods))


if __name__ == "__main__":
    for table in sys.argv[1:] or ["liu", "lin"]:
        {f.__name__: f for f in (lin, liu)}[table]()
