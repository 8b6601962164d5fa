"""One step of the optimiser: the best point of the quadratic models within a box."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays import Array
from ..evaluation.record import follow_step
from .interior_point import separable_step

SLACK = 1e-9  # SLSQP's own accuracy on models of unit scale
VIOLATED = 1000 * SLACK  # by more than SLSQP leaves when it has converged


@dataclass(frozen=True)
class Quadratics:
    """Margins as functions of the step. The least of the `objective` rows is to be raised.

    Each has a matrix among the `hessians`, or only its diagonal, which is then nowhere positive.
    """

    values: Array
    gradients: Array
    hessians: Array
    objective: Array

    @property
    def are_separable(self) -> bool:
        return self.hessians.ndim == 2

    def __call__(self, step: Array) -> Array:
        bends = self.hessians * step if self.are_separable else self.hessians @ step
        return np.asarray(self.values + (self.gradients + bends / 2) @ step)

    def promise(self, step: Array) -> tuple[float, float]:
        """What a step should gain in the objective, and take off the violation."""
        return self.least_objective(self(step)), self.violation(self.values) - self.violation(self(step))

    def least_objective(self, margins: Array) -> float:
        return float(margins[self.objective].min())

    def violation(self, margins: Array) -> float:
        return float(-margins[~self.objective].min(initial=0))

    def penalty(self, step: Array, price: float, last: float = 0.0) -> float:
        """On the violation in a merit function: above the multipliers, and enough to make the step a gain."""
        gain, relief = self.promise(step)
        return max(last / 2, 2 * price, 1.0, -2 * gain / relief if relief > 0 else 0)

    def blocking(self, allowed: Array) -> tuple[int, ...]:
        """The constraints that are missed by more than is `allowed`, and by about the most."""
        worst = ~self.objective & (self.values < -np.maximum(allowed, self.violation(self.values) / 2))
        return tuple(np.flatnonzero(worst).tolist())


def _raise_least(
    models: Quadratics, lifted: Array, held: Array, start: Array, lower: Array, upper: Array, cap: float | None
) -> tuple[Array, float]:
    """Maximise the least of the `lifted` rows, up to `cap`, with the `held` ones at or above zero, by SLSQP."""
    from scipy.optimize import minimize

    rows = lifted | held
    values, gradients, hessians, slack = (
        models.values[rows],
        models.gradients[rows],
        models.hessians[rows],
        lifted[rows] * 1.0,
    )
    unit = np.eye(len(start) + 1)[-1]
    constraint: dict[str, Any] = {
        "type": "ineq",
        "fun": lambda v: values + (gradients + hessians @ v[:-1] / 2) @ v[:-1] - slack * v[-1],
        "jac": lambda v: np.column_stack([gradients + hessians @ v[:-1], -slack]),
    }
    first = np.append(start, min(models(start)[lifted].min(), np.inf if cap is None else cap))
    bounds = [*zip(lower, upper), (None, cap)]
    options = {"maxiter": 60 + 2 * len(start), "ftol": SLACK / 10}
    found = minimize(
        lambda v: -v[-1],
        first,
        jac=lambda v: -unit,
        bounds=bounds,
        constraints=constraint,
        method="SLSQP",
        options=options,
    )
    step = np.clip(np.nan_to_num(found.x[:-1]), lower, upper)
    return step, float(np.nan_to_num(np.abs(found.multipliers[held[rows]]).sum()))


def best_step(models: Quadratics, lower: Array, upper: Array) -> tuple[Array, float]:
    """First as feasible as can be, and then as cheap. Also the sum of the constraints' multipliers."""
    step, price = _best_step(models, lower, upper)
    found = follow_step(np.r_[step, price], np.arctan([models.values.min(), models.values.mean(), *lower, *upper]))
    return found[:-1], float(found[-1])


def _best_step(models: Quadratics, lower: Array, upper: Array) -> tuple[Array, float]:
    if models.are_separable:
        return separable_step(models.values, models.gradients, models.hessians, models.objective, lower, upper)
    step, constraints = np.zeros(len(lower)), ~models.objective
    if models.violation(models.values) > SLACK:
        restored, _ = _raise_least(models, constraints, constraints & False, step, lower, upper, 0.0)
        if models.violation(models(restored)) < models.violation(models.values):
            step = restored
        if models.violation(models(step)) > VIOLATED:
            return step, 0.0
    cheaper, price = _raise_least(models, models.objective, constraints, step, lower, upper, None)
    for share in (1, 0.5, 0.1):  # SLSQP may stop short of feasibility on models that are not convex
        trial = step + share * (cheaper - step)
        if models.violation(models(trial)) <= VIOLATED and models.least_objective(
            models(trial)
        ) >= models.least_objective(models(step)):
            return trial, price
    return step, 0.0
