"""The estimators under a surrogate that is wrong and cannot learn, and under noise. The tests use them too."""

import numpy as np
from studies import Opaque, study, tables

import rbdo_sim
from rbdo_sim.problem import Probability
from rbdo_sim.verification.events import Events
from rbdo_sim.verification.intervals import Look, StoppingRule
from rbdo_sim.verification.residuals import Residuals
from rbdo_sim.verification.stratified import Stratified


class Margins:
    """Each of the functions gives a row's margin at the standard normal points."""

    def __init__(self, *functions):
        self.functions = functions

    def sample(self, design, u, rows, z=None):
        return np.array([self.functions[row](u) for row in rows])


def events(functions, dimension, target):
    """One check for each function."""
    random = {f"u{i}": {"dist": "normal", "mean": 0, "std": 1} for i in range(dimension)}
    model, states = {"formulas": {"g": " + ".join(random)}}, {"c": {"safe": "g <= 0", "pf": target}}
    space = rbdo_sim.Study(random=random, model=model, limit_states=states)._define().space
    members = tuple(Probability(f"c{row}", (row,), target) for row in range(len(functions)))
    return Events(Margins(*functions), space, np.zeros(0), members)


def guided(surrogate, truth, dimension, target, seed):
    """The check and its calls: by residuals, and if those are refuted, by counting fresh samples."""
    pair, rng = [events([one], dimension, target) for one in (surrogate, truth)], np.random.default_rng(seed)
    trial = Residuals(*pair, 0.1, rng, None)
    measured = [*trial.sample([StoppingRule(target, 0.1, Look().trial_risk)], {}, lambda: np.inf).values()]
    if measured:
        return measured[0].check(), len(trial.u)
    found = Stratified(*pair, 0.1, rng).sample([StoppingRule(target, 0.1, Look(trial=1).risk)], lambda: np.inf)[0]
    return found.check(), len(trial.u) + found.estimate.samples


def tilted(name, bias):
    """A study's formulas with the random point stretched and turned: a smoothly wrong surrogate."""
    model = study(name)._define().models[0].adapter

    def margin(u):
        moved = u * (1 + bias / 2) + bias * np.roll(u, 1, axis=1) * (-1) ** np.arange(u.shape[1])
        return model.evaluate(dict(zip(model.inputs, moved.T)), ("g",))["g"]

    return margin


def blurred(name, seed, noise=0.0, step=0.0, **changes):
    """A black box that moves each input by its own noise, or cuts its margin down to whole steps.

    A noise of 0.02 standard deviations changes pf by about 0.2 %, and the steps do not change it.
    """
    model, rng = study(name)._define().models[0].adapter, np.random.default_rng([seed, 99])

    def simulate(**point):
        g = model.evaluate({key: value + noise * rng.standard_normal() for key, value in point.items()}, ("g",))["g"]
        return {"g": step * np.floor(g / step) if step else g}

    box = eval(f"lambda {', '.join(model.inputs)}: simulate(**locals())", {"simulate": simulate})
    return rbdo_sim.Study(**tables(name) | changes | {"model": {"python": Opaque(box), "version": 1}})
