"""Which of a limit state's elements and cases governs, as its true samples show."""

import threading
from collections.abc import Sequence

import numpy as np

from ..arrays import Array
from .events import Sampler


class Tally:
    """A sampler that keeps count of what passes through it. Threads may share it."""

    def __init__(self, sampler: Sampler) -> None:
        self._sampler, self._lock = sampler, threading.Lock()
        self._failures: dict[int, int] = {}
        self._lowest: dict[int, float] = {}

    def sample(self, design: Array, u: Array, rows: Sequence[int], z: Array | None = None) -> Array:
        margins = self._sampler.sample(design, u, rows, z)
        failures, lowest = np.count_nonzero(margins < 0, axis=1), np.fmin.reduce(margins, axis=1, initial=np.inf)
        with self._lock:
            for row, count, margin in zip(rows, failures, lowest):
                self._failures[row] = self._failures.get(row, 0) + count
                self._lowest[row] = min(self._lowest.get(row, np.inf), margin)
        return margins

    def governing(self, rows: Sequence[int]) -> int | None:
        """The row that failed most often; None if none failed."""
        row = max(rows, key=lambda row: self._failures.get(row, 0))
        return row if self._failures.get(row) else None

    def nearest(self, rows: Sequence[int]) -> int:
        """The row with the lowest margin seen."""
        return min(rows, key=lambda row: self._lowest.get(row, np.inf))
