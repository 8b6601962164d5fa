"""Executing single runs: recording each as it ends, and telling a bad point from a broken model."""

import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

from rbdo_adapters.models.base import Job
from rbdo_adapters.values import Value
from rbdo_cache import Run

from ..errors import ModelFailed
from ..result import shown
from .archive import Archive
from .ledger import Account
from .workers import Dispatcher, Finished, Order, Task

STREAK = 3  # failures in a row before a point that worked is tried again

OnFailure = Callable[[Run], None]  # told of a failed run as it ends. If it raises, no further run is started.


def failure_report(run: Run) -> str:
    """Whole numbers are given whole, so that a run can be repeated with its seed."""
    digits = {name: 10 if isinstance(value, float) and value.is_integer() else 6 for name, value in run.inputs.items()}
    point = ", ".join(f"{name} = {shown(value, digits[name])}" for name, value in run.inputs.items())
    kept = f"\nThe run's directory is kept: {run.directory}" if run.directory else ""
    return f"at {point}: {run.error or 'a response is missing, or is no finite number or flat array'}{kept}"


def run_once(workers: Dispatcher, task: Task, inputs: dict[str, Value]) -> Finished:
    """Execute a point whatever the cache holds, and store nothing."""
    results: list[Finished] = []
    with task.naming_faults():
        job = task.model.prepare(inputs)
    workers.run([Order(task, job, results.append)], 1)
    return results[0]


class Runner:
    def __init__(
        self, task: Task, workers: Dispatcher, archive: Archive, account: Account, tick: Callable[[], None]
    ) -> None:
        self.task, self._workers, self._archive, self._account = task, workers, archive, account
        self._tick = tick
        self._streak: list[Run] = []
        self._patience = STREAK
        self.witness: dict[str, Value] | None = None  # a point that has worked
        self.latest: Finished | None = None

    def recall(self, keys: Sequence[str], retry_failed: bool) -> dict[str, Run]:
        """The runs that the cache has, which count as taken from it."""
        found = self._archive.recall(keys, retry_failed)
        self._account.cached += len(found)
        self.witness = self.witness or next(
            (run.inputs for run in found.values() if self._archive.has_answer(run)), None
        )
        return found

    def execute(
        self, jobs: Sequence[Job], store: bool, on_failure: OnFailure, retry_failed: bool = False
    ) -> dict[str, Run]:
        """Run the jobs. One that is being run elsewhere is waited for, and then taken from the cache."""
        done: dict[str, Run] = {}
        while pending := [job for job in jobs if job.key not in done]:
            mine = [job for job in pending if not store or self._archive.claim(job.key)]
            try:
                if store:
                    done |= self.recall([job.key for job in mine], retry_failed)  # made meanwhile
                self._dispatch([job for job in mine if job.key not in done], done, store, on_failure)
            finally:
                for job in mine if store else []:
                    self._archive.release(job.key)
            self._examine_streak()
            if not mine:
                time.sleep(0.02)
        return done

    def _dispatch(self, jobs: Sequence[Job], done: dict[str, Run], store: bool, on_failure: OnFailure) -> None:
        def orders() -> Iterator[Order]:
            for job in jobs:
                if self._alarmed():
                    return
                yield Order(self.task, job, keep)

        def keep(finished: Finished) -> None:
            run = self._archive.run_of(finished)
            if store:
                self._archive.keep([run])
            is_only_copy = store and self._archive.id is None
            done[run.key] = replace(run, output=None, gradients=run.gradients if is_only_copy else None)
            self._account.new += finished.executions
            self._streak = [*self._streak, done[run.key]] if run.error else []
            if run.error:
                on_failure(done[run.key])
            else:
                self.witness = self.witness or run.inputs
            self.latest = finished
            self._tick()

        self._workers.run(orders(), len(jobs))  # even with none, so that whoever has the claims gets a turn

    def repeat(self, inputs: dict[str, Value]) -> Run:
        """Execute a point whatever the cache holds. It is counted, and not stored."""
        finished = run_once(self._workers, self.task, inputs)
        self._account.new += finished.executions
        return self._archive.run_of(finished)

    def _alarmed(self) -> bool:
        return self.witness is not None and len(self._streak) >= self._patience

    def _examine_streak(self) -> None:
        if not self._alarmed() or self.witness is None:
            return
        streak, self._streak = self._streak, []
        # Marked first, so that a kill during the test cannot leave an outage recorded as lasting failures.
        self._archive.mark_outage([run.key for run in streak])
        probe = self.repeat(self.witness)
        if probe.error:
            raise ModelFailed(
                f"{len(streak)} runs{self.task.of} in a row failed, and then so did a point that had worked, "
                f"{failure_report(probe)}\nWhen the model works again, the same command goes on from here."
            )
        self._archive.confirm_failed([run.key for run in streak])
        self._patience *= 2  # in a region where runs do fail, these tests should stay a small share
