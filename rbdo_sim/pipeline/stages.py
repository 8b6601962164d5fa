"""The stages of a design: solve, screen, calibrate, verify. Each takes a frozen candidate and returns another."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np

from ..arrays import Array
from ..evaluation.record import follow, stepwise
from ..learning import refine
from ..probability.normal import beta_of, pf_of
from ..problem import Nominal, Probability, Site
from ..progress import Event
from ..screening.sphere import sphere_radius
from ..solvers import Goal, Iterate, Solution, Solver
from ..verification.calibration import Calibration, SampledEstimate, aim_for, estimate, estimates_of, next_betas
from ..verification.curvature import share_in_planes
from ..verification.events import Events
from ..verification.planes import Planes
from ..verification.review import Review
from ..verification.verdict import Verdict
from .context import Context
from .guides import groups_of, sampled_events, sharpen
from .nominal import NominalRun, run_at_means
from .replay import as_recorded, wholly_as_recorded
from .resolution import require_resolution
from .sampled import refine_on_samples
from .unplaced import unplaced

CALIBRATIONS = 10  # solves in one calibration; a secant settles in three or four
REPAIRS = 6  # true runs at the means, to make the deterministic constraints hold
UNRESERVED_REPAIRS = 2  # in which a surrogate that has just learnt the run may do without a reserve
BEST_EFFORT = 0.002  # by which a target that cannot be reached is eased past what was; it exceeds FEASIBLE
LEAST_CUT, MOST_CUT = 0.98, 0.02  # factors on the aim of a check that failed


@dataclass(frozen=True)
class Candidate:
    """A design, the working targets that gave it, and what is known of it short of verification."""

    solver: Solver
    goal: Goal
    solution: Solution
    calibration: Calibration
    estimates: Mapping[str, SampledEstimate] = field(default_factory=dict)
    planes: Planes | None = None
    explored: Planes | None = None  # those that were last screened, at this design or an earlier one
    is_sampled: bool = False  # whether the solver works on samples, and not to first order

    @property
    def design(self) -> Array:
        return self.solution.design

    @property
    def threshold(self) -> float:
        """The objective's margin that is claimed, and so verified."""
        sampled = (found.threshold for found in self.estimates.values() if found.threshold is not None)
        return next(sampled, self.solution.objective_margin)

    @property
    def probabilities(self) -> dict[str, float]:
        """Of each check, as well as they are known without true samples."""
        first_order = {name: pf_of(index) for name, index in self.solution.indices.items()}
        return first_order | {name: found.pf for name, found in self.estimates.items()}


def _report(context: Context, phase: Literal["optimise", "correct"], iterate: Iterate) -> None:
    calls, definition = context.ledger.calls(), context.definition
    step: dict[str, Any] = {
        "phase": phase,
        "design": definition.named(iterate.design),
        "objective": definition.objective_of(iterate.objective_margin),
        "calls": calls.optimization + calls.verification,
    }
    if iterate.choices is not None:
        step["choices"] = dict(iterate.choices)
    if iterate.is_safe:
        step["safe"] = True
        context.seemed_safe.append(iterate.design)
    context.progress(Event("step", data=step))


def _solution(context: Context, solver: Solver, goal: Goal, is_sampled: bool = False) -> Solution:
    if not (learner := context.learner):
        with stepwise():
            return as_recorded(solver, context.problem, goal)
    solver = functools.partial(as_recorded, functools.partial(wholly_as_recorded, solver))
    if is_sampled:
        return refine_on_samples(context, learner, solver, goal)
    moves, solution = learner.moves, refine(learner, solver, goal, context.options.batch)
    if solution.blocking and context.screen.accept_modes(learner, solution.design, solution.blocking):
        solution = refine(learner, solver, goal, context.options.batch)
    context.screen.adopt(learner, solution.design)
    if learner.moves != moves:
        context.screen.void()
    return solution


def _at_start(context: Context, start: Array) -> Iterate:
    """The papers' iteration 0. An objective with `pf` is not known before a search."""
    problem, objective = context.approximated, context.measures.objective
    if not isinstance(objective, Nominal):
        return Iterate(start, np.nan)
    return Iterate(start, float(problem.margins(start, [Site(row) for row in objective.rows]).min()))


def solve(
    context: Context, solver: Solver, start: Array, cautious: bool = False, is_sampled: bool = False
) -> Candidate:
    """The first optimum, for targets that leave room for verification unless there is to be no correction."""
    options, space, precisions = context.options, context.problem.space, context.verifier.precisions
    aims = context.measures.targets
    if options.correct:
        aims = {name: aim_for(target, precisions[name]) for name, target in aims.items()}
    betas, report = {name: beta_of(aim) for name, aim in aims.items()}, functools.partial(_report, context, "optimise")
    goal = Goal(
        betas,
        start,
        space.lower,
        space.upper,
        may_give_up=options.correct and not options.as_published,
        alpha=options.alpha,
        as_published=options.as_published,
        report=report,
    )
    if options.as_published:
        report(_at_start(context, start))
    solution = _solution(context, solver, replace(goal, cautious=cautious), is_sampled)
    return Candidate(solver, goal, solution, Calibration(aims, precisions, options.seed), is_sampled=is_sampled)


def solve_again(context: Context, last: Candidate, goal: Goal) -> Candidate:
    """From where the last solve ended."""
    report = functools.partial(_report, context, "correct" if context.options.correct else "optimise")
    goal = replace(goal, start=last.design, warm=last.solution, report=report)
    solution = _solution(context, last.solver, goal, last.is_sampled)
    return Candidate(last.solver, goal, solution, last.calibration, explored=last.explored, is_sampled=last.is_sampled)


def _guides(context: Context, candidate: Candidate, threshold: float) -> list[Events]:
    """On which its targets are corrected."""
    if candidate.is_sampled:
        return [replace(events, threshold=threshold) for events in sampled_events(context, candidate.design)]
    return [group.surrogate for group in groups_of(context, candidate.design, threshold, candidate.planes)]


def _with_planes(context: Context, candidate: Candidate) -> Candidate:
    if candidate.planes or context.learner or not context.verifier.paid:
        return candidate
    planes = Planes.at(context.problem, candidate.design, candidate.solution.points)
    if candidate.explored:
        with context.screen.tolerant():
            planes = planes.recalling(candidate.explored)
    return replace(candidate, planes=planes)


def allow_for_curvature(context: Context, candidate: Candidate) -> Candidate:
    """Where tangent planes stand in for the model, lower each aim by what they leave out."""
    if candidate.solution.trouble or context.problem.space.intervals:
        return candidate
    candidate = _with_planes(context, candidate)
    if not (planes := candidate.planes):
        return candidate
    calibration, rng = candidate.calibration, np.random.default_rng([context.options.seed, 10])
    events = [event for event in context.verifier.paid if isinstance(event, Probability)]
    with context.screen.tolerant():
        aims = {event.name: calibration.aims[event.name] * share_in_planes(planes, event, rng) for event in events}
    return replace(candidate, calibration=calibration.with_aims(aims))


def explore(context: Context, design: Array, threshold: float, planes: Planes | None) -> Planes | None:
    """Run the sphere and the corners, unless that was done near this design, and follow up their leads."""
    paid, screen = context.verifier.paid, context.screen
    if paid and context.learner:
        screen.run_with(context.learner, design, threshold, context.screening_rng)
    elif paid and planes:
        if not screen.covers(design):
            with screen.tolerant():
                planes = planes.explored(sphere_radius(min(event.target for event in paid)))
        screen.run(planes, design, threshold)
    return planes


def screen(context: Context, candidate: Candidate) -> Candidate:
    """Before true samples are paid for: look for failure regions, and sharpen those that are known."""
    candidate = _with_planes(context, candidate)
    planes = explore(context, candidate.design, candidate.threshold, candidate.planes)
    candidate = replace(candidate, planes=planes, explored=planes)
    sharpen(context, candidate.design, candidate.threshold)
    return candidate


def with_estimates(context: Context, candidate: Candidate) -> Candidate:
    """With each check sampled on a surrogate, or on a model that costs next to nothing."""
    if candidate.estimates:
        return candidate
    candidate = _with_planes(context, candidate)
    calibration, estimates = candidate.calibration, dict[str, SampledEstimate]()
    for guide in _guides(context, candidate, 0.0):
        found, calibration = estimates_of(calibration, guide, candidate.solution.indices)
        estimates |= found
    return replace(candidate, calibration=calibration, estimates=estimates)


def _at_best(context: Context, candidate: Candidate) -> Candidate:
    """A design on samples that cannot reach its aims may yet meet the real targets."""
    solution, targets = candidate.solution, context.measures.targets
    if solution.blocking and all(
        pf_of(solution.indices.get(name, -np.inf)) < targets.get(name, 0) for name in solution.blocking
    ):
        return replace(candidate, solution=replace(solution, trouble=None, blocking=()))
    return candidate


def calibrate(context: Context, candidate: Candidate) -> Candidate:
    """Move the working targets, and solve again, until the sampled probabilities sit at their aims."""
    targets, aimed = context.measures.targets, {name: beta_of(aim) for name, aim in candidate.calibration.aims.items()}
    if candidate.is_sampled:  # its indices need no correction
        if aimed != candidate.goal.betas:
            candidate = solve_again(context, candidate, replace(candidate.goal, betas=aimed))
        return _at_best(context, candidate)
    for _ in range(CALIBRATIONS):
        solution, working = candidate.solution, candidate.goal.betas
        if solution.trouble and not solution.blocking:
            break
        candidate = with_estimates(context, candidate)
        estimates = candidate.estimates
        betas, calibration = next_betas(
            candidate.calibration, context.measures, working, solution, estimates, context.problem.space.dimension
        )
        # An infeasible design may yet meet the real targets, if not the aims.
        if any(name not in estimates or estimates[name].pf >= targets[name] for name in solution.blocking):
            return replace(candidate, calibration=calibration)
        for name in solution.blocking:
            betas[name] = min(betas[name], solution.indices[name] - BEST_EFFORT)
            calibration = calibration.with_aims(
                {name: max(calibration.aims[name], estimates[name].pf * (1 + BEST_EFFORT))}
            )
        candidate = replace(candidate, calibration=calibration)
        if betas == working:
            break
        candidate = solve_again(context, candidate, replace(candidate.goal, betas=betas))
        if np.array_equal(candidate.design, solution.design) and not (solution.blocking or candidate.solution.trouble):
            candidate = replace(candidate, estimates=estimates)
            if all(found.pf <= calibration.aims[name] for name, found in estimates.items()):
                break
    return candidate


def meet_constraints(context: Context, candidate: Candidate) -> tuple[Candidate, NominalRun]:
    """The run at the final means. Where it breaks a constraint, keep that much more in reserve and solve again."""
    problem, learner = context.problem, context.learner
    for repair in range(REPAIRS + 1):
        context.ledger.fix_design()
        follow("fixed design", candidate.design, 0.0)  # from here on, no run of another design is in reach
        nominal = run_at_means(context, candidate.design)
        misses = nominal.misses
        if not misses or candidate.solution.trouble or repair == REPAIRS or not np.isfinite([*misses.values()]).all():
            break
        context.ledger.reopen_design()
        if learner:
            learner.run(problem.space.means(candidate.design)[None, problem.inputs], [list(misses)])
            if repair < UNRESERVED_REPAIRS:  # an equality has no room for a reserve
                misses = {}
        goal = candidate.goal
        more = {row: 2 * goal.reserves.get(row, 0) + 1.5 * miss for row, miss in misses.items()}
        candidate = solve_again(context, candidate, replace(goal, reserves={**goal.reserves, **more}))
        if candidate.solution.blocking and misses:
            candidate = solve_again(context, candidate, goal)
        if context.options.correct:
            candidate = calibrate(context, candidate)
    return candidate, nominal


def is_worth_verifying(context: Context, candidate: Candidate) -> bool:
    """Not if the model fails at its design points, nor if it is infeasible, or has none, and samples are dear."""
    solution = candidate.solution
    points = (point for some in solution.points.values() for point in some)
    is_sound = np.isfinite(solution.objective_margin) and all(point.tangent.finite for point in points)
    is_lost = solution.blocking or (solution.trouble and not solution.points)
    return bool(is_sound) and not (is_lost and context.verifier.paid)


def measure(
    context: Context, design: Array, threshold: float, planes: Planes | None, round_: int = 0, decisive: bool = False
) -> Verdict:
    """Monte Carlo on the true model. With `decisive`, a design that misses a target will be given up.

    The sampling starts afresh when it shows the surrogate to be poor; and when it shows a new mode, unless the design
    is given up for that.
    """
    screen, learner, verdict = context.screen, context.learner, context.verifier.unsampled(round_)
    review = Review(functools.partial(screen.look_into_samples, learner is not None), learner is not None)
    require_resolution(context, design)  # as far as the corners have shown, before samples are paid for
    while True:
        groups, steering = groups_of(context, design, threshold, planes, to_verify=True), len(screen.steering())
        hopeless = unplaced(context).keys()
        groups = [group for group in groups if not hopeless >= {event.name for event in group.truth.members}]
        with screen.tolerant_of_far_crashes():
            verdict = context.verifier.measure(groups, verdict, decisive, review, screen.cleared(design))
            verdict = verdict.without(screen.share_leads(learner))
        require_resolution(context, design)
        if learner:
            screen.teach(learner)
        if not verdict.is_outdated or (decisive and len(screen.steering()) > steering):
            return verdict
        _learn(context, verdict)
        sharpen(context, design, threshold)


def _learn(context: Context, verdict: Verdict) -> None:
    if context.learner and verdict.lessons:
        rows = [lesson.rows for lesson in verdict.lessons for _ in lesson.x]
        with context.screen.tolerant():  # these have been run, and judged, as samples
            context.learner.run(np.vstack([lesson.x for lesson in verdict.lessons]), rows)


def learn_from(context: Context, candidate: Candidate, verdict: Verdict) -> Candidate:
    """Teach the surrogate a failed verification. Where it still understates the probability, lower the aim."""
    _learn(context, verdict)
    calibration = replace(candidate.calibration.afresh(), searches_widely=True)
    for guide in _guides(context, candidate, candidate.threshold):
        for event in guide.members:
            check = verdict.checks[event.name]
            if check.verdict != "met" and check.pf and event.name not in context.measures.priced:
                guessed, calibration = estimate(calibration, guide, event, fixed_threshold=True)
                aim, cut = calibration.aims[event.name], guessed.pf / check.pf
                if candidate.planes:  # they learn nothing, and the aim allows for some of their error already
                    cut *= aim_for(event.target, calibration.precisions[event.name]) / aim
                calibration = calibration.with_aims({event.name: aim * float(np.clip(cut, MOST_CUT, LEAST_CUT))})
    return replace(candidate, calibration=calibration, estimates={})
