"""The refinement loop."""

from dataclasses import replace

import numpy as np

from ..arrays import Array
from ..reliability.inverse import directions
from ..solvers import Goal, Solution, Solver
from .candidates import NEAR, Candidate, Review
from .learner import Learner

FIRST_RADIUS, LARGEST_RADIUS = 0.6, 4.0  # of the trust region, as shares of the design's scales
MOST_FAILURES = 8
STAY = 1.5  # a move must gain this many times the bearable doubt in the objective


def _trust_region(learner: Learner, goal: Goal, centre: Array, radius: float) -> tuple[Array, Array]:
    """A size shrinks by no larger a factor than it may grow, since responses are steepest near zero."""
    space = learner.problem.space
    reach = radius * space.scales(centre)[: len(centre)]
    lower = np.maximum(centre - reach, np.where(goal.lower > 0, centre / (1 + 2 * radius), -np.inf))
    discrete = np.array([variable.discrete for variable in space.design])
    return np.maximum(goal.lower, np.where(discrete, -np.inf, lower)), np.minimum(
        goal.upper, np.where(discrete, np.inf, centre + reach)
    )


def _neediest(candidates: list[Candidate]) -> list[Array]:
    return [candidate.x for candidate in sorted(candidates, key=lambda c: -c.need) if candidate.need > 1]


def _batch(learner: Learner, points: Array, size: int) -> Array:
    """The neediest points, filled up with points around them, which sharpen the gradients."""
    around = directions(points.shape[1], 2 * size)[learner.rng.permutation(2 * size)]
    extra = np.resize(points, around.shape) + 0.05 * around * learner.metric.scales
    seen = np.vstack([learner.kriging.x, points])
    return np.vstack([points, np.clip(extra, seen.min(axis=0), seen.max(axis=0))])[:size]


def _refine(learner: Learner, solver: Solver, goal: Goal, batch: int) -> Solution:
    runs, failures = 0, len(learner.failed)
    most = (60 + 15 * len(learner.problem.inputs)) * max(1, batch // 2)
    centre, last, radius = goal.start, goal.warm, FIRST_RADIUS / (3 if goal.cautious else 1)
    for _ in range(3 * most):
        lower, upper = _trust_region(learner, goal, centre, radius)
        local = replace(goal, start=centre, lower=lower, upper=upper, warm=last, report=Goal.report)
        solution = solver(learner.problem, local)
        goal.report(solution.design, solution.level, {})
        review, margin = Review(learner, solution, goal), 1e-6 * (upper - lower)
        if last and not solution.trouble and _neediest(review.doubtful()):
            # Along a flat valley the optimum slides to unknown ground with each run, and gains next to nothing.
            near = _trust_region(learner, goal, centre, NEAR / 2)
            stayed = solver(learner.problem, replace(local, lower=near[0], upper=near[1], once=True))
            if not stayed.trouble and stayed.level >= solution.level - STAY * review.cost_tolerance:
                solution, review = stayed, Review(learner, stayed, goal)
        still = last is not None and abs(solution.level - last.level) <= 2 * review.cost_tolerance
        centre, last = solution.design, solution
        held_back = ((centre <= lower + margin) & (lower > goal.lower)) | (
            (centre >= upper - margin) & (upper < goal.upper)
        )
        needed = _neediest(review.doubtful())
        if goal.cautious and held_back.any() and not solution.trouble:  # no step is taken on trust
            needed = needed or [x for x in _neediest(review.active_points()) if learner.gaps(x[None])[0] > NEAR]
            if not needed:
                continue
        boxed_in = solution.blocking and radius < LARGEST_RADIUS
        if not needed and (held_back.any() or boxed_in):
            radius = min(2 * radius, LARGEST_RADIUS)
            continue
        needed = needed or _neediest(review.unconfirmed()) or ([] if solution.trouble else _neediest(review.beside()))
        needed = needed or ([] if still else _neediest(review.active_points()))
        if not needed:
            return solution
        points = learner.allowed(np.array([learner.clear_of_failures(x) for x in needed]))
        if learner.reuse_near(points):
            continue
        fresh = learner.metric.distances(points, np.vstack([learner.kriging.x, learner.failed])).min(axis=1) > 1e-7
        if len(learner.failed) > failures + MOST_FAILURES * fresh.any():
            return replace(
                solution, blocking=(), trouble="the model fails near the design points, where the surrogate needs runs"
            )
        if not fresh.any():
            return solution
        if runs >= most:
            break
        runs += len(learner.run(_batch(learner, points[fresh], batch)))
    return replace(solution, blocking=(), trouble=f"the surrogate had not settled after {runs} runs")


def refine(learner: Learner, solver: Solver, goal: Goal, batch: int) -> Solution:
    """An early surrogate can lead past the feasible region into a pocket, so `infeasible` is tried again, warily."""
    first = _refine(learner, solver, goal, batch)
    known_before = goal.warm is not None and goal.warm.blocking
    for start in (learner.first_design, (goal.lower + goal.upper) / 2) if first.blocking and not known_before else ():
        if not (other := _refine(learner, solver, replace(goal, start=start, warm=None, cautious=True), batch)).trouble:
            return other
    return first
