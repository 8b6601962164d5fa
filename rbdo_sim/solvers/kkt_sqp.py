"""Sequential quadratic programming over a design and its MPPs together, in a trust region.

The shared optimiser takes no equalities, and SLSQP on true margins stops at a NaN or in noise. This is the composite
step of Byrd and Omojokun: a normal part toward the linearised equalities, and a tangential part along them. One merit
function of the cost, the violation and the equalities' residual takes or refuses the whole step.

The equalities hold a gradient, so their Jacobian holds second derivatives. Differences for those would cost a gradient
for each variable. They are quasi-Newton estimates instead, whose errors slow the steps but do not move the solution,
and are differenced only where the steps stall.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Array
from ..problem import Problem, Site, Tangent
from ..reliability.inverse import TOLERANCE, Box
from . import optimiser
from .base import FEASIBLE, Curvatures, Goal, Iterate, target_rows
from .curvatures import QuasiNewton
from .kkt_conditions import Linearised, kkt_gap, linearised
from .nominal import AtMeans
from .optimiser import (
    EXACT,
    FAIR,
    GAIN_TOLERANCE,
    GOOD,
    HOPELESS,
    NEARBY,
    SHORTEST,
    TAKEN,
    WALL,
    Optimum,
    margin_units,
    slope_remains,
    step_within,
)
from .subproblem import Quadratics

U_SCALE = 6.0  # the distance in u that counts as much as a design variable's scale: across a usual target's sphere
SLACK = 0.02  # the conditions of a limit state far from zero are met once they could change it by only this share
STUCK = 0.005  # a radius to which steps toward the equalities shrink only if their Jacobian is wrong, or singular
SLIGHT = 0.01  # of a step's length: so small a violation is not what the step is that long for
MAX_REFRESHES = 3  # of that Jacobian by differences
U_STEP = 0.1  # for differences of a gradient that may itself be good to only three digits


@dataclass(frozen=True)
class Point:
    """The variables, and what the model gives there. The margins at the means come first, and have no `u`."""

    design: Array
    u: Array
    tangents: list[Tangent]
    margins: Array
    gradients: Array  # by the design, and then by the margin's own u

    @property
    def finite(self) -> bool:
        return bool(np.isfinite(self.margins).all() and np.isfinite(self.gradients).all())


@dataclass(frozen=True)
class _Subproblem:
    """The margins along the linearised equalities, as functions of the design's step, from the normal step's end."""

    models: Quadratics
    conditions: list[Linearised]
    u: Array
    remaining: Array  # the share of each residual that the normal step leaves
    scales: Array
    units: Array
    base: Array


class Search(AtMeans):
    """The current point, and what is known around it. `curvatures` is read and updated.

    `rows` names each row once for each of its MPPs.
    """

    def __init__(self, problem: Problem, goal: Goal, rows: Sequence[int], curvatures: Curvatures) -> None:
        targets = target_rows(problem, goal)
        self.rows = list(rows)
        super().__init__(problem, goal, self.rows, self.rows)
        self.betas = np.r_[np.zeros(len(self.means)), [targets[row] for row in rows]]
        self._count = len(goal.start)
        self._curvatures = [QuasiNewton(curvatures, [key], self._count + problem.space.dimension) for key in self.keys]
        self._steepest, self._penalty, self._failures = 0.0, 1.0, 0

    def run(self, design: Array, mpps: Sequence[Array], radius: float) -> Optimum:
        """From this design and a point for each of `rows`. It ends at `here`, where the `unmet` miss equalities."""
        self.unmet: list[int] = []
        u = np.zeros((len(self.keys), self.problem.space.dimension))
        u[len(self.means) :] = np.reshape(mpps, (len(self.rows), u.shape[1]))
        self.here, self._radius = self._point(np.clip(design, self.goal.lower, self.goal.upper), u), radius
        if not self.here.finite:
            return self._ended(optimiser.FAILS_AT_START)
        if not self.goal.as_published:  # which has its start in the history already
            self._report()
        self._is_idling = False  # whether steps that gain nothing have failed to widen the trust region
        resets: list[Array] = []
        refreshes = 0
        for _ in range(optimiser.MAX_ITERATIONS):
            unmet = np.flatnonzero(self._residuals(self.here))
            if unmet.size and self._radius < STUCK and not self._failures:
                if refreshes == MAX_REFRESHES:
                    return self._unmet(unmet)
                self._difference_curvatures(unmet)
                self._radius, refreshes = optimiser.RESET_RADIUS, refreshes + 1
            sub = self._subproblem()
            step, price = step_within(sub.models, self._room(sub), self._radius)
            if self._radius >= SHORTEST and self._is_worth_trying(sub, step):
                self._try_step(sub, step, price)
                continue
            if self._failures and self._radius < WALL:
                return self._ended(optimiser.FAILS_BEYOND)
            if unmet.size:
                return self._unmet(unmet)
            is_new_place = not resets or np.abs((self.here.design - resets[-1]) / sub.scales).max() > NEARBY
            may_reset = is_new_place and len(resets) < optimiser.MAX_RESETS
            if not (may_reset and self._slope_remains(sub, self._enough(sub))):
                return self._stationary(sub, bool(resets))
            resets.append(self.here.design)
            for curvature in self._curvatures:
                curvature.forget()
            self._radius = optimiser.RESET_RADIUS
        return self._ended(optimiser.UNCONVERGED)

    def _point(self, design: Array, u: Array) -> Point:
        sites = [Site(row, own) for row, own in zip(self.rows, u[len(self.means) :])]
        tangents = self.problem.tangents(design, [*self.means, *sites])
        margins = np.array([tangent.margin for tangent in tangents])
        margins[: len(self.means)] -= self.reserves
        return Point(design, u, tangents, margins, np.array([np.r_[t.by_design, t.by_u] for t in tangents]))

    def _residuals(self, point: Point) -> Array:
        """By how much each margin's equalities are missed beyond their tolerance, as a margin."""
        gaps = np.array([kkt_gap(u, t.by_u, beta) for u, t, beta in zip(point.u, point.tangents, self.betas)])
        steepness = np.linalg.norm(point.gradients[:, : self._count] * self.scales(point.design), axis=1)
        close = np.array([TOLERANCE * t.slope + t.noise for t in point.tangents]) + EXACT * steepness
        return np.asarray(np.maximum(gaps - np.maximum(close, SLACK * np.abs(point.margins) * ~self.objective), 0))

    def _hessians(self, scales: Array) -> Array:
        """Of each margin, by the design in units of its scales and by u."""
        count, both = self._count, np.r_[scales, np.ones(self.problem.space.dimension)]
        hessians = np.array([c.hessians(both, both, None, self.objective)[0] for c in self._curvatures])
        if (exact := self.objective_hessians(self.here.design, False)) is not None:
            hessians[self.objective, :count, :count] = exact * np.outer(scales, scales)
        return hessians

    def _subproblem(self) -> _Subproblem:
        here, count, scales = self.here, self._count, self.scales(self.here.design)
        gradients = here.gradients * np.r_[scales, np.ones(here.u.shape[1])]
        conditions, ends, remaining, values, slopes, bends = [], [], [], [], [], []
        for u, beta, margin, gradient, hessian in zip(
            here.u, self.betas, here.margins, gradients, self._hessians(scales)
        ):
            linear = linearised(u, gradient[count:], beta, hessian[count:, count:], hessian[count:, :count])
            share = min(1.0, self._radius * U_SCALE / (float(np.linalg.norm(linear.restoring)) or 1.0))
            end = _within(u + share * linear.restoring, beta, linear.is_on_sphere)
            normal = np.r_[np.zeros(count), end - u]
            values.append(margin + (gradient + hessian @ normal / 2) @ normal)
            gradient, following = gradient + hessian @ normal, linear.following
            bend = np.zeros((count, count))
            if linear.is_on_sphere:  # a step along the sphere also curves inward
                following = following - np.outer(end, end @ following) / beta**2
                bend = -(gradient[count:] @ end) / beta**2 * following.T @ following
            basis = np.vstack([np.eye(count), following])
            slopes.append(gradient @ basis)
            bends.append(basis.T @ hessian @ basis + bend)
            conditions.append(replace(linear, following=following))
            ends.append(end)
            remaining.append((1 - share) ** 2)
        by_design = gradients[:, :count] * (self.goal.upper > self.goal.lower)
        units, self._steepest = margin_units(by_design, here.margins, self.objective, self._steepest)
        base = np.array(values)[self.objective].min() * self.objective
        models = Quadratics(
            (values - base) / units, slopes / units[:, None], bends / units[:, None, None], self.objective
        )
        return _Subproblem(models, conditions, np.array(ends), np.array(remaining), scales, units, base)

    def _allowed(self, sub: _Subproblem) -> Array:
        """By how much each margin may be off."""
        return np.array([FEASIBLE / 2 * t.slope + 2 * t.noise for t in self.here.tangents]) / sub.units + EXACT

    def _is_feasible(self, sub: _Subproblem) -> bool:
        return bool((sub.models.values >= -self._allowed(sub))[~self.objective].all())

    def _enough(self, sub: _Subproblem) -> float:
        """The gain that is worth no further step."""
        size = np.clip(np.abs(sub.base / sub.units).max(), 0.01, 10)
        return float(GAIN_TOLERANCE * size + self._allowed(sub)[self.objective].max() / 4)

    def _room(self, sub: _Subproblem) -> Box:
        return (self.goal.lower - self.here.design) / sub.scales, (self.goal.upper - self.here.design) / sub.scales

    def _is_worth_trying(self, sub: _Subproblem, step: Array) -> bool:
        is_cut_short = np.abs(step).max(initial=0) >= 0.99 * self._radius and self._radius < optimiser.FIRST_RADIUS
        if (is_cut_short and not self._is_idling) or self._residuals(self.here).any():
            return True
        gain, relief = sub.models.promise(step)
        if self._is_feasible(sub):
            return gain > self._enough(sub)
        return relief > HOPELESS * sub.models.violation(sub.models.values)

    def _slope_remains(self, sub: _Subproblem, enough: float) -> bool:
        return slope_remains(sub.models, self._room(sub), self._is_feasible(sub), enough)

    def _try_step(self, sub: _Subproblem, step: Array, price: float) -> None:
        """Move if the merit function keeps some of its promise, and adapt the radius to how much."""
        here, models = self.here, sub.models
        design = np.clip(here.design + step * sub.scales, self.goal.lower, self.goal.upper)
        u = [
            _within(end + linear.following @ step, beta, linear.is_on_sphere)
            for end, linear, beta in zip(sub.u, sub.conditions, self.betas)
        ]
        trial = self._point(design, np.reshape(u, here.u.shape))
        length = max(np.abs(step).max(initial=0), np.linalg.norm(sub.u - here.u, axis=1).max() / U_SCALE)
        if not trial.finite:
            self._failures, self._radius = self._failures + 3, 0.4 * min(length, self._radius)
            return
        self._learn(sub.scales, trial)

        gain, relief = models.promise(step)
        self._penalty = models.penalty(step, price, self._penalty)
        slopes = np.array([tangent.slope for tangent in here.tangents])
        sizes = np.max([sub.units, np.abs(here.margins) * ~self.objective, slopes], axis=0)
        before, after = self._residuals(here) / sizes, self._residuals(trial) / sizes
        for i, (linear, old, new) in enumerate(zip(sub.conditions, here.tangents, trial.tangents)):
            if linear.is_on_sphere and new.slope > 0:  # a step lowers |c|, whatever it does to the slope
                after[i] *= old.slope / new.slope
        found = (trial.margins - sub.base) / sub.units
        # What lies within its tolerance is no violation, or noise would refuse good steps.
        eased = found + self._allowed(sub) * ~self.objective
        relieved = models.violation(models.values) - models.violation(eased)
        promised = gain + self._penalty * (relief + before @ (1 - sub.remaining))
        achieved = models.least_objective(found) + self._penalty * (relieved + (before - after).sum())

        ratio = achieved / max(promised, 1e-300)
        # On a ridge of optima the gradients' errors lead along it, and each step must mend the last one's violation.
        is_restoring = before.any() or models.violation(models.values) > SLIGHT * length
        is_idle = abs(gain) <= self._enough(sub) and not is_restoring
        self._is_idling = is_idle and (self._is_idling or ratio <= GOOD)
        if ratio > GOOD and not self._is_idling:
            self._radius = min(max(self._radius, 2 * length), optimiser.LARGEST_RADIUS)
        elif ratio <= FAIR or self._is_idling:
            self._radius = min(length, self._radius) / 2
        if ratio > TAKEN:
            self.here, self._failures = trial, max(self._failures - 1, 0)
            self._report()

    def _report(self) -> None:
        self.goal.report(Iterate(self.here.design, self.objective_margin(self.here.margins)))

    def _learn(self, scales: Array, trial: Point) -> None:
        """The equalities cost a gradient at every trial, so a refused step teaches as much as one that is taken."""
        both = np.r_[scales, np.full(trial.u.shape[1], U_SCALE)]
        changes = (trial.gradients - self.here.gradients) * both
        for curvature, moved, change in zip(self._curvatures, trial.u - self.here.u, changes):
            step = np.r_[trial.design - self.here.design, moved] / both
            if np.abs(step).max(initial=0) > optimiser.LEARNS_FROM:
                curvature.learn(both, step, change[None])

    def _difference_curvatures(self, unmet: Array) -> None:
        """Measure the Jacobian of these margins' equalities, whose estimate has led nowhere."""
        here = self.here
        both = np.r_[self.scales(here.design), np.full(here.u.shape[1], U_SCALE)]
        for i in unmet:
            row = self.rows[i - len(self.means)]
            steps = U_STEP * np.eye(here.u.shape[1])[self.problem.depends[row][self.problem.space.uncertain]]
            tangents = self.problem.tangents(here.design, [Site(row, here.u[i] + step) for step in steps])
            self._curvatures[i].forget()
            for step, tangent in zip(steps, tangents):
                change = np.r_[tangent.by_design, tangent.by_u] - here.gradients[i]
                if tangent.finite:
                    self._curvatures[i].learn(both, np.r_[0 * here.design, step] / both, (change * both)[None])

    def _unmet(self, unmet: Array) -> Optimum:
        self.unmet = (unmet - len(self.means)).tolist()
        label = self.problem.rows[self.rows[self.unmet[0]]].label
        return self._ended(f"{label}: the KKT conditions of its MPP could not be met, as at a kink. Use sora")

    def _stationary(self, sub: _Subproblem, was_reset: bool) -> Optimum:
        for curvature in self._curvatures:
            curvature.remember()
        optimum = replace(self._ended(None), is_stalled=was_reset and self._slope_remains(sub, optimiser.STALLED))
        if self._is_feasible(sub):
            return optimum
        return replace(optimum, trouble=optimiser.INFEASIBLE, blocking=sub.models.blocking(self._allowed(sub)))

    def _ended(self, trouble: str | None) -> Optimum:
        return Optimum(self.here.design, self.here.margins, trouble)


def _within(u: Array, beta: float, is_on_sphere: bool) -> Array:
    """The second-order correction of a step, which puts it back on the sphere, or in the ball."""
    radius = float(np.linalg.norm(u))
    if radius > abs(beta) or (is_on_sphere and radius > 0):
        return u * abs(beta) / radius
    return u
