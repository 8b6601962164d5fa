"""The failed runs of one model, and when they end the study."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from contextvars import ContextVar
from typing import NoReturn

from rbdo_cache import Run

from ..errors import CollapsedAtStart, ModelFailed
from ..study.models import BoundModel
from .archive import Archive
from .ledger import Account
from .runner import OnFailure, Runner, failure_report

KEPT = 20

_tolerant: ContextVar[frozenset[BoundModel]] = ContextVar("tolerant", default=frozenset())  # each strand has its own


@contextlib.contextmanager
def tolerating_failures(*models: BoundModel) -> Iterator[None]:
    """For runs far from any likely point, which must not end a study even if its `on_failure` is "stop"."""
    token = _tolerant.set(_tolerant.get().union(models))
    try:
        yield
    finally:
        _tolerant.reset(token)


def is_tolerant(model: BoundModel) -> bool:
    return model in _tolerant.get()


class Failures:
    """`first` are the first few. `refuse_names` raises if a first run failed by a misspelling in the study."""

    def __init__(
        self, model: BoundModel, runner: Runner, archive: Archive, account: Account, refuse_names: Callable[[Run], None]
    ) -> None:
        self._model, self._runner, self._archive, self._account = model, runner, archive, account
        self._refuse_names = refuse_names
        self.first: list[Run] = []

    @property
    def _stops(self) -> bool:
        return self._model.spec.on_failure == "stop" and not is_tolerant(self._model)

    def _broken(self, why: str) -> ModelFailed:
        return CollapsedAtStart(why) if self._model.spec.on_failure == "unsafe" else ModelFailed(why)

    def _count(self, failed: Sequence[Run]) -> None:
        self._account.failed += len(failed)
        self.first += failed[: KEPT - len(self.first)]

    def _end_study(self, run: Run) -> NoReturn:
        self._archive.mark_outage([run.key])
        if self._runner.witness is not None:
            raise ModelFailed(f'A run{self._runner.task.of} failed, and on_failure is "stop", {failure_report(run)}')
        self._refuse_names(run)
        raise self._broken(f"The {self._model.title} failed at the first point, {failure_report(run)}")

    def note(self, failed: Sequence[Run]) -> None:
        self._count(failed)
        if failed and (self._runner.witness is None or self._stops):
            self._end_study(failed[0])

    def as_they_end(self) -> OnFailure:
        """A failure that will end the study does so before the workers take other runs, of any model."""
        stops, must_work = self._stops, not self._model.cheap and self._model.spec.on_failure != "unsafe"

        def on_failure(run: Run) -> None:
            if stops or (must_work and self._runner.witness is None and not self._archive.has_answer(run)):
                self._count([run])
                self._end_study(run)

        return on_failure

    def confirm(self) -> None:
        """The model works after all, so the points at which it first failed need not be tried again."""
        self._archive.confirm_failed([run.key for run in self.first])

    def give_up(self) -> NoReturn:
        self._archive.mark_outage([run.key for run in self.first])
        first = f" The first failed {failure_report(self.first[0])}" if self.first else " Its inputs are not numbers."
        raise self._broken(f"No run{self._runner.task.of} has worked.{first}")
