"""`check`: try the model at and around the start, before a study spends days on it."""

import functools
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ..arrays import Array
from ..evaluation.differences import rounding_of
from ..evaluation.steps import Steps, noise_of
from ..pipeline.conduct import conduct
from ..pipeline.context import Context
from ..pipeline.findings import with_nominal
from ..pipeline.nominal import run_at_means
from ..problem import Site
from ..progress import Progress
from ..result import Result, with_details
from ..study import Options
from ..study.definition import Definition


def _stages(design: Array, context: Context, result: Result) -> Iterator[Result]:
    definition, evaluator = context.definition, context.evaluator
    context.stage("Trying the model")
    yield (result := replace(result, checks={}))
    steps = Steps(definition, evaluator, design)
    start = evaluator.runs(steps.start[None])[0]
    lines = evaluator.lines(start)
    yield (result := with_nominal(result, context, run_at_means(context, design)))
    stepped, line = evaluator.runs(steps.stepped), evaluator.runs(steps.line)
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
    margins = {
        name: context.problem.margins(design, [Site(row) for row in rows]).min()
        for name, rows in context.measures.limit_states.items()
    }
    result = with_details(
        result, responses=responses, effects=effects, margins_at_means=margins, estimate=_cost(context)
    )
    yield replace(result, status="checked", converged=True)


def _cost(context: Context) -> dict[str, float | None]:
    """Rough figures, from the benchmarks' counts for each input, with every check taken to be active."""
    definition, options = context.definition, context.options
    inputs, checks = len(definition.model.inputs), len(definition.targets)
    kriging = options.surrogate == "kriging" or (options.surrogate == "auto" and not definition.cheap)
    optimization = (5 * inputs + 15 + 3 * checks if kriging else 12 * (inputs + 1) * max(checks, 1)) * bool(
        definition.spec.objective
    )
    verification = context.verifier.expected_cost({})
    durations = context.evaluator.durations()
    seconds = float(np.median(durations)) if durations and not definition.cheap else None
    total = seconds and seconds * (optimization + verification) / options.jobs
    return {
        "optimization_calls": optimization,
        "verification_calls": verification,
        "seconds_per_run": seconds,
        "seconds": total,
    }


def check(definition: Definition, options: Options, progress: Progress, design: Array) -> Result:
    return conduct(definition, options, progress, "check", design, functools.partial(_stages, design))
