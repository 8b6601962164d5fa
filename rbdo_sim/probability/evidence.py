"""Interval variables and their joint focal elements."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from ..arrays import Array

MAX_ELEMENTS = 1024  # each one costs a design-point search for every limit state


@dataclass(frozen=True)
class FocalElements:
    """Boxes, one a row, with their masses. Without interval variables there is one, of no dimensions."""

    lower: Array
    upper: Array
    masses: Array

    @classmethod
    def product(cls, variables: Sequence[tuple[Sequence[tuple[float, float]], Sequence[float]]]) -> "FocalElements":
        """From the (intervals, masses) of independent variables."""
        count = math.prod(len(intervals) for intervals, _ in variables)
        if count > MAX_ELEMENTS:
            raise ValueError(f"the intervals make {count:,} joint focal elements, and the limit is {MAX_ELEMENTS:,}")
        boxes = np.array(list(itertools.product(*(v[0] for v in variables))), float).reshape(count, len(variables), 2)
        masses = np.array([math.prod(chosen) for chosen in itertools.product(*(v[1] for v in variables))], float)
        return cls(boxes[..., 0], boxes[..., 1], masses / masses.sum())

    @property
    def boxes(self) -> list[tuple[Array, Array]]:
        """The lower and the upper corner of each."""
        return list(zip(self.lower, self.upper))

    @property
    def centre(self) -> Array:
        """What "at the means" stands for: the midpoints, weighted by mass."""
        return np.asarray(self.masses @ (self.lower + self.upper) / 2)

    def drawn(self, u: Array) -> Array:
        """The element that each standard normal number picks, each with its mass as probability."""
        return np.searchsorted(np.cumsum(self.masses)[:-1], ndtr(u))
