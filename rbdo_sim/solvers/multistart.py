"""Other optima than the nearest, on a problem that costs nothing: local searches from well-chosen starts.

A spread of designs is judged at a few points in u. The starts are those that are better than all their neighbours,
as in topographical global optimisation.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..probability.choices import nearest_allowed
from ..probability.space import Space
from ..problem import FailureEvent, Nominal, Problem, Site, SystemProbability
from .base import Goal, Solution, Solver, unreported

DESIGNS = 128
MOST_SITES = 8  # of the design points that are known
WIDE = 8.0  # a size whose bounds are this many times apart is spread by its logarithm
APART = 0.03  # of the scales: nearer designs are one optimum
CHEAPER = 2e-3  # of the objective: less is no other optimum, but the solver's tolerance or a flat valley
MOST_STARTS, MOST_SIZE = 16, 200  # the latter in variables and margins over all starts, since a large search is slow
PATIENCE = 3  # starts in a row that find nothing new, after which only promising ones are tried


class Prospects(NamedTuple):
    """Designs with their objectives' margins, and by how many standard deviations they fail at their worst `sites`."""

    designs: Array
    objectives: Array
    violations: Array
    sites: list[Site]

    def are_cheaper(self, best: Solution) -> Array:
        if best.trouble:
            return np.isfinite(self.objectives)
        return np.asarray(self.objectives > best.objective_margin + CHEAPER * abs(best.objective_margin))


def spread_designs(space: Space, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """Allowed designs within the bounds, and their places in the unit cube."""
    from scipy.stats.qmc import Halton

    shares = Halton(len(space.design), rng=rng).random(count)
    is_wide = (space.lower > 0) & (space.upper > WIDE * space.lower)
    low, high = (np.where(is_wide, np.log(np.where(is_wide, ends, 1)), ends) for ends in (space.lower, space.upper))
    designs = low + shares * (high - low)
    designs[:, is_wide] = np.exp(designs[:, is_wide])
    return np.array([nearest_allowed(space, one) for one in np.clip(designs, space.lower, space.upper)]), shares


def sites_of(solution: Solution) -> list[Site]:
    """The means, and the design points that are nearest to failure. A feasible design is safe at all of them."""
    points = [point for some in solution.points.values() for point in some if point.tangent.finite]
    return [Site(0), *(point.site for point in sorted(points, key=lambda point: point.index)[:MOST_SITES])]


def prospects_of(problem: Problem, designs: Array, solution: Solution) -> Prospects:
    """A row is judged at the means and at its own design points, since the others may lie beyond its target."""
    measures, sites = problem.measures, sites_of(solution)
    x = np.vstack([problem.points_over(designs, site) for site in sites])
    margins = problem.sample_at(x, range(len(problem.rows))).reshape(-1, len(sites), len(designs))
    objectives = margins[list(measures.objective.rows), 0].min(axis=0)
    finite = np.where(np.isfinite(margins), margins, np.nan).reshape(len(margins), -1)
    spreads = np.nan_to_num(np.nanmedian(np.abs(finite), axis=1)) + 1e-300
    margins = np.nan_to_num(margins / spreads[:, None, None], nan=-1e3, neginf=-1e3)
    least = np.full((len(sites), len(designs)), np.inf)
    limits: list[Nominal | FailureEvent] = [*measures.constraints, *measures.probabilities, *measures.systems]
    for measure in limits:
        own = margins[list(measure.rows)]
        is_own = np.array([site.u is None or site.row in measure.rows for site in sites])
        found = measure.event.margin(own) if isinstance(measure, SystemProbability) else own.min(axis=0)
        least[is_own] = np.minimum(least, found)[is_own]
    worst = [sites[i] for i in np.argmin(least, axis=0)]
    return Prospects(designs, np.nan_to_num(objectives, nan=-np.inf), np.maximum(-least.min(axis=0), 0), worst)


def best_of_their_neighbours(order: Array, places: Array) -> list[int]:
    """Of points in this order of merit, those that no neighbour comes before."""
    from scipy.spatial import KDTree

    ranks = np.argsort(order)
    neighbours = KDTree(places).query(places, min(2 * places.shape[1] + 4, 12))[1]
    return [int(i) for i in order if ranks[i] == ranks[neighbours[i]].min()]


def is_same_optimum(space: Space, one: Solution, other: Solution) -> bool:
    is_near = np.abs(one.design - other.design) <= APART * space.scales(one.design)[: len(one.design)]
    return bool(is_near.all() or np.isclose(one.objective_margin, other.objective_margin, CHEAPER, 0))


def other_optima(
    solver: Solver,
    problem: Problem,
    goal: Goal,
    first: Solution,
    rng: np.random.Generator,
    patience: int = PATIENCE,
    may_go_on: Callable[[], bool] = lambda: True,
) -> list[Solution]:
    """The cheapest first. Without `patience`, only starts that promise to beat the first solution are tried."""
    space, found, idle = problem.space, [first], 0
    designs, places = spread_designs(space, DESIGNS, rng)
    prospects = prospects_of(problem, designs, first)
    starts = best_of_their_neighbours(np.lexsort((-prospects.objectives, prospects.violations)), places)
    for i in starts[: int(np.clip(MOST_SIZE // (len(space.names) + len(problem.rows)), 1, MOST_STARTS))]:
        is_promising = not prospects.violations[i] and prospects.are_cheaper(best_first(found)[0])[i]
        if not (may_go_on() and (is_promising or idle < patience)):
            continue
        afresh = replace(goal, start=designs[i], warm=None, cautious=True, once=True, report=unreported)
        solution, idle = solver(problem, afresh), idle + 1
        if _is_new(space, solution, found):  # and it is still so with its targets divided, as the first's were
            solution = solver(problem, replace(afresh, start=solution.design, warm=solution, once=False))
        if _is_new(space, solution, found):
            found, idle = [*found, solution], 0
    return best_first(found[1:])


def _is_new(space: Space, solution: Solution, known: Sequence[Solution]) -> bool:
    others = (other for other in known if not other.trouble)
    return not solution.trouble and not any(is_same_optimum(space, solution, other) for other in others)


def best_first(solutions: Sequence[Solution]) -> list[Solution]:
    return sorted(solutions, key=lambda solution: (solution.trouble is not None, -solution.objective_margin))
