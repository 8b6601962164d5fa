"""Running jobs here or on a Dask cluster, with retries."""

import contextlib
import itertools
import threading
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

from rbdo_adapters.errors import Interrupted
from rbdo_adapters.models.base import Job, Model, Outcome
from rbdo_adapters.running.process import Stop

from ..errors import ModelFailed, StudyError

CONNECT_SECONDS = 10
QUEUED_PER_THREAD = 2  # so that no worker idles while a result travels back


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

    def __call__(self, job: Job, stop: Stop) -> Finished:
        executions = 0
        while True:
            began = time.perf_counter()
            outcome = self.model.run(job, self.required, stop)
            executions += 1
            if outcome.error is None or executions > self.retries:
                return Finished(Job(job.key, job.inputs), outcome, time.perf_counter() - began, executions)
            self.model.discard(outcome)  # only the last attempt's directory is kept


Record = Callable[[Finished], None]


class LocalWorkers:
    """Threads, each waiting for one process. A thread records its own run, so a kill loses only runs in flight."""

    def __init__(self, jobs: int) -> None:
        self._jobs = jobs

    def run(self, task: Task, jobs: Iterable[Job], record: Record, count: int) -> None:
        if self._jobs == 1 or count == 1:
            for job in jobs:
                record(task(job, lambda: False))
            return
        from joblib import Parallel, delayed

        stopping, busy = threading.Event(), threading.Semaphore(self._jobs)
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
            Parallel(self._jobs, backend="threading", batch_size=1, pre_dispatch="n_jobs")(map(delayed(work), jobs))
        finally:
            stopping.set()
            for _ in range(self._jobs):
                busy.acquire(timeout=2)
        if errors:
            raise errors[0]

    def close(self) -> None:
        """Nothing outlasts a batch."""


def _on_worker(task: Task, job: Job) -> Finished | Exception:
    """Gives the run up once the coordinator has gone, and returns its errors, to tell them from Dask's."""
    from distributed import get_worker
    from distributed.worker import thread_state

    state = get_worker().state.tasks.get(thread_state.key)
    try:
        return task(job, lambda: state is not None and state.state == "cancelled")
    except Exception as error:
        return error


def _cluster_failure(error: Exception) -> ModelFailed:
    return ModelFailed(f"The cluster failed: {type(error).__name__}: {error}. Finished runs are stored.")


def _result_of(future: Any) -> Finished:
    try:
        returned: Finished | Exception = future.result()
    except Exception as error:
        raise _cluster_failure(error) from None
    if isinstance(returned, Exception):
        raise returned
    return returned


class DaskWorkers:
    """`scheduler` is an address or a client. The scheduler itself redoes the runs of a lost worker."""

    def __init__(self, scheduler: Any) -> None:
        try:
            from distributed import Client
        except ImportError:
            raise StudyError("--scheduler needs Dask: pip install 'rbdo-sim[cluster]'") from None
        self._own = not isinstance(scheduler, Client)
        try:
            self._client = Client(scheduler, timeout=CONNECT_SECONDS, set_as_default=False) if self._own else scheduler
        except (OSError, ValueError, TypeError) as error:
            raise StudyError(f"scheduler: cannot reach a Dask scheduler at {scheduler}: {error}") from None

    def run(self, task: Task, jobs: Iterable[Job], record: Record, count: int) -> None:
        from distributed import as_completed

        errors: list[Exception] = []
        waiting = iter(jobs)
        submitted = set()
        try:
            self._client.wait_for_workers(1)
            in_flight = as_completed(loop=self._client.loop)

            def submit(count: int) -> None:
                for job in itertools.islice(waiting, count):
                    future = self._client.submit(_on_worker, task, job, pure=False)
                    submitted.add(future)
                    in_flight.add(future)

            submit(QUEUED_PER_THREAD * max(2, sum(self._client.nthreads().values())))
            for future in in_flight:
                submitted.remove(future)
                try:
                    record(_result_of(future))
                except Exception as error:  # raised once the other runs in flight have been recorded
                    errors.append(error)
                if not errors:
                    submit(1)
        except Exception as error:
            raise _cluster_failure(error) from None
        finally:
            for future in submitted:
                future.release()  # a client that outlives the study must not keep its solvers going
        if errors:
            raise errors[0]

    def close(self) -> None:
        if self._own:
            with contextlib.suppress(OSError):
                self._client.close()
