"""The deterministic problem of the sequential methods, with each limit state held at earlier design points."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..problem import Problem, Site
from ..reliability.inverse import DesignPoint, inverse_search
from .base import FEASIBLE, Curvatures, Goal, target_rows
from .nominal import AtMeans
from .optimiser import EXACT, Evaluation, optimise

ROUGH = 1e-3  # the tolerance of a deterministic optimum, which is only a start
LOOSE = 100  # times the usual tolerance of a shifted constraint that only gives a start
LAUNCH_TOLERANCE, LAUNCH_SLACK = 0.01, 0.1  # of the searches for such a start, which take one or two steps
RESERVE = 0.9  # of the optimiser's tolerance. All of it would make a margin of just zero at a bound infeasible.


class Pooled(NamedTuple):
    """A limit state's margin, and its derivatives: by the margin at each site, and by the design apart from those."""

    margin: float
    weights: Array
    by_design: Array | float = 0.0


def _single(design: Array, margins: Array) -> Pooled:
    return Pooled(float(margins[0]), np.ones(1))


@dataclass(frozen=True)
class ShiftedConstraint:
    """What a reliability assessment leaves for the next optimisation.

    `pool` turns the design and the margins at the `sites` into the limit state's margin.
    """

    sites: tuple[Site, ...]
    lowest: float = np.nan  # the limit state's margin at the assessed design
    slope: float = 0.0
    noise: float = 0.0
    points: tuple[DesignPoint, ...] = ()
    pool: Callable[[Array, Array], Pooled] = _single
    lasting: bool = True  # a feasible design must meet it, wherever it was found
    reserve: float = 0.0  # the margin that the optimisation keeps

    @property
    def tolerance(self) -> float:
        return FEASIBLE * self.slope + 2 * self.noise + 1e-12 * (abs(np.nan_to_num(self.lowest)) + self.reserve)


def with_reserve(problem: Problem, design: Array, shift: ShiftedConstraint) -> ShiftedConstraint:
    """A limit state without scatter fails for certain at any negative margin, so the optimiser must err above zero."""
    if shift.slope > 0 or problem.measures.is_objective(shift.sites[0].row):
        return shift
    slopes = np.array([tangent.by_design for tangent in problem.tangents(design, shift.sites, by_u=False)])
    steepness = np.linalg.norm(np.nan_to_num(slopes) * problem.space.scales(design)[: len(design)], axis=1).max()
    return replace(shift, reserve=RESERVE * (EXACT * float(steepness) + shift.noise))


class Shifted(AtMeans):
    def __init__(self, problem: Problem, goal: Goal, shifts: Mapping[int, Sequence[ShiftedConstraint]]) -> None:
        rows = [row for row, some in shifts.items() for _ in some]
        super().__init__(problem, goal, rows, rows)
        self._rows = rows
        self.shifts = [shift for some in shifts.values() for shift in some]
        self._sites = [site for shift in self.shifts for site in shift.sites]
        self._ends = np.cumsum([len(shift.sites) for shift in self.shifts], dtype=int)
        self._pooled: list[Pooled] = []
        self._rounding = np.array([shift.noise for shift in self.shifts])

    def evaluate(self, x: Array) -> Evaluation:
        fixed = self.mean_margins(x)
        margins = np.split(self.problem.margins(x, self._sites), self._ends)
        self._pooled = [shift.pool(x, part) for shift, part in zip(self.shifts, margins)]
        tolerances = [FEASIBLE / 4 * shift.slope for shift in self.shifts] + self._rounding
        shifted = [one.margin - shift.reserve for one, shift in zip(self._pooled, self.shifts)]
        return Evaluation(np.concatenate([fixed, shifted]), np.concatenate([self.noise, tolerances]))

    def margins_by_row(self, margins: Array) -> dict[int, list[float]]:
        """Those of the shifted constraints, in the order in which they were given."""
        by_row: dict[int, list[float]] = {row: [] for row in self._rows}
        for row, shift, margin in zip(self._rows, self.shifts, margins[len(self.means) :]):
            by_row[row].append(margin + shift.reserve)
        return by_row

    def accept(self, x: Array) -> Array:
        tangents = self.problem.tangents(x, self._sites, by_u=False)
        slopes = np.split(np.array([t.by_design for t in tangents]).reshape(len(tangents), len(x)), self._ends)
        self._rounding = np.array([tangents[end - 1].noise for end in self._ends])
        shifted = [one.weights @ part + one.by_design for one, part in zip(self._pooled, slopes)]
        return np.vstack([self.mean_jacobian(x), *shifted])


def at_the_means(problem: Problem, goal: Goal) -> dict[int, list[ShiftedConstraint]]:
    return {row: [ShiftedConstraint((Site(row),), lasting=False)] for row in target_rows(problem, goal)}


def loosely_at(points: Iterable[DesignPoint]) -> dict[int, list[ShiftedConstraint]]:
    return {p.site.row: [ShiftedConstraint((p.site,), slope=LOOSE * p.tangent.slope)] for p in points}


def launch(problem: Problem, goal: Goal, curvatures: Curvatures) -> tuple[Array, dict[int, DesignPoint]]:
    """A start for a double loop: the deterministic optimum, moved back once by its design points.

    It covers most of the way at the price of deterministic runs, and passes the dents that scatter makes in the
    feasible region, where a double loop would stop at a local optimum.
    """
    design = optimise(
        Shifted(problem, goal, at_the_means(problem, goal)), goal.start, goal.lower, goal.upper, curvatures, ROUGH
    ).x
    betas = target_rows(problem, goal)
    points = problem.by_row(
        lambda row: inverse_search(problem, design, row, betas[row], tolerance=LAUNCH_TOLERANCE, slack=LAUNCH_SLACK),
        betas,
    )
    if not all(point.tangent.finite for point in points.values()):
        return goal.start, {}
    shifts = loosely_at(points.values())
    return optimise(Shifted(problem, goal, shifts), design, goal.lower, goal.upper, curvatures, ROUGH).x, points
