"""Sending the runs of several models and load cases in one round.

Each piece of work is a strand: plain code that asks for runs and waits for them. Strands take turns in one thread, in
their order, and each goes on until it waits. When all wait, their runs go to the workers as one batch. A strand waits
for the end of a round whether its runs were made or found in the cache, so the turns are the same in every replay.
"""

import contextvars
import functools
import itertools
from collections.abc import Callable, Collection, Iterable, Sequence
from typing import Any, NamedTuple, TypeVar

from greenlet import getcurrent, greenlet

from ..errors import BudgetSpent, CollapsedAtStart
from .ledger import Ledger
from .peaks import Regrouped
from .workers import Order, Workers

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")


class _Batch(NamedTuple):
    orders: Iterable[Order]
    size: int


class _Strand(greenlet):
    """While it lives it waits for its `batch`, or without one for the round to end."""

    def __init__(self, rounds: "Rounds", work: Callable[[], Any], after: Sequence["_Strand"]) -> None:
        super().__init__(work)
        self.rounds, self._after, self.gr_context = rounds, after, contextvars.copy_context()
        self.batch: _Batch | None = None
        self.outcome: Any = None

    @property
    def is_ready(self) -> bool:
        return not self.dead and all(other.dead for other in self._after)

    def take_turn(self) -> None:
        self.batch = None
        self.outcome = self.switch()

    def wait(self, batch: _Batch | None) -> None:
        assert self.parent is not None
        self.batch = batch
        self.parent.switch()


class Rounds:
    """It stands between the expensive models and their workers. Unless it `is_joint`, all work is done in turn."""

    def __init__(self, workers: Workers, ledger: Ledger, is_joint: bool, batch: int) -> None:
        self._workers, self._ledger, self._is_joint = workers, ledger, is_joint
        self.is_eager = is_joint and batch > 1  # whether work goes `side_by_side`

    def _strand(self) -> _Strand | None:
        current = getcurrent()
        return current if isinstance(current, _Strand) and current.rounds is self else None

    def run(self, orders: Iterable[Order], count: int) -> None:
        """With those of the other strands."""
        if strand := self._strand():
            strand.wait(_Batch(orders, count))
        elif count:
            self._workers.run(orders, count)

    def end(self) -> None:
        """Wait until every strand has the runs that it asked for."""
        if strand := self._strand():
            strand.wait(None)
        else:
            self._ledger.end_round()

    def _round(self, strands: Sequence[_Strand]) -> None:
        """Where one strand meets an end that a replay meets too, the others still get the runs that were counted."""
        errors: list[Exception] = []

        def give_turn(strand: _Strand) -> None:
            try:
                strand.take_turn()
            except (BudgetSpent, CollapsedAtStart, Regrouped) as error:
                errors.append(error)

        waiting: list[_Strand] = []
        for strand in strands:
            if strand.is_ready and not errors:
                give_turn(strand)
                if not strand.dead:
                    waiting.append(strand)
        while batches := {strand: strand.batch for strand in waiting if strand.batch}:
            orders, sizes = zip(*batches.values())
            self.run(itertools.chain(*orders), sum(sizes))
            for strand in batches:
                give_turn(strand)
        if waiting:
            self.end()
        if errors:
            raise errors[0]

    def together(
        self,
        work: Callable[[Item], Outcome],
        items: Iterable[Item],
        after: Callable[[Item], Collection[Item]] = lambda _: (),
    ) -> list[Outcome]:
        """The work on each item, which must ask for the very runs that it would in turn.

        An item waits for those of the earlier ones that it comes `after`.
        """
        if not self._is_joint or len(items := list(items)) < 2:
            return [work(item) for item in items]
        strands: list[_Strand] = []
        for item in items:
            needed = after(item)
            earlier = [strand for other, strand in zip(items, strands) if other in needed]
            strands.append(_Strand(self, functools.partial(work, item), earlier))
        try:
            while not all(strand.dead for strand in strands):
                self._round(strands)
        finally:
            for strand in filter(None, strands):
                strand.throw()  # it was waiting, and gives back its claims
        return [strand.outcome for strand in strands]

    def side_by_side(
        self,
        work: Callable[[Item], Outcome],
        items: Iterable[Item],
        after: Callable[[Item], Collection[Item]] = lambda _: (),
    ) -> list[Outcome]:
        """As `together`, of work that in turn would learn from the items before it. So it takes `--batch`."""
        return self.together(work, items, after) if self.is_eager else [work(item) for item in items]
