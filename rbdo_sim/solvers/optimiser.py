"""The optimiser under every solver: a trust region over quadratic models, one for each margin.

SLSQP alone spends model calls on line searches, stops at a NaN, and cannot tell noise from progress. So it is given
only the models, whose curvatures are learnt from the gradients that the true margins cost anyway.
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from ..arrays import Array
from ..reliability.inverse import Box
from .base import Curvatures
from .curvatures import Curvature, QuasiNewton, Reciprocal
from .subproblem import Quadratics, best_step

GAIN_TOLERANCE = 1e-5  # of the objective: a hundredth of the accuracy promised
EXACT = 1e-8  # how closely a deterministic constraint is met, as a share of its change over the variables' scales
SHORTEST = 1e-6  # a step, as a share of the scales
LEARNS_FROM = 1e-4  # over a shorter step, the change of a gradient is mostly its error
MAX_ITERATIONS = 150
UNCONVERGED = f"the optimiser did not converge in {MAX_ITERATIONS} iterations"
INFEASIBLE = "no feasible design was found"
FAILS_AT_START = "the model fails, or an expression is NaN, at the start or a design point of it"
FAILS_BEYOND = "the model fails just beyond this design, so the search cannot go on"
MAX_RESETS = 4  # of the curvatures, where they hide a slope that remains
# The share of its promise that a step must keep: to be taken, to hold the radius, and to double it.
TAKEN, FAIR, GOOD = 0.02, 0.25, 0.7
FIRST_RADIUS, RESET_RADIUS, LARGEST_RADIUS = 0.5, 0.1, 4.0  # as shares of the variables' scales
NEARBY = 0.01  # of the scales: over this distance gradients alone are right to about as much
WALL = 1e-3  # a radius to which only failed runs, and no curvature, shrink the region
STALLED = 1e-3  # a gain that the gradients still promise `NEARBY` at the end, and that no noise would explain
HOPELESS = 1e-3  # a step that takes less than this share off a violation will not end it
FEW_VARIABLES = 12  # beyond which diagonal curvatures take fewer steps than whole matrices take to learn
# For a second try with whole matrices: the variables, whose cube is the cost of a step, and the entries of all margins.
MOST_COUPLED, MOST_ENTRIES = 100, 500_000


@dataclass(frozen=True)
class Evaluation:
    """Margins at a point, and how far each may be off. Unless `settled`, asking again there gives better ones."""

    margins: Array
    tolerances: Array
    settled: bool = True


class Program(Protocol):
    """Margins to keep positive, except those of the `objective`, whose least is to be raised."""

    objective: Array  # a mask
    keys: Sequence[Hashable]  # under which each margin's curvature is remembered

    def evaluate(self, x: Array) -> Evaluation: ...

    def accept(self, x: Array) -> Array:
        """The Jacobian at the point last evaluated, which becomes the current one."""

    def scales(self, x: Array) -> Array: ...

    def objective_hessians(self, x: Array, is_separable: bool) -> Array | None:
        """If they cost no run. For separable models, only their diagonals."""


@dataclass(frozen=True)
class Optimum:
    x: Array
    margins: Array
    trouble: str | None = None
    blocking: tuple[int, ...] = ()  # the margins that cannot be met
    is_stalled: bool = False


def margin_units(gradients: Array, margins: Array, objective: Array, steepest: float) -> tuple[Array, float]:
    """In which each constraint is a distance and the objective's steepness is one; and its greatest steepness yet."""
    units = np.linalg.norm(gradients, axis=1)
    steepest = max(steepest, units[objective].max())
    units[objective] = max(units[objective].max(), 1e-4 * steepest)
    return np.maximum(units, 1e-6 * np.abs(margins) * ~objective + 1e-200), steepest


def step_within(models: Quadratics, room: Box, radius: float) -> tuple[Array, float]:
    """The best step within the trust region and the `room` that the bounds leave, and the sum of its multipliers."""
    return best_step(models, np.maximum(room[0], -radius), np.minimum(room[1], radius))


def slope_remains(models: Quadratics, room: Box, feasible: bool, enough: float) -> bool:
    """Whether the gradients alone still show a way on. A curvature learnt far away can hide one."""
    flat = replace(models, hessians=0 * models.hessians)
    step, _ = step_within(flat, room, NEARBY)
    gain, relief = flat.promise(step)
    progress = gain - 2 * enough if feasible else relief
    return bool(progress > max(4 * np.sqrt(enough), 0.01) * np.linalg.norm(step))


class _Search:
    """The current point, and what is known around it."""

    def __init__(
        self, program: Program, x: Array, lower: Array, upper: Array, curvature: Curvature, radius: float
    ) -> None:
        self.program, self.x, self.lower, self.upper = program, x, lower, upper
        self.curvature, self.radius, self.objective = curvature, radius, program.objective
        self.failures = 0  # rises with each failed run, and fades with each good step
        self._steepest, self._penalty = 0.0, 1.0

    def evaluate(self) -> bool:
        """Measure the current point. False if the model fails there."""
        self.here = self.program.evaluate(self.x)
        if not np.isfinite(self.here.margins).all():
            return False
        self._jacobian = self.program.accept(self.x)
        return bool(np.isfinite(self._jacobian).all())

    def models(self) -> Quadratics:
        """Each constraint in units of distance, and the objective in units of its steepness."""
        scales, objective, margins = self.program.scales(self.x), self.objective, self.here.margins
        gradients = self._jacobian * scales * (self.upper > self.lower)
        units, self._steepest = margin_units(gradients, margins, objective, self._steepest)
        self._scales, self._units, self._base = scales, units, margins[objective].min() * objective
        self.allowed = self.here.tolerances / units + EXACT
        # Gains are judged against the objective's value, unless an offset makes that too large or too small.
        steepness = max(units[objective].max(), 1e-3 * self._steepest)
        self.size = float(np.clip(np.abs(self._base).max(), 0.01 * steepness, 10 * steepness) / units[objective].max())
        exact = self.program.objective_hessians(self.x, self.curvature.is_separable)
        hessians = (self.curvature.hessians(scales, self._jacobian * scales, exact, objective).T / units).T
        return Quadratics((margins - self._base) / units, self._jacobian * scales / units[:, None], hessians, objective)

    @property
    def room(self) -> Box:
        return (self.lower - self.x) / self._scales, (self.upper - self.x) / self._scales

    def try_step(self, models: Quadratics, step: Array, price: float) -> bool:
        """Move if the true margins keep some of the models' promise, and adapt the radius to how much."""
        (gain, relief), length = models.promise(step), np.abs(step).max()
        self._penalty = models.penalty(step, price, self._penalty)
        trial = np.clip(self.x + step * self._scales, self.lower, self.upper)
        there = self.program.evaluate(trial)
        found = (there.margins - self._base) / self._units
        # What lies within its tolerance is no violation, or noise would refuse good steps.
        eased = found + np.minimum(self.allowed, np.maximum(-found, 0)) * ~self.objective
        achieved = models.least_objective(found) + self._penalty * (
            models.violation(models.values) - models.violation(eased)
        )
        ratio, failed = achieved / max(gain + self._penalty * relief, 1e-300), not np.isfinite(found).all()
        if ratio > TAKEN and not failed:
            jacobian = self.program.accept(trial)
            if not (failed := not np.isfinite(jacobian).all()):
                if length > LEARNS_FROM:
                    self.curvature.learn(self._scales, step, (jacobian - self._jacobian) * self._scales)
                self.x, self.here, self._jacobian, self.failures = trial, there, jacobian, max(self.failures - 1, 0)
                if ratio > GOOD:
                    self.radius = min(max(self.radius, 2 * length), LARGEST_RADIUS)
                elif ratio <= FAIR:
                    self.radius = length / 2
                return True
        if not failed and length > LEARNS_FROM and self.here.settled:  # the miss tells the curvature along the step
            self.curvature.allow_for(self._scales, step, (found - models(step)) * self._units)
        if failed:
            self.failures += 3
        self.radius = length * (0.4 if self.here.settled or failed else 0.8)
        return False

    def ended(self, trouble: str | None, blocking: tuple[int, ...] = ()) -> Optimum:
        return Optimum(self.x, self.here.margins, trouble, blocking)


def optimise(
    program: Program,
    start: Array,
    lower: Array,
    upper: Array,
    curvatures: Curvatures,
    tolerance: float = GAIN_TOLERANCE,
    radius: float = FIRST_RADIUS,
) -> Optimum:
    """`curvatures` is read and updated, so that a later search of a like program starts from them."""
    start, count, margins = np.clip(start, lower, upper), len(start), len(program.keys)
    has_stalled = False
    if count > FEW_VARIABLES:
        optimum = _searched(_Search(program, start, lower, upper, Reciprocal(margins, count), radius), tolerance)
        is_stuck = optimum.trouble == UNCONVERGED or (optimum.blocking and optimum.is_stalled)
        if not is_stuck or count > MOST_COUPLED or margins * count**2 > MOST_ENTRIES:
            return optimum
        start, has_stalled = optimum.x, optimum.is_stalled  # the variables may be too closely coupled for diagonals
    search = _Search(program, start, lower, upper, QuasiNewton(curvatures, program.keys, count), radius)
    optimum = _searched(search, tolerance)
    return replace(optimum, is_stalled=True) if has_stalled and search.radius < WALL else optimum


def _searched(search: _Search, tolerance: float) -> Optimum:
    if not search.evaluate():
        return search.ended(FAILS_AT_START)
    resets: list[Array] = []
    for _ in range(MAX_ITERATIONS):
        models = search.models()
        step, price = step_within(models, search.room, search.radius)
        (gain, relief), violation = models.promise(step), models.violation(models.values)
        feasible = bool((models.values >= -search.allowed)[~search.objective].all())
        enough = tolerance * search.size + search.allowed[search.objective].max() / 4
        inside = np.abs(step).max(initial=0) < 0.99 * search.radius or search.radius >= FIRST_RADIUS
        if search.radius >= SHORTEST and not (
            inside and (gain <= enough if feasible else relief <= HOPELESS * violation)
        ):
            if search.try_step(models, step, price) or search.here.settled:
                continue
        elif not search.here.settled:
            search.radius = max(search.radius, WALL)
        elif search.failures and search.radius < WALL:
            return search.ended(FAILS_BEYOND)
        else:
            scales = search.program.scales(search.x)
            new_place = not resets or np.abs((search.x - resets[-1]) / scales).max() > NEARBY
            if new_place and len(resets) < MAX_RESETS and slope_remains(models, search.room, feasible, enough):
                resets.append(search.x)
                search.curvature.forget()
                search.radius = RESET_RADIUS
                continue
            search.curvature.remember()
            is_stalled = bool(resets) and slope_remains(models, search.room, feasible, STALLED)
            if feasible:
                return replace(search.ended(None), is_stalled=is_stalled)
            return replace(search.ended(INFEASIBLE, models.blocking(search.allowed)), is_stalled=is_stalled)
        if not search.evaluate():
            return search.ended("the model fails near a design point")
    return search.ended(UNCONVERGED)
