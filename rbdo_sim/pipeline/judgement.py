"""What `run` and `verify` share: announcing a verification, and saying what came of it."""

from collections.abc import Mapping, Sequence

import numpy as np

from ..arrays import Array
from ..problem import Problem
from ..progress import Event
from ..reliability.form import importance_factors, physical
from ..reliability.inverse import DesignPoint
from ..result import Check
from ..verification.verifier import Verifier
from .session import Session

POOR_GUIDE = 8  # disagreements, beyond which a check has cost about twice the runs of a perfect surrogate


def announce(session: Session, verifier: Verifier, guesses: Mapping[str, float]) -> bool:
    """Say what verification will cost. False if the study is to pause here."""
    calls, seconds = verifier.expected_cost(guesses), session.evaluator.durations()
    hours = calls * float(np.median(seconds)) / session.options.jobs / 3600 if seconds else 0.0
    text = f"about {calls:,} calls of the model" + (f" ({hours:.2g} hours)" if hours > 0.01 else "")
    session.detail(expected_verification_calls=calls)
    if session.options.pause:
        session.record(reason=f"paused before verification, which will take {text}; run again without --pause")
        return False
    session.progress(Event("note", f"Verification will take {text}."))
    session.stage("Verifying on the true model")
    return True


def record_points(
    session: Session, problem: Problem, design: Array, points: Mapping[int, Sequence[DesignPoint]]
) -> None:
    """Of a limit state's several points, the one nearest to failure."""
    sound = {row: [point for point in some if point.tangent.finite] for row, some in points.items()}
    worst = {
        problem.quantities[row].name: min(some, key=lambda point: point.index) for row, some in sound.items() if some
    }
    session.record(
        design_points={name: physical(problem, design, point) for name, point in worst.items()},
        importance={name: importance_factors(problem, point) for name, point in worst.items()},
    )


def record_surrogate(session: Session) -> None:
    if not session.learner:
        return
    kriging, responses = session.learner.kriging, {}
    for name, true, guessed, transforms in zip(
        session.definition.responses, kriging.y.T, kriging.left_out().T, kriging.transforms()
    ):
        error = float(np.sqrt(np.mean((guessed - true) ** 2)) / true.std()) if true.std() > 0 else 0.0
        responses[name] = {
            "leave_one_out_error": error,
            **transforms._asdict(),
            "true": true.tolist(),
            "left_out": guessed.tolist(),
        }
    session.detail(kriging={"runs": len(kriging.x), "responses": responses})


def due_to_failed_runs(check: Check) -> bool:
    """Whether the check would be met, had no run failed."""
    return bool(check.details.get("failed_runs")) and (check.high or 0) - check.details["high_from_failed_runs"] <= (
        check.target or 0
    )


def conclude(session: Session, trouble: str | None, means_ran: bool) -> None:
    """`verified` only if nothing at all stands against it."""
    result, reasons = session.result, [trouble] if trouble else []
    reasons += [] if means_ran else ["the model or the objective fails at the design's means"]
    reasons += [
        f"the constraint {name} does not hold" for name, found in result.constraints.items() if not found["holds"]
    ]
    for name, check in result.checks.items():
        if check.verdict == "missed":
            reasons.append(f"{name} misses its target")
        elif check.verdict != "met":
            reasons.append(f"{name} is undecided" + (" because runs failed" if due_to_failed_runs(check) else ""))
        if check.details.get("disagreements", 0) > POOR_GUIDE:
            wrong = check.details["disagreements"]
            session.warn(
                f"{name}: the approximation that guided sampling was wrong in {wrong} runs, so more were needed."
            )
    if session.ledger.spent and any(check.verdict == "undecided" for check in result.checks.values()):
        reasons.insert(0, session.ledger.complaint)
    reasons += [] if result.checks else ["the study sets no target, so there is nothing to verify"]
    session.record(status="unverified" if reasons else "verified", reason="; ".join(reasons) or None)
