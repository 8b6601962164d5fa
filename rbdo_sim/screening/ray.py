"""Runs along one line from the origin, which a search may make ahead of its need."""

import itertools
from collections.abc import Iterable

import numpy as np

from .bench import Bench, Point, Runs


class Ray:
    """Runs on the line from the origin through a point, by their share of the way to it."""

    def __init__(self, bench: Bench, through: Point, place: int) -> None:
        self.bench, self.through, self.place = bench, through, place
        self.longest = (bench.radius + 1) / max(float(np.abs(through.u).max(initial=0)), 1e-9)
        self.dips: dict[float, float] = {}
        self._margins: dict[float, float] = {}
        self._runs: list[Runs] = []

    def _run(self, shares: list[float]) -> None:
        runs = self.bench.run(np.outer(shares, self.through.u), self.through.z)
        dips = (self.bench.guessed(runs.u, runs.z) - runs.margins)[:, self.place]
        self.dips |= zip(shares, np.where(np.isnan(dips), np.inf, dips).tolist())
        self._margins |= zip(shares, runs.margins[:, self.place].tolist())
        self._runs.append(runs)

    def run_ahead(self, needed: float, likely: Iterable[float]) -> None:
        """If a share has yet to be run, fill its batch with those that may be needed after it, the likeliest first."""
        if needed not in self.dips:
            new = dict.fromkeys(share for share in (needed, *likely) if share not in self.dips)
            self._run(list(new)[: self.bench.batch])

    def dip(self, share: float) -> float:
        """By how much the margin is lower than the surrogate's. A crash is infinitely so."""
        self.run_ahead(share, ())
        return self.dips[share]

    def margin(self, share: float) -> float:
        self.run_ahead(share, ())
        return self._margins[share]

    def halve(self, low: float, high: float, halvings: int) -> float:
        """The middle, which is run with the middles of as many of the further `halvings` as fit its batch."""
        ends, middles = [low, high], []
        while len(ends) <= 2**halvings and 2 * len(ends) - 3 <= self.bench.batch:
            middles += [(first + last) / 2 for first, last in itertools.pairwise(ends)]
            ends = sorted([low, high, *middles])
        self.run_ahead(middles[0], middles)
        return middles[0]

    @property
    def runs(self) -> Runs:
        return Runs.joined(self._runs)
