"""What the solvers' programs share: the objective and the deterministic constraints, at the means."""

from collections.abc import Hashable, Sequence

import numpy as np

from ..arrays import Array
from ..problem import Problem, Site
from .base import Goal, fixed_rows
from .optimiser import Optimum

_STEP = 1e-4  # for differences of a gradient that is itself good to 1e-10


class AtMeans:
    """The first margins of a program. A solver adds its own after them."""

    def __init__(self, problem: Problem, goal: Goal, rows: Sequence[int], keys: Sequence[Hashable]) -> None:
        self.problem, self.goal = problem, goal
        self.means = [Site(row) for row in fixed_rows(problem)]
        self.rows: Sequence[int] = [*(site.row for site in self.means), *rows]
        self.keys: Sequence[Hashable] = [*(site.row for site in self.means), *keys]
        self.reserves = np.array([goal.reserves.get(site.row, 0.0) for site in self.means])
        self.noise = np.zeros(len(self.means))

    def scales(self, x: Array) -> Array:
        return self.problem.space.scales(x)[: len(x)]

    def mean_margins(self, design: Array) -> Array:
        return self.problem.margins(design, self.means) - self.reserves

    def mean_jacobian(self, design: Array) -> Array:
        tangents = self.problem.tangents(design, self.means, by_u=False)
        self.noise = np.array([tangent.noise for tangent in tangents])
        return np.array([tangent.by_design for tangent in tangents]).reshape(len(tangents), len(design))

    def objective_hessian(self, x: Array) -> Array | None:
        if self.problem.quantities[0].random or self.problem.uses[0]:
            return None
        hessian = self.problem.objective_hessian(x, _STEP * self.problem.space.scales(x)[: len(x)])
        return hessian if np.isfinite(hessian).all() else None

    def level(self, margins: Array) -> float:
        return float(margins[np.array(self.rows) == 0].min())

    def blocking(self, optimum: Optimum) -> tuple[str, ...]:
        names = [quantity.name for quantity in self.problem.quantities] + [
            s.name for s in self.problem.definition.systems
        ]
        return tuple(names[row] for row in optimum.blocking)
