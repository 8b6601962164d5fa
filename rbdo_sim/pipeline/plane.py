"""The limit states over the plane of two design variables, for the report. It costs no run."""

from collections.abc import Callable, Sequence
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


def _responses(context: Context, design: Array) -> tuple[Callable[[Array, Sequence[int]], Array], str] | None:
    """A function from inputs to the responses that are asked for, and what it rests on; None if all would cost runs."""
    network, wiring = context.network, context.problem.wiring
    if all(node.model.is_formulas for node in wiring.nodes):

        def formulas(x: Array, only: Sequence[int]) -> Array:
            return wiring.forward(x, wiring.nodes_for(only), lambda node, own: network.ports[node.model].uncounted(own))

        return formulas, "formulas"
    if context.learner:
        return context.learner.emulator.values, "surrogate"
    if len(wiring.nodes) > 1:
        return None
    port = network.ports[wiring.nodes[0].model]
    x, y = port.arrays_of(port.evaluator.asked())
    if len(x) <= x.shape[1] or len(port.names) > MOST_CURVES:
        return None
    warpings = (
        Warping.of_variables(context.problem.space, design).take(wiring.inputs).choices(wiring.inputs < len(design))
    )
    chosen = warpings[0].spread_out(x, warpings[0].centre, SKETCH_RUNS)
    return surrogate_named("kriging")(warpings, port.names).fit(x[chosen], y[chosen]).mean, "surrogate"


def _lines(axes: Sequence[Array], margins: Array) -> list[Any]:
    from contourpy import contour_generator

    lines = contour_generator(axes[0], axes[1], np.ma.masked_invalid(margins.reshape(SIDE, SIDE))).lines(0.0)
    return [[[float(f"{value:.5g}") for value in point] for point in np.asarray(line)] for line in lines]


def design_plane(context: Context, solution: Solution) -> dict[str, Any]:
    problem: Problem = context.problem
    space, design = problem.space, solution.design
    if len(design) != 2 or (space.lower == space.upper).any() or not np.isfinite(solution.objective_margin):
        return {}
    if space.catalogues:  # their columns span no plane of designs
        return {}
    if not (found := _responses(context, design)):
        return {}
    responses, source = found
    # A surrogate knows only the neighbourhood.
    reach = np.inf if source == "formulas" else 0.5 * space.scales(design)[:2]
    axes = np.linspace(np.maximum(space.lower, design - reach), np.minimum(space.upper, design + reach), SIDE).T
    designs = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 2)

    def curve(site: Site) -> list[Any]:
        x = np.array([problem.point(d, site) for d in designs])
        return _lines(
            list(axes),
            problem.rows[site.row].margin(x, responses(x[:, problem.inputs], problem.responses_of([site.row]))),
        )

    curves, of_objective = {}, {one.name for one in (context.definition.objective, *context.definition.terms)}
    rows = [row for row in range(len(problem.rows)) if problem.rows[row].statement not in of_objective]
    nearest_first = sorted(rows, key=lambda row: min((p.index for p in solution.points.get(row, ())), default=0.0))
    for row in sorted(nearest_first[:MOST_CURVES]):
        points = [point for point in solution.points.get(row, ()) if point.tangent.finite]
        curves[problem.rows[row].label] = {
            "at_means": curve(Site(row)),
            "at_design_point": curve(points[0].site) if points else [],
        }
    return {"plane": {"source": source, "ranges": axes[:, [0, -1]], "curves": curves}}
