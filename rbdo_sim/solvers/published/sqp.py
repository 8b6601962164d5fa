"""Sequential quadratic programming (Han 1977; Powell 1978): the outer loop of the published methods.

The constraints are linearised, as the papers have them. Where as many bind as there are variables, the step is that of
sequential linear programming. scipy's SLSQP solves only the subproblems: its own line search can spend ten reliability
analyses on a step that merely restores feasibility.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...arrays import Array
from ..optimiser import (
    EXACT,
    FAILS_AT_START,
    FAILS_BEYOND,
    GAIN_TOLERANCE,
    HOPELESS,
    INFEASIBLE,
    STALLED,
    TAKEN,
    Evaluation,
    Optimum,
    Program,
)
from ..subproblem import VIOLATED, Quadratics, best_step

MAX_ITERATIONS = 100
TRIALS = 6  # of a line search; each is a tenth to a half as long as the last
# Of its greatest steepness: the range of the size against which a gain is judged, whatever the objective's offset.
LEAST_SIZE, MOST_SIZE = 1e-4, 10.0
DAMPING = 0.2  # Powell's: the least share of its curvature along a step that the Hessian keeps


class _Point(NamedTuple):
    x: Array
    found: Evaluation
    jacobian: Array


@dataclass(frozen=True)
class _Subproblem:
    """In steps of the variables' `scales`, with each margin in `units` of its change over them."""

    point: _Point
    scales: Array
    units: Array
    base: Array  # the objective's margin at the point, in its rows
    models: Quadratics
    bounds: tuple[Array, Array]

    @classmethod
    def at(cls, program: Program, point: _Point, hessian: Array | None, lower: Array, upper: Array) -> "_Subproblem":
        """Until the Lagrangian's `hessian` is learnt, it is the identity in these units."""
        scales, objective, margins = program.scales(point.x), program.objective, point.found.margins
        units = np.linalg.norm(point.jacobian * scales, axis=1)
        units[objective] = units[objective].max()
        units = np.where(units > 0, units, np.abs(margins) + 1e-200)
        scaled = np.eye(len(scales)) if hessian is None else hessian * np.outer(scales, scales) / units[objective][0]
        base = margins[objective].min() * objective
        hessians = -np.multiply.outer(objective, scaled)
        models = Quadratics((margins - base) / units, point.jacobian * scales / units[:, None], hessians, objective)
        return cls(point, scales, units, base, models, ((lower - point.x) / scales, (upper - point.x) / scales))

    @property
    def blocking(self) -> tuple[int, ...]:
        """Empty where all constraints hold to their tolerances."""
        allowed = self.point.found.tolerances / self.units + EXACT
        is_missed = (self.models.values < -allowed) & ~self.models.objective
        return self.models.blocking(allowed) or tuple(np.flatnonzero(is_missed).tolist())

    @property
    def steepness(self) -> float:
        return float(self.units[self.models.objective][0])

    def is_negligible(self, gain: float, enough: float) -> bool:
        """`enough` is in the objective's own units."""
        return bool(gain * self.steepness <= enough + self.point.found.tolerances[self.models.objective].max())

    def multipliers(self, step: Array) -> Array:
        """Of the margins in their own units, from the stationarity of the subproblem at its solution."""
        from scipy.optimize import nnls

        models, (lower, upper) = self.models, self.bounds
        values, first = models(step), int(np.argmax(models.objective))
        binds = values - models.least_objective(values) * models.objective < VIOLATED
        is_free = (step > lower + VIOLATED) & (step < upper - VIOLATED)
        stationarity = np.vstack([models.gradients[binds].T[is_free], models.objective[binds]])
        weights = np.zeros(len(values))
        weights[binds] = nnls(stationarity, np.r_[-(models.hessians[first] @ step)[is_free], 1.0])[0]
        return np.asarray(weights * self.units[first] / self.units)

    def updated_hessian(self, step: Array, there: _Point) -> Array:
        """By the damped BFGS formula, in the variables' own units."""
        first = int(np.argmax(self.models.objective))
        hessian = -self.models.hessians[first] * self.units[first] / np.outer(self.scales, self.scales)
        moved, turned = there.x - self.point.x, self.multipliers(step) @ (self.point.jacobian - there.jacobian)
        expected = hessian @ moved
        bend, seen = moved @ expected, moved @ turned
        if not bend > 0:
            return np.asarray(hessian)
        if seen < DAMPING * bend:
            share = (1 - DAMPING) * bend / (bend - seen)
            turned = share * turned + (1 - share) * expected
        return np.asarray(hessian - np.outer(expected, expected) / bend + np.outer(turned, turned) / (moved @ turned))


class _ModelFails(Exception):
    """Even at the shortest step of a line search."""


def _accepted(program: Program, x: Array, found: Evaluation) -> _Point | None:
    """None where the model fails."""
    if np.isfinite(found.margins).all() and np.isfinite(jacobian := program.accept(x)).all():
        return _Point(x, found, jacobian)
    return None


def _line_search(
    program: Program, subproblem: _Subproblem, step: Array, price: float, box: tuple[Array, Array]
) -> _Point | None:
    """Back along the step, until the objective less a penalty on the worst violation keeps some of its promise."""
    models, here = subproblem.models, subproblem.point
    gain, relief = models.promise(step)
    penalty, length = models.penalty(step, price), 1.0
    promised = gain + penalty * relief
    for _ in range(TRIALS if here.found.settled else 1):
        x = np.clip(here.x + length * step * subproblem.scales, *box)
        found = program.evaluate(x)
        # What lies within its tolerance is no violation, or noise would refuse good steps.
        values = (found.margins + found.tolerances * ~models.objective - subproblem.base) / subproblem.units
        achieved = models.least_objective(values) + penalty * (
            models.violation(models.values) - models.violation(values)
        )
        is_better = achieved > TAKEN * length * promised
        if is_better and (there := _accepted(program, x, found)):
            return there
        has_failed = is_better or not np.isfinite(found.margins).all()
        length *= float(np.clip(np.nan_to_num(promised / (promised - achieved / length) / 2, nan=0.5), 0.1, 0.5))
    if has_failed and here.found.settled:
        raise _ModelFails
    return None


def _ended(subproblem: _Subproblem, size: float) -> Optimum:
    """Where no step is taken. It is an optimum, or infeasible, only if the gradients promise no more."""
    x, margins, models = subproblem.point.x, subproblem.point.found.margins, subproblem.models
    gain, relief = models.promise(best_step(models, *subproblem.bounds)[0])
    if subproblem.blocking and relief <= HOPELESS * models.violation(models.values):
        return Optimum(x, margins, INFEASIBLE, subproblem.blocking)
    if not subproblem.blocking and subproblem.is_negligible(gain, STALLED * size):
        return Optimum(x, margins)
    return Optimum(x, margins, "the line search finds no better design where the gradients promise one, as at a kink")


def _bend(program: Program, x: Array) -> float:
    """Of the objective over the scales, if that costs no run. At an optimum where nothing binds, it has no slope."""
    diagonals = program.objective_hessians(x, True)
    return 0.0 if diagonals is None else float(np.abs(diagonals * program.scales(x) ** 2).max(initial=0))


def sqp(program: Program, start: Array, lower: Array, upper: Array) -> Optimum:
    x, hessian = np.clip(start, lower, upper), None
    here, steepest = _accepted(program, x, found := program.evaluate(x)), _bend(program, x)
    for _ in range(MAX_ITERATIONS):
        if here is None:
            return Optimum(x, found.margins, FAILS_AT_START)
        x, found, subproblem = here.x, here.found, _Subproblem.at(program, here, hessian, lower, upper)
        steepest = max(steepest, subproblem.steepness)
        size = max(float(np.abs(subproblem.base).max()), LEAST_SIZE * steepest)
        step, price = best_step(subproblem.models, *subproblem.bounds)
        gain, relief = subproblem.models.promise(step)
        if subproblem.blocking:
            is_worth_trying = relief > HOPELESS * subproblem.models.violation(subproblem.models.values)
        else:
            is_worth_trying = not subproblem.is_negligible(gain, GAIN_TOLERANCE * min(size, MOST_SIZE * steepest))
        try:
            there = _line_search(program, subproblem, step, price, (lower, upper)) if is_worth_trying else None
        except _ModelFails:
            return Optimum(x, found.margins, FAILS_BEYOND)
        if there:
            here, hessian = there, subproblem.updated_hessian(step, there)
        elif not here.found.settled:
            here = _accepted(program, x, found := program.evaluate(x))
        else:
            # A curvature that was learnt far away can hide a slope, so the last word is without it.
            plain = np.diag(max(subproblem.steepness, _bend(program, x)) / subproblem.scales**2)
            ended = _ended(_Subproblem.at(program, here, plain, lower, upper), size)
            if hessian is None or not ended.trouble:
                return ended
            hessian = None
    return Optimum(x, found.margins, f"the optimiser did not converge in {MAX_ITERATIONS} iterations")
