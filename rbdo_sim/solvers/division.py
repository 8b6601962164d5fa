"""The cheapest division of a limit state's target among its elements and cases.

Near a solution each row's index is linear in the design, and only their union is not. That problem needs no runs beyond
the gradients, and its optimum gives the index that each row should be held to.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..arrays import Array
from ..probability.normal import FARTHEST, beta_of, pf_of
from ..problem import Measures, Problem, Site
from ..reliability.inverse import DesignPoint
from ..reliability.series import HalfSpaces, nearest, row_index
from .base import FEASIBLE, Goal, Solution, objective_size

REACH = 0.25  # of the scales: about two indices, which no division exceeds
GAIN = 2.5e-3  # of the objective. The linear model errs by nearly so much, and less is not worth another solve.
BINDS = 0.01  # a row whose index is this near its target holds the design
IRRELEVANT = 3.0  # a row whose index is this far above its limit state's target is not asked for its gradient
LEAST_CURVATURE = 0.05  # of the mean one, for a variable that costs nothing
STEEPEST = 40.0  # indices for a unit of a variable's scale, as at a scatter of 2.5 %
LEAST_SHARE = 0.003  # of a target, for the rows that take least of it together. Less would save nothing.

Constraint = dict[str, Any]


def _linear(values: Array, gradients: Array) -> Constraint:
    """values + gradients @ step >= 0, each row at unit length."""
    lengths = np.linalg.norm(gradients, axis=1)
    values, gradients = values[lengths > 0] / lengths[lengths > 0], gradients[lengths > 0] / lengths[lengths > 0, None]
    return {"type": "ineq", "fun": lambda step: values + gradients @ step, "jac": lambda _: gradients}


def _union_under(target: float, points: Sequence[DesignPoint], betas: Array, gradients: Array) -> Constraint:
    union, known = HalfSpaces(betas, points), dict[bytes, tuple[float, Array]]()

    def at(step: Array) -> tuple[float, Array]:
        if step.tobytes() not in known:
            probability, by_beta = union.probability(betas + gradients @ step)
            known[step.tobytes()] = float(np.log(target / probability)), -by_beta @ gradients / probability
        return known[step.tobytes()]

    return {"type": "ineq", "fun": lambda step: at(step)[0], "jac": lambda step: at(step)[1]}


def _cheapest_step(
    pull: Array, units: Array, constraints: Sequence[Constraint], lower: Array, upper: Array
) -> Array | None:
    """The cost is given the curvature of a power of each variable, so that no flat direction is followed far."""
    from scipy.optimize import minimize

    pull = pull / (np.abs(pull).mean() or 1.0)
    curvatures = (np.abs(pull) + LEAST_CURVATURE) * units

    def cost(step: Array) -> tuple[float, Array]:
        return float((curvatures * step / 2 - pull) @ step), curvatures * step - pull

    step, bounds = np.zeros(len(pull)), [*zip(lower, upper)]
    if (upper > lower).any():
        step = minimize(cost, step, jac=True, bounds=bounds, constraints=constraints, method="SLSQP", tol=1e-5).x
    return step if all(np.all(constraint["fun"](step) > -10 * FEASIBLE) for constraint in constraints) else None


@dataclass(frozen=True)
class _Linearised:
    """By row, for a step in units of the scales. Of a limit state's row the index, and of any other its margin."""

    values: Mapping[int, float]
    gradients: Mapping[int, Array]
    points: Mapping[int, DesignPoint]  # of the limit states' rows that are near enough to matter

    def units(self) -> Array:
        """Shares of the scales. Near the end of a bounded distribution, a millionth of one moves an index."""
        steepest = np.abs([self.gradients[row] for row in self.points or self.gradients]).max(axis=0)
        return np.asarray(STEEPEST / np.maximum(steepest, STEEPEST))

    def in_units(self, units: Array) -> "_Linearised":
        return replace(self, gradients={row: gradient * units for row, gradient in self.gradients.items()})


def _linearised(problem: Problem, goal: Goal, solution: Solution, scales: Array) -> _Linearised | None:
    """None if the model fails there."""
    measures = problem.measures
    targets = {row: goal.betas[measure.name] for measure in measures.probabilities for row in measure.rows}
    indices = {row: max(row_index(problem.space, solution.points[row]), -FARTHEST) for row in targets}
    points = {row: nearest(solution.points[row]) for row in targets if indices[row] < targets[row] + IRRELEVANT}
    sites = [Site(row) for row in measures.nominal_rows]
    sites += [some[0].site for row, some in solution.points.items() if row not in targets]  # a quantile's, a system's
    sites += [point.site for point in points.values()]
    tangents = dict(zip((site.row for site in sites), problem.tangents(solution.design, sites, by_u=False)))
    if not all(tangent.finite for tangent in tangents.values()):
        return None
    values = {row: tangent.margin - goal.reserves.get(row, 0) for row, tangent in tangents.items()}
    gradients = {row: tangent.by_design * scales for row, tangent in tangents.items()}
    for row, point in points.items():
        values[row], gradients[row] = indices[row], gradients[row] / (point.tangent.slope or np.inf)
    return _Linearised(values, gradients, points)


def _constraints(measures: Measures, goal: Goal, linear: _Linearised, worst: int) -> list[Constraint]:
    """Those of the study; that the objective's `worst` row stays so; and that no system's component gets weaker."""
    values, gradients, unions = linear.values, linear.gradients, []
    held = [(values[row] - values[worst], gradients[row] - gradients[worst]) for row in measures.objective.rows]
    held += [(values[row], gradients[row]) for constraint in measures.constraints for row in constraint.rows]
    components = {row for system in measures.systems for row in system.rows}
    held += [(0.0, gradients[row]) for row in sorted(components & gradients.keys() - linear.points.keys())]
    for measure in measures.probabilities:
        rows, target = [row for row in measure.rows if row in linear.points], goal.betas[measure.name]
        if len(rows) > 1:
            betas, slopes = np.array([values[row] for row in rows]), np.array([gradients[row] for row in rows])
            unions.append(_union_under(pf_of(target), [linear.points[row] for row in rows], betas, slopes))
        else:
            held += [(values[row] - target, gradients[row]) for row in rows]
    return [_linear(np.array([value for value, _ in held]), np.array([slope for _, slope in held])), *unions]


def bounded(raised: float, beta: float, rows: int) -> float:
    """No row may take more than its limit state's whole target, and none need take next to nothing of it."""
    return float(np.clip(raised, 0, max(min(beta_of(pf_of(beta) * LEAST_SHARE / rows), FARTHEST) - beta, 0)))


def _in_favour_of_stuck(
    measures: Measures, goal: Goal, solution: Solution, linear: _Linearised, lower: Array, upper: Array
) -> dict[int, float] | None:
    """The rows that the bounds hold keep the index that they have, and the others take the least that they may.

    An index may rise much faster than its tangent, as toward the end of a bounded load. None if that cannot help.
    """
    raises = dict(solution.raises)
    for measure in (m for m in measures.probabilities if len(m.rows) > 1 and m.name in solution.blocking):
        beta, rows = goal.betas[measure.name], [row for row in measure.rows if row in linear.points]
        room = {row: np.maximum(linear.gradients[row] * lower, linear.gradients[row] * upper).sum() for row in rows}
        stuck = {row: linear.values[row] - beta - FEASIBLE for row in rows if room[row] < BINDS}
        if not stuck or min(stuck.values()) < 0 or len(stuck) == len(rows):
            return None
        raises |= {row: bounded(stuck.get(row, np.inf), beta, len(measure.rows)) for row in rows}
    return raises if raises != solution.raises else None


def better_raises(problem: Problem, goal: Goal, solution: Solution) -> dict[int, float] | None:
    """None if there is little to gain."""
    measures, design = problem.measures, solution.design
    scales = problem.space.scales(design)[: len(design)]
    linear = _linearised(problem, goal, solution, scales)
    if not linear:
        return None
    worst = min(measures.objective.rows, key=linear.values.__getitem__)
    size = objective_size(solution, float(np.linalg.norm(linear.gradients[worst])))
    units = linear.units()
    linear, scales = linear.in_units(units), scales * units
    lower, upper = np.maximum((goal.lower - design) / scales, -REACH), np.minimum((goal.upper - design) / scales, REACH)
    pull = linear.gradients[worst]
    step = _cheapest_step(pull, units, _constraints(measures, goal, linear, worst), lower, upper)
    if step is None:
        return _in_favour_of_stuck(measures, goal, solution, linear, lower, upper) if solution.blocking else None
    if not solution.trouble and pull @ step <= GAIN * size:
        return None
    raises = dict(solution.raises)
    for measure in (measure for measure in measures.probabilities if len(measure.rows) > 1):
        for row in (row for row in measure.rows if row in linear.points):
            now, held_to = linear.values[row] - goal.betas[measure.name], raises.get(row, 0.0)
            wanted = now + float(linear.gradients[row] @ step) - FEASIBLE
            # A row that only follows the others must not come to hold the design by an error of this model.
            if now >= held_to + BINDS:
                wanted = min(wanted, held_to)
            raises[row] = bounded(wanted, goal.betas[measure.name], len(measure.rows))
    return raises
