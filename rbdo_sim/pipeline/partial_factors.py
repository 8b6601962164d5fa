"""Where each design point lies, and the partial factors that it implies."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from rbdo_adapters.values import flattened

from ..arrays import Array
from ..problem import Problem
from ..reliability.inverse import DesignPoint
from ..reliability.series import nearest
from ..result import Result, with_details
from ..study.definition import Definition
from ..study.description import variables_of

ON_THE_LIMIT = 0.05  # of an index; the searches that only aim the sampling stop within 0.03
SAME_INDEX = 0.01  # as where a limit state is held both for its own target and for a system's
NO_PART = 0.005  # of a direction cosine, below which a surrogate's slope may have either sign


def reported(points: Sequence[DesignPoint]) -> DesignPoint:
    """Of one margin's points, the nearest to failure. Of those that agree on its index, the nearest to the limit."""
    least = nearest(points).index
    alike = [point for point in points if point.index <= least + SAME_INDEX]
    point = min(alike or points, key=lambda point: abs(point.index - point.beta))
    if point.u.any():
        return point
    # Far from failure a search takes no step, but it knows where the first would lead.
    return replace(point, site=replace(point.site, u=point.ahead))


def _characteristic_values(definition: Definition, design: Array) -> dict[str, float]:
    """By variable or element."""
    tables = [*definition.spec.numeric_design.values(), *definition.spec.random.values()]
    if all(table.characteristic is None for table in tables):
        return {}
    variables = variables_of(definition, design)
    return flattened({k: one["characteristic"]["value"] for k, one in variables.items() if "characteristic" in one})


def _own_slopes(factor: Array, by_u: Array) -> Array:
    """Of margins, one a row, by each variable's own normal score, with the others held.

    The slopes by u mix those of correlated variables, so that a weak load may seem to be a resistance.
    Perfectly correlated variables cannot be told apart, and get zero.
    """
    tied = np.flatnonzero(np.count_nonzero(np.abs(factor) > 1e-12, axis=0) > 1)
    if not len(tied):
        return by_u
    block, slopes = factor[np.ix_(tied, tied)], by_u.copy()
    inverse = np.linalg.pinv(block, rcond=1e-6, hermitian=True)
    is_distinct = np.isclose(np.diag(inverse @ block), 1)
    slopes[:, tied] = np.where(is_distinct, by_u[:, tied] @ inverse, 0.0)
    return slopes


def _role(slope: float, value: float) -> str:
    """A load is what lowers the margin as it grows in size, whatever its sign."""
    return "load" if slope * value < 0 else "resistance"


def _factor(role: str, value: float, characteristic: float) -> float | None:
    """A ratio means nothing if either value is zero, or if their signs differ."""
    if value * characteristic <= 0:
        return None
    return value / characteristic if role == "load" else characteristic / value


def _place(problem: Problem, point: DesignPoint) -> dict[str, Any]:
    row, beyond = problem.rows[point.site.row], point.index - point.beta
    distance = float(np.copysign(np.linalg.norm(point.u), point.beta))
    place: dict[str, Any] = {"distance": distance, "element": row.element, "case": row.case}
    if problem.measures.is_objective(point.site.row):
        return place
    if abs(beyond) <= ON_THE_LIMIT:
        return place | {"state": "limit"}
    return place | {"state": "safe" if beyond > 0 else "failed"}


def with_partial_factors(result: Result, problem: Problem, design: Array, points: Mapping[str, DesignPoint]) -> Result:
    """`points` are those of the result's `design_points`."""
    if not points:
        return result
    places = {name: _place(problem, point) for name, point in points.items()}
    characteristic = _characteristic_values(problem.definition, design)
    names = [name for name, point in points.items() if "state" in places[name] and point.tangent.slope > 0]
    if not (characteristic and names):
        return with_details(result, points=places)

    space, factors = problem.space, {}
    variables = [space.names[column] for column in space.uncertain]
    directions = np.array([points[name].tangent.by_u / points[name].tangent.slope for name in names])
    for name, slopes in zip(names, _own_slopes(space.factor(design), directions)):
        values = result.design_points[name]
        roles = {
            variable: _role(slope, values[variable])
            for variable, slope in zip(variables, slopes)
            if variable in characteristic and abs(slope) > NO_PART and values[variable]
        }
        places[name]["roles"] = roles
        ratios = {variable: _factor(roles[variable], values[variable], characteristic[variable]) for variable in roles}
        factors[name] = {variable: ratio for variable, ratio in ratios.items() if ratio is not None}
    return with_details(result, points=places, partial_factors=factors)
