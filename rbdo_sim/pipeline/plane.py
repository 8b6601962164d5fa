"""The limit states over the plane of two design variables, for the report. It costs no run."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..arrays import Array
from ..problem import Problem, Site
from ..solvers import Solution
from ..surrogates import Warping, surrogate_named
from .context import Context

SIDE = 41
MOST_CURVES = 12
SKETCH_RUNS = 60


def _responses(context: Context, design: Array) -> tuple[Any, str]:
    """A function from model inputs to responses, and what it rests on."""
    definition = context.definition
    if definition.spec.model.formulas is not None or not definition.responses:

        def formulas(x: Array) -> Array:
            found = (
                definition.model.evaluate(dict(zip(definition.model.inputs, x.T)), definition.responses)
                if definition.responses
                else {}
            )
            return np.array([np.broadcast_to(column, len(x)) for column in found.values()]).T

        return formulas, "formulas"
    if context.learner:
        return context.learner.kriging.mean, "surrogate"
    warpings, (x, y) = Warping.choices(definition, design), context.evaluator.known()
    chosen = warpings[0].spread_out(x, definition.space.means(design)[context.problem.inputs], SKETCH_RUNS)
    return surrogate_named("kriging")(warpings, definition.responses).fit(x[chosen], y[chosen]).mean, "surrogate"


def _lines(axes: Sequence[Array], margins: Array) -> list[Any]:
    from contourpy import contour_generator

    lines = contour_generator(axes[0], axes[1], np.ma.masked_invalid(margins.reshape(SIDE, SIDE))).lines(0.0)
    return [[[float(f"{value:.5g}") for value in point] for point in np.asarray(line)] for line in lines]


def design_plane(context: Context, solution: Solution) -> dict[str, Any]:
    problem: Problem = context.problem
    space, design = problem.space, solution.design
    if len(design) != 2 or (space.lower == space.upper).any() or not np.isfinite(solution.objective_margin):
        return {}
    responses, source = _responses(context, design)
    # A surrogate knows only the neighbourhood.
    reach = np.inf if source == "formulas" else 0.5 * space.scales(design)[:2]
    axes = np.linspace(np.maximum(space.lower, design - reach), np.minimum(space.upper, design + reach), SIDE).T
    designs = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 2)

    def curve(site: Site) -> list[Any]:
        x = np.array([problem.point(d, site) for d in designs])
        return _lines(list(axes), problem.rows[site.row].margin(x, responses(x[:, problem.inputs])))

    curves = {}
    for row in [row for row in range(len(problem.rows)) if not problem.measures.is_objective(row)][:MOST_CURVES]:
        points = [point for point in solution.points.get(row, ()) if point.tangent.finite]
        curves[problem.rows[row].label] = {
            "at_means": curve(Site(row)),
            "at_design_point": curve(points[0].site) if points else [],
        }
    return {"plane": {"source": source, "ranges": axes[:, [0, -1]], "curves": curves}}
