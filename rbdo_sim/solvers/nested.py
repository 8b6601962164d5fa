"""The outer loop of the double-loop methods, which differ only in how they measure a limit state at a design."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Array
from ..problem import Problem
from ..reliability.inverse import DesignPoint, inverse_search, rival
from .base import FEASIBLE, Goal, Solution, target_rows, troubles
from .nominal import AtMeans
from .optimiser import Evaluation, optimise
from .shifted import launch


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
        self.rivals: dict[int, DesignPoint] = {}
        self._latest, self._margins = self.current, np.zeros(0)

    def _measured(self, x: Array, row: int, beta: float) -> Measured:
        last = self.current.get(row)
        if row == 0:  # an objective has a level but no index
            return Measured(inverse_search(self.problem, x, row, beta, last.point if last else None), "pma")
        found = self._measure(self.problem, x, row, beta, last)
        if row in self.rivals:
            other = self.rivals[row] = inverse_search(self.problem, x, row, beta, self.rivals[row], slack=0.02)
            if other.lowest < found.margin(beta) - FEASIBLE * other.tangent.slope:
                self.rivals[row] = found.point
                return Measured(other, "pma")
        return found

    def found_rivals(self, x: Array) -> bool:
        """Look for design points that the searches have missed, and follow those too from now on."""
        found = {row: rival(self.problem, x, m.point, self._betas[row]) for row, m in self.current.items() if row}
        self.rivals |= {row: point for row, point in found.items() if point}
        return any(found.values())

    def evaluate(self, x: Array) -> Evaluation:
        fixed = self.mean_margins(x)
        self._latest = {row: self._measured(x, row, beta) for row, beta in self._betas.items()}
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
            choices = {self.problem.quantities[row].name: measured.approach for row, measured in self.current.items()}
            self.goal.report(x, self.level(self._margins), {"choices": choices})
        return jacobian


def double_loop(problem: Problem, goal: Goal, measure: Measure) -> Solution:
    program = Nested(problem, goal, measure)
    curvatures: dict[Hashable, Array] = goal.warm.memory[1] if goal.warm and goal.warm.memory else {}
    start = goal.start
    if not program.current and not goal.cautious:
        start, launched = launch(problem, goal, curvatures)
        program.current = {row: Measured(point, "launch") for row, point in launched.items()}
    for _ in range(4):
        optimum = optimise(program, start, goal.lower, goal.upper, curvatures, radius=0.2)
        if optimum.trouble or not program.found_rivals(start := optimum.x):
            break
    else:
        optimum = replace(optimum, trouble="new design points keep appearing")
    points = {row: (measured.point,) for row, measured in program.current.items()}
    indices = {problem.quantities[row].name: measured.point.index for row, measured in program.current.items() if row}
    trouble = optimum.trouble or troubles(problem, points)
    return Solution(
        optimum.x,
        program.level(optimum.margins),
        trouble,
        program.blocking(optimum),
        points,
        indices,
        memory=(program.current, curvatures),
    )
