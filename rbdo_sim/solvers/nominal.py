"""What the solvers' programs share: the objective and the deterministic constraints, at the means."""

from collections.abc import Hashable, Sequence

import numpy as np

from ..arrays import Array
from ..problem import Nominal, Problem, Site
from .base import Goal
from .optimiser import Optimum

_STEP = 1e-4  # for differences of a gradient that is itself good to 1e-10


class AtMeans:
    """The first margins of a program. A solver adds its own after them: of `rows`, and then of `systems`."""

    def __init__(
        self, problem: Problem, goal: Goal, rows: Sequence[int], keys: Sequence[Hashable], systems: Sequence[str] = ()
    ) -> None:
        self.problem, self.goal, nominal = problem, goal, problem.measures.nominal_rows
        self.means = [Site(row) for row in nominal]
        self._names = [*(problem.rows[row].measure for row in (*nominal, *rows)), *systems]
        self.objective: Array = np.array(self._names) == problem.measures.objective.name
        self.keys: Sequence[Hashable] = [*nominal, *keys]
        self.reserves = np.array([goal.reserves.get(row, 0.0) for row in nominal])
        self.noise = np.zeros(len(nominal))

    def scales(self, x: Array) -> Array:
        return self.problem.space.scales(x)[: len(x)]

    def mean_margins(self, design: Array) -> Array:
        return self.problem.margins(design, self.means) - self.reserves

    def mean_jacobian(self, design: Array) -> Array:
        tangents = self.problem.tangents(design, self.means, by_u=False)
        self.noise = np.array([tangent.noise for tangent in tangents])
        return np.array([tangent.by_design for tangent in tangents]).reshape(len(tangents), len(design))

    def objective_hessians(self, x: Array, is_separable: bool) -> Array | None:
        problem, objective = self.problem, self.problem.measures.objective
        if not isinstance(objective, Nominal) or problem.responses_of(objective.rows):
            return None
        steps = _STEP * problem.space.scales(x)[: len(x)]
        second = problem.second_derivatives if is_separable else problem.hessian
        hessians = np.array([second(row, x, steps) for row in objective.rows])
        return hessians if np.isfinite(hessians).all() else None

    def objective_margin(self, margins: Array) -> float:
        return float(margins[self.objective].min())

    def blocking(self, optimum: Optimum) -> tuple[str, ...]:
        return tuple(dict.fromkeys(self._names[i] for i in optimum.blocking))
