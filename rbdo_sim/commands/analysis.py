"""`analyze`: failure probabilities at one design by a chosen method, without a verdict."""

import functools
from collections.abc import Iterator, Mapping
from dataclasses import replace

from rbdo_adapters.errors import suggest

from ..arrays import Array
from ..errors import BudgetSpent, StudyError
from ..pipeline.conduct import conduct
from ..pipeline.context import Context
from ..pipeline.findings import with_nominal, with_points
from ..pipeline.nominal import run_at_means
from ..problem import Problem
from ..progress import Progress
from ..reliability.form import direct_search
from ..reliability.inverse import DesignPoint
from ..reliability.plausibility import evidence_of_failure
from ..result import Check, Result, with_warnings
from ..study import Options
from ..study.definition import Definition
from ..verification.intervals import RISK
from ..verification.verifier import events_of
from ..verification.worst_case import best_case, placed
from . import approximations
from .simulations import simulate

SAMPLING = ("mcs", "importance", "subset")
METHODS = ("form", "sorm", "msr", *SAMPLING)


def _with_check(result: Result, name: str, check: Check) -> Result:
    if check.pf is None:
        result = with_warnings(result, f"{name}: no answer, because {check.details['trouble']}.")
    return replace(result, checks=result.checks | {name: check})


def _design_points(problem: Problem, design: Array) -> dict[int, DesignPoint]:
    return {row: direct_search(problem, design, row) for rows in problem.measures.limit_states.values() for row in rows}


def _with_found(result: Result, problem: Problem, design: Array, points: Mapping[int, DesignPoint]) -> Result:
    return with_points(result, problem, design, {row: [point] for row, point in points.items() if not point.trouble})


def _by_design_points(context: Context, result: Result, design: Array, method: str) -> Iterator[Result]:
    problem, measures = context.problem, context.measures
    points, components = _design_points(problem, design), {}
    yield (result := _with_found(result, problem, design, points))
    for name, rows in measures.limit_states.items():
        for row in rows:
            target = measures.targets.get(name)
            components[row] = approximations.component(problem, design, points[row], target, method == "sorm")
        yield (result := _with_check(result, name, components[rows[0]]))
    for system in measures.systems:
        yield (result := _with_check(result, system.name, approximations.system(system, points, components)))


def _by_evidence(context: Context, result: Result, design: Array) -> Iterator[Result]:
    problem, measures, worst = context.problem, context.measures, {}
    for name, rows in measures.limit_states.items():
        found = evidence_of_failure(problem, design, rows[0])
        if not found.trouble:
            worst[rows[0]] = found.worst
        yield (result := _with_check(result, name, approximations.evidence(problem, found, measures.targets.get(name))))
    yield with_points(result, problem, design, worst)


def _by_sampling(context: Context, result: Result, design: Array, method: str) -> Iterator[Result]:
    problem, measures, points = context.problem, context.measures, {}
    events = events_of(problem, design, [*measures.probabilities, *measures.systems]).with_units()
    if method == "importance" and context.verifier.paid:
        points = _design_points(problem, design)
        yield (result := _with_found(result, problem, design, points))
    for stream, group in enumerate(placed(events, True)):
        beliefs = simulate(context, method, best_case(group), points, stream) if problem.space.intervals else []
        for i, (event, estimate) in enumerate(zip(group.members, simulate(context, method, group, points, stream))):
            if estimate:
                low, high, _ = estimate.bounds(RISK)
                belief = {"belief": best.pf} if beliefs and (best := beliefs[i]) else {}
                check = approximations.answer(event.target, estimate.pf, None, failed_runs=estimate.failed, **belief)
                check = replace(check, low=low, high=high, sampling=estimate.sampling, samples=estimate.samples)
                yield (result := _with_check(result, event.name, check))
    if context.ledger.spent:
        raise BudgetSpent(context.ledger.complaint)


def _stages(design: Array, method: str, context: Context, result: Result) -> Iterator[Result]:
    context.ledger.fix_design()
    yield (result := replace(result, method=method, checks={}))
    context.stage(f"Analysing by {method}")
    yield (result := with_nominal(result, context, run_at_means(context, design)))
    if not context.options.max_calls:
        context = context.searching_widely()
    if method in SAMPLING:
        answers = _by_sampling(context, result, design, method)
    elif context.problem.space.intervals:
        answers = _by_evidence(context, result, design)
    else:
        answers = _by_design_points(context, result, design, method)
    for result in answers:
        yield result
    yield replace(result, status="analyzed", converged=all(check.pf is not None for check in result.checks.values()))


def analyze(definition: Definition, options: Options, progress: Progress, design: Array, method: str | None) -> Result:
    method = (method or ("msr" if definition.systems else "form")).lower()
    if method not in METHODS:
        raise StudyError(f"method: analyze has no {method!r}.{suggest(method, METHODS)}")
    if not definition.spec.limit_states:
        raise StudyError("There is nothing to analyze: the study has no [limit_states].")
    if definition.space.intervals and (method in ("sorm", "msr") or (method != "form" and not definition.cheap)):
        raise StudyError(
            f"method: {method} does not suit this study's interval variables. Use form, or the command verify."
        )
    return conduct(definition, options, progress, "analyze", design, functools.partial(_stages, design, method))
