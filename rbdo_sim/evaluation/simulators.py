"""Opening a study's models, with the cache and the workers that they share."""

import contextlib
import functools
from collections.abc import Mapping

import numpy as np
from rbdo_adapters.errors import SetupError, Unavailable, suggest
from rbdo_cache import Run, Store

from ..errors import ModelFailed, StudyError
from ..progress import Event, Progress
from ..study import Options
from ..study.definition import Definition
from ..study.models import BoundModel
from ..study.peaks import extremes, splittable
from .cluster import cluster_for
from .evaluator import Evaluator, Resources
from .ledger import Ledger
from .peaks import Peaks
from .record import Record
from .rounds import Rounds
from .workers import LocalWorkers


def _refuse_unknown_names(definition: Definition, model: BoundModel, run: Run) -> None:
    """Where only a run can tell the responses, a misspelt name shows now: as a near miss of a known one."""
    if model.name or not run.responses or model.adapter.responses is not None:
        return
    known = [*run.responses, *definition.sizes]
    for statement in definition.statements:
        for name in (name for name in statement.margin.names if name not in known):
            hint = suggest(name, [other for other in known if other not in definition.responses])
            is_absent = f"{name!r} is missing" in (run.error or "") or f"{name!r} is " not in (run.error or "")
            if is_absent and (model.spec.python is not None or "Did you mean" in hint):
                gave = ", ".join(run.responses)
                raise StudyError(f"{statement.key}: {name!r} is no variable, and the model gave only {gave}.{hint}")


def _surely_required(definition: Definition, model: BoundModel) -> tuple[str, ...]:
    if model.name is None:
        return definition.responses
    return tuple(name for name in definition.responses if name in (model.adapter.responses or ()))


class Simulators:
    """`evaluators` are in the order of the study's models. The `stack` closes them. A `study` names the record."""

    def __init__(
        self,
        definition: Definition,
        options: Options,
        progress: Progress,
        stack: contextlib.ExitStack,
        study: str | None = None,
    ) -> None:
        assert options.cache
        store = stack.enter_context(
            contextlib.closing(Store(options.cache, lambda text: progress(Event("note", text))))
        )
        self.ledger = Ledger(definition, options.max_calls)
        self.record = stack.enter_context(Record(store, study, self.ledger).followed())
        signs = extremes(definition)
        self.peaks = Peaks({name: signs[name] for name in splittable(definition).values()}, progress)
        refuse_names = functools.partial(_refuse_unknown_names, definition)
        local, cluster = LocalWorkers(options.jobs), cluster_for(definition, options, progress)
        self.workers = stack.enter_context(contextlib.closing(cluster or local))
        self.rounds = Rounds(self.workers, self.ledger, self.record.is_joint, options.batch)
        shared = Resources(
            options, progress, store, self.ledger, self.record, self.rounds, refuse_names, definition.fed
        )
        remote = [model for model in definition.models if cluster and not model.takes_batches]
        evaluators = {}
        for model in definition.models:
            try:
                stack.callback(model.adapter.begin(options.jobs, options.keep_runs, model in remote, model.cheap))
            except SetupError as error:
                raise StudyError(f"{model.key}: {error}") from None
            except Unavailable as error:
                raise ModelFailed(str(error)) from None
            workers = self.workers if model in remote else local
            evaluators[model] = Evaluator(
                model, _surely_required(definition, model), workers if model.cheap else self.rounds, shared
            )
            stack.callback(evaluators[model].close)
        self.evaluators: Mapping[BoundModel, Evaluator] = evaluators

    @property
    def cautions(self) -> list[str]:
        return [caution for evaluator in self.evaluators.values() for caution in evaluator.cautions.values()]

    def seconds_per_run(self) -> float | None:
        """The median of the good runs that this study has asked for, whenever they were made."""
        runs = (run for model, one in self.evaluators.items() if self.ledger.charges(model) for run in one.asked())
        seconds = [run.duration for run in runs if run.duration and not run.error]
        return float(np.median(seconds)) if seconds else None
