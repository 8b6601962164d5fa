"""Solves that end where the study's record says that they did."""

import json
from dataclasses import replace
from typing import Any

import numpy as np

from ..arrays import Array
from ..evaluation.record import DOUBLES, follow_detail, follow_search, summarised
from ..problem import Problem, Site
from ..reliability.inverse import DesignPoint
from ..solvers import Goal, Solution, Solver

SAME_DESIGN = 0.05  # of its scales: in a flat valley, as a system's, last digits move the optimum by a fifth of this
SAME_TARGET = 0.1  # of an index: the targets are corrected on samples, of which last digits turn only a few
SAME_TANGENT = 1e-5  # of a scale, and in u: a move that leaves a margin's slopes as they are


def as_recorded(solver: Solver, problem: Problem, goal: Goal) -> Solution:
    """The design is then the very one whose samples were run."""
    solution = solver(problem, goal)
    design, scales = solution.design, problem.space.scales(solution.design)[: len(solution.design)]
    own = np.r_[design, solution.objective_margin]
    if (found := follow_search("solution", own, design, SAME_DESIGN * scales)) is own:
        return solution
    return replace(solution, design=found[:-1], objective_margin=float(found[-1]))


def wholly_as_recorded(solver: Solver, problem: Problem, goal: Goal) -> Solution:
    """Of a solve on surrogates, which last digits may send to another optimum or other design points.

    A recorded solve of the same goal, at the same place, had the same runs. Its outcome is as good as ours wherever it
    lies, and only proposes: true runs of its own design judge it.
    """
    with summarised():
        solution = solver(problem, goal)
    space = problem.space
    scales = space.scales(goal.start)[: len(goal.start)]
    betas = [beta for _, beta in sorted(goal.betas.items())]
    sketch = np.r_[betas, goal.lower, goal.upper, solution.design]
    tolerances = np.r_[np.full(len(betas), SAME_TARGET), np.tile(SAME_DESIGN * scales, 2), space.upper - space.lower]
    own = _packed(solution)
    if (found := follow_detail("outcome", own, sketch, tolerances)) == own:
        return solution
    return _unpacked(found, solution, problem)


def _packed(solution: Solution) -> bytes:
    """A line of JSON, and then doubles. Tangents are left out: they are large, and the surrogates give them again."""
    points = [point for some in solution.points.values() for point in some]
    facts = {
        "trouble": solution.trouble,
        "blocking": solution.blocking,
        "indices": dict(solution.indices),
        "component_targets": dict(solution.component_targets),
        "shares": list(solution.shares.items()),
        "raises": list(solution.raises.items()),
        "divided_at": solution.divided_at,
        "left_out": None if solution.left_out is None else sorted(solution.left_out),
        "is_stalled": solution.is_stalled,
        "rows": [[row, len(some)] for row, some in solution.points.items()],
        "points": [[point.site.row, point.site.z, point.trouble] for point in points],
    }
    line = json.dumps(facts, separators=(",", ":"), default=lambda value: value.tolist())
    table = [np.r_[point.beta, point.lowest, point.u] for point in points]
    numbers = np.concatenate([[solution.objective_margin], solution.design, *table])
    return line.encode() + b"\n" + numbers.astype(DOUBLES).tobytes()


def _array(values: list[float] | None) -> Array | None:
    return None if values is None else np.array(values, float)


def _unpacked(data: bytes, own: Solution, problem: Problem) -> Solution:
    """With our `own` state, which is only where the next solve starts."""
    line, _, doubles = data.partition(b"\n")
    facts, numbers = json.loads(line), np.frombuffer(doubles, DOUBLES).astype(float)
    (margin,), design, table = np.split(numbers, [1, 1 + len(own.design)])
    points = iter(_points(facts["points"], table.reshape(-1, 2 + problem.space.dimension), design, own, problem))
    return Solution(
        design,
        float(margin),
        trouble=facts["trouble"],
        blocking=tuple(facts["blocking"]),
        points={row: tuple(next(points) for _ in range(count)) for row, count in facts["rows"]},
        indices=facts["indices"],
        component_targets=facts["component_targets"],
        shares=dict(facts["shares"]),
        raises=dict(facts["raises"]),
        divided_at=_array(facts["divided_at"]),
        left_out=None if facts["left_out"] is None else frozenset(facts["left_out"]),
        state=own.state,
        is_stalled=facts["is_stalled"],
    )


def _points(facts: list[Any], table: Array, design: Array, own: Solution, problem: Problem) -> list[DesignPoint]:
    """One that we found too keeps what our search knows of it, such as a tangent that was extrapolated."""
    is_here = (np.abs(design - own.design) <= SAME_TANGENT * problem.space.scales(design)[: len(design)]).all()
    points = []
    for (row, z, trouble), (beta, lowest), u in zip(facts, table[:, :2].tolist(), table[:, 2:]):
        site = Site(row, u, _array(z))
        point = next((one for one in own.points.get(row, ()) if is_here and _is_same(one.site, site)), None)
        point = point or DesignPoint(site, beta, problem.tangents(design, [site])[0], lowest, u)
        points.append(replace(point, site=site, beta=beta, lowest=lowest, trouble=trouble))
    return points


def _is_same(first: Site, second: Site) -> bool:
    def is_near(one: Array | None, other: Array | None, relative: float, absolute: float) -> bool:
        return one is other if one is None or other is None else np.allclose(one, other, relative, absolute)

    return is_near(first.u, second.u, 0, SAME_TANGENT) and is_near(first.z, second.z, SAME_TANGENT, 0)
