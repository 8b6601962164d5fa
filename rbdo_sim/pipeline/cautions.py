"""Warnings from what a study's runs returned, and from what their reading passed over."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
from rbdo_adapters.reading.readings import Note
from rbdo_cache import Run

from ..arrays import Array
from ..evaluation.runner import failure_report
from ..evaluation.steps import Steps
from ..problem import Problem
from ..result import Result
from ..study.slips import slips
from .context import Context

ECHO = 1e-3  # a response this near to the number of its name only prints that number back, perhaps rounded
SAME_MARGIN = 1e-6  # relative; the seven digits that solvers print
UNVARIED_RUNS = 8  # fewer may all step inputs that a response does not depend on


def _is_more_severe(problem: Problem, design: Array, run: Run, name: str, rival: float) -> bool:
    """Whether some margin would be lower, had the response been read as `rival`."""
    responses = problem.definition.responses
    x = np.tile(problem.space.means(design), (2, 1))
    x[:, problem.inputs] = [run.inputs[input_] for input_ in problem.definition.model.inputs]
    y = np.array(
        [[values[response] for response in responses] for values in (run.responses, run.responses | {name: rival})]
    )
    margins = (row.margin(x, y) for row in problem.rows if name in row.responses)
    return not math.isclose(rival, run.responses[name], rel_tol=SAME_MARGIN) and any(
        other < read for read, other in margins
    )


def _note_warning(problem: Problem, design: Array, run: Run, name: str, note: Note) -> str | None:
    if note.kind == "doubt":
        return f"{name}: {note.text}."
    readers = problem.definition.spec.model.responses
    reader = readers.get(name) if isinstance(readers, dict) else None
    if note.kind == "earlier" and reader and "occurrence" in reader.model_fields_set:
        return None
    if note.rival is not None and not _is_more_severe(problem, design, run, name, note.rival):
        return None
    found = f"cannot be read: {note.text}"
    if note.rival is not None:
        found = f"is more severe: {note.rival:.6g} against {run.responses[name]:.6g}, in {note.text!r}"
    mend = f'{"Set" if reader else "Give it a reader with"} occurrence = "all", and reduce, to take in every one'
    if note.kind == "sequel":
        return f"{name}: the table starts again under the same heading, and the part that was not read {found}. {mend}."
    return f'{name} is read from its last occurrence, but an earlier one {found}. {mend}; or "last" if that is meant.'


def _passed_over(problem: Problem, design: Array, runs: Sequence[Run]) -> Iterator[str]:
    """One of each kind for each response in use."""
    told: set[tuple[str, str]] = set()
    for run in runs:
        for name in (name for name in problem.definition.responses if name in run.notes):
            for note in (Note(*fields) for fields in run.notes[name]):
                if (name, note.kind) not in told and (warning := _note_warning(problem, design, run, name, note)):
                    told.add((name, note.kind))
                    yield warning


def _hidden_responses(problem: Problem, runs: Sequence[Run]) -> Iterator[str]:
    """Where only a run tells the responses, one may have the name of a constant or a variable, which wins."""
    spec = problem.definition.spec
    used = {name for quantity in problem.definition.quantities for name in quantity.margin.names}
    given = {*spec.constants, *spec.design, *spec.random, *spec.epistemic}
    for name in sorted(given & {name for run in runs for name in run.responses}):
        pairs = [
            (run.responses[name], (spec.constants | run.inputs).get(name)) for run in runs if name in run.responses
        ]
        is_echo = all(number is not None and math.isclose(value, number, rel_tol=ECHO) for value, number in pairs)
        if name in used and not (is_echo and name not in spec.constants):
            kind = "constant" if name in spec.constants else "variable"
            yield f"The model returns {name}, which is also a {kind}. Expressions use the {kind}: rename one of them."


def _unvaried_responses(problem: Problem, runs: Sequence[Run]) -> Iterator[str]:
    """A solver that fails in silence, with an old result printed after it, looks so."""
    for name in problem.definition.responses if problem.definition.model.rereads and len(runs) >= UNVARIED_RUNS else ():
        if len({run.responses[name] for run in runs}) == 1:
            yield f"{name} was {runs[0].responses[name]:g} in every run. Make sure that it is no old or default value."


def forewarnings(context: Context, start: Array) -> list[str]:
    """Those that need no run."""
    rounded = Steps(context.definition, context.evaluator, start).rounded_away()
    return [*slips(context.definition), *context.evaluator.cautions.values(), *rounded.values()]


def closing_warnings(context: Context, start: Array, result: Result) -> Iterator[str]:
    definition, evaluator, problem, failed = (
        context.definition,
        context.evaluator,
        context.problem,
        context.ledger.failed,
    )
    if failed and evaluator.failures and result.status != "model-failed":
        yield f"{failed:,} runs failed, the first {failure_report(evaluator.failures[0])}"
    design, steps = np.array(list(result.design.values()), float), Steps(definition, evaluator, start)
    yield from slips(definition)
    yield from evaluator.cautions.values()
    yield from (Steps(definition, evaluator, design).rounded_away() | steps.rounded_away()).values()
    yield from steps.findings([*evaluator.stored(np.vstack([steps.line, steps.stepped])), *evaluator.asked()])
    good = [run for run in evaluator.asked() if evaluator.archive.usable(run)]
    yield from _passed_over(problem, design, good)
    yield from _hidden_responses(problem, good)
    yield from _unvaried_responses(problem, good)
    for name, check in result.checks.items():
        if not failed and (unknown := check.details.get("failed_runs")):
            yield f"{name} is not a number in {unknown:,} samples, which count as unknown."
