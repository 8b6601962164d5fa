"""Sending each run to a job of the queue that has time for it, and redoing those whose job ended."""

import contextlib
import statistics
import time
from collections import Counter, defaultdict, deque
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from ...errors import ModelFailed
from ...progress import Event, Progress
from ...study.cluster import ClusterSpec
from ..remote import Flight, RemoteWorkers, result_of, send
from ..workers import Finished, Order
from .commands import Queue
from .fleet import Fleet, QueueJob
from .logs import Logs
from .script import JobScripts, import_jobqueue

LOG_FOLDER = "rbdo-jobs"
MARGIN = 1.25  # a job must have this many times a run's usual length left
WHOLE = 0.85  # a run that was lost after this share of its job's time would fit in no job
LOSSES = 4  # of one run, other than to the wall time, that end the study: the run may be what kills its jobs
ARRIVAL_SECONDS = 1  # for a result that left its worker just before the end


class QueueWorkers(RemoteWorkers):
    """Nothing is started or submitted until a run is needed. `folder` is the study's."""

    def __init__(self, spec: ClusterSpec, folder: Path, progress: Progress) -> None:
        super().__init__()
        self._spec, self._folder, self._progress, self.width = spec, folder, progress, spec.workers
        with contextlib.suppress(ImportError):  # a replay needs no Dask
            import_jobqueue()
            JobScripts(spec)
        self._stack = contextlib.ExitStack()
        self._is_open = False
        self._places: dict[Flight, tuple[QueueJob, float]] = {}  # with the time at which the run began
        self._lengths: dict[str, deque[float]] = defaultdict(lambda: deque(maxlen=100))  # of the last runs, by model
        self._lasted: dict[Order, float] = {}  # of the batch's runs that were lost
        self._losses: Counter[Order] = Counter()

    def _open(self) -> None:
        scripts = JobScripts(self._spec)
        from .scheduler import OwnScheduler, own_address

        address = own_address(self._spec.host, scripts.setting("interface"))
        given = scripts.setting("log_directory")
        with contextlib.ExitStack() as stack:
            system = stack.enter_context(contextlib.closing(Queue(self._spec.queue, scripts.job_class)))
            self._logs = Logs(self._folder / Path(given or LOG_FOLDER).expanduser(), keep_all=bool(given))
            stack.callback(self._logs.close)
            scheduler = OwnScheduler(address, self._logs.folder, lambda name, came: self._fleet.ring(name, came))
            stack.callback(scheduler.close)
            self._client: Any = scheduler.client

            def script(name: str) -> str:
                return scripts.script(name, scheduler.address, scheduler.worker_arguments)

            self._fleet: Fleet = Fleet(system, script, self._logs, self._spec.seconds)
            stack.callback(self._pass_notes_on)
            stack.callback(self._fleet.close)
            self._stack, self._is_open = stack.pop_all(), True
        self._note(f"Runs go to {self._spec.queue}, {self.width} at a time at most. --scheduler local runs them here.")

    def _note(self, text: str) -> None:
        self._progress(Event("note", text))

    def _pass_notes_on(self) -> None:
        while not self._fleet.notes.empty():
            self._note(self._fleet.notes.get())

    def run(self, orders: Iterable[Order], count: int) -> None:
        if not self._is_open:
            self._open()
        try:
            super().run(orders, count)
        finally:
            self._fleet.wanted = 0
            self._lasted.clear()
            self._losses.clear()
            while self._places:
                self._fleet.give_back(self._places.popitem()[1][0])

    def _seconds_for(self, order: Order) -> float:
        """Doubling what a lost run has had brings it to a whole job in few tries."""
        usual = statistics.median(self._lengths[order.task.key] or [0.0])
        return max(MARGIN * usual, 2 * self._lasted.get(order, 0.0))

    def _start(self, order: Order) -> Flight | None:
        place = self._fleet.take(self._seconds_for(order))
        if place is None:
            return None
        flight = send(self._client, order, place.name)
        self._places[flight] = place, time.monotonic()
        return flight

    def _tend(self, waiting: list[Order], unfinished: int) -> None:
        self._fleet.wanted = min(self.width, unfinished if waiting else len(self._flights))
        if waiting:
            self._fleet.replace_those_without(min(map(self._seconds_for, waiting)))
        for flight, (place, _) in self._places.items():
            if place.ended and time.monotonic() > place.ended + ARRIVAL_SECONDS:
                flight.cancel()
        self._pass_notes_on()
        if self._fleet.error:
            raise self._fleet.error

    def _land(self, flight: Flight, order: Order) -> Finished | None:
        place, began = self._places.pop(flight)
        finished = None
        try:
            if not (flight.cancelled() or (place.ended and flight.exception())):
                finished = result_of(flight)
            if finished is None:
                place.ended = place.ended or time.monotonic()
        finally:
            self._fleet.give_back(place)
        if finished is None:
            self._note_loss(order, place, began)
        elif not finished.outcome.error:
            self._lengths[order.task.key].append(finished.seconds)
        return finished

    def _note_loss(self, order: Order, place: QueueJob, began: float) -> None:
        assert place.ended and place.joined
        lasted, ended = max(0.0, place.ended - began), f"job {place.number} of {self._spec.queue}"
        if lasted >= WHOLE * place.span:
            raise ModelFailed(
                f"A run{order.task.of} does not fit in the walltime of {self._spec.walltime}: it had all of {ended}, "
                "and did not end. Raise cluster.walltime, or give the model a shorter timeout, which fails such a run. "
                f"Finished runs are stored. {self._logs.last_words(place.name)}"
            )
        self._lasted[order] = max(lasted, self._lasted.get(order, 0.0))
        self._losses[order] += place.ended - place.joined < WHOLE * place.span
        if self._losses[order] >= LOSSES:
            raise ModelFailed(
                f"One run{order.task.of} has lost its job {LOSSES} times, and may need more memory or walltime. "
                f"Finished runs are stored. The last was {ended}, after {lasted:.0f} s. "
                + self._logs.last_words(place.name)
            )
        self._note(f"A run{order.task.of} is made again, since {ended} ended {lasted:.0f} s into it.")

    def close(self) -> None:
        self._stack.close()
