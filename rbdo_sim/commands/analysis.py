"""`analyze`: failure probabilities at one design by a chosen method, without a verdict."""

import functools
from collections.abc import Iterator, Mapping
from dataclasses import replace

from rbdo_adapters.errors import suggest

from ..arrays import Array
from ..errors import BudgetSpent, StudyError
from ..pipeline.conduct import conduct
from ..pipeline.context import Context
from ..pipeline.findings import with_governing, with_nominal, with_points
from ..pipeline.nominal import run_at_means
from ..problem import Problem, Quantile
from ..progress import Progress
from ..reliability.form import direct_search
from ..reliability.inverse import DesignPoint, Points
from ..reliability.plausibility import Evidence, evidence_of_any, evidence_of_failure
from ..result import Check, Result, with_warnings
from ..study import Options
from ..study.definition import OBJECTIVE, Definition
from ..verification.intervals import RISK
from ..verification.shared_worst_case import SharedWorst
from ..verification.tally import Tally
from ..verification.verifier import events_of
from ..verification.worst_case import best_case, placed
from . import approximations, system_evidence
from .objective_level import objective_level
from .simulations import needs_slopes, simulate

SAMPLING = ("mcs", "importance", "subset")
METHODS = ("form", "sorm", "msr", *SAMPLING)


def _with_check(result: Result, name: str, check: Check) -> Result:
    if check.pf is None:
        result = with_warnings(result, f"{name}: no answer, because {check.details['trouble']}.")
    return replace(result, checks=result.checks | {name: check})


def _analysed(problem: Problem, level: float | None) -> dict[str, tuple[tuple[int, ...], float]]:
    """The rows of each limit state, and of an objective that has a `level`, with the margin that counts as failure."""
    found = {name: (rows, 0.0) for name, rows in problem.measures.limit_states.items()}
    if level is not None:
        found[OBJECTIVE] = (problem.measures.objective.rows, level)
    return found


def _design_points(problem: Problem, design: Array, level: float | None) -> dict[int, DesignPoint]:
    """Each with its margin above its threshold."""
    thresholds = {row: threshold for rows, threshold in _analysed(problem, level).values() for row in rows}
    found = problem.by_row(lambda row: direct_search(problem, design, row, threshold=thresholds[row]), thresholds)
    return {row: replace(point, lowest=point.lowest - thresholds[row]) for row, point in found.items()}


def _shown(problem: Problem, points: Points) -> Points:
    """Those that were found. All cases of the objective are at one level there, so only the likeliest is kept."""
    sound = {row: some for row, some in points.items() if not any(point.trouble for point in some)}
    cases = sorted(filter(problem.measures.is_objective, sound), key=lambda row: min(p.beta for p in sound[row]))
    return {row: some for row, some in sound.items() if row not in cases[1:]}


def _sound(problem: Problem, points: Mapping[int, DesignPoint]) -> Points:
    return _shown(problem, {row: [point] for row, point in points.items()})


def _by_design_points(
    context: Context, result: Result, design: Array, level: float | None, method: str
) -> Iterator[Result]:
    problem, measures = context.problem, context.measures
    points, components, targets = _design_points(problem, design, level), {}, measures.targets
    yield (result := with_points(result, problem, design, _sound(problem, points)))
    for name, (rows, _) in _analysed(problem, level).items():
        target = targets.get(name)
        for row in rows:
            components[row] = approximations.component(problem, design, points[row], target, method == "sorm")
        check = approximations.series(target, [points[row] for row in rows], [components[row] for row in rows])
        yield (result := _with_check(result, name, check))
    result = with_governing(result, problem, _sound(problem, points), {})
    yield result
    for name, check in approximations.systems(problem, design, points, components):
        yield (result := _with_check(result, name, check))


def _by_evidence(context: Context, result: Result, design: Array, level: float | None) -> Iterator[Result]:
    problem, measures = context.problem, context.measures
    by_row: dict[int, Evidence] = {}
    for name, (rows, threshold) in _analysed(problem, level).items():
        parts = {row: evidence_of_failure(problem, design, row, threshold) for row in rows}
        by_row |= parts
        found = evidence_of_any(list(parts.values()))
        yield (result := _with_check(result, name, approximations.evidence(problem, found, measures.targets.get(name))))
    shown = _shown(problem, {row: part.worst for row, part in by_row.items()})
    yield (result := with_governing(with_points(result, problem, design, shown), problem, shown, {}))
    for name, check in system_evidence.systems(problem, design, by_row):
        yield (result := _with_check(result, name, check))


def _by_sampling(context: Context, result: Result, design: Array, level: float | None, method: str) -> Iterator[Result]:
    problem, measures, points = context.problem, context.measures, {}
    groups = []
    sampled = [event for event in measures.events if level is not None or not isinstance(event, Quantile)]
    for members in context.verifier.by_models(sampled):
        events = events_of(problem, design, members, level or 0.0)
        # Only a search for failure compares the rows, and finding their units takes runs.
        needs_units = method == "subset" or members[0] not in context.verifier.paid or measures.systems
        groups += placed(events.with_units() if needs_units else events, True)
    compares = method == "subset" and any(needs_slopes(group, event) for group in groups for event in group.members)
    if (method == "importance" or compares) and context.verifier.paid:
        points = _design_points(problem, design, level)
        yield (result := with_points(result, problem, design, _sound(problem, points)))
    for stream, group in enumerate(groups):
        if isinstance(place := group.place, SharedWorst) and place.level_row is not None:
            trouble = f"{problem.rows[place.level_row].label} levels off over the intervals, and hides the worst case"
            check = approximations.answer(place.system.target, None, trouble=trouble)
            yield (result := _with_check(result, place.system.name, check))
            continue
        tally = Tally(problem)
        beliefs = simulate(context, method, best_case(group), points, stream) if problem.space.intervals else []
        has_choices = any(len(event.rows) > 1 for event in group.members)
        estimates = simulate(context, method, replace(group, sampler=tally) if has_choices else group, points, stream)
        for i, (event, estimate) in enumerate(zip(group.members, estimates)):
            if estimate:
                low, high, _ = estimate.bounds(RISK)
                belief = {"belief": best.pf} if beliefs and (best := beliefs[i]) else {}
                check = approximations.answer(event.target, estimate.pf, None, failed_runs=estimate.failed, **belief)
                check = replace(check, low=low, high=high, sampling=estimate.sampling, samples=estimate.samples)
                yield (result := _with_check(result, event.name, check))
        yield (result := with_governing(result, problem, {}, {event.name: tally for event in group.members}))
    if context.ledger.spent:
        raise BudgetSpent(context.ledger.complaint)


def _with_level(result: Result, context: Context, design: Array) -> tuple[Result, float | None]:
    """For an objective with `pf`. The chosen method then finds how likely that level is to be passed."""
    objective = context.measures.objective
    if not isinstance(objective, Quantile):
        return result, None
    if any(node.model.spec.seed for node in context.problem.nodes_of(objective.rows)):
        return with_warnings(result, "The objective's model has a seed, so only verify can give its level."), None
    threshold, trouble = objective_level(context.problem, design, objective)
    if trouble:
        return _with_check(result, OBJECTIVE, approximations.answer(objective.target, None, trouble=trouble)), None
    return replace(result, objective=context.definition.objective_of(threshold)), threshold


def _stages(design: Array, method: str, context: Context, result: Result) -> Iterator[Result]:
    context.ledger.fix_design()
    yield (result := replace(result, method=method, checks={}))
    context.stage(f"Analysing by {method}")
    yield (result := with_nominal(result, context, run_at_means(context, design)))
    if not context.options.max_calls:
        context = context.searching_widely()
    result, level = _with_level(result, context, design)
    yield result
    if method in SAMPLING:
        answers = _by_sampling(context, result, design, level, method)
    elif context.problem.space.intervals:
        answers = _by_evidence(context, result, design, level)
    else:
        answers = _by_design_points(context, result, design, level, method)
    for result in answers:
        yield result
    yield replace(result, status="analyzed", converged=all(check.pf is not None for check in result.checks.values()))


def analyze(definition: Definition, options: Options, progress: Progress, design: Array, method: str | None) -> Result:
    method = (method or ("msr" if definition.systems and not definition.space.intervals else "form")).lower()
    if method not in METHODS:
        raise StudyError(f"method: analyze has no {method!r}.{suggest(method, METHODS)}")
    if not (definition.spec.limit_states or definition.targets):
        raise StudyError("There is nothing to analyze: the study has no [limit_states].")
    if definition.space.intervals and (method in ("sorm", "msr") or (method != "form" and not definition.cheap)):
        raise StudyError(
            f"method: {method} does not suit this study's interval variables. Use form, or the command verify."
        )
    if definition.has_seeds and method != "mcs":
        raise StudyError(
            f"method: {method} cannot count the noise of a model with a seed. Use mcs, or the command verify."
        )
    return conduct(definition, options, progress, "analyze", design, functools.partial(_stages, design, method))
