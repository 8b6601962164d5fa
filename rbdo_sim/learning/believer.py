"""The kriging believer (Ginsbourger, Le Riche and Carraro 2010), by which runs are chosen to be made together.

Each point that is chosen is taken to give what the surrogate predicts, so the next goes to the doubt that is left.
"""

import contextlib
from collections.abc import Iterator, Sequence

import numpy as np

from ..arrays import Array
from ..evaluation.record import ANYWHERE, follow_search
from .learner import Learner


class Batch:
    """Points, each with the rows whose models it is for."""

    def __init__(self, learner: Learner) -> None:
        self._learner = learner
        self._points: list[Array] = []
        self._rows: list[Sequence[int]] = []
        self._believed = 0

    def __len__(self) -> int:
        return len(self._points)

    def add(self, point: Array, rows: Sequence[int]) -> None:
        self._points.append(point)
        self._rows.append(rows)

    def believe(self) -> None:
        """Make the surrogates as sure as they would be after the runs so far."""
        learner, new = self._learner, slice(self._believed, None)
        for point, rows in zip(self._points[new], self._rows[new]):
            for node in learner.approximated(rows):
                training, own = learner.trainings[node.model], learner.emulator.own_inputs(node, point[None])
                if np.isfinite(own).all():
                    training.posterior = training.posterior.believing(own)
        self._believed = len(self)

    def _follow_record(self) -> None:
        """The doubt that beliefs leave is near rounding, so last digits decide how a batch is filled."""
        first, pairs = self._points[0], [(i, row) for i, rows in enumerate(self._rows) for row in rows]
        own = np.r_[len(self), np.ravel(self._points), np.ravel(pairs)]
        if (found := follow_search("batch", own, first, ANYWHERE * self._learner.scales)) is not own:
            points, rest = np.split(found[1:], [int(found[0]) * len(first)])
            owners, rows = rest.reshape(-1, 2).astype(int).T
            self._points = list(points.reshape(-1, len(first)))
            self._rows = [rows[owners == i].tolist() for i in range(len(self))]

    def run(self) -> Array:
        """Says where a run failed."""
        if self._points:
            self._follow_record()
        return self._learner.run(np.array(self._points), self._rows)


@contextlib.contextmanager
def believing(learner: Learner) -> Iterator[Batch]:
    """Nothing may be learnt within it. At its end the beliefs are forgotten, and the batch can be run."""
    known = {training: training.posterior for training in learner.trainings.values()}
    try:
        yield Batch(learner)
    finally:
        for training, posterior in known.items():
            training.posterior = posterior
