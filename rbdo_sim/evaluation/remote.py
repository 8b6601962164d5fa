"""What all workers on other machines do: hand out a batch as places come free, and redo the runs that were lost."""

import contextlib
import time
from abc import ABC, abstractmethod
from collections.abc import Iterable
from concurrent.futures import FIRST_COMPLETED, Future, InvalidStateError, wait
from typing import Any

from rbdo_adapters.errors import Interrupted
from rbdo_adapters.models.base import Job
from rbdo_adapters.running.process import POLL_SECONDS

from ..errors import ModelFailed
from .workers import Finished, Order, Task

Flight = Future[Finished | Exception]  # a run on its way

# A queue that ends a job signals its processes in turn, so a solver may die, or write half its output and exit,
# a moment before its worker does. A result is held back for that moment, and then goes with its worker.
HELD_SHARE = 0.02  # of the run's own time
HELD_SECONDS = (0.01, 2.0)  # the least and the most
FAILURE_HELD_SECONDS = 0.5  # the least for a failure, which is what a signal usually leaves


def _held_for(finished: Finished) -> float:
    least = FAILURE_HELD_SECONDS if finished.outcome.error else HELD_SECONDS[0]
    return min(max(HELD_SHARE * finished.seconds, least), HELD_SECONDS[1])


def _on_worker(task: Task, job: Job) -> Finished | Exception:
    """Gives the run up once the coordinator or the worker is going. Errors are returned, to tell them from Dask's."""
    from distributed import get_worker
    from distributed.worker import thread_state

    worker = get_worker()
    state = worker.state.tasks.get(thread_state.key)

    def stop() -> bool:
        return worker.status.name in ("closing", "closed") or (state is not None and state.state == "cancelled")

    def settle(finished: Finished) -> None:
        time.sleep(_held_for(finished))
        if stop():
            raise Interrupted

    try:
        return task(job, stop, settle)
    except Exception as error:
        time.sleep(FAILURE_HELD_SECONDS)
        return error


def send(client: Any, order: Order, worker: str | None = None) -> Flight:
    """Dask's own thread fetches the result as the run ends, however busy the study is. Cancelling stops the run."""
    future = client.submit(_on_worker, order.task, order.job, pure=False, workers=worker)
    flight = Flight()
    flight.add_done_callback(lambda _: future.release())  # which ends `fetch`. Cancelling that makes Dask complain

    async def fetch() -> None:
        with contextlib.suppress(InvalidStateError):  # the flight was cancelled
            try:
                flight.set_result(await client.gather(future, asynchronous=True))
            except Exception as error:
                flight.set_exception(error)

    client.loop.add_callback(fetch)
    return flight


def cluster_failure(error: Exception) -> ModelFailed:
    return ModelFailed(f"The cluster failed: {type(error).__name__}: {error}. Finished runs are stored.")


def result_of(flight: Flight) -> Finished | None:
    """None if its worker gave the run up."""
    try:
        returned = flight.result()
    except Exception as error:
        raise cluster_failure(error) from None
    if isinstance(returned, Interrupted):
        return None
    if isinstance(returned, Exception):
        raise returned
    return returned


class RemoteWorkers(ABC):
    def __init__(self) -> None:
        self._flights: dict[Flight, Order] = {}

    @abstractmethod
    def _start(self, order: Order) -> Flight | None:
        """None while there is no place for it."""

    @abstractmethod
    def _tend(self, waiting: list[Order], unfinished: int) -> None:
        """Called often. `waiting` have just found no place, and `unfinished` counts all that the batch has left."""

    def _land(self, flight: Flight, order: Order) -> Finished | None:
        """The result of a flight that is done, or None if the run is to be made again."""
        return result_of(flight)

    def _placed(self, order: Order) -> bool:
        try:
            flight = self._start(order)
        except Exception as error:
            raise cluster_failure(error) from None
        if flight:
            self._flights[flight] = order
        return flight is not None

    def _wait_a_moment(self) -> list[Flight]:
        if self._flights:
            wait(self._flights, POLL_SECONDS, FIRST_COMPLETED)
        else:
            time.sleep(POLL_SECONDS)
        return [flight for flight in self._flights if flight.done()]

    def run(self, orders: Iterable[Order], count: int) -> None:
        errors: list[Exception] = []  # the first is raised once the other runs in flight have been kept
        later = iter(orders)
        upcoming = next(later, None)
        lost: list[Order] = []
        try:
            while self._flights or (not errors and (upcoming or lost)):
                try:
                    if errors:
                        self._tend([], len(self._flights))
                    else:
                        lost = [order for order in lost if not self._placed(order)]
                        while upcoming and self._placed(upcoming):
                            upcoming = next(later, None)
                        self._tend([*lost, upcoming] if upcoming else lost, count)
                except Exception as error:
                    errors = errors or [error]
                for flight in self._wait_a_moment():
                    order = self._flights.pop(flight)
                    try:
                        if finished := self._land(flight, order):
                            count -= 1
                            order.keep(finished)
                        else:
                            lost.append(order)
                    except Exception as error:
                        errors.append(error)
        finally:
            while self._flights:
                self._flights.popitem()[0].cancel()  # a client that outlives the study must not keep its solvers going
        if errors:
            raise errors[0]
