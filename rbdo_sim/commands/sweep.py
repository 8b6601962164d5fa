"""`sweep`: one run for each target index, each value of a constant, or each combination of them."""

import functools
import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from ..errors import StudyError
from ..evaluation.discovery import variable_values
from ..pipeline import run
from ..probability.normal import pf_of
from ..progress import Event, Progress
from ..result import Result, with_details, with_warnings
from ..study import Options
from ..study.base import at, validated
from ..study.definition import Definition
from ..study.schema import StudySpec, Target
from .series import in_turn
from .swept import Setting, described, overrides, require_effect, swept_values, with_constants

MOST_RUNS = 200  # each is a whole study, and all are defined before the first begins

Define = Callable[[StudySpec], Definition]


def _retargeted(definition: Definition, beta: float) -> Definition:
    """Every limit state and system that has a target gets this one. An objective keeps its own."""
    states = tuple(replace(state, target=pf_of(beta)) if state.target else state for state in definition.limit_states)
    systems = tuple(replace(one, target=pf_of(beta)) if one.target else one for one in definition.systems)
    return replace(definition, limit_states=states, systems=systems)


def _indices(definition: Definition, betas: Sequence[float | str] | None) -> list[float]:
    if isinstance(betas, str | int | float):
        raise StudyError(f"beta: give a list of indices, such as [2, 3, 4], not {betas!r}")
    indices = [validated(Target, {"beta": beta}, "option ").beta or 0.0 for beta in (() if betas is None else betas)]
    if indices and not any(name != "objective" for name in definition.targets):
        raise StudyError("beta: the study has no target to vary. Give a limit state or a system one.")
    return indices


def _write_first_decks(definition: Definition, options: Options) -> None:
    """In memory, since a template may not take a value."""
    start = variable_values(definition, definition.design_from(options.start, "start"))
    for model in (model for model in definition.models if not definition.fed(model)):
        with at(model.key):
            job = model.adapter.prepare(start | ({model.spec.seed: 1.0} if model.spec.seed else {}))
            if isinstance(job.payload, str) and model.spec.on_failure != "unsafe":  # it was refused, and this is why
                raise ValueError(job.payload)


def _defined(spec: StudySpec, setting: Setting, define: Define, options: Options) -> Definition:
    try:
        definition = define(with_constants(spec, setting))
        _write_first_decks(definition, options)
    except StudyError as error:
        raise StudyError(f"With {described(setting)}: {error}") from None
    return definition


def sweep(
    definition: Definition,
    options: Options,
    progress: Progress,
    betas: Sequence[float | str] | None,
    constants: Mapping[str, Any] | Sequence[str] | str | None,
    define: Define,
) -> list[Result]:
    """Every combination, with the first constant changing fastest. All are checked before any is run."""
    spec, indices, values = definition.spec, _indices(definition, betas), swept_values(definition, constants or {})
    if not (indices or values):
        raise StudyError("sweep needs reliability indices, such as --beta 2,3,4, or values, such as --set limit=40,50.")
    if (count := math.prod(map(len, values.values())) * (len(indices) or 1)) > MOST_RUNS and values:
        raise StudyError(f"set: these values make {count:,} runs, and a sweep may have at most {MOST_RUNS}.")
    settings = [dict(zip(values, reversed(some))) for some in itertools.product(*reversed(values.values()))]
    definitions = [_defined(spec, setting, define, options) if setting else definition for setting in settings]
    for name in values:
        require_effect(definitions[0], name)
    warnings = overrides(spec, values)
    for warning in warnings:
        progress(Event("note", f"Warning: {warning}"))

    def work(own: Definition, details: Mapping[str, Any]) -> Result:
        if "beta" in details:
            own = _retargeted(own, details["beta"])
        return with_warnings(with_details(run(own, options, progress), **details), *warnings)

    jobs = []
    for target in [{"beta": beta} for beta in indices] or [{}]:
        for setting, own in zip(settings, definitions):
            words = [*(f"Target index {beta:g}" for beta in target.values()), described(setting)]
            details = target | ({"set": setting} if setting else {})
            jobs.append((", ".join(filter(None, words)), functools.partial(work, own, details)))
    return in_turn(jobs, progress, is_one_model=not values)
