"""The jobs that a study has in a queue: as many as its work needs, each with one worker."""

import contextlib
import itertools
import math
import queue
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass, field

from ...errors import ModelFailed, StudyError
from .commands import Queue, Refused
from .logs import Logs

TICK_SECONDS = 0.1
IDLE_SECONDS = 600  # longer than choosing the next round takes. A job that queued for longer is kept for as long
LISTING_SECONDS = (1, 30)  # the least and the most between two listings, which load the queue's controller
PAUSE_SECONDS = 60  # before more jobs are submitted after a refusal or a false start, while others work
FALSE_STARTS = 2  # in a row that end the study. One may be a bad node, or a cancelled job
FRESH = 0.9  # a job with this share of its time left is as good as a new one
NOTICE_SECONDS = (5, 600)  # of waiting for the queue before the user is told, and then between reminders


@dataclass(eq=False)
class QueueJob:
    """Times are monotonic."""

    name: str  # its worker's
    walltime: float
    false_starts: int  # before it was submitted
    number: str = ""  # the queue's
    submitted: float = field(default_factory=time.monotonic)
    used: float = 0.0  # when its last run ended
    began: float = math.inf  # when it was first seen to run
    joined: float | None = None  # when its worker called
    ended: float | None = None
    absences: int = 0  # listings in a row without it
    is_busy: bool = False

    @property
    def deadline(self) -> float:
        return self.began + self.walltime

    @property
    def span(self) -> float:
        """The time that it has for runs, in all."""
        return self.deadline - (self.joined or self.began)

    @property
    def is_idle(self) -> bool:
        return self.joined is not None and self.ended is None and not self.is_busy

    def has_time_for(self, seconds: float) -> bool:
        """Or else as much time as any job will have. A new one always has, or none would ever start."""
        age = time.monotonic() - (self.joined or 0.0)
        return self.span - age >= min(seconds, FRESH * self.span) or (not self.used and age < 10 * TICK_SECONDS)


class Fleet:
    """A thread of its own talks to the queue, which may be slow to answer. `script` is by a worker's name.

    The study sets `wanted`, and looks at `notes` and `error`.
    """

    def __init__(self, system: Queue, script: Callable[[str], str], logs: Logs, walltime: float | None) -> None:
        self._queue, self._script, self._logs, self._walltime = system, script, logs, walltime or math.inf
        self.wanted = 0
        self.notes: queue.SimpleQueue[str] = queue.SimpleQueue()
        self.error: Exception | None = None
        self._jobs: dict[str, QueueJob] = {}  # all that the queue may still hold, by name
        self._names = (f"job-{i}" for i in itertools.count(1))
        self._lock, self._closing = threading.Lock(), threading.Event()
        self._false_starts, self._has_worked, self._refusal, self._reason = 0, False, "", ""
        self._paused_until = self._listed = self._changed = self._cancel_after = 0.0
        self._told, self._notice = -math.inf, math.inf  # when we last said that we wait, and when we next will
        self._thread = threading.Thread(target=self._keep, name="rbdo-queue", daemon=True)
        self._thread.start()

    def ring(self, name: str, has_come: bool) -> None:
        with self._lock:
            job, now = self._jobs.get(name), time.monotonic()
            if job and has_come and job.joined is None:
                job.joined, job.began = now, min(job.began, now)
                self._false_starts, self._has_worked = 0, True
            elif job:
                job.ended = job.ended or now

    def take(self, seconds: float) -> QueueJob | None:
        """An idle job for a run of about this length. The one used last, so that spare ones can be given up."""
        with self._lock:
            fit = [job for job in self._jobs.values() if job.is_idle and job.has_time_for(seconds)]
            if job := max(fit, key=lambda job: job.used, default=None):
                job.is_busy = True
            return job

    def give_back(self, job: QueueJob) -> None:
        job.used = time.monotonic()
        job.is_busy = False

    def replace_those_without(self, seconds: float) -> None:
        """A run that a job has no time to finish would be paid for in vain."""
        with self._lock:
            for job in self._jobs.values():
                if job.is_idle and not job.has_time_for(seconds):
                    job.ended = time.monotonic()

    def _live(self) -> list[QueueJob]:
        with self._lock:
            return [job for job in self._jobs.values() if job.ended is None]

    def _keep(self) -> None:
        try:
            while not self._closing.wait(TICK_SECONDS):
                self._look()
                self._shrink()
                with contextlib.suppress(Refused):  # they are tried again
                    self._cancel([job for job in list(self._jobs.values()) if job.ended is not None])
                self._grow()
                self._tell_of_waiting()
        except Exception as error:
            self.error = error

    def _look(self) -> None:
        """Only the queue knows of a job that ends before its worker calls, or whose node dies."""
        live, now = self._live(), time.monotonic()
        least, most = LISTING_SECONDS
        pause = most if all(job.joined for job in live) else min(max((now - self._changed) / 10, least), most)
        if not live or now < self._listed + pause:
            return
        try:
            listed = self._queue.listed()
        except Refused as refusal:
            self._reason = f"its jobs cannot be listed: {refusal}"
            return
        finally:
            self._listed = time.monotonic()
        self._reason = ", ".join(sorted({listed[job.number].reason for job in live if job.number in listed} - {""}))
        for job in live:
            job.absences = 0 if job.number in listed else job.absences + 1
            if job.number in listed and not listed[job.number].is_waiting:
                job.began = min(job.began, now)
            if job.absences > 1:  # a queue may be slow to list a new job, and its log slow to show
                job.ended = job.ended or now
                if job.joined is None:
                    self._note_false_start(job)

    def _note_false_start(self, job: QueueJob) -> None:
        if job.false_starts < self._false_starts:
            return  # one of several that were submitted together
        self._false_starts += 1
        what = f"Job {job.number} of {self._queue.name} ended before its worker reached the study"
        words = self._logs.last_words(job.name)
        if self._false_starts < FALSE_STARTS:
            self.notes.put(f"{what}, and is replaced. {words}")
        elif any(other.joined for other in self._live()):
            self._paused_until = time.monotonic() + PAUSE_SECONDS * self._false_starts
        else:
            advice = "Check `python`, `host` and `job_script_prologue` in [cluster]."
            self.error = ModelFailed(f"{what}, as did one before it. {advice} {words}")

    def _shrink(self) -> None:
        """A job that is still queued costs nothing, and keeps its place for a later round."""
        with self._lock:
            for job in (job for job in self._jobs.values() if job.is_idle):
                assert job.joined is not None
                if time.monotonic() > max(job.used, job.joined) + max(IDLE_SECONDS, job.joined - job.submitted):
                    job.ended = time.monotonic()

    def _cancel(self, jobs: list[QueueJob]) -> None:
        if jobs and (self._closing.is_set() or time.monotonic() > self._cancel_after):
            self._cancel_after = time.monotonic() + PAUSE_SECONDS
            self._queue.cancel([job.number for job in jobs])
            self._cancel_after = 0.0
            self._forget(jobs)

    def _forget(self, jobs: list[QueueJob]) -> None:
        with self._lock:
            self._jobs = {name: job for name, job in self._jobs.items() if job not in jobs}
        self._answer()

    def _answer(self) -> None:
        self._queue.answer_for([job.number for job in self._jobs.values()])

    def _grow(self) -> None:
        while len(live := self._live()) < self.wanted and not (self.error or self._closing.is_set()):
            if live and time.monotonic() < self._paused_until:
                return
            job = QueueJob(next(self._names), self._walltime, self._false_starts)
            with self._lock:
                self._jobs[job.name] = job  # its worker may call before the queue has answered
            try:
                job.number = self._queue.submit(self._script(job.name), self._logs.make(job.name))
            except Refused as refusal:
                self._forget([job])
                self._note_refusal(str(refusal), len(live))
            else:
                self._answer()
                self._changed = time.monotonic()

    def _note_refusal(self, words: str, others: int) -> None:
        """Many sites limit the jobs of one user."""
        if not others:
            kind = ModelFailed if self._has_worked else StudyError
            self.error = kind(f"cluster: {self._queue.name} refused the job: {words}")
        elif words != self._refusal:
            self.notes.put(f"The study goes on with {others} job(s), since {self._queue.name} refused more: {words}")
        self._refusal, self._paused_until = words, time.monotonic() + PAUSE_SECONDS

    def _tell_of_waiting(self) -> None:
        live, now = self._live(), time.monotonic()
        awaited = [job for job in live if job.joined is None]
        at_work = len(live) - len(awaited)
        if not awaited or at_work >= self.wanted:
            self._notice = math.inf
        elif self._notice == math.inf:
            self._notice = max(now + NOTICE_SECONDS[0], self._told + NOTICE_SECONDS[1])
        elif now > self._notice:
            self._told, self._notice = now, math.inf
            queued = sum(job.began == math.inf for job in awaited)
            reason = f" ({self._reason})" if self._reason else ""
            counts = f"{queued} queued{reason}, {len(awaited) - queued} starting"
            self.notes.put(f"Waiting for the queue. Jobs in {self._queue.name}: {counts}, {at_work} at work.")

    def close(self) -> None:
        """If this is interrupted, the queue's watcher still cancels the jobs."""
        self._closing.set()
        try:
            self._thread.join()
            self._cancel(list(self._jobs.values()))
        except Refused as refusal:
            numbers = " ".join(job.number for job in self._jobs.values())
            self.notes.put(f"Warning: these jobs of {self._queue.name} could not be cancelled: {numbers}. {refusal}")
        finally:
            self._queue.close()
