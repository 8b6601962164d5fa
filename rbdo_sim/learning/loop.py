"""The refinement loop: solve within a trust region, ask the acquisition criteria, run the model, and repeat."""

import functools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..evaluation.record import follow_numbers
from ..solvers import Goal, Iterate, Solution, Solver
from .acquisition import (
    NEAR,
    Criterion,
    Proposal,
    acquire,
    better_neighbours,
    moving_optimum,
    next_design_points,
    uncertain_margins,
    unconfirmed_points,
    untried_step,
)
from .believer import Batch, believing
from .edges import allowances, runs_without_slopes
from .learner import Learner
from .local_learner import LocalLearner
from .review import Review, review
from .sequential import approximate
from .trust_region import CAUTIOUS_RADIUS, FIRST_RADIUS, TrustRegion

# The first of these that needs a run gets it. The loop ends when none does.
AT_OPTIMUM: Sequence[Criterion] = (uncertain_margins, unconfirmed_points, better_neighbours, moving_optimum)
# At the edge of the trust region, the design will move on in any case.
ON_THE_WAY: Sequence[Criterion] = (uncertain_margins,)
WARILY: Sequence[Criterion] = (uncertain_margins, untried_step)

MOST_FAILURES = 8  # each retreat halves the way to a good run, so more would lead nowhere new
MOST_RUNS, MOST_RUNS_PER_INPUT = 60, 15  # for each model and case: several times what any example takes
ROUNDS_LEFT = 3  # that a batch leaves room for in a small budget, which is better spent on learning in steps
STAY = 1.5  # a move must gain this many times the tolerance of the objective


def _needs(found: Review, criteria: Sequence[Criterion]) -> list[Proposal]:
    """As the record has them. The doubt of a fit that is all but exact is mostly rounding."""
    design, width = found.solution.design, 2 + len(found.learner.scales)
    own = np.ravel([np.r_[proposal.need, proposal.row, proposal.x] for proposal in acquire(found, criteria)])
    table = follow_numbers("proposals", own, design, 0.0).reshape(-1, width)
    return [Proposal(float(need), np.array(x), int(row)) for need, row, *x in table]


def _solved(learner: Learner, solver: Solver, region: TrustRegion, last: Solution | None) -> Review:
    solution = solver(learner.problem, region.local_goal(last))
    found = review(learner, solution, region.goal, last)
    is_sure = not solution.trouble and not _needs(found, ON_THE_WAY)
    region.goal.report(Iterate(solution.design, solution.objective_margin, is_safe=is_sure))
    if not last or solution.trouble or is_sure:
        return found
    # Along a flat valley the optimum slides to unknown ground with each run, and gains next to nothing.
    stayed = solver(learner.problem, replace(replace(region, radius=NEAR / 2).local_goal(last), once=True))
    if not stayed.trouble and stayed.objective_margin >= solution.objective_margin - STAY * found.cost_tolerance:
        return review(learner, stayed, region.goal, last)
    return found


def _batch(found: Review, first: Proposal, size: int) -> Batch:
    """After the first, each point is the one most needed if those before it turn out as predicted. None is padding."""
    learner = found.learner
    learner.rng.permutation(2)  # stored studies replay only if the draws after this one stay as they were
    criteria = [*AT_OPTIMUM, next_design_points(found)] if size > 1 else []
    with believing(learner) as batch:
        batch.add(first.x, [first.row])
        while len(batch) < size:
            batch.believe()
            believed = review(learner, found.solution, found.goal, found.solution)
            proposals = (p for criterion in criteria for p in acquire(believed, [criterion]))
            runnable = (replace(p, x=learner.runnable(p.x, p.row)) for p in proposals)
            if not (chosen := next((p for p in runnable if learner.is_new(p.x, p.row)), None)):
                break
            batch.add(chosen.x, [chosen.row])
    return batch


def _refine(learner: Learner, solver: Solver, goal: Goal, batch: int) -> Solution:
    runs, earlier_failures, last = 0, learner.failures, goal.warm
    approximated = learner.approximated(range(len(learner.problem.rows)))
    most = sum(MOST_RUNS + MOST_RUNS_PER_INPUT * len(node.inputs) for node in approximated) * max(1, batch // 2)
    region = TrustRegion(learner.problem.space, goal, goal.start, CAUTIOUS_RADIUS if goal.cautious else FIRST_RADIUS)
    at_cliffs, (most_at_cliffs, most_in_noise) = 0, allowances(learner)
    for _ in range(3 * most):
        if last and goal.may_give_up and (learner.resonant or at_cliffs > most_in_noise):
            return replace(last, blocking=(), trouble="design points mislead, at a resonance or in noise")
        learner.classify(region.centre)
        found = _solved(learner, solver, region, last)
        if batch > 1 and goal.warm and not runs:  # its targets have moved it. That is worth a run, but not a round.
            found = replace(found, has_moved=False)
        last = solution = found.solution
        is_held_back = region.holds_back(solution.design)
        region = replace(region, centre=solution.design)
        edges = runs_without_slopes(found, is_held_back, batch)
        if edges and at_cliffs >= most_at_cliffs:
            return replace(solution, blocking=(), trouble=f"the edge of failure was unsure after {at_cliffs} runs")
        if edges:
            learner.run(np.array([p.x for p in edges]), [[p.row] for p in edges])
            at_cliffs += len(edges)
            continue
        if goal.cautious and is_held_back and not solution.trouble:
            if not (needed := _needs(found, WARILY)):
                continue
        elif is_held_back or (solution.blocking and region.can_grow):
            if not (needed := _needs(found, ON_THE_WAY)):
                region = region.grown()
                continue
        elif not (needed := _needs(found, AT_OPTIMUM)):
            return solution
        needed = [replace(p, x=learner.runnable(p.x, p.row)) for p in needed]
        if learner.reuse_near(np.array([p.x for p in needed]), [p.row for p in needed]):
            continue
        needed = [p for p in needed if learner.is_new(p.x, p.row)]
        if not learner.cliffs.modes and learner.failures > earlier_failures + (MOST_FAILURES if needed else 0):
            trouble = "the model fails near the design points, where the surrogate needs runs"
            return replace(solution, blocking=(), trouble=trouble)
        if not needed:
            return solution
        if runs >= most:
            break
        chosen = _batch(found, needed[0], int(min(batch, learner.affordable / ROUNDS_LEFT)))
        chosen.run()
        runs += len(chosen)
    return replace(solution, blocking=(), trouble=f"the surrogate had not settled after {runs} runs")


def refine(learner: Learner, solver: Solver, goal: Goal, batch: int) -> Solution:
    """An early surrogate can lead past the feasible region into a pocket, so `infeasible` is tried again, warily."""
    search = functools.partial(_refine, learner)
    if isinstance(learner, LocalLearner):
        search = functools.partial(approximate, learner)
    first = search(solver, goal, batch)
    if not first.blocking or goal.as_published or (goal.warm and goal.warm.blocking):
        return first
    for start in (learner.first_design, (goal.lower + goal.upper) / 2):
        other = search(solver, replace(goal, start=start, warm=None, cautious=True), batch)
        if not other.trouble:
            return other
    return first
