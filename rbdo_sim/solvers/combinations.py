"""One step among discrete designs: each option's effect on the margins, and the cheapest combination of options."""

import contextlib
import ctypes
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Array
from ..probability.choices import Choice
from ..problem import Problem, Site
from .base import FEASIBLE, Goal, Solution, target_rows

MOST_OPTIONS = 200  # of one choice, its own included
GAP, MAX_NODES = 5e-4, 100  # at which HiGHS may stop. A time limit would not replay.
REACH = 0.5  # of its scale, for a continuous variable
PENALTY = 1e3  # for a violation as large as the options' effects on that margin


@dataclass(frozen=True)
class Effects:
    """The `margins` at a design, and by margin their changes: for each of the `designs`, and for each continuous move.

    Each of those designs differs from it in one choice, its `owner`. The objective's rows are marked.
    """

    design: Array
    margins: Array
    is_objective: Array
    designs: Array
    owners: Array
    by_option: Array
    by_move: Array


def _sites(problem: Problem, goal: Goal, solution: Solution) -> list[Site]:
    """Each design point at its target index, whichever the method left it at."""
    betas = {} if problem.space.intervals else target_rows(problem, replace(goal, raises=solution.raises))
    sites = [Site(row) for row in problem.measures.nominal_rows]
    for row, point in ((row, point) for row, some in solution.points.items() for point in some):
        radius = float(np.linalg.norm(point.u))
        is_aimed = row in betas and radius > 0 and point.beta != 0
        share = betas[row] / radius * np.sign(point.beta) if is_aimed else 1.0
        sites.append(replace(point.site, u=share * point.u))
    return sites


def effects_of(problem: Problem, goal: Goal, solution: Solution, choices: Sequence[Choice], options: int) -> Effects:
    design, sites, designs, owners = solution.design, _sites(problem, goal, solution), [], []
    for i, choice in enumerate(choices):
        columns, rows = choice.columns, choice.around(design[choice.columns], MOST_OPTIONS)[1:]
        for row in rows[((rows >= goal.lower[columns]) & (rows <= goal.upper[columns])).all(axis=1)][: options - 1]:
            designs.append(design.copy())
            designs[-1][columns] = row
            owners.append(i)
    every = np.vstack([design, *designs])
    margins = np.array([problem.margins_over(every, site) for site in sites])
    by_move = np.zeros((len(sites), len(design)))
    if any(not variable.discrete for variable in problem.space.design):
        by_move = np.array([tangent.by_design for tangent in problem.tangents(design, sites, by_u=False)])
    is_known = np.isfinite(margins[:, 0]) & np.isfinite(by_move).all(axis=1)
    works = np.isfinite(margins[is_known, 1:]).all(axis=0)
    slopes = {row: some[0].tangent.slope for row, some in solution.points.items()}
    own = margins[:, 0] + [FEASIBLE / 4 * slopes.get(s.row, 0.0) - goal.reserves.get(s.row, 0.0) for s in sites]
    is_objective = np.array([problem.measures.is_objective(site.row) for site in sites])
    by_option = (margins[:, 1:] - margins[:, :1])[np.ix_(is_known, works)]
    return Effects(
        design,
        own[is_known],
        is_objective[is_known],
        every[1:][works],
        np.array(owners)[works],
        by_option,
        by_move[is_known],
    )


@contextlib.contextmanager
def _silenced() -> Iterator[None]:
    """HiGHS prints a line of its own debugging whatever it is told, which would spoil a result on standard output."""
    if os.name != "posix":
        yield
        return
    flush, saved = ctypes.CDLL(None).fflush, os.dup(1)
    flush(None)
    try:
        with open(os.devnull, "w") as nowhere:
            os.dup2(nowhere.fileno(), 1)
        yield
    finally:
        flush(None)
        os.dup2(saved, 1)
        os.close(saved)


def cheapest_combination(
    problem: Problem, goal: Goal, effects: Effects, changes: int, judged: Sequence[Array]
) -> tuple[Array, float, bool] | None:
    """Of the combinations not yet `judged`: the design, its objective's margin, and whether it seems feasible.

    The unknowns are a flag for each option, the continuous moves, the objective's margin and the worst violation.
    """
    from scipy.optimize import Bounds, LinearConstraint, milp

    design, count, objective = effects.design, len(effects.owners), effects.is_objective
    if not (count and objective.any()):
        return None
    scales, is_discrete = problem.space.scales(design)[: len(design)], discrete_mask(problem)
    table = np.hstack([effects.by_option, (effects.by_move * scales)[:, ~is_discrete]])
    units = np.abs(table).max(axis=1)
    units[objective] = units[objective].max()
    units, base = np.where(units > 0, units, np.abs(effects.margins) + 1e-300), effects.margins[objective].min()
    rows = np.column_stack([table / units[:, None], -1.0 * objective, 1.0 * ~objective])
    size = max(abs(base) / units[objective][0], 1.0)  # an offset that makes the gap a share of the objective
    limits = [LinearConstraint(rows, (base * objective - effects.margins) / units + size * objective, np.inf)]

    flags, most = [*(effects.owners == i for i in np.unique(effects.owners)), np.ones(count)], [1.0]
    most = most * (len(flags) - 1) + [changes]
    for other in judged:  # a cut that only its own flags break, if it can be reached at all
        differs = (other != design) & is_discrete
        changed = effects.designs != design
        is_its = ((effects.designs == other) | ~changed).all(axis=1)
        if (changed[is_its].any(axis=0) == differs).all():
            flags.append(np.where(is_its, 1.0, -1.0))
            most.append(is_its.sum() - 1.0)
    limits.append(LinearConstraint(np.pad(np.array(flags, float), ((0, 0), (0, rows.shape[1] - count))), ub=most))

    down, up = (np.clip((end - design) / scales, -REACH, REACH)[~is_discrete] for end in (goal.lower, goal.upper))
    bounds = Bounds(np.r_[np.zeros(count), down, -np.inf, 0], np.r_[np.ones(count), up, np.inf, np.inf])
    costs, is_flag = np.r_[np.zeros(rows.shape[1] - 2), -1, PENALTY * size], np.arange(rows.shape[1]) < count
    options = {"mip_rel_gap": GAP, "node_limit": MAX_NODES}
    with _silenced():
        found = milp(costs, integrality=is_flag, bounds=bounds, constraints=limits, options=options).x
    if found is None:
        return None
    chosen = design.copy()
    for taken in effects.designs[found[:count] > 0.5]:
        chosen = np.where(taken != design, taken, chosen)
    chosen[~is_discrete] += found[count:-2] * scales[~is_discrete]
    return np.clip(chosen, goal.lower, goal.upper), base + (found[-2] + size) * units[objective][0], found[-1] < 1e-6


def discrete_mask(problem: Problem) -> Array:
    return np.array([variable.discrete for variable in problem.space.design])
