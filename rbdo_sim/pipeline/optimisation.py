"""`run`: solve, screen, calibrate, verify; and if a check fails, learn from it and go round again."""

import contextlib
import functools
from collections.abc import Iterator, Mapping
from dataclasses import replace

from ..arrays import Array
from ..errors import BudgetSpent, StudyError
from ..problem import Quantile
from ..progress import Progress
from ..result import Result, with_details, with_warnings
from ..solvers import choose_method, solver_for
from ..study import Options
from ..study.definition import Definition
from ..verification.intervals import ROUNDS, Measurement
from .cautions import has_stalled, warn_of_kinks
from .conduct import conduct
from .context import Context
from .findings import (
    announce,
    concluded,
    with_candidate,
    with_choices,
    with_governing,
    with_nominal,
    with_surrogate_fit,
)
from .plane import design_plane
from .stages import (
    Candidate,
    allow_for_curvature,
    calibrate,
    is_worth_verifying,
    learn_from,
    measure,
    meet_constraints,
    screen,
    solve,
    solve_again,
    with_estimates,
)

SCREENINGS = 3  # in one round; each moves the design, and so the limit states that were screened


def _screened_and_calibrated(context: Context, candidate: Candidate) -> Candidate:
    """In turns, for as long as screening teaches the surrogate anything."""
    context.stage("Correcting the targets")
    learner = context.learner
    if not (learner and context.verifier.paid):
        return calibrate(context, candidate)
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
        candidate = calibrate(context, solve_again(context, candidate, candidate.goal))
    return calibrate(context, candidate)


@contextlib.contextmanager
def _minding_kinks(context: Context) -> Iterator[None]:
    """They may be what the budget was spent on."""
    try:
        yield
    except BudgetSpent:
        warn_of_kinks(context, is_sure=False)
        raise


def _stages(method: str, start: Array, context: Context, blank: Result) -> Iterator[Result]:
    blank = with_choices(replace(blank, method=method), context)
    yield blank
    context.stage("Optimising")
    with context.network.simulators.peaks.watching():
        context = context.with_surrogate(start, fixed=False)
        with _minding_kinks(context):
            candidate = solve(context, solver_for(context.definition, method), start)
    warn_of_kinks(context, has_stalled(context, candidate.solution))  # before the screen is paid for
    with _minding_kinks(context):
        yield from _rounds(context, blank, candidate)


def _rounds(context: Context, blank: Result, candidate: Candidate) -> Iterator[Result]:
    options, definition = context.options, context.definition
    if options.correct:  # beside its samples, a wider search for design points is nothing
        context = context.searching_widely()
        yield with_candidate(blank, context, candidate)
        candidate = allow_for_curvature(context, candidate)
    for round_ in range(len(ROUNDS)):
        yield with_candidate(blank, context, candidate)
        if options.correct:
            candidate = _screened_and_calibrated(context, candidate)
        if is_worth_verifying(context, candidate):
            blank = announce(context, blank, candidate.probabilities, candidate.solution.points)
            if options.pause:
                yield with_surrogate_fit(with_candidate(blank, context, candidate), context)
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
        verdict = measure(context, candidate.design, candidate.threshold, candidate.planes, round_, may_go_on)
        measurements = verdict.measurements
        result = with_details(replace(result, checks=dict(verdict.checks)), rounds=round_ + 1)
        result = with_governing(result, context.problem, candidate.solution.points, verdict.tallies)
        if not (may_go_on and verdict.can_be_mended) or context.ledger.spent:
            break

        blank = with_details(blank, rounds=round_ + 1)
        yield with_candidate(blank, context, candidate)  # what was measured belongs to a design that is now given up
        context.ledger.reopen_design()
        candidate = learn_from(context, candidate, verdict)
    yield _closed(concluded(result, context, nominal, measurements, candidate.solution.trouble), context, candidate)


def _closed(result: Result, context: Context, candidate: Candidate) -> Result:
    if has_stalled(context, candidate.solution):
        warn_of_kinks(context, is_sure=True)
    if blocking := candidate.solution.blocking:
        reason = f"no feasible design was found: {', '.join(blocking)} cannot be met within the bounds"
        result = replace(result, status="infeasible", blocking=list(blocking), reason=reason)
    if not context.options.out:
        return result
    try:
        return with_details(result, **design_plane(context, candidate.solution))
    except Exception as error:  # it is only a drawing, and must not cost the result
        return with_warnings(result, f"The design plane could not be drawn: {type(error).__name__}: {error}")


def run(definition: Definition, options: Options, progress: Progress) -> Result:
    if not definition.spec.objective or not definition.space.design:
        raise StudyError(
            "run needs [design] variables and an [objective]. To assess a given design, use verify or analyze."
        )
    method = choose_method(
        definition, "pma" if options.alpha is not None and options.method == "auto" else options.method
    )
    if options.alpha is not None and method != "pma":
        raise StudyError(f"alpha goes with the method pma, not {method}.")
    start = definition.design_from(options.start, "start")
    return conduct(definition, options, progress, "run", start, functools.partial(_stages, method, start))
