"""Running jobs on a Dask cluster."""

import contextlib
import itertools
from collections.abc import Iterable
from typing import Any

from rbdo_adapters.models.base import Job

from ..errors import ModelFailed, StudyError
from ..progress import Progress
from ..study import Options
from ..study.definition import Definition
from .workers import Finished, Record, Task, Workers

CONNECT_SECONDS = 10
QUEUED_PER_THREAD = 2  # so that no worker idles while a result travels back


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

    @property
    def width(self) -> int:
        return int(sum(self._client.nthreads().values()))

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

            submit(QUEUED_PER_THREAD * max(2, self.width))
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


def cluster_for(definition: Definition, options: Options, progress: Progress) -> Workers | None:
    """The workers elsewhere that a study names, if it has a model to send them."""
    if options.scheduler is None or all(model.takes_batches for model in definition.models):
        return None
    return DaskWorkers(options.scheduler)
