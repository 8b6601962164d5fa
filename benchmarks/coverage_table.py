"""How often the 95 % interval holds the exact probability: coverage_table.py [SEEDS] [PROCESSES] [REGEX OF ROWS]

Every design is over its target, by 33 % unless the row says otherwise, so the verdict `met` is always wrong.
"""

import functools
import re
import sys
from statistics import median

import numpy as np
from guides import blurred, guided, tilted
from joblib import Parallel, delayed
from scipy.special import ndtr
from studies import REFERENCE, Opaque, black_box, exact_pf, fresh, header, row, study, tables

import rbdo_sim

OVER, JUST_OVER = 1.33, (1.05, 1.15)


def verified(make, name, targets, seed):
    states = {key: {"safe": tables(name)["limit_states"][key]["safe"], "pf": pf} for key, pf in targets.items()}
    result = fresh(rbdo_sim.verify, make(name, limit_states=states), REFERENCE[name].get("design"), seed=seed)
    return result.checks, result.calls.new


def biased(bias, name, targets, seed):
    check, calls = guided(tilted(name, bias), tilted(name, 0), len(tables(name)["random"]), targets["c"], seed)
    return {"c": check}, calls


def imprecise(blur, name, targets, seed):
    return verified(functools.partial(blurred, seed=seed, **blur), name, targets, seed)


def banded(_, name, targets, seed):
    """A failure band of probability 0.0035 that nothing points to, beside a smooth limit state of 0.0007."""
    model = {"python": Opaque(lambda a, b: {"g": -1.0 if 0.5 < b < 0.51 else 3.2 - a}), "version": 1}
    random = {name: {"dist": "normal", "mean": 0, "std": 1} for name in "ab"}
    given = rbdo_sim.Study(random=random, model=model, limit_states={"c": {"safe": "g >= 0", "pf": targets["c"]}})
    result = fresh(rbdo_sim.verify, given, seed=seed)
    return result.checks, result.calls.new


@functools.cache
def exact_of(name):
    if name == "a hidden band":
        return {"c": float(1 - (1 - ndtr(0.51) + ndtr(0.5)) * ndtr(3.2))}
    if "pf" in REFERENCE[name]:
        return {"c": REFERENCE[name]["pf"]}
    return {key: pf for key, pf in exact_pf(name, REFERENCE[name]["design"], 100_000_000).items() if pf > 1e-3}


def cases():
    for name in (name for name, facts in REFERENCE.items() if "pf" in facts):
        yield name, "formulas", verified, study, OVER
        yield name, "black box", verified, black_box, OVER
        yield from ((name, f"guide biased by {bias:+.0%}", biased, bias, OVER) for bias in (0.01, 0.05, -0.05))
    yield from (("assess-curved", f"steps of {step}", imprecise, {"step": step}, OVER) for step in (0.01, 0.1))
    yield "assess-curved", "noise of 0.02", imprecise, {"noise": 0.02}, OVER
    for name in ("three-constraints", "cantilever-1", "wavy"):
        yield name, "black box", verified, black_box, OVER
    for over in JUST_OVER:
        for name in ("assess-curved", "assess-saddle", "cantilever-1"):
            yield name, f"black box, {over - 1:.0%} over", verified, black_box, over
        yield "assess-curved", f"guide biased by -1%, {over - 1:.0%} over", biased, -0.01, over
        yield "assess-curved", f"steps of 0.1, {over - 1:.0%} over", imprecise, {"step": 0.1}, over
    yield "a hidden band", "black box", banded, None, OVER


if __name__ == "__main__":
    seeds, processes, wanted = [*sys.argv[1:], *["200", "2", ""][len(sys.argv) - 1 :]]
    header("Study", "Model", "Covered", "Wrongly met", "By residuals", "Mean over exact", "Half-width", "Median calls")
    for name, label, measure, setting, over in (case for case in cases() if re.search(wanted, " ".join(case[:2]))):
        exact = exact_of(name)
        targets = {key: pf / over for key, pf in exact.items()}
        runs = Parallel(int(processes))(delayed(measure)(setting, name, targets, seed) for seed in range(int(seeds)))
        pairs = [(checks[key], pf) for checks, _ in runs for key, pf in exact.items()]
        covered, met = np.mean([c.low <= pf <= c.high for c, pf in pairs]), sum(c.verdict == "met" for c, _ in pairs)
        ratio, width = np.mean([c.pf / pf for c, pf in pairs]), median((c.high - c.low) / 2 / pf for c, pf in pairs)
        row(
            name,
            label,
            f"{covered:.1%}",
            f"{met} of {len(pairs)}",
            f"{np.mean([c.details.get('estimator') == 'residuals' for c, _ in pairs]):.0%}",
            f"{ratio:.3f}",
            f"{width:.0%}",
            f"{round(median(n for _, n in runs)):,}",
        )
