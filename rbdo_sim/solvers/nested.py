"""The outer loop of the double-loop methods, which differ only in how they measure a limit state at a design."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from ..problem import Problem
from ..reliability.inverse import DesignPoint, inverse_search
from .base import FEASIBLE, Goal, Solution, target_rows, troubles
from .landscape import AtMeans
from .optimiser import Sounding, optimise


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


Measure = Callable[[Problem, Array, int, float, Measured | None], Measured]


class Nested(AtMeans):
    """Design sensitivities are taken at the design points, so no inner search is ever differenced."""

    def __init__(self, problem: Problem, goal: Goal, measure: Measure) -> None:
        self._betas, self._measure = target_rows(problem, goal), measure
        super().__init__(problem, goal, list(self._betas), list(self._betas))
        self.current: dict[int, Measured] = goal.warm.memory[0] if goal.warm and goal.warm.memory else {}
        self._latest, self._margins = self.current, np.zeros(0)

    def _measured(self, x: Array, row: int, beta: float) -> Measured:
        last = self.current.get(row)
        if row == 0:  # an objective has a level but no index
            return Measured(inverse_search(self.problem, x, row, beta, last.point if last else None), "pma")
        return self._measure(self.problem, x, row, beta, last)

    def sound(self, x: Array) -> Sounding:
        fixed = self.mean_margins(x)
        self._latest = {row: self._measured(x, row, beta) for row, beta in self._betas.items()}
        self.current = self.current or self._latest
        self._margins = np.concatenate([fixed, [self._latest[row].margin(beta) for row, beta in self._betas.items()]])
        tolerances = [FEASIBLE * m.point.tangent.slope + 2 * m.point.tangent.noise for m in self._latest.values()]
        return Sounding(self._margins, np.concatenate([self.noise, tolerances]), all(m.settled for m in self._latest.values()))

    def accept(self, x: Array) -> Array:
        tangents = self.problem.tangents(x, [measured.point.site for measured in self._latest.values()])
        jacobian = np.vstack([self.mean_jacobian(x), *(tangent.by_design for tangent in tangents)])
        if np.isfinite(jacobian).all():
            self.current = self._latest
            choices = {self.problem.quantities[row].name: measured.approach for row, measured in self.current.items()}
            self.goal.report(x, self.level(self._margins), {"choices": choices})
        return jacobian


def double_loop(problem: Problem, goal: Goal, measure: Measure) -> Solution:
    land = Nested(problem, goal, measure)
    curvatures: dict[Hashable, Array] = goal.warm.memory[1] if goal.warm and goal.warm.memory else {}
    optimum = optimise(land, goal.start, goal.lower, goal.upper, curvatures)
    points = {row: (measured.point,) for row, measured in land.current.items()}
    indices = {problem.quantities[row].name: measured.point.index for row, measured in land.current.items() if row}
    trouble = optimum.trouble or troubles(problem, points)
    return Solution(optimum.x, land.level(optimum.margins), trouble, land.blocking(optimum), points, indices, memory=(land.current, curvatures))
