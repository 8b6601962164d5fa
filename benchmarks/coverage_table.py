"""How often the 95 % interval holds the exact probability: coverage_table.py [SEEDS] [PROCESSES] [REGEX OF ROWS]

Every target is the exact probability over 1.33, so the verdict `met` is always wrong.
"""

import re
import sys
from statistics import median

import numpy as np
from joblib import Parallel, delayed
from scipy.special import ndtr
from studies import REFERENCE, Opaque, black_box, exact_pf, fresh, header, row, study, tables

import rbdo_sim
from rbdo_sim.problem import Probability
from rbdo_sim.verification.events import Events
from rbdo_sim.verification.intervals import StoppingRule
from rbdo_sim.verification.stratified import Stratified

OVER = 1.33


def verified(make, name, exact, seed):
    states = {key: {"safe": tables(name)["limit_states"][key]["safe"], "pf": pf / OVER} for key, pf in exact.items()}
    result = fresh(rbdo_sim.verify, make(name, limit_states=states), REFERENCE[name].get("design"), seed=seed)
    return result.checks, result.calls.new


class Tilted:
    """The formulas with the random point shifted and turned: a smoothly wrong surrogate."""

    def __init__(self, name, bias):
        self.model, self.bias = study(name)._define().models[0].adapter, bias

    def sample(self, design, u, rows, z=None):
        moved = u * (1 + self.bias / 2) + self.bias * np.roll(u, 1, axis=1) * (-1) ** np.arange(u.shape[1])
        return self.model.evaluate(dict(zip(self.model.inputs, moved.T)), ("g",))["g"][None]


def biased(bias, name, exact, seed):
    definition = study(name, limit_states={"c": {"safe": "g >= 0", "pf": exact["c"] / OVER}})._define()
    surrogate, truth = (
        Events(Tilted(name, b), definition.space, np.zeros(0), (Probability("c", (0,), exact["c"] / OVER),))
        for b in (bias, 0)
    )
    rule = StoppingRule(exact["c"] / OVER, 0.1)
    found = Stratified(surrogate, truth, 0.1, np.random.default_rng(seed)).sample([rule], lambda: np.inf)[0]
    return {"c": found.check()}, found.estimate.samples


def banded(_, name, exact, seed):
    """A failure band of probability 0.0035 that nothing points to, beside a smooth limit state of 0.0007."""
    model = {"python": Opaque(lambda a, b: {"g": -1.0 if 0.5 < b < 0.51 else 3.2 - a}), "version": 1}
    random = {name: {"dist": "normal", "mean": 0, "std": 1} for name in "ab"}
    given = rbdo_sim.Study(random=random, model=model, limit_states={"c": {"safe": "g >= 0", "pf": exact["c"] / OVER}})
    result = fresh(rbdo_sim.verify, given, seed=seed)
    return result.checks, result.calls.new


def cases():
    assessed = {name: {"c": facts["pf"]} for name, facts in REFERENCE.items() if "pf" in facts}
    for name, exact in assessed.items():
        yield name, "formulas", verified, study, exact
        yield name, "black box", verified, black_box, exact
        yield from ((name, f"guide biased by {bias:+.0%}", biased, bias, exact) for bias in (0.05, -0.05))
    for name in ("three-constraints", "cantilever-1", "wavy"):
        exact = exact_pf(name, REFERENCE[name]["design"], 100_000_000)
        yield name, "black box", verified, black_box, {key: pf for key, pf in exact.items() if pf > 1e-3}
    yield "a hidden band", "black box", banded, None, {"c": float(1 - (1 - ndtr(0.51) + ndtr(0.5)) * ndtr(3.2))}


if __name__ == "__main__":
    seeds, processes, wanted = [*sys.argv[1:], *["200", "2", ""][len(sys.argv) - 1 :]]
    header("Study", "Model", "Covered", "Wrongly met", "Mean over exact", "Half-width", "Median calls")
    for name, label, measure, setting, exact in (case for case in cases() if re.search(wanted, " ".join(case[:2]))):
        runs = Parallel(int(processes))(delayed(measure)(setting, name, exact, seed) for seed in range(int(seeds)))
        pairs = [(checks[key], pf) for checks, _ in runs for key, pf in exact.items()]
        covered, met = np.mean([c.low <= pf <= c.high for c, pf in pairs]), sum(c.verdict == "met" for c, _ in pairs)
        ratio, width = np.mean([c.pf / pf for c, pf in pairs]), median((c.high - c.low) / 2 / pf for c, pf in pairs)
        row(
            name,
            label,
            f"{covered:.1%}",
            f"{met} of {len(pairs)}",
            f"{ratio:.3f}",
            f"{width:.0%}",
            f"{round(median(n for _, n in runs)):,}",
        )
