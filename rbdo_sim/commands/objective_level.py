"""For `analyze`: the level that an objective with `pf` passes with that probability, to first order."""

import numpy as np

from ..arrays import Array
from ..probability.normal import beta_of
from ..problem import Problem, Quantile
from ..solvers.base import troubles
from ..solvers.somua import focal_points
from ..solvers.sora import inverse_mpp

TIE = 1e-9  # of the level, so that rounding does not take an objective without scatter past it


def objective_level(problem: Problem, design: Array, objective: Quantile) -> tuple[float, str | None]:
    """As a margin, and the trouble of its search if any. Of several load cases, it is the worst one's."""
    assess = focal_points if problem.space.intervals else inverse_mpp
    found = {row: assess(problem, design, row, beta_of(objective.target), None) for row in objective.rows}
    level = float(np.min([shift.lowest for shift in found.values()]))
    level -= TIE * abs(level)
    return level, troubles(problem, {row: shift.points for row, shift in found.items()})
