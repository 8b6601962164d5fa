"""Responses of the true model for batches of points. No point is paid for twice."""

import contextlib
import threading
from collections.abc import Callable, Sequence
from typing import NoReturn

import numpy as np
from rbdo_adapters.errors import RunFailed, SetupError, Unavailable, suggest
from rbdo_adapters.models.base import Job, Outcome
from rbdo_cache import Run, Store

from ..arrays import Array
from ..errors import ModelFailed, StudyError
from ..progress import Event, Progress
from ..study import Options
from ..study.definition import Definition
from .archive import Archive
from .ledger import Ledger
from .runner import Runner, failure_report, run_once
from .upgrade import Upgrade
from .workers import DaskWorkers, Finished, LocalWorkers, Task

CHUNK = 512  # points whose decks are held in memory at once


class Evaluator:
    """Rows of x follow the model's inputs, and rows of the answer the study's responses. A failed run is NaN."""

    def __init__(
        self, definition: Definition, options: Options, progress: Progress, stack: contextlib.ExitStack
    ) -> None:
        self._definition, self._options, self._progress = definition, options, progress
        self.model, self.responses = definition.model, definition.responses
        self.ledger = Ledger(options.max_calls)
        self._arrays = definition.cheap and self.model.vectorized and not self.model.timeout
        self._memory: dict[str, Run] = {}
        self._unsaved: list[Run] = []
        self._counting, self._calling = threading.Lock(), threading.Lock()
        self.failures: list[Run] = []
        self.cautions: dict[str, str] = {}  # about the decks and the cache: the first of each kind
        assert options.cache
        store = stack.enter_context(
            contextlib.closing(Store(options.cache, lambda text: progress(Event("note", text))))
        )
        remote = options.scheduler is not None and not self._arrays
        workers = DaskWorkers(options.scheduler) if remote else LocalWorkers(options.jobs)
        stack.callback(workers.close)
        try:
            stack.callback(self.model.begin(options.jobs, options.keep_runs, remote, definition.cheap))
        except SetupError as error:
            raise StudyError(f"model: {error}") from None
        except Unavailable as error:
            raise ModelFailed(str(error)) from None
        table = definition.spec.model
        task = Task(self.model, self.responses, 0 if table.formulas else table.retries)
        self.archive = self._open_archive(store, lambda inputs: run_once(workers, task, inputs))
        stack.callback(lambda: self.archive.keep(self._unsaved))
        self.runner = Runner(task, workers, self.archive, self.ledger, table.on_failure == "stop", self._tick)

    def _open_archive(self, store: Store, execute: Callable[[dict[str, float]], Finished]) -> Archive:
        """With the runs of cache format 1 taken over."""
        repeated: list[Finished] = []

        def rerun(inputs: dict[str, float]) -> Outcome:
            repeated.append(execute(inputs))
            self.ledger.new += repeated[-1].executions
            return repeated[-1].outcome

        upgrade = Upgrade(store, self._definition)
        upgrade.take_over_model(rerun)
        archive = Archive(store, self.model, self._definition.model_fingerprint, self.responses, self._progress)
        if archive.id is not None:
            upgrade.reread_runs(archive.id, rerun)
        archive.keep([archive.run_of(finished) for finished in repeated])
        self.cautions |= {warning: warning for warning in upgrade.warnings}
        return archive

    def _tick(self) -> None:
        self._progress(Event("calls", data=vars(self.ledger.calls())))

    def job(self, point: Array) -> Job:
        try:
            return self.model.prepare(dict(zip(self.model.inputs, point.tolist())))
        except SetupError as error:
            raise StudyError(f"model: {error}") from None

    def runs(self, x: Array) -> list[Run]:
        found: list[Run] = []
        while len(found) < len(x):
            # Until a run has worked they go one at a time, so that a broken model costs one point.
            size = CHUNK if self.runner.witness else 1
            found += self._fetch([self.job(point) for point in x[len(found) : len(found) + size]])
        return found

    def values(self, x: Array) -> Array:
        return self.table(self.runs(x))

    def table(self, runs: Sequence[Run]) -> Array:
        rows = [[run.responses.get(name, np.nan) for name in self.responses] for run in runs]
        return np.array(rows, float).reshape(len(runs), len(self.responses))

    def _fetch(self, jobs: list[Job]) -> list[Run]:
        self.ledger.ask(job.key for job in jobs)
        for caution in (caution for job in jobs for caution in job.cautions):
            self.cautions.setdefault(caution.partition("\n")[0], caution.replace("\n", " "))
        wanted = {job.key: job for job in jobs if job.key not in self._memory}
        if wanted:
            found = self.archive.recall(list(wanted), self._options.retry_failed or self._arrays)
            self.ledger.cached += len(found)
            if not self.runner.witness:
                self.runner.witness = next((run.inputs for run in found.values() if self.archive.usable(run)), None)
            missing = [job for key, job in wanted.items() if key not in found]
            found |= (
                self._as_arrays(missing)
                if self._arrays
                else self.runner.execute(missing, True, self._options.retry_failed)
            )
            self._memory |= found
            self._note_failures([found[key] for key in wanted if not self.archive.usable(found[key])])
            self._tick()
        return [self._memory[job.key] for job in jobs]

    def _note_failures(self, failed: list[Run]) -> None:
        self.ledger.failed += len(failed)
        self.failures += failed[: 20 - len(self.failures)]
        if failed and self.runner.witness is None:
            self._refuse_unknown_names(failed[0])
            self.archive.mark_outage([failed[0].key])
            raise ModelFailed(f"The model failed at the first point, {failure_report(failed[0])}")
        if failed and self._definition.spec.model.on_failure == "stop":
            self.archive.mark_outage([failed[0].key])
            raise ModelFailed(f'A run failed, and on_failure is "stop", {failure_report(failed[0])}')

    def give_up(self) -> NoReturn:
        self.archive.mark_outage([run.key for run in self.failures])
        raise ModelFailed(f"No run has worked. The first failed {failure_report(self.failures[0])}")

    def _refuse_unknown_names(self, run: Run) -> None:
        """Where only a run can tell the responses, a misspelt name shows now: as a near miss of a known one."""
        spec = self._definition.spec
        known = [*run.responses, *spec.design, *spec.random, *spec.epistemic, *spec.constants]
        for quantity in self._definition.quantities if run.responses and self.model.responses is None else []:
            for name in (name for name in quantity.margin.names if name not in known):
                unused = [other for other in known if other not in self.responses]
                hint = suggest(name, unused)
                absent = f"{name!r} is not a finite" not in (run.error or "")
                if absent and (spec.model.python is not None or "Did you mean" in hint):
                    self.archive.mark_outage([run.key])
                    gave = ", ".join(run.responses)
                    raise StudyError(f"{quantity.key}: {name!r} is no variable, and the model gave only {gave}.{hint}")

    def _as_arrays(self, jobs: list[Job]) -> dict[str, Run]:
        """A cheap vectorised model takes the batch in one call, and its runs are stored together at the end."""
        if not jobs:
            return {}
        x = np.array([list(job.inputs.values()) for job in jobs])
        columns, error = self._evaluate(x, self.model.responses or self.responses)
        runs = []
        for i, job in enumerate(jobs):
            responses = {name: float(column[i]) for name, column in columns.items() if np.isfinite(column[i])}
            bad = [name for name in self.responses if name not in responses]
            fault = bad and (
                error or f"response {bad[0]!r} is {'not a finite number' if bad[0] in columns else 'missing'}"
            )
            runs.append(Run(job.key, job.inputs, responses, "failed" if bad else "ok", fault or None))
            self.runner.witness = self.runner.witness or (None if bad else job.inputs)
        self.ledger.new += len(runs)
        self._unsaved += [run for run in runs if not run.error]
        return {run.key: run for run in runs}

    def _evaluate(self, x: Array, names: tuple[str, ...]) -> tuple[dict[str, Array], str | None]:
        """If a function raises on a batch, the halves are tried, so that one bad point fails alone."""
        alone = contextlib.nullcontext() if self.model.thread_safe or self._options.jobs > 1 else self._calling
        try:
            with alone:
                returned = self.model.evaluate(dict(zip(self.model.inputs, x.T)), names)
        except Unavailable as error:
            raise ModelFailed(str(error)) from None
        except RunFailed as failure:
            if len(x) == 1:
                return {}, str(failure)
            halves = [(self._evaluate(half, names)[0], len(half)) for half in np.array_split(x, 2)]
            joined = {n: np.concatenate([part.get(n, np.full(size, np.nan)) for part, size in halves]) for n in names}
            return joined, str(failure)
        columns = {}
        for name, value in returned.items():
            with contextlib.suppress(TypeError, ValueError):
                real = np.where(np.imag(value) == 0, np.real(value), np.nan) if np.iscomplexobj(value) else value
                # A Python function that gives one number for many points has summed them up by mistake.
                if np.ndim(real) or len(x) == 1 or self.model.responses is not None or self._constant(name, real):
                    columns[name] = np.broadcast_to(np.asarray(real, float), len(x))
        if self.runner.witness and (wrong := [name for name in self.responses if name not in columns]):
            raise StudyError(f"model: with vectorized = true, {wrong[0]!r} must come back as one number for each point")
        return columns, None

    def _constant(self, name: str, value: object) -> bool:
        return any(run.responses.get(name) == value for run in list(self._memory.values())[:1])

    def sample(self, x: Array, only: Sequence[int] = ()) -> Array:
        """As `values`, but the samples of a cheap model are only counted. Threads may share a `parallel` model."""
        if not self._definition.cheap:
            return self.values(x)
        with self._counting:
            self.ledger.ask_bulk(len(x))
            self.ledger.new += len(x) if self._arrays else 0
        if self._arrays:
            columns, _ = self._evaluate(x, self.responses)
            y = np.array([columns.get(name, np.full(len(x), np.nan)) for name in self.responses]).T
        else:
            jobs = [Job(str(i), job.inputs, job.payload) for i, job in enumerate(map(self.job, x))]
            done = self.runner.execute(jobs, store=False)
            y = self.table([done[job.key] for job in jobs])
        finite = np.isfinite(y)
        if not finite.all():
            y[~finite] = np.nan
            bad = np.flatnonzero(~finite.all(axis=1))
            with self._counting:
                self.ledger.failed += len(bad) - 1
                self._note_failures(
                    [Run("", self.job(x[bad[0]]).inputs, {}, "failed", "a response is not a finite number")]
                )
        return y

    @property
    def parallel(self) -> bool:
        return self._arrays

    def lines(self, run: Run) -> dict[str, str]:
        """Where each response of a run was read."""
        if self._definition.spec.model.formulas:
            return {name: " ".join(text.split()) for name, text in self._definition.spec.model.formulas.items()}
        latest = self.runner.latest
        return latest.outcome.lines if latest and latest.job.key == run.key else self.archive.lines(run.key)

    def durations(self) -> list[float]:
        """Of the good runs that this study has asked for, whenever they were made."""
        return [run.duration for run in self._memory.values() if run.duration and not run.error]

    def asked(self) -> list[Run]:
        """The runs that this study has asked for."""
        return list(self._memory.values())

    def stored(self, x: Array) -> list[Run]:
        """Those of these points' runs that the cache holds. They are neither run nor counted."""
        return list(self.archive.recall([self.job(point).key for point in x], retry_failed=False).values())

    def known(self) -> tuple[Array, Array]:
        """Inputs and responses of the good runs that this study has asked for."""
        return self._arrays_of([run for run in self._memory.values() if self.archive.usable(run)])

    def _arrays_of(self, runs: Sequence[Run]) -> tuple[Array, Array]:
        x = np.array([[run.inputs[name] for name in self.model.inputs] for run in runs], float)
        return x.reshape(len(runs), len(self.model.inputs)), self.table(runs)

    def starting_set(self, study: str, former: str) -> tuple[Array, Array]:
        """Inputs and responses of the runs that the cache held when this study was first run."""
        runs = [] if self._options.cold else self.archive.starting_set(study, former)
        if runs:
            self.runner.witness = self.runner.witness or runs[0].inputs
        return self._arrays_of(runs)
