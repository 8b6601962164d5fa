"""The papers' outer loop: at each design a reliability analysis gives every limit state's linearised constraint."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...arrays import Array
from ...problem import Problem
from ...reliability.hlrf import NO_POINT
from ...reliability.inverse import DesignPoint, inverse_search
from ..base import FEASIBLE, Goal, Iterate, Solution, least_indices, target_rows, troubles
from ..nominal import AtMeans
from ..optimiser import Evaluation, Optimum
from .sqp import sqp

PATIENCE = 5  # iterations on the failing side of an unsigned index, after which more would only cost runs
LEVEL = 0.05  # of a violation: a slope that would take less than this off it, over the scales, leads nowhere


@dataclass(frozen=True)
class Constraint:
    """Its `value` must not be negative. Its gradient by the design is that of the margin at the point, over `unit`."""

    approach: str
    point: DesignPoint
    value: float
    unit: float = 1.0
    is_settled: bool = True

    @property
    def trusted_value(self) -> float:
        """NaN for a violation at the point of an unfinished search, whose gradient would mislead."""
        return np.nan if self.point.trouble and self.value < 0 else self.value


Approach = Callable[[Problem, Array, int, float, Constraint | None], Constraint]


class _Lost(Exception):
    """A limit state has no reliability index at a design, or one that has long misled the loop."""

    def __init__(self, optimum: Optimum) -> None:
        self.optimum = optimum


class _Linearised(AtMeans):
    """`current` are the constraints at the last design that was accepted, or else at the start."""

    def __init__(self, problem: Problem, goal: Goal, approach: Approach) -> None:
        self._betas, self._approach = target_rows(problem, goal), approach
        super().__init__(problem, goal, list(self._betas), list(self._betas))
        self.current: dict[int, Constraint] = {}
        self._misjudged: dict[int, int] = {}  # by row, at how many designs on end a negative index was taken unsigned
        self._latest, self._margins, self._reported = self.current, np.zeros(0), np.zeros(0)
        self._slopes = np.zeros(0)  # of the current constraints, over the scales of the design

    def _constraint(self, x: Array, row: int, beta: float) -> Constraint:
        problem = self.problem
        if problem.measures.is_objective(row) or not problem.depends[row][problem.space.uncertain].any():
            point = inverse_search(problem, x, row, beta)  # it has a quantile, but no index
            return Constraint("pma", point, point.lowest)
        return self._approach(problem, x, row, beta, self.current.get(row))

    def evaluate(self, x: Array) -> Evaluation:
        fixed = self.mean_margins(x)
        self._latest = {row: self._constraint(x, row, beta) for row, beta in self._betas.items()}
        self.current = self.current or self._latest
        self._margins = np.concatenate([fixed, [one.trusted_value for one in self._latest.values()]])
        if any(one.point.trouble == NO_POINT for one in self._latest.values()):
            self._move_to(x)
            raise _Lost(Optimum(x, self._margins, NO_POINT))
        tolerances = [
            (FEASIBLE * one.point.tangent.slope + 2 * one.point.tangent.noise) / one.unit
            for one in self._latest.values()
        ]
        is_settled = all(one.is_settled for one in self._latest.values())
        return Evaluation(self._margins, np.concatenate([self.noise, tolerances]), is_settled)

    def _move_to(self, x: Array) -> None:
        self.current = self._latest
        self._misjudged = {
            row: self._misjudged.get(row, 0) + 1
            for row, one in self.current.items()
            if one.approach == "ria" and (row in self._misjudged if one.point.trouble else one.point.index < 0)
        }
        if not np.array_equal(x, self._reported):
            choices = {self.problem.rows[row].label: one.approach for row, one in self.current.items()}
            self.goal.report(Iterate(x, self.objective_margin(self._margins), choices))
            self._reported = x

    def accept(self, x: Array) -> Array:
        tangents = self.problem.tangents(x, [one.point.site for one in self._latest.values()])
        slopes = (tangent.by_design / one.unit for tangent, one in zip(tangents, self._latest.values()))
        jacobian = np.vstack([self.mean_jacobian(x), *slopes])
        if np.isfinite(jacobian).all():
            self._move_to(x)
            self._slopes = np.linalg.norm(jacobian[len(self.means) :] * self.scales(x), axis=1)
        if max(self._misjudged.values(), default=0) > PATIENCE:
            raise _Lost(Optimum(x, self._margins))
        return jacobian

    def weakness(self, optimum: Optimum) -> str | None:
        """The fault of the method, and not of the study, that has ended the loop where it has."""
        labels = [row.label for row in self.problem.rows]
        for row in self._misjudged:
            return (
                f"{labels[row]} fails at the medians, and RIA's unsigned index takes the depth of that "
                "failure for safety. Use mria"
            )
        if not optimum.trouble:
            return None
        for row, one in self._latest.items():
            if one.point.trouble == NO_POINT:
                return (
                    f"{labels[row]} has no reliability index at this design, since {NO_POINT}. That is the singularity "
                    "of RIA, which pma does not have"
                )
            if one.point.trouble and not np.isfinite(one.trusted_value):
                return f"{labels[row]}: {one.point.trouble}"
        for (row, one), slope in zip(self.current.items(), self._slopes):
            if not one.is_settled:
                return f"{labels[row]}: its design point does not settle under the undamped update"
            if one.approach == "pma" and one.point.tangent.slope + slope < -LEVEL * one.point.lowest:
                return (
                    f"{labels[row]}: its design point lies deep in failure, where the margin is level and shows no way "
                    "out. That is the instability of PMA, so use hra, or start from a safe design"
                )
        return None


def outer_loop(problem: Problem, goal: Goal, approach: Approach) -> Solution:
    program = _Linearised(problem, goal, approach)
    try:
        optimum = sqp(program, goal.start, goal.lower, goal.upper)
    except _Lost as lost:
        optimum = lost.optimum
    points = {row: (one.point,) for row, one in program.current.items()}
    trouble, blocking = optimum.trouble or troubles(problem, points), program.blocking(optimum)
    if weakness := program.weakness(optimum):
        trouble, blocking = weakness, ()
    indices = least_indices(problem, {row: one.point.index for row, one in program.current.items()})
    return Solution(optimum.x, program.objective_margin(optimum.margins), trouble, blocking, points, indices)
