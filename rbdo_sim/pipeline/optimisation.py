"""`run`: solve, screen, calibrate, verify; and if a check fails, learn from it and go round again."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from ..arrays import Array
from ..errors import BudgetSpent, StudyError
from ..probability.choices import nearest_allowed
from ..probability.space import Space
from ..problem import Quantile
from ..progress import Progress
from ..result import Result, with_details, with_warnings
from ..study import Options
from ..study.definition import Definition
from ..verification.intervals import ROUNDS, Measurement
from .cautions import has_stalled, warn_of_kinks
from .choice import method_for
from .clock import Plan, Work
from .conduct import conduct
from .context import Context
from .cost import study_plan
from .findings import (
    announce,
    concluded,
    suggest_batches,
    with_candidate,
    with_choices,
    with_governing,
    with_nominal,
    with_surrogate_fit,
)
from .guides import noisiness
from .infeasible import from_a_safe_design, is_blind
from .landscape import advise, with_landscape
from .measured_objective import with_measured_objective
from .plane import design_plane
from .rough import flat_rows, needs_samples, on_samples, settled, solved_as_it_needs
from .search import is_global, search, with_search, with_suspicion
from .stages import (
    Candidate,
    allow_for_curvature,
    is_worth_verifying,
    learn_from,
    measure,
    meet_constraints,
    screen,
    solve_again,
    with_estimates,
)
from .statistical import METHOD, best_design, is_misjudged, prepared
from .system_figures import with_solved_systems

SCREENINGS = 3  # in one round; each moves the design, and so the limit states that were screened


def _screened_and_calibrated(context: Context, candidate: Candidate, is_again: bool) -> Candidate:
    """In turns, for as long as screening teaches the surrogate anything."""
    context.stage("Correcting the targets", Plan(Work(), study_plan(context).later) if is_again else None)
    learner = context.learner
    if not (learner and context.verifier.paid):
        return settled(context, candidate)
    for turn in range(SCREENINGS):
        if candidate.solution.trouble and not context.screen.steering():  # a mode may be wrong far from its runs
            break
        known = context.ledger.calls()
        if isinstance(context.measures.objective, Quantile):  # its threshold says where to screen
            candidate = with_estimates(context, candidate)
        candidate = screen(context, candidate)
        if turn and context.ledger.calls() == known:
            return candidate
        candidate = replace(candidate, calibration=candidate.calibration.afresh())
        if needs_samples(context, candidate):
            candidate = on_samples(context, candidate)
        else:
            candidate = solve_again(context, candidate, candidate.goal)
        candidate = settled(context, candidate)
    return settled(context, candidate)


def _stages(context: Context, blank: Result) -> Iterator[Result]:
    """A spent budget may have gone on a kink, or on a rough response."""
    is_statistical = context.measures.statistical is not None
    result = replace(blank, method=METHOD if is_statistical else method_for(context.definition, context.options))
    if is_statistical and context.options.method != "auto":
        result = with_warnings(
            result, f"{context.options.method} is not used: statistics in the objective are sampled."
        )
    result = with_search(with_choices(result, context), context)
    yield result
    plan = study_plan(context)
    context.stage("Optimising", Plan(plan.now) if context.options.pause else plan)
    try:
        if is_statistical:
            context, candidate, others = best_design(context.with_surrogate(context.start, fixed=False))
            yield from _rounds(context, with_search(result, context, others), candidate)
            return
        with context.network.simulators.peaks.watching():
            context = context.with_surrogate(context.start, fixed=False)
            suggest_batches(context)
            context, candidate = solved_as_it_needs(context, context.first_order_solver, context.start)
        yield with_candidate(result, context, candidate)
        (context, candidate), others = search(context, candidate)
        result = with_search(replace(result, surrogate=context.surrogate_name), context, others)
        if context.options.correct and needs_samples(context, candidate):
            candidate = on_samples(context, candidate)
        warn_of_kinks(context, has_stalled(context, candidate.solution))  # before the screen is paid for
        yield from _rounds(context, result, candidate)
    except BudgetSpent:
        warn_of_kinks(context, is_sure=False)
        advise(context)
        raise


def _measuring(context: Context, candidate: Candidate) -> Context:
    """To the precisions that the design has left room for."""
    return replace(context, verifier=context.verifier.with_precisions(candidate.calibration.precisions))


def _rounds(context: Context, blank: Result, candidate: Candidate) -> Iterator[Result]:
    options, definition = context.options, context.definition
    if options.correct:  # beside its samples, a wider search for design points is nothing
        context = context.searching_widely()
        yield with_candidate(blank, context, candidate)
        candidate = allow_for_curvature(context, candidate)
    for round_ in range(len(ROUNDS)):
        blank = with_landscape(blank, context, ())
        yield with_candidate(blank, context, candidate)
        if options.correct:
            candidate = _screened_and_calibrated(context, candidate, is_again=round_ > 0)
        if (blocking := candidate.solution.blocking) and not (definition.statistics or options.as_published):
            candidate = from_a_safe_design(context, candidate)
        if is_worth_verifying(context, candidate):
            noises = noisiness(context, candidate.design) if candidate.is_sampled else {}
            blank = announce(
                _measuring(context, candidate), blank, candidate.probabilities, candidate.solution.points, noises
            )
            if blank.reason:
                if trouble := candidate.solution.trouble:
                    blank = replace(blank, reason=f"the solver did not converge: {trouble}; {blank.reason}")
                result = with_surrogate_fit(with_candidate(blank, context, candidate), context)
                yield with_suspicion(with_landscape(result, context, ()), context, candidate)
                return
        yield with_candidate(blank, context, candidate)

        candidate, nominal = meet_constraints(context, candidate)
        result = with_nominal(with_candidate(blank, context, candidate), context, nominal)
        if isinstance(context.measures.objective, Quantile):
            result = replace(result, objective=definition.objective_of(candidate.threshold))
        yield result
        measurements: Mapping[str, Measurement] = {}
        if not is_worth_verifying(context, candidate):
            break
        is_screened = options.correct and context.learner and context.screen.covers(candidate.design)
        if not is_screened and (options.sampling != "mcs" or definition.space.intervals):
            candidate = screen(context, candidate)
        context.screen.test_for_noise(candidate.design)
        may_go_on = options.correct and round_ + 1 < len(ROUNDS) and not candidate.solution.trouble
        verdict = measure(
            _measuring(context, candidate), candidate.design, candidate.threshold, candidate.planes, round_, may_go_on
        )
        measurements = verdict.measurements
        result = with_details(replace(result, checks=dict(verdict.checks)), rounds=round_ + 1)
        result = with_governing(result, context.problem, candidate.solution.points, verdict.tallies)
        can_be_mended = verdict.can_be_mended or is_misjudged(context, candidate, verdict)
        if not (may_go_on and can_be_mended) or context.ledger.spent:
            break

        blank = with_details(blank, rounds=round_ + 1)
        yield with_candidate(blank, context, candidate)  # what was measured belongs to a design that is now given up
        context.ledger.reopen_design()
        candidate = learn_from(context, candidate, verdict)
    missed = {name for name, check in result.checks.items() if check.verdict == "missed"}
    if candidate.solution.trouble and not missed.isdisjoint(blocking):
        trouble = "no feasible design was found"  # and the one that seemed safe is not
        candidate = replace(candidate, solution=replace(candidate.solution, trouble=trouble, blocking=blocking))
    result = concluded(result, context, nominal, measurements, candidate.solution.trouble)
    if definition.statistics and not candidate.solution.blocking and is_worth_verifying(context, candidate):
        yield replace(result, status="unverified")
        result = with_measured_objective(result, context, candidate.design, candidate.solution.objective_margin)
    yield _closed(with_solved_systems(result, context, candidate), context, candidate)


def _closed(result: Result, context: Context, candidate: Candidate) -> Result:
    if has_stalled(context, candidate.solution):
        warn_of_kinks(context, is_sure=True)
    flat = flat_rows(context, candidate.solution) if candidate.solution.trouble else []
    blocking = tuple(name for name in candidate.solution.blocking if name not in context.measures.priced)
    if blocking and not is_blind(context, candidate.solution):
        reason = f"no feasible design was found: {', '.join(blocking)} cannot be met within the bounds"
        if context.options.as_published:
            reason += ", as far as the published method can tell from this start. Try without --as-published"
        elif not is_global(context):
            reason += ", as far as a local search can tell. Try --search global, or another --start"
        result = replace(result, status="infeasible", blocking=list(blocking), reason=reason)
    if result.status != "verified":
        advise(context, flat)
    result = with_suspicion(with_landscape(result, context, flat), context, candidate)
    if not context.options.out:
        return result
    try:
        return with_details(result, **design_plane(context, candidate.solution))
    except Exception as error:  # it is only a drawing, and must not cost the result
        return with_warnings(result, f"The design plane could not be drawn: {type(error).__name__}: {error}")


def _other_starts(space: Space, start: Array) -> list[Array]:
    """For a start that collapses. Sizes are strongest at their upper bounds, and spans at their lower ones."""
    others = (nearest_allowed(space, one) for one in (space.upper, (space.lower + space.upper) / 2, space.lower))
    return [one for one in others if not np.array_equal(one, start)]


def run(definition: Definition, options: Options, progress: Progress) -> Result:
    if not definition.spec.objective or not definition.space.design:
        raise StudyError(
            "run needs [design] variables and an [objective]. To assess a given design, use verify or analyze."
        )
    method_for(definition, options)
    definition, options = prepared(definition, options)
    start = definition.design_from(options.start, "start")
    others = [] if options.as_published else _other_starts(definition.space, start)
    return conduct(definition, options, progress, "run", start, _stages, others)
