"""`check`: try the model at and around the start, before a study spends days on it."""

import numpy as np

from ..arrays import Array
from ..evaluation.differences import rounding_of
from ..evaluation.steps import noise_of
from ..pipeline.session import Session, conduct
from ..problem import Site
from ..progress import Progress
from ..result import Result
from ..study import Options
from ..study.definition import Definition
from ..verification.verifier import Verifier


def _try(session: Session, design: Array) -> None:
    definition, evaluator = session.definition, session.evaluator
    session.stage("Trying the model")
    session.record(checks={})
    start = evaluator.runs(session.steps.start[None])[0]
    lines = evaluator.lines(start)
    session.run_at_means(design)
    stepped, line = evaluator.runs(session.steps.stepped), evaluator.runs(session.steps.line)
    responses, effects = {}, {}
    for name, value in start.responses.items():
        printed = np.array([[run.responses.get(name, np.nan)] for run in [*line, *stepped]])
        last_digit = 0.0 if definition.spec.model.formulas else rounding_of(printed)[0]
        digits = round(1 - np.log10(last_digit)) if last_digit else None
        responses[name] = {
            "value": value,
            "read_from": lines.get(name),
            "noise": noise_of(name, line),
            "digits": digits,
        }
    for name, run in zip(definition.model.inputs, stepped):
        effects[name] = {
            key: run.responses[key] - value for key, value in start.responses.items() if key in run.responses
        }
    rows = [row for row, quantity in enumerate(definition.quantities) if row and quantity.random]
    margins = dict(
        zip(
            (definition.quantities[row].name for row in rows),
            session.problem.margins(design, [Site(row) for row in rows]),
        )
    )
    session.detail(responses=responses, effects=effects, margins_at_means=margins, estimate=_cost(session))
    session.record(status="checked", converged=True)


def _cost(session: Session) -> dict[str, float | None]:
    """Rough figures, from the benchmarks' counts for each input, with every check taken to be active."""
    definition, options = session.definition, session.options
    inputs, checks = len(definition.model.inputs), len(definition.targets)
    kriging = options.surrogate == "kriging" or (options.surrogate == "auto" and not definition.cheap)
    optimization = (5 * inputs + 15 + 3 * checks if kriging else 12 * (inputs + 1) * max(checks, 1)) * bool(
        definition.spec.objective
    )
    verification = Verifier(session.problem, session.evaluator, None, options).expected_cost({})
    durations = session.evaluator.durations()
    seconds = float(np.median(durations)) if durations and not definition.cheap else None
    total = seconds and seconds * (optimization + verification) / options.jobs
    return {
        "optimization_calls": optimization,
        "verification_calls": verification,
        "seconds_per_run": seconds,
        "seconds": total,
    }


def check(definition: Definition, options: Options, progress: Progress, design: Array) -> Result:
    return conduct(definition, options, progress, "check", design, lambda session: _try(session, design))
