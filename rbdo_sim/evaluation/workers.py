"""Running jobs with retries: what all workers do, and those on this machine."""

import threading
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Protocol

from rbdo_adapters.errors import Interrupted
from rbdo_adapters.models.base import Job, Model, Outcome
from rbdo_adapters.running.process import Stop


@dataclass(frozen=True)
class Finished:
    job: Job
    outcome: Outcome
    seconds: float
    executions: int


@dataclass(frozen=True)
class Task:
    """Runs a job until it works or the retries are spent."""

    model: Model
    required: tuple[str, ...]
    retries: int
    key: str  # where the model stands in the study
    of: str  # names the model after the word "run", if the study has several

    def __call__(self, job: Job, stop: Stop, settle: Callable[[Finished], None] = lambda _: None) -> Finished:
        """`settle` is shown each attempt before anything follows from it."""
        executions = 0
        while True:
            began = time.perf_counter()
            outcome = self.model.run(job, self.required, stop)
            executions += 1
            finished = Finished(Job(job.key, job.inputs), outcome, time.perf_counter() - began, executions)
            settle(finished)
            if outcome.error is None or executions > self.retries:
                return finished
            self.model.discard(outcome)  # only the last attempt's directory is kept


Record = Callable[[Finished], None]


class Workers(Protocol):
    @property
    def width(self) -> int:
        """How many runs can go at a time."""

    def run(self, task: Task, jobs: Iterable[Job], record: Record, count: int) -> None:
        """Record each of at most `count` jobs as it ends."""

    def close(self) -> None: ...


class LocalWorkers:
    """Threads, each waiting for one process. A thread records its own run, so a kill loses only runs in flight."""

    def __init__(self, jobs: int) -> None:
        self.width = jobs

    def run(self, task: Task, jobs: Iterable[Job], record: Record, count: int) -> None:
        if self.width == 1 or count == 1:
            for job in jobs:
                record(task(job, lambda: False))
            return
        from joblib import Parallel, delayed

        stopping, busy = threading.Event(), threading.Semaphore(self.width)
        errors: list[Exception] = []

        def work(job: Job) -> None:
            with busy:
                try:
                    if not (errors or stopping.is_set()):
                        record(task(job, stopping.is_set))
                except Interrupted:
                    pass
                except Exception as error:  # raised once the other runs in flight have been recorded
                    errors.append(error)

        try:
            Parallel(self.width, backend="threading", batch_size=1, pre_dispatch="n_jobs")(map(delayed(work), jobs))
        finally:
            stopping.set()
            for _ in range(self.width):
                busy.acquire(timeout=2)
        if errors:
            raise errors[0]

    def close(self) -> None:
        """Nothing outlasts a batch."""
