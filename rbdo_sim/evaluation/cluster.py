"""Choosing the workers elsewhere, and those of a Dask scheduler that the user has started."""

import contextlib
import time
from typing import Any

from ..errors import StudyError
from ..progress import Event, Progress
from ..study import Options
from ..study.definition import Definition
from .remote import Flight, RemoteWorkers, cluster_failure, send
from .workers import Order, Workers

LOCAL = "local"  # the scheduler that is this machine
CONNECT_SECONDS = 10
COUNT_SECONDS = 0.5  # between counts of the workers
QUEUED_PER_THREAD = 2  # so that no worker idles while a result travels back


class DaskWorkers(RemoteWorkers):
    """`scheduler` is an address or a client. The scheduler itself redoes the runs of a lost worker."""

    def __init__(self, scheduler: Any, progress: Progress) -> None:
        super().__init__()
        try:
            from distributed import Client
        except ImportError:
            raise StudyError("--scheduler needs Dask: install rbdo-sim with its extra, as '.[cluster]'") from None
        self._own, self._progress = not isinstance(scheduler, Client), progress
        try:
            self._client = Client(scheduler, timeout=CONNECT_SECONDS, set_as_default=False) if self._own else scheduler
            self._count_threads()
        except (OSError, ValueError, TypeError, RuntimeError) as error:
            raise StudyError(f"scheduler: cannot reach a Dask scheduler at {scheduler}: {error}") from None
        self._has_said_so = False

    def _count_threads(self) -> None:
        self._threads, self._counted = int(sum(self._client.nthreads().values())), time.monotonic()

    @property
    def width(self) -> int:
        """As last counted."""
        return max(1, self._threads)

    def _start(self, order: Order) -> Flight | None:
        if len(self._flights) >= QUEUED_PER_THREAD * max(2, self._threads):
            return None
        return send(self._client, order)

    def _tend(self, waiting: list[Order], unfinished: int) -> None:
        if time.monotonic() - self._counted < COUNT_SECONDS:
            return
        try:
            self._count_threads()
        except Exception as error:
            for flight in self._flights:  # none can come back
                flight.cancel()
            raise cluster_failure(error) from None
        if not (self._threads or self._has_said_so):
            self._progress(Event("note", "Waiting for workers: the Dask scheduler has none."))
        self._has_said_so = not self._threads

    def close(self) -> None:
        if self._own:
            with contextlib.suppress(OSError):
                self._client.close()


def cluster_for(definition: Definition, options: Options, progress: Progress) -> Workers | None:
    """The workers elsewhere that a study names, if it has a model to send them. A scheduler goes before a queue."""
    queue = definition.spec.cluster
    if options.scheduler == LOCAL or all(model.takes_batches for model in definition.models):
        return None
    if options.scheduler is None and queue:
        from .queues.workers import QueueWorkers

        return QueueWorkers(queue, definition.folder, progress)
    if options.scheduler is None:
        return None
    if queue:
        progress(Event("note", "The runs go to the scheduler that is given, and [cluster] is not used."))
    return DaskWorkers(options.scheduler, progress)
