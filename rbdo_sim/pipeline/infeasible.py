"""Before a study is called infeasible: whether its search could see, and whether it has passed a safe design."""

from dataclasses import replace

import numpy as np

from ..arrays import Array
from ..probability.normal import beta_of
from ..solvers import Solution, unreported
from .context import Context
from .nominal import run_at_means
from .rough import can_sample, flat_rows, on_samples
from .stages import Candidate, calibrate, with_estimates

MOST_SEEN = 4  # designs that are tried as safe ones: the start, and the last that seemed so


def is_blind(context: Context, solution: Solution) -> bool:
    """Whether what blocks it has had no slope to follow, or one lost in noise. That shows nothing of other designs."""
    problem = context.problem
    noisy = (row for row in range(len(problem.rows)) if context.is_noisy([row]))
    unguided = {problem.rows[row].measure for row in (*flat_rows(context, solution), *noisy)}
    return context.surrogate_name != "kriging" and not unguided.isdisjoint(solution.blocking)


def _held_at(context: Context, candidate: Candidate, design: Array) -> Candidate:
    """At the real targets. A surrogate is asked without its traced modes, which hold only where they were seen."""
    betas = {name: beta_of(target) for name, target in context.measures.targets.items()}
    goal = replace(candidate.goal, betas=betas, start=design, lower=design, upper=design, warm=None, once=True)
    problem = context.learner.smooth.with_modes(context.learner.cliffs.modes) if context.learner else context.problem
    solution = context.first_order_solver(problem, replace(goal, report=unreported))
    return replace(candidate, solution=solution, calibration=candidate.calibration.afresh(), estimates={}, planes=None)


def _seems_safe(context: Context, held: Candidate) -> bool:
    """To first order, or else by samples where they are free and wanted. Cheap ones have the last word."""
    solution, targets = held.solution, context.measures.targets
    if set(solution.blocking) - targets.keys() or not np.isfinite(solution.objective_margin):
        return False
    if not context.options.correct or (context.verifier.paid and not (context.learner and solution.trouble)):
        return not solution.trouble
    return all(found.pf <= targets[name] for name, found in with_estimates(context, held).estimates.items())


def from_a_safe_design(context: Context, candidate: Candidate) -> Candidate:
    """For a search that has ended infeasible. From a design on its way that seems safe, it goes on or stays."""
    designs = context.seemed_safe[::-1][: MOST_SEEN - 1]
    if context.surrogate_name == "kriging" or not context.verifier.paid or is_blind(context, candidate.solution):
        designs.append(context.start)  # otherwise that would cost runs, and a search with slopes has started there
    for design in designs:
        held = _held_at(context, candidate, design)
        if not _seems_safe(context, held) or run_at_means(context, design).misses:
            continue
        if context.options.correct and can_sample(context):
            sampled = calibrate(context, on_samples(context, replace(held, is_sampled=False)))
            if not sampled.solution.trouble:
                return sampled
        trouble = "its search ended infeasible, so this is a design on its way that seemed safe, and not the cheapest"
        return replace(held, solution=replace(held.solution, trouble=trouble, blocking=()))
    return candidate
