"""Looking for a cheaper optimum anywhere within the bounds, on a surrogate that is kept for that alone."""

from collections.abc import Sequence

import numpy as np
from scipy.special import ndtr

from ..arrays import Array
from ..problem import Site, rows_of
from ..solvers import Goal, Solution, Solver
from ..solvers.multistart import (
    Prospects,
    best_first,
    best_of_their_neighbours,
    other_optima,
    prospects_of,
    sites_of,
    spread_designs,
)
from .acquisition import NEAR
from .learner import Learner

CANDIDATES = 512
FIRST_RUNS, MOST_FIRST_RUNS = 8, 60  # for each design variable, and in all: a spread of the cheaper designs
ROUNDS, MOST_IN_ROUND = 10, 8  # with the first runs, at most about 200 for each model
HOPE = 2.5  # standard deviations by which a margin may be better than predicted


def _run(learner: Learner, designs: Sequence[Array], sites: Sequence[Site]) -> int:
    """Those that are not beside a run. Says how many they were."""
    problem, rows = learner.problem, range(len(learner.problem.rows))
    points = [problem.point(design, site)[problem.inputs] for design, site in zip(designs, sites)]
    points = [point for point in points if max(learner.gap(point, row) for row in _paid_rows(learner)) > NEAR]
    if points:
        learner.run(np.array(points), [rows] * len(points))
    return len(points)


def _paid_rows(learner: Learner) -> list[int]:
    """One for each set of models."""
    rows = (row for row in range(len(learner.problem.rows)) if learner.approximates(row))
    return list({tuple(learner.approximated([row])): row for row in rows}.values())


def _hopes(learner: Learner, prospects: Prospects) -> Array:
    """By design: the least of its margins, each in its standard deviations, if any of those is unsure."""
    problem, measures = learner.problem, learner.problem.measures
    x = np.array([problem.point(design, site) for design, site in zip(prospects.designs, prospects.sites)])
    rows = rows_of(measures.probabilities) + [row for one in measures.constraints for row in one.rows]
    margins = problem.sample_at(x, rows) if rows else np.zeros((0, len(x)))
    stds = np.reshape([learner.std(row, x).std for row in rows], margins.shape)
    return np.asarray((margins / np.maximum(stds, 1e-300)).min(axis=0, initial=np.inf))


def explore(learner: Learner, solver: Solver, goal: Goal, local: Solution) -> list[Array]:
    """Starts that may lead to a better optimum, the likeliest first: the surrogate's own, and then its near misses.

    Runs go to cheaper designs for as long as some may plausibly be safe.
    """
    space, rng, sites = learner.problem.space, learner.rng, sites_of(local)
    designs, places = spread_designs(space, CANDIDATES, rng)
    _run(learner, [local.design] * len(sites), sites)
    cheaper = designs[prospects_of(learner.problem, designs, local).are_cheaper(local)]
    first = cheaper[: min(FIRST_RUNS * len(space.design), MOST_FIRST_RUNS)]
    _run(learner, [*first], [sites[(i + 1) % len(sites)] for i in range(len(first))])
    for _ in range(ROUNDS):
        learner.classify(local.design)
        optima = other_optima(solver, learner.problem, goal, local, rng, patience=1)
        optima = [one for one in optima if best_first([local, one])[0] is one]
        best = best_first([local, *optima])[0]
        prospects = prospects_of(learner.problem, designs, best)
        hopes = np.where(prospects.are_cheaper(best), _hopes(learner, prospects), -np.inf)
        chosen = _apart(places, np.flatnonzero(np.abs(hopes) < HOPE), hopes)
        runs = _run(learner, [*designs[chosen]], [prospects.sites[i] for i in chosen])
        for own in (sites_of(one)[1:4] for one in optima[:1]):
            runs += _run(learner, [best.design] * len(own), own)
        if not runs:
            break
    gains = ndtr(hopes) * (1.0 if best.trouble else (prospects.objectives - best.objective_margin))
    misses = [
        i
        for i in best_of_their_neighbours(np.argsort(-np.nan_to_num(gains), kind="stable"), places)
        if hopes[i] > -HOPE
    ]
    return [*(one.design for one in optima), *designs[misses]]


def _apart(places: Array, hopeful: Array, hopes: Array) -> list[int]:
    """The most hopeful design, and then each time the farthest from those chosen."""
    chosen = hopeful[np.argsort(-hopes[hopeful], kind="stable")][:1].tolist()
    while len(chosen) < min(len(hopeful), 2 * places.shape[1] + 1, MOST_IN_ROUND):
        gaps = np.linalg.norm(places[hopeful, None] - places[chosen], axis=2).min(axis=1)
        chosen.append(int(hopeful[np.argmax(gaps)]))
    return list(chosen)
