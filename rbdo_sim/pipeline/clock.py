"""How long a study has yet to wait for its runs."""

import math
import time
from dataclasses import replace
from typing import NamedTuple

from ..evaluation.simulators import Simulators
from ..progress import Event, Progress

FRESH_SECONDS = 0.5  # for which a run's usual time is kept, since to find it takes a look at all runs


class Work(NamedTuple):
    """Calls, and the rounds that they come in."""

    calls: float = 0
    rounds: float = 0

    def waits(self, width: int) -> float:
        """In times of one run, on so many workers. A round takes one at least."""
        rounds = min(self.rounds, self.calls)
        return rounds + (self.calls - rounds) / width


class Plan(NamedTuple):
    """What is expected of a stage, and of those after it. A stage's event may have one as its `plan`."""

    now: Work
    later: Work = Work()


class Clock:
    """A progress callback that passes events on, with `seconds_left` where a plan and a run's time are known."""

    def __init__(self, progress: Progress) -> None:
        self._progress = progress
        self._simulators: Simulators | None = None
        self._plan: Plan | None = None
        self._begun = Work()
        self._seconds: float | None = None
        self._timed_at = -math.inf

    def watch(self, simulators: Simulators) -> None:
        self._simulators = simulators

    def _seconds_per_run(self, simulators: Simulators) -> float | None:
        if not self._seconds or time.monotonic() > self._timed_at + FRESH_SECONDS:
            self._seconds, self._timed_at = simulators.seconds_per_run(), time.monotonic()
        return self._seconds

    def _waits_left(self, simulators: Simulators, plan: Plan) -> float:
        """A stage that has outrun its plan is taken to end with the runs that it has asked for."""
        ledger, width = simulators.ledger, simulators.workers.width
        calls = ledger.calls()
        in_flight = max(ledger.asked - calls.new - calls.cached, 0)
        unasked = Work(
            max(plan.now.calls - (ledger.asked - self._begun.calls), 0),
            max(plan.now.rounds - (ledger.rounds - self._begun.rounds), 0),
        )
        ahead = Work(min(unasked.calls + plan.later.calls, ledger.remaining), unasked.rounds + plan.later.rounds)
        return max(math.ceil(in_flight / width) + ahead.waits(width), 1)

    def __call__(self, event: Event) -> None:
        data, simulators = dict(event.data), self._simulators
        if (plan := data.pop("plan", None)) and simulators:
            self._plan, self._begun = plan, Work(simulators.ledger.asked, simulators.ledger.rounds)
        is_timed = event.kind in ("stage", "calls")
        if is_timed and simulators and self._plan and (seconds := self._seconds_per_run(simulators)):
            data["seconds_left"] = seconds * self._waits_left(simulators, self._plan)
        self._progress(replace(event, data=data))
