"""What takes over where first order cannot work or misleads: a classifier of cliffs, or sampled quantiles."""

from dataclasses import replace

import numpy as np

from ..arrays import Array
from ..probability.normal import beta_of
from ..solvers import Solution, Solver, unreported
from ..solvers.multistart import DESIGNS, spread_designs
from ..verification.calibration import NEARLY_ACTIVE
from .choice import suits_kriging
from .context import Context
from .draws import solver_on_samples
from .guides import noisiness
from .stages import Candidate, calibrate, solve, solve_again, with_estimates

NOISE_LOOKS, SAME_AIM = 3, 0.06  # the first runs give the noise only roughly, and so the room that it needs
MOST_VARIABLES, MOST_ROWS = 20, 50  # beyond which differences of sampled quantiles take minutes
SLACK = 2.0  # times by which a probability that binds may lie under its aim
MOST_LEVELS = 8  # of a status code


def flat_rows(context: Context, solution: Solution) -> list[int]:
    """The rows that read a model, and that nothing changes at any of their design points."""
    tangents = {row: [point.tangent for point in some] for row, some in solution.points.items()}
    flat = (row for row, own in tangents.items() if not any(one.slope or one.by_design.any() for one in own))
    return [row for row in flat if context.problem.responses_of([row])]


def _meets_a_cliff(context: Context, solution: Solution) -> bool:
    rows = (row for event in context.measures.events for row in event.rows)
    has_crashed = context.ledger.calls().failed and any(map(context.problem.crash_is_failure, rows))
    flat = flat_rows(context, solution)
    if solution.trouble or not flat:
        return bool(solution.trouble and (has_crashed or flat))
    # A search can also come to rest against a flag, and take that for an optimum.
    problem, designs = context.problem, spread_designs(context.problem.space, DESIGNS, np.random.default_rng(0))[0]
    x = problem.points_over(designs, solution.points[flat[0]][0].site)
    return any(len(np.unique(own)) <= MOST_LEVELS and own.min() < 0 for own in problem.sample_at(x, flat))


def solved_as_it_needs(
    context: Context, solver: Solver, start: Array, cautious: bool = False
) -> tuple[Context, Candidate]:
    """At a cliff, even cheap models get a surrogate, for its classifier. At a resonance, samples take over."""
    candidate, options = solve(context, solver, start, cautious), context.options
    if options.as_published:
        return context, candidate
    may_classify = (
        not context.learner and options.surrogate == "auto" and suits_kriging(context.problem, context.network)
    )
    if may_classify and context.definition.cheap and _meets_a_cliff(context, candidate.solution):
        context = replace(context, options=options.model_copy(update={"surrogate": "kriging"}))
        context = context.with_surrogate(start, fixed=False)
        candidate = solve(context, solver, start, cautious)
        candidate = replace(candidate, calibration=replace(candidate.calibration, searches_widely=True))
    if context.learner and context.learner.resonant and options.correct:
        candidate = on_samples(context, candidate)
    return context, candidate


def needs_samples(context: Context, candidate: Candidate) -> bool:
    """Whether the kriging has met what no design point can stand for: noise, or a narrow band."""
    if candidate.is_sampled or not context.learner or context.surrogate_name != "kriging":
        return False
    if context.options.as_published:
        return False
    has_band = any(lead.kind == "band" and lead.outcome != "far" for lead in context.screen.leads())
    if has_band or context.learner.resonant or context.definition.has_seeds:
        return True
    is_noisy = context.is_noisy(range(len(context.problem.rows)))
    is_lost = bool(candidate.solution.trouble) and not candidate.solution.blocking
    return is_noisy and (is_lost or any(noise.matters for noise in noisiness(context, candidate.design).values()))


def on_samples(context: Context, candidate: Candidate) -> Candidate:
    """Solved again on sampled quantiles. A check in noise is dear, so it gets a coarser precision and more room."""
    for _ in range(NOISE_LOOKS):
        calibration, usual = candidate.calibration, context.verifier.precisions
        noises = {event.name: noise for event, noise in noisiness(context, candidate.design).items() if noise.matters}
        precisions = {name: context.options.precision or noise.precision(usual[name]) for name, noise in noises.items()}
        calibration, before = calibration.in_noise(context.measures.targets, precisions), calibration.aims
        if candidate.is_sampled and np.allclose([*calibration.aims.values()], [*before.values()], SAME_AIM, 0):
            break
        goal = replace(candidate.goal, betas={name: beta_of(aim) for name, aim in calibration.aims.items()})
        candidate = replace(candidate, solver=solver_on_samples(context), calibration=calibration, is_sampled=True)
        candidate = solve_again(context, candidate, goal)
    return candidate


def can_sample(context: Context) -> bool:
    """Whether samples cost no expensive run, and are quick enough."""
    is_free = not context.verifier.paid or context.surrogate_name == "kriging"
    is_small = len(context.problem.space.design) <= MOST_VARIABLES and len(context.problem.rows) <= MOST_ROWS
    return is_free and is_small and all(map(context.is_quick, context.measures.events))


def _is_unsafe(candidate: Candidate) -> bool:
    """Whether a check would be likely to fail."""
    aims, precisions = candidate.calibration.aims, candidate.calibration.precisions
    return any(found.pf > aims[name] * (1 + precisions[name]) for name, found in candidate.estimates.items())


def _is_wasteful(candidate: Candidate) -> bool:
    """Whether a check binds to first order that samples show to be far safer than it need be."""
    indices, betas, aims = candidate.solution.indices, candidate.goal.betas, candidate.calibration.aims
    binding = (name for name, index in indices.items() if name in betas and index < betas[name] + NEARLY_ACTIVE)
    return any(SLACK * candidate.estimates[name].pf < aims[name] for name in binding if name in candidate.estimates)


def settled(context: Context, candidate: Candidate) -> Candidate:
    """With its targets corrected; or if that does not bring the probabilities to their aims, solved on samples."""
    candidate = calibrate(context, candidate)
    if candidate.is_sampled or context.options.as_published or not (candidate.goal.betas and can_sample(context)):
        return candidate
    if not (is_bad := bool(candidate.solution.trouble)):
        candidate = with_estimates(context, candidate)
        is_bad = _is_unsafe(candidate)
    is_continuous = not any(variable.discrete for variable in context.problem.space.design)
    if not (is_bad or (is_continuous and _is_wasteful(candidate))):
        return candidate
    # It is tried first without a run, and a model that has failed there gives samples no size.
    betas = {name: beta_of(aim) for name, aim in candidate.calibration.aims.items()}
    goal = replace(candidate.goal, betas=betas, start=candidate.design, warm=None, report=unreported)
    problem = context.approximated
    trial = solver_on_samples(context)(problem, goal) if np.isfinite(candidate.solution.objective_margin) else None
    if not trial or trial.trouble or not (is_bad or trial.objective_margin > candidate.solution.objective_margin):
        return candidate
    sampled = on_samples(context, replace(candidate, solution=trial))
    return candidate if sampled.solution.trouble and not is_bad else sampled
