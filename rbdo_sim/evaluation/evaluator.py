"""The runs of one true model. No point is paid for twice."""

import functools
import threading
from collections import Counter
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from rbdo_adapters.digests import digest
from rbdo_adapters.errors import NoSuchRow, SetupError
from rbdo_adapters.models.base import Job, Outcome, each_number, judged
from rbdo_adapters.values import Value
from rbdo_cache import Run, Store

from ..arrays import Array
from ..errors import ModelFailed, StudyError
from ..progress import Event, Progress
from ..study import Options
from ..study.base import at
from ..study.models import BoundModel
from .archive import IMPORTED, REPEAT, Archive, point_key
from .batches import Batches, Columns, Piece
from .failures import Failures, is_tolerant
from .ledger import Ledger
from .record import Record
from .rounds import Rounds
from .runner import Runner, run_once
from .upgrade import Upgrade
from .workers import Dispatcher, Finished, Task

CHUNK = 512  # points whose decks are held in memory at once
FED_DIGITS = 12  # as many as a deck gets
LARGEST_SEED = 2**31 - 1  # any program takes a positive integer of 32 bits

Point = Mapping[str, Value]


@dataclass(frozen=True)
class Resources:
    """What the models of a study share. `refuse_names` raises if a first run failed by a misspelling in the study."""

    options: Options
    progress: Progress
    store: Store
    ledger: Ledger
    record: Record
    rounds: Rounds
    refuse_names: Callable[[BoundModel, Run], None]
    fed: Callable[[BoundModel], Sequence[str]]


def _rounded(number: float) -> float:
    """A vectorised model's last digits depend on the size of its batch, and must not make a fed point a new one."""
    return float(f"{number:.{FED_DIGITS}g}")


class Evaluator:
    """A run that lacks one of the `required` responses has failed."""

    def __init__(self, model: BoundModel, required: tuple[str, ...], workers: Dispatcher, shared: Resources) -> None:
        self.model, self._adapter, self._shared, self._options = model, model.adapter, shared, shared.options
        self._ledger, self.account = shared.ledger, shared.ledger.accounts[model]
        self._batches = Batches(model, self._options.jobs)
        self._fed = () if model.cheap else shared.fed(model)
        self._memory: dict[str, Run] = {}
        self._awaited: dict[str, Run | None] = {}  # those of the present round, which is to end before they are used
        self._earlier: dict[str, Run] = {}  # the starting set, by the key of each run's point
        self._unsaved: list[Run] = []
        self._counting = threading.Lock()
        self._repeats: Counter[str] = Counter()
        self._is_proven = False  # whether a run has worked that the study asked for, or started from
        self.is_noisy = model.spec.seed is not None  # or once two runs of one point have differed
        self.before_paying: Callable[[], None] = lambda: None  # called when runs that the cache lacks are next
        self.cautions: dict[str, str] = {}  # about the decks and the cache: the first of each kind
        self.of = "" if model.title == "model" else f" of the {model.title}"
        task = Task(self._adapter, required, 0 if model.is_formulas else model.spec.retries, model.key, self.of)
        self.archive = self._open_archive(required, lambda inputs: run_once(workers, task, inputs))
        self._runner = Runner(task, workers, self.archive, self.account, self._tick)
        refuse_names = functools.partial(shared.refuse_names, model)
        self.failures = Failures(model, self._runner, self.archive, self.account, refuse_names)

    def _open_archive(self, required: tuple[str, ...], execute: Callable[[dict[str, Value]], Finished]) -> Archive:
        """With the runs of cache format 1 taken over."""
        repeated: list[Finished] = []

        def rerun(inputs: dict[str, Value]) -> Outcome:
            repeated.append(execute(inputs))
            self.account.new += repeated[-1].executions
            return repeated[-1].outcome

        upgrade = Upgrade(self._shared.store, self.model, required)
        upgrade.take_over_model(rerun)
        archive = Archive(self._shared.store, self.model, required, self._shared.progress)
        if archive.id is not None:
            upgrade.reread_runs(archive.id, rerun)
        archive.keep([archive.run_of(finished) for finished in repeated])
        self.cautions |= {warning: warning for warning in upgrade.warnings}
        return archive

    def close(self) -> None:
        self.archive.keep(self._unsaved)

    @property
    def required(self) -> tuple[str, ...]:
        return self.archive.required

    def require(self, responses: tuple[str, ...], scalars: Collection[str]) -> None:
        """Once it is known which model gives what. `scalars` are those that are no arrays."""
        self.archive.required, self.archive.scalars = responses, scalars
        self._runner.task = replace(self._runner.task, required=responses)

    def _tick(self) -> None:
        self._shared.progress(Event("calls", data=self._ledger.calls().to_dict()))

    def _seed(self, point: Point, repeat: int) -> float:
        """It follows from the point, so that a replay finds the same runs. No two models or cases share their noise."""
        numbers = sorted((name, each_number(_rounded, point[name])) for name in self.model.inputs)
        return float(1 + int(digest(numbers, repeat, self._options.seed, self.model.title), 16) % LARGEST_SEED)

    def job(self, point: Point, repeat: int = 0) -> Job:
        if self.model.spec.seed is not None:
            point = {**point, self.model.spec.seed: self._seed(point, repeat)}
        if self._fed:
            point = {**point, **{name: each_number(_rounded, point[name]) for name in self._fed}}
        try:
            return self._adapter.prepare(point)
        except SetupError as error:
            # A template may look a value up in a table that ends before it.
            if is_tolerant(self.model) and not isinstance(error, NoSuchRow):
                return self._adapter.refused(point, str(error))
            raise StudyError(f"{self.model.key}: {error}") from None

    def _afresh(self, job: Job) -> Job:
        """Under a key of its own, if the study has asked for the point before. A replay gives the same keys."""
        if job.key not in self.account.seen and job.key not in self._repeats:
            self._repeats[job.key] = 0
            return job
        self._repeats[job.key] += 1
        if self.model.spec.seed is not None:
            return self.job(job.inputs, self._repeats[job.key])
        return replace(job, key=f"{job.key}{REPEAT}{self._repeats[job.key]}")

    def runs(self, points: Sequence[Point], afresh: bool = False) -> list[Run]:
        """With `afresh` no run stands for another, even of the same point."""
        found: list[Run] = []
        while len(found) < len(points):
            # Until a run has worked they go one at a time, so that a broken model costs one point.
            size = CHUNK if self._is_proven or (self.model.cheap and self.has_worked) else 1
            jobs = [self.job(point) for point in points[len(found) : len(found) + size]]
            if afresh:
                jobs = [self._afresh(job) for job in jobs]
            found += self._fetch(jobs, self._ledger.ask(self.model, (job.key for job in jobs)))
            self._is_proven = self.has_worked
        return found

    def known_runs(self, points: Sequence[Point]) -> list[Run]:
        """As `runs`, but a point that the study has asked for, or started from, is not asked for again."""
        keys = [self.job(point).key for point in points]
        found = [self._earlier.get(key) or (key in self.account.seen and self._memory.get(key)) for key in keys]
        others = iter(self.runs([point for point, run in zip(points, found) if not run]))
        return [run or next(others) for run in found]

    def note(self, text: str) -> None:
        self._shared.progress(Event("note", text))

    def caution(self, text: str) -> None:
        """A warning that is also told at once."""
        if text not in self.cautions:
            self.cautions[text] = text
            self.note(f"Warning: {text}")

    def first_run(self, point: Point, sought: Collection[str]) -> Run:
        """To learn what the model returns. A replay needs none, so it counts as asked for only if it fails."""
        job, paid = self.job(point), self.account.new
        try:
            run = self._fetch([job], False)[0]
        except ModelFailed:
            self._ledger.ask(self.model, [job.key])
            raise
        if self.account.new == paid and self.archive.may_have_lost_an_array(run, sought):
            again = self.archive.read_again(run) if self._adapter.rereads else self._runner.repeat(job.inputs)
            if again and not again.error:
                self.archive.keep([again])
                run = self._memory[job.key] = again
        return run

    def _obtain(self, jobs: Mapping[str, Job]) -> dict[str, Run]:
        """From the cache, or else paid for."""
        found = self._runner.recall(list(jobs), self._options.retry_failed or self.model.takes_batches)
        missing = [job for key, job in jobs.items() if key not in found]
        self._require_rows(missing)
        if missing and not self.model.cheap:
            self.before_paying()
            self._shared.record.save()
        if self.model.takes_batches:
            return found | self._as_batch(missing)
        return found | self._runner.execute(missing, True, self.failures.as_they_end(), self._options.retry_failed)

    def _fetch(self, jobs: list[Job], is_a_round: bool) -> list[Run]:
        """A point that another strand has asked for in this round is left to that one."""
        for caution in (caution for job in jobs for caution in job.cautions):
            self.cautions.setdefault(caution.partition("\n")[0], caution.replace("\n", " "))
        wanted = {job.key: job for job in jobs if job.key not in self._memory}
        if own := {key: job for key, job in wanted.items() if key not in self._awaited}:
            self._awaited |= dict.fromkeys(own)
            try:
                self._awaited.update(self._obtain(own))
            except BaseException:
                for key in own:
                    del self._awaited[key]
                raise
        if (wanted or is_a_round) and not self.model.cheap:
            self._shared.rounds.end()
        # In the order asked, and not as they were found or ended.
        if arrived := [run for key in wanted if (run := self._awaited.pop(key, None))]:
            self._memory |= {run.key: run for run in arrived}
            self.failures.note([run for run in arrived if not self.usable(run)])
            self._tick()
        return [self._memory[job.key] for job in jobs]

    def _require_rows(self, jobs: Sequence[Job]) -> None:
        with at(self.model.key):
            for job in jobs:
                self._adapter.require_rows(job.inputs)

    def usable(self, run: Run) -> bool:
        return self.archive.has_answer(run)

    def _evaluate(
        self, columns: Columns, count: int, names: tuple[str, ...], pieces: list[Piece] | None = None
    ) -> tuple[dict[str, Array], str | None]:
        example = next(iter(self._memory.values())).responses if self._memory else {}
        found, error = self._batches.evaluate(columns, count, names, example, pieces)
        if (
            self._runner.witness
            and not error
            and (wrong := [name for name in names if name not in found and name in self.required])
        ):
            raise StudyError(
                f"{self.model.key}: with vectorized = true, {wrong[0]!r} must come back as one number for each point, "
                "or as one row for each"
            )
        return found, error

    def _as_batch(self, jobs: list[Job]) -> dict[str, Run]:
        """Such runs are stored together at the end."""
        if not jobs:
            return {}
        inputs = {name: np.array([job.inputs[name] for job in jobs]) for name in self._adapter.inputs}
        columns, error = self._evaluate(inputs, len(jobs), self._adapter.responses or self.required)
        runs = []
        for i, job in enumerate(jobs):
            responses, fault = judged({name: column[i].tolist() for name, column in columns.items()}, self.required)
            if error and (fault or not responses):
                fault = error
            runs.append(Run(job.key, job.inputs, responses, "failed" if fault else "ok", fault))
            self._runner.witness = self._runner.witness or (None if fault else job.inputs)
        self.account.new += len(runs)
        self._unsaved += [run for run in runs if not run.error]
        return {run.key: run for run in runs}

    def sample_batch(
        self, columns: Columns, count: int, pieces: list[Piece] | None = None, names: tuple[str, ...] = ()
    ) -> Columns:
        """These responses or all, of a model that takes batches, counted and not stored. Threads may share it."""
        with self._counting:
            self._ledger.ask_bulk(self.model, count)
            self.account.new += count
        return self._evaluate(columns, count, names or self.required, pieces)[0]

    def sample_singly(self, points: Sequence[Point]) -> list[Run]:
        """Runs of a cheap model, counted and not stored."""
        self._ledger.ask_bulk(self.model, len(points))
        jobs = [Job(str(i), job.inputs, job.payload) for i, job in enumerate(map(self.job, points))]
        self._require_rows(jobs)
        done = self._runner.execute(jobs, False, self.failures.as_they_end())
        return [done[job.key] for job in jobs]

    def note_samples(self, good: Point | None, bad: Point | None, failures: int) -> None:
        """One of the samples that worked, and the first of those that failed."""
        with self._counting:
            if good is not None and not self._runner.witness:
                self._runner.witness = dict(good)
            if bad is not None:
                self.account.failed += failures - 1
                self.failures.note([Run("", self.job(bad).inputs, {}, "failed", "a response is not a finite number")])

    @property
    def retries_failed(self) -> bool:
        return self._options.retry_failed

    @property
    def has_worked(self) -> bool:
        return self._runner.witness is not None

    def lines(self, run: Run) -> dict[str, str]:
        """Where each response of a run was read."""
        if self.model.spec.formulas:
            return {name: " ".join(text.split()) for name, text in self.model.spec.formulas.items()}
        latest = self._runner.latest
        return latest.outcome.lines if latest and latest.job.key == run.key else self.archive.lines(run.key)

    def asked(self) -> list[Run]:
        """The runs that this study has asked for."""
        return list(self._memory.values())

    def stored(self, points: Sequence[Point]) -> list[Run]:
        """Those of these points' runs that are at hand. They are neither run nor counted."""
        keys = [self.job(point).key for point in points]
        found = self.archive.recall([key for key in keys if key not in self._memory], retry_failed=False)
        return [*found.values(), *(self._memory[key] for key in keys if key in self._memory)]

    def starting_set(self, study: str, former: str) -> list[Run]:
        """The runs that the cache held when this study was first run."""
        runs = [] if self._options.cold else self.archive.starting_set(study, former)
        for run in sorted(runs, key=lambda run: not run.key.startswith(IMPORTED)):  # so that our own run stands
            self._earlier[point_key(run)] = run
        if runs:
            self._runner.witness, self._is_proven = self._runner.witness or runs[0].inputs, True
        return runs
