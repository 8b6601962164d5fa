"""Running jobs with retries: what all workers do, and those on this machine."""

import contextlib
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Protocol

from rbdo_adapters.errors import Interrupted, SetupError, Unavailable
from rbdo_adapters.models.base import Job, Model, Outcome
from rbdo_adapters.running.process import Stop

from ..errors import ModelFailed, StudyError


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

    @contextlib.contextmanager
    def naming_faults(self) -> Iterator[None]:
        """An adapter's errors become the study's, with the model that they are of."""
        try:
            yield
        except Unavailable as error:
            raise ModelFailed(str(error)) from None
        except SetupError as error:
            raise StudyError(f"{self.key}: {error}") from None

    def __call__(self, job: Job, stop: Stop, settle: Callable[[Finished], None] = lambda _: None) -> Finished:
        """`settle` is shown each attempt before anything follows from it."""
        executions = 0
        while True:
            began = time.perf_counter()
            with self.naming_faults():
                outcome = self.model.run(job, self.required, stop)
            executions += 1
            finished = Finished(Job(job.key, job.inputs), outcome, time.perf_counter() - began, executions)
            settle(finished)
            if outcome.error is None or executions > self.retries:
                return finished
            self.model.discard(outcome)  # only the last attempt's directory is kept


@dataclass(frozen=True, eq=False)
class Order:
    """One run, and what is to `keep` it when it ends."""

    task: Task
    job: Job
    keep: Callable[[Finished], None]


class Dispatcher(Protocol):
    def run(self, orders: Iterable[Order], count: int) -> None:
        """At most `count`, of any models. They are kept one at a time, since all share the cache's connection."""


class Workers(Dispatcher, Protocol):
    @property
    def width(self) -> int:
        """How many runs can go at a time."""

    def close(self) -> None: ...


class LocalWorkers:
    """Threads, each waiting for one process. A thread keeps its own run, so a kill loses only runs in flight."""

    def __init__(self, jobs: int) -> None:
        self.width = jobs

    def run(self, orders: Iterable[Order], count: int) -> None:
        if self.width == 1 or count <= 1:
            for order in orders:
                order.keep(order.task(order.job, lambda: False))
            return
        from joblib import Parallel, delayed

        stopping, busy, keeping = threading.Event(), threading.Semaphore(self.width), threading.Lock()
        errors: list[Exception] = []

        def work(order: Order) -> None:
            with busy:
                try:
                    if not (errors or stopping.is_set()):
                        finished = order.task(order.job, stopping.is_set)
                        with keeping:
                            order.keep(finished)
                except Interrupted:
                    pass
                except Exception as error:  # raised once the other runs in flight have been kept
                    errors.append(error)

        try:
            Parallel(self.width, backend="threading", batch_size=1, pre_dispatch="n_jobs")(map(delayed(work), orders))
        finally:
            stopping.set()
            for _ in range(self.width):
                busy.acquire(timeout=2)
        if errors:
            raise errors[0]

    def close(self) -> None:
        """Nothing outlasts a batch."""
