"""The rows behind a reader's `max` or `min`, and whether a study should be solved on them.

An extreme has a kink wherever another row takes over, and the rows themselves have none. But they are many, and are
smooth only if each keeps its place in the output. So a study begins on the extreme, and its runs decide.
"""

import contextlib
from collections import deque
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..progress import Event, Progress
from ..study.models import BoundModel

KINK = 0.01  # of the extreme: by less than this, the row that takes over is as good as tied, as in a symmetric part
SHUFFLED = 0.2  # the share of runs that may look renumbered by chance, as when a load changes its sign
REMEMBERED = 50  # runs, beside one for each input


class Regrouped(Exception):
    """The study must be formulated again. The runs so far are at hand."""


class Rows(NamedTuple):
    """How many a run had, and the extreme of each group of them."""

    total: int
    extremes: Array


def _looks_renumbered(one: Array, other: Array) -> bool:
    """Whether two runs have much the same values, in other places."""
    other = other * (np.abs(one).sum() / (np.abs(other).sum() or 1))
    in_place, in_order = np.linalg.norm(one - other), np.linalg.norm(np.sort(one) - np.sort(other))
    is_changed = np.abs(one - other).max() > KINK * np.abs(one).max()
    return bool(is_changed and in_place > max(2 * in_order, np.linalg.norm(one - one.mean()) / 2))


class Watch:
    """One response of one model. `sign` is 1 for a max and -1 for a min."""

    def __init__(self, sign: int, inputs: int) -> None:
        self._sign, self._inputs = sign, inputs
        self._recent: deque[tuple[Array, Array]] = deque(maxlen=inputs + REMEMBERED)
        self._keys: set[str] = set()
        self._renumbered = 0
        self._guessed: dict[str, Array] = {}
        self.first: Rows | None = None
        self.has_kink = False
        self.is_steady = True  # whether every run has had its rows, as many and in one order

    def fits(self, rows: Rows | None) -> bool:
        first = self.first
        return bool(rows and first and (rows.total, len(rows.extremes)) == (first.total, len(first.extremes)))

    def _nearest(self, x: Array) -> Array:
        points = np.array([point for point, _ in self._recent])
        spans = np.ptp(np.vstack([points, x]), axis=0)
        return self._recent[int(np.abs((points - x) / np.where(spans, spans, 1)).sum(axis=1).argmin())][1]

    def see(self, key: str, x: Array, rows: Rows | None) -> None:
        if key in self._keys:
            return
        self._keys.add(key)
        self.first = self.first or rows
        if not (rows and self.first and self.fits(rows)):
            self.is_steady = False
            return
        if self._recent and _looks_renumbered(self._nearest(x), rows.extremes):
            self._renumbered += 1
            is_first_step = len(self._keys) <= self._inputs + 1  # of one input, which leaves little to chance
            self.is_steady &= not is_first_step and self._renumbered <= max(SHUFFLED * len(self._keys), 2)
        self._recent.append((x, rows.extremes))
        values, former = self._sign * rows.extremes, int(np.argmax(self._sign * self.first.extremes))
        self.has_kink |= bool(values.max() - values[former] > KINK * abs(values.max()))

    @property
    def is_worth_splitting(self) -> bool:
        """Not before there are runs enough to have stepped each input, since any may renumber the rows."""
        return self.has_kink and len(self._keys) > self._inputs

    def groups(self, key: str, x: Array, value: float, rows: Rows | None) -> Array:
        """Their extreme is exactly `value`. A run with other rows, or none, is given the gaps of a run near it."""
        if rows and self.fits(rows):
            pattern = rows.extremes
        else:
            pattern = self._guessed[key] if key in self._guessed else self._guessed.setdefault(key, self._nearest(x))
        extreme = self._sign * np.max(self._sign * pattern)
        return pattern if extreme == value else value + (pattern - extreme)


class Peaks:
    """`signs` are by response that could be split. `groups` say which are, and into how many."""

    def __init__(self, signs: Mapping[str, int], progress: Progress) -> None:
        self.signs, self._progress = signs, progress
        self.groups: dict[str, int] = {}
        self.is_watching = False
        self._watches: dict[str, dict[BoundModel, Watch]] = {name: {} for name in signs}

    def watch(self, model: BoundModel, name: str, inputs: int) -> Watch:
        return self._watches[name].setdefault(model, Watch(self.signs[name], inputs))

    @contextlib.contextmanager
    def watching(self) -> Iterator[None]:
        """For the first solve: later it would cost more to begin again than the rows can save."""
        self.is_watching = True
        try:
            yield
        finally:
            self.is_watching = False

    def decide(self) -> None:
        """Raises Regrouped if a response is now to be split, or to be whole again, which it then stays."""
        for name, by_model in self._watches.items():
            watches = [watch for watch in by_model.values() if watch.first or not watch.is_steady]
            is_steady = all(watch.is_steady and watch.fits(watches[0].first) for watch in watches)
            if name in self.groups and not is_steady:
                del self.groups[name]
                self._progress(Event("note", f"The rows of {name} differ between runs, so it is taken whole again."))
                raise Regrouped
            is_sound = is_steady and len(watches) == len(by_model)
            if name not in self.groups and is_sound and any(watch.is_worth_splitting for watch in watches):
                assert watches[0].first
                self.groups[name] = len(watches[0].first.extremes)
                self._progress(Event("note", f"Different rows govern {name}, so the design is sought on its rows."))
                raise Regrouped
