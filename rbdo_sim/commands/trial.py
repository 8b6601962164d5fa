"""`check`: try the model at and around the start, before a study spends days on it."""

import functools
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from rbdo_adapters.values import elements_of

from ..arrays import Array
from ..evaluation.differences import rounding_of
from ..evaluation.network import Port
from ..evaluation.steps import Steps, change_of, fine_noise_of, noise_of
from ..pipeline.cautions import steps_of
from ..pipeline.conduct import conduct
from ..pipeline.context import Context
from ..pipeline.cost import study_plan
from ..pipeline.findings import with_nominal
from ..pipeline.nominal import run_at_means
from ..problem import Site
from ..progress import Progress
from ..result import Result, with_details, with_warnings
from ..study import Options
from ..study.definition import Definition
from .gradient_check import compare_gradients, gradient_warnings


def _in_case(port: Port) -> str:
    return f" in {port.model.case}" if port.model.case else ""


def _with_gradients(result: Result, port: Port, steps: Steps) -> Result:
    tiny = port.evaluator.runs(steps.tiny)
    found = compare_gradients(port, steps, {name: fine_noise_of(name, tiny) for name in port.outputs.sizes})
    compared = result.details.get("gradients", {}) | {name + _in_case(port): one for name, one in found.items()}
    return with_warnings(with_details(result, gradients=compared), *gradient_warnings(port, found))


def _tried(port: Port, steps: Steps) -> tuple[dict[str, Any], dict[str, dict[str, float]]]:
    """What each response is at the start, and what a step in each input changes."""
    evaluator, model = port.evaluator, port.model
    start = evaluator.runs(steps.line[:1])[0]
    values = port.reported(start)
    lines, stepped, line = evaluator.lines(start), evaluator.runs(steps.stepped), evaluator.runs(steps.line)
    case, responses = _in_case(port), {}
    for name, value in values.items():
        printed = [max(elements_of(run.responses.get(name, np.nan)), key=abs) for run in [*line, *stepped]]
        last_digit = 0.0 if model.is_formulas else rounding_of(np.array(printed)[:, None])[0]
        responses[name + case] = {
            "value": value,
            "read_from": lines.get(name),
            "noise": noise_of(name, line),
            "digits": round(1 - np.log10(last_digit)) if last_digit else None,
        }
    effects = {
        name: {key + case: change for key in values if (change := change_of(key, start, run)) is not None}
        for name, run in zip(steps.moved, stepped)
    }
    return responses, effects


def _stages(design: Array, context: Context, result: Result) -> Iterator[Result]:
    network = context.network
    context.stage("Trying the model")
    yield (result := replace(result, checks={}))
    network.runs(context.problem.space.means(design)[network.wiring.inputs], network.wiring.nodes)
    yield (result := with_nominal(result, context, run_at_means(context, design)))
    responses: dict[str, Any] = {}
    effects: dict[str, dict[str, float]] = {}
    every = list(steps_of(context, design))
    tried = network.rounds.together(lambda steps: _tried(network.ports[steps.model], steps), every)
    for steps, (own, changes) in zip(every, tried):
        port = network.ports[steps.model]
        if port.gives_gradients and port.names:
            result = _with_gradients(result, port, steps)
        responses |= own
        for name, change in changes.items():
            effects[name] = effects.get(name, {}) | change
    margins = {
        name: context.problem.margins(design, [Site(row) for row in rows]).min()
        for name, rows in context.measures.limit_states.items()
    }
    result = with_details(
        result, responses=responses, effects=effects, margins_at_means=margins, estimate=_cost(context)
    )
    yield replace(result, status="checked", converged=True)


def _cost(context: Context) -> dict[str, float | None]:
    simulators, plan = context.network.simulators, study_plan(context)
    seconds = None if context.definition.cheap else simulators.seconds_per_run()
    total = seconds and seconds * sum(work.waits(simulators.workers.width) for work in plan)
    return {
        "optimization_calls": plan.now.calls,
        "verification_calls": plan.later.calls,
        "seconds_per_run": seconds,
        "seconds": total,
    }


def check(definition: Definition, options: Options, progress: Progress, design: Array) -> Result:
    return conduct(definition, options, progress, "check", design, functools.partial(_stages, design))
