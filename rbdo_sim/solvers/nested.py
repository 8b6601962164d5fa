"""The outer loop of the double-loop methods, which differ only in how they measure a limit state at a design."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Array
from ..problem import Problem
from ..reliability.inverse import DesignPoint, inverse_search, rival
from .base import FEASIBLE, Goal, Iterate, Solution, SolverState, least_indices, target_rows, troubles
from .nominal import AtMeans
from .optimiser import Evaluation, optimise
from .shifted import launch

MAX_RESTARTS = 4  # for design points that turn up only at an optimum
RIVAL_SLACK = 0.02  # a second design point is followed only until it could change its margin by this share
FIRST_RADIUS = 0.2  # of the trust region: the launch has covered most of the way


@dataclass(frozen=True)
class Measured:
    """A limit state seen from some radius, and the name of the approach."""

    point: DesignPoint
    approach: str
    settled: bool = True

    def margin(self, beta: float) -> float:
        """Tu's equation for any radius: the margin there, carried along its slope to the target index.

        At the target it is the performance measure. At the true index it is (index - target) times the slope.
        """
        return self.point.lowest + self.point.tangent.slope * (self.point.beta - beta)


Approach = Callable[[Problem, Array, int, float, Measured | None], Measured]


@dataclass(frozen=True)
class NestedState(SolverState):
    measured: dict[int, Measured]


class Nested(AtMeans):
    """Design sensitivities are taken at the design points, so no inner search is ever differenced."""

    def __init__(self, problem: Problem, goal: Goal, approach: Approach) -> None:
        self._betas, self._approach = target_rows(problem, goal), approach
        super().__init__(problem, goal, list(self._betas), list(self._betas))
        self.current = goal.warm_state.measured if isinstance(goal.warm_state, NestedState) else {}
        self.rivals: dict[int, DesignPoint] = {}
        self._latest, self._margins = self.current, np.zeros(0)

    def _measured(self, x: Array, row: int, beta: float) -> Measured:
        last = self.current.get(row)
        if self.problem.measures.is_objective(row):  # it has a quantile, but no index
            return Measured(inverse_search(self.problem, x, row, beta, last.point if last else None), "pma")
        found = self._approach(self.problem, x, row, beta, last)
        if row in self.rivals:
            other = self.rivals[row] = inverse_search(self.problem, x, row, beta, self.rivals[row], slack=RIVAL_SLACK)
            if other.lowest < found.margin(beta) - FEASIBLE * other.tangent.slope:
                self.rivals[row] = found.point
                return Measured(other, "pma")
        return found

    def found_rivals(self, x: Array) -> bool:
        """Look for design points that the searches have missed, and follow those too from now on."""
        limits = {row: m.point for row, m in self.current.items() if not self.problem.measures.is_objective(row)}
        found = self.problem.by_row(lambda row: rival(self.problem, x, limits[row], self._betas[row]), limits)
        self.rivals |= {row: point for row, point in found.items() if point}
        return any(found.values())

    def evaluate(self, x: Array) -> Evaluation:
        fixed = self.mean_margins(x)
        self._latest = self.problem.by_row(lambda row: self._measured(x, row, self._betas[row]), self._betas)
        self.current = self.current if self._margins.size else self._latest
        self._margins = np.concatenate([fixed, [self._latest[row].margin(beta) for row, beta in self._betas.items()]])
        tolerances = [FEASIBLE * m.point.tangent.slope + 2 * m.point.tangent.noise for m in self._latest.values()]
        return Evaluation(
            self._margins, np.concatenate([self.noise, tolerances]), all(m.settled for m in self._latest.values())
        )

    def accept(self, x: Array) -> Array:
        tangents = self.problem.tangents(x, [measured.point.site for measured in self._latest.values()])
        jacobian = np.vstack([self.mean_jacobian(x), *(tangent.by_design for tangent in tangents)])
        if np.isfinite(jacobian).all():
            self.current = self._latest
            choices = {self.problem.rows[row].label: measured.approach for row, measured in self.current.items()}
            self.goal.report(Iterate(x, self.objective_margin(self._margins), choices))
        return jacobian


def double_loop(problem: Problem, goal: Goal, approach: Approach) -> Solution:
    program = Nested(problem, goal, approach)
    curvatures = goal.warm_state.curvatures if isinstance(goal.warm_state, NestedState) else {}
    start = goal.start
    if not program.current and not goal.cautious:
        start, launched = launch(problem, goal, curvatures)
        program.current = {row: Measured(point, "launch") for row, point in launched.items()}
    for _ in range(MAX_RESTARTS):
        optimum = optimise(program, start, goal.lower, goal.upper, curvatures, radius=FIRST_RADIUS)
        if optimum.trouble or not program.found_rivals(start := optimum.x):
            break
    else:
        optimum = replace(optimum, trouble="new design points keep appearing")
    points = {row: (measured.point,) for row, measured in program.current.items()}
    indices = least_indices(problem, {row: measured.point.index for row, measured in program.current.items()})
    trouble = optimum.trouble or troubles(problem, points)
    return Solution(
        optimum.x,
        program.objective_margin(optimum.margins),
        trouble,
        program.blocking(optimum),
        points,
        indices,
        state=NestedState(curvatures, program.current),
    )
