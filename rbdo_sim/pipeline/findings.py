"""What the stages found, written into a result."""

import itertools
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ..arrays import Array
from ..probability.normal import FARTHEST, pf_of
from ..problem import Problem, Row
from ..progress import Event
from ..reliability.form import importance_factors, physical
from ..reliability.inverse import Points
from ..reliability.series import row_index
from ..result import Check, Result, with_details, with_warnings
from ..verification.intervals import Measurement
from ..verification.noise import MOST_RUNS
from ..verification.tally import Tally
from .cautions import few_of_each_array
from .caveats import open_leads, with_caveats
from .clock import Plan
from .context import Context
from .cost import Noises, sampling_work, verification_calls
from .nominal import NominalRun
from .partial_factors import reported, with_partial_factors
from .stages import Candidate

POOR_SURROGATE = 8  # disagreements, beyond which a check has cost about twice the runs of a perfect surrogate

USEFUL_BATCH = 16  # a round seldom has more points that are worth a run


def announce(
    context: Context, result: Result, probabilities: Mapping[str, float], points: Points, noises: Noises
) -> Result:
    """Say what verification will cost. With `--pause`, or where noise makes it vast, that is a `reason` to stop."""
    calls, seconds = (
        verification_calls(context, probabilities, points, noises),
        context.network.simulators.seconds_per_run(),
    )
    work = sampling_work(context, calls)
    hours = work.waits(context.network.simulators.workers.width) * (seconds or 0.0) / 3600
    text = f"about {calls:,} calls of the model" + (f" ({hours:.2g} hours)" if hours > 0.01 else "")
    result = with_details(result, expected_verification_calls=calls)
    if context.options.pause:
        return replace(result, reason=f"paused before verification, which will take {text}; run again without --pause")
    if calls > MOST_RUNS and not context.options.max_calls and any(noise.matters for noise in noises.values()):
        return replace(result, reason=f"in this noise, verification will take {text}; give --max-calls to allow that")
    context.progress(Event("note", f"Verification will take {text}."))
    context.stage("Verifying on the true model", Plan(work))
    return result


def with_choices(result: Result, context: Context) -> Result:
    """Name the surrogate, and say what the study's size has decided."""
    for text in context.choices:
        context.progress(Event("note", text))
    result = replace(result, surrogate=context.surrogate_name)
    return with_details(result, choices=context.choices) if context.choices else result


def suggest_batches(context: Context) -> None:
    """It is no warning in the result, which is the same on any number of workers."""
    width = context.network.simulators.workers.width
    if not (context.verifier.paid and context.options.batch == 1 < width):
        return
    paid = [node for node in context.network.wiring.nodes if not node.model.cheap]
    is_kriging = context.surrogate_name == "kriging"
    if is_kriging or any(first not in later.upstream for first, later in itertools.pairwise(paid)):
        why = "kriging asks for one in most rounds" if is_kriging else "the models and cases mostly take turns"
        text = (
            f"{width} runs can go at a time, but {why}. "
            f"--batch {min(width, USEFUL_BATCH)} takes fewer rounds and some more runs, and uses those that are stored."
        )
        context.progress(Event("note", text))


def _place_of(row: Row) -> dict[str, int | str]:
    """Of a row that governs its measure."""
    place: dict[str, int | str] = {"governing_case": row.case} if row.case else {}
    if row.element is not None and row.measure == row.statement:
        place["governing_element"] = row.element
    return place


def _first_order_governing(problem: Problem, points: Points) -> dict[str, int]:
    """By measure, the row that is nearest to failure; of the objective, the one that is worst."""

    def safety(row: int) -> float:
        if problem.measures.is_objective(row):
            return min(point.lowest for point in points[row])
        return row_index(problem.space, points[row])

    governing: dict[str, int] = {}
    for row in sorted(points, key=safety):
        governing.setdefault(problem.rows[row].measure, row)
    return {name: governing[name] for name in dict.fromkeys(problem.rows[row].measure for row in points)}


def _sound(points: Points) -> Points:
    finite = {row: [point for point in some if point.tangent.finite] for row, some in points.items()}
    return {row: some for row, some in finite.items() if some}


def with_points(result: Result, problem: Problem, design: Array, points: Points) -> Result:
    """Of a limit state's several design points, the one nearest to failure; and the index of each element and case."""
    points = _sound(points)
    worst = {name: reported(points[row]) for name, row in _first_order_governing(problem, points).items()}
    indices: dict[str, list[dict[str, Any]]] = {}
    for number, row in enumerate(problem.rows):
        if number in points and row.label != row.statement and not problem.measures.is_objective(number):
            beta = float(np.clip(row_index(problem.space, points[number]), -FARTHEST, FARTHEST))
            indices.setdefault(row.statement, []).append({"element": row.element, "case": row.case, "beta": beta})
    result = replace(
        with_details(result, indices=indices) if indices else result,
        design_points={name: physical(problem, design, point) for name, point in worst.items()},
        importance={name: importance_factors(problem, point) for name, point in worst.items()},
    )
    return with_partial_factors(result, problem, design, worst)


def with_governing(result: Result, problem: Problem, points: Points, tallies: Mapping[str, Tally]) -> Result:
    """Name each check's element and case: the one that failed most in true samples, or else the likeliest to."""
    first_order, checks, measures = (
        _first_order_governing(problem, _sound(points)),
        dict(result.checks),
        problem.measures,
    )
    for name, rows in {measures.objective.name: measures.objective.rows, **measures.limit_states}.items():
        row, tally = first_order.get(name, rows[0] if len(rows) == 1 else None), tallies.get(name)
        if tally and len(rows) > 1:
            failing = None if name == measures.objective.name else tally.governing(rows)
            row = next(one for one in (failing, row, tally.nearest(rows)) if one is not None)
        if name in checks and row is not None:
            checks[name] = replace(checks[name], details=checks[name].details | _place_of(problem.rows[row]))
    return replace(result, checks=checks)


def with_candidate(result: Result, context: Context, candidate: Candidate) -> Result:
    """An objective that needs a model is left out: it is known only from the run at the final means."""
    solution, definition = candidate.solution, context.definition
    is_known = context.has_exact_objective and np.isfinite(solution.objective_margin)
    result = replace(
        result,
        design=definition.named(solution.design),
        converged=solution.trouble is None,
        objective=definition.objective_of(solution.objective_margin) if is_known else None,
    )
    betas = {name: beta for name, beta in candidate.goal.betas.items() if name not in context.measures.priced}
    result = with_details(result, working_targets={name: pf_of(beta) for name, beta in betas.items()})
    if solution.component_targets:
        result = with_details(result, component_targets=dict(solution.component_targets))
    result = with_points(result, context.problem, solution.design, solution.points)
    return with_governing(result, context.problem, solution.points, {})


def with_nominal(result: Result, context: Context, nominal: NominalRun) -> Result:
    result = replace(result, responses=dict(nominal.responses))
    if nominal.failure:
        return with_warnings(result, nominal.failure)
    constraints = {}
    for constraint in context.measures.constraints if nominal.worked else ():
        row = min(constraint.rows, key=lambda row: (row not in nominal.misses, nominal.margins[row]))
        verdict = {"margin": nominal.margins[row], "holds": row not in nominal.misses}
        constraints[constraint.name] = verdict | _place_of(context.problem.rows[row])
    if nominal.objective_row is not None and (place := _place_of(context.problem.rows[nominal.objective_row])):
        result = with_details(result, objective=place)
    return replace(result, objective=nominal.objective, constraints=constraints)


def with_surrogate_fit(result: Result, context: Context) -> Result:
    if not context.learner:
        return result
    responses = {}
    for model, training in context.learner.trainings.items():
        posterior, case = training.posterior, f" in {model.case}" if model.case else ""
        fits = zip(training.port.names, posterior.y.T, posterior.left_out().T, posterior.transforms())
        for name, true, guessed, transforms in fits:
            error = float(np.sqrt(np.mean((guessed - true) ** 2)) / true.std()) if true.std() > 0 else 0.0
            responses[name + case] = {
                "leave_one_out_error": error,
                **transforms._asdict(),
                "true": true.tolist(),
                "left_out": guessed.tolist(),
            }
    return with_details(result, kriging={"runs": context.learner.runs, "responses": responses})


def _of_a_priced_event(name: str, check: Check, open_lead: str | None, is_spent: bool) -> dict[str, str]:
    """What keeps it from counting as measured."""
    if open_lead:
        return {name: f"{name} could not be measured: {open_lead}"}
    if check.details.get("high_from_failed_runs", 0.0) > (check.high or 0.0) / 2:
        return {name: f"{name} could not be measured, because runs failed"}
    if is_spent or not check.samples:
        return {name: f"{name} was not measured{' in full' if check.samples else ''}"}
    return {}


def concluded(
    result: Result,
    context: Context,
    nominal: NominalRun,
    measurements: Mapping[str, Measurement],
    trouble: str | None = None,
) -> Result:
    """`verified` only if nothing at all stands against it."""
    reasons = [f"the solver did not converge: {trouble}"] if trouble else []
    if not nominal.worked:
        reasons.append("the model or the objective fails at the design's means")
    reasons += [f"the constraint {name} does not hold" for name, c in result.constraints.items() if not c["holds"]]
    result, unsettled = with_caveats(result, context), open_leads(context)
    faults, disputes = dict[str, str](), dict[str, str]()
    for name, check in result.checks.items():
        found = measurements.get(name)
        if name in context.measures.priced:
            faults |= _of_a_priced_event(name, check, unsettled.get(name), context.ledger.spent)
        elif check.verdict == "missed":
            faults[name] = f"{name} misses its target"
        elif check.verdict != "met" and name in unsettled:
            faults[name] = f"{name} is undecided: {unsettled[name]}"
        elif check.verdict != "met":
            faults[name] = f"{name} is undecided" + (
                " because runs failed" if found and found.hangs_on_failed_runs else ""
            )
        if found and found.estimate.control and (wrong := found.estimate.control.disagreements) > POOR_SURROGATE:
            disputes[name] = (
                f"{name}: the approximation that guided sampling was wrong in {wrong} runs, so more were needed."
            )
    reasons += few_of_each_array(faults, "{text}, and {count} more elements of {array} are not met")
    result = with_warnings(result, *few_of_each_array(disputes))
    if context.ledger.spent and any(check.verdict == "undecided" for check in result.checks.values()):
        reasons.insert(0, context.ledger.complaint)
    if not (result.checks or context.measures.statistical):
        reasons.append("the study sets no target, so there is nothing to verify")
    result = with_surrogate_fit(result, context)
    return replace(result, status="unverified" if reasons else "verified", reason="; ".join(reasons) or None)
