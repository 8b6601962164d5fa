"""What the stages found, written into a result."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from ..arrays import Array
from ..probability.normal import pf_of
from ..problem import Nominal, Problem
from ..progress import Event
from ..reliability.form import importance_factors, physical
from ..reliability.inverse import DesignPoint
from ..result import Check, Result, with_details, with_warnings
from .context import Context
from .nominal import NominalRun
from .stages import Candidate

POOR_SURROGATE = 8  # disagreements, beyond which a check has cost about twice the runs of a perfect surrogate


def announce(context: Context, result: Result, probabilities: Mapping[str, float]) -> Result:
    """Say what verification will cost, or with `--pause` give that as the reason to stop."""
    calls, seconds = context.verifier.expected_cost(probabilities), context.evaluator.durations()
    hours = calls * float(np.median(seconds)) / context.options.jobs / 3600 if seconds else 0.0
    text = f"about {calls:,} calls of the model" + (f" ({hours:.2g} hours)" if hours > 0.01 else "")
    result = with_details(result, expected_verification_calls=calls)
    if context.options.pause:
        return replace(result, reason=f"paused before verification, which will take {text}; run again without --pause")
    context.progress(Event("note", f"Verification will take {text}."))
    context.stage("Verifying on the true model")
    return result


def with_points(result: Result, problem: Problem, design: Array, points: Mapping[int, Sequence[DesignPoint]]) -> Result:
    """Of a limit state's several design points, the one nearest to failure."""
    worst: dict[str, DesignPoint] = {}
    for row, some in points.items():
        name = problem.rows[row].measure
        for point in some:
            if point.tangent.finite and (name not in worst or point.index < worst[name].index):
                worst[name] = point
    return replace(
        result,
        design_points={name: physical(problem, design, point) for name, point in worst.items()},
        importance={name: importance_factors(problem, point) for name, point in worst.items()},
    )


def with_candidate(result: Result, context: Context, candidate: Candidate) -> Result:
    """An objective that needs a model is left out: it is known only from the run at the final means."""
    solution, definition, objective = candidate.solution, context.definition, context.measures.objective
    is_exact = isinstance(objective, Nominal) and not context.problem.responses_of(objective.rows)
    is_known = is_exact and np.isfinite(solution.objective_margin)
    result = replace(
        result,
        design=definition.named(solution.design),
        converged=solution.trouble is None,
        objective=definition.objective_of(solution.objective_margin) if is_known else None,
    )
    result = with_details(result, working_targets={name: pf_of(beta) for name, beta in candidate.goal.betas.items()})
    if solution.component_targets:
        result = with_details(result, component_targets=dict(solution.component_targets))
    return with_points(result, context.problem, solution.design, solution.points)


def with_nominal(result: Result, context: Context, nominal: NominalRun) -> Result:
    result = replace(result, responses=dict(nominal.responses))
    if nominal.failure:
        return with_warnings(result, f"The model failed at the design's means, {nominal.failure}")
    constraints = {}
    for constraint in context.measures.constraints if nominal.worked else ():
        row = constraint.rows[0]
        constraints[constraint.name] = {"margin": nominal.margins[row], "holds": row not in nominal.misses}
    return replace(result, objective=nominal.objective, constraints=constraints)


def with_surrogate_fit(result: Result, context: Context) -> Result:
    if not context.learner:
        return result
    kriging, responses = context.learner.kriging, {}
    for name, true, guessed, transforms in zip(
        context.definition.responses, kriging.y.T, kriging.left_out().T, kriging.transforms()
    ):
        error = float(np.sqrt(np.mean((guessed - true) ** 2)) / true.std()) if true.std() > 0 else 0.0
        responses[name] = {
            "leave_one_out_error": error,
            **transforms._asdict(),
            "true": true.tolist(),
            "left_out": guessed.tolist(),
        }
    return with_details(result, kriging={"runs": len(kriging.x), "responses": responses})


def due_to_failed_runs(check: Check) -> bool:
    """Whether the check would be met, had no run failed."""
    if not check.details.get("failed_runs"):
        return False
    return bool((check.high or 0) - check.details["high_from_failed_runs"] <= (check.target or 0))


def concluded(result: Result, context: Context, nominal: NominalRun, trouble: str | None = None) -> Result:
    """`verified` only if nothing at all stands against it."""
    reasons = [f"the solver did not converge: {trouble}"] if trouble else []
    if not nominal.worked:
        reasons.append("the model or the objective fails at the design's means")
    reasons += [f"the constraint {name} does not hold" for name, c in result.constraints.items() if not c["holds"]]
    for name, check in result.checks.items():
        if check.verdict == "missed":
            reasons.append(f"{name} misses its target")
        elif check.verdict != "met":
            reasons.append(f"{name} is undecided" + (" because runs failed" if due_to_failed_runs(check) else ""))
        if (wrong := check.details.get("disagreements", 0)) > POOR_SURROGATE:
            warning = f"{name}: the approximation that guided sampling was wrong in {wrong} runs, so more were needed."
            result = with_warnings(result, warning)
    if context.ledger.spent and any(check.verdict == "undecided" for check in result.checks.values()):
        reasons.insert(0, context.ledger.complaint)
    if not result.checks:
        reasons.append("the study sets no target, so there is nothing to verify")
    result = with_surrogate_fit(result, context)
    return replace(result, status="unverified" if reasons else "verified", reason="; ".join(reasons) or None)
