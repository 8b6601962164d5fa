"""Subset simulation (Au and Beck 2001), with adaptive conditional sampling (Papaioannou et al. 2015)."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..arrays import Array, Margins

CHAIN = 5  # each level keeps one sample in this many
ACCEPTANCE = 0.44  # the best rate in one dimension
FIRST_STRIDE = 0.6


@dataclass(frozen=True)
class Subset:
    """Samples of the region where the margin is below `level`, which has about this `probability`."""

    points: Array
    level: float
    probability: float
    spread: float  # the standard error of the probability, relative to it
    samples: int
    passed: tuple[tuple[float, float], ...] = ()  # the earlier levels, each with its probability


class Chains(NamedTuple):
    """Markov chains that leave the standard normal density unchanged, side by side."""

    u: Array
    margins: Array
    stride: float

    def moved(self, margin: Margins, level: float, rng: np.random.Generator) -> "Chains":
        """By one step, within the region where the margin is below the level."""
        trial = np.sqrt(1 - self.stride**2) * self.u + self.stride * rng.standard_normal(self.u.shape)
        at_trial = margin(trial)
        moves = at_trial < level
        stride = min(1.0, self.stride * math.exp(moves.mean() - ACCEPTANCE))
        return Chains(np.where(moves[:, None], trial, self.u), np.where(moves, at_trial, self.margins), stride)


def subset_simulation(
    margin: Margins, dimension: int, size: int, rng: np.random.Generator, level: float = 0.0, floor: float = 1e-16
) -> Subset:
    """Go down to `level`, or only as far as the probability `floor`. A NaN margin counts as the lowest."""

    def known(u: Array) -> Array:
        return np.nan_to_num(margin(u), nan=-np.inf)

    u = rng.standard_normal((size, dimension))
    margins, roots, probability, stride, samples = known(u), np.arange(size), 1.0, FIRST_STRIDE, size
    passed: tuple[tuple[float, float], ...] = ()
    while True:
        order = np.argsort(margins, kind="stable")
        last = floor / probability >= 1 / CHAIN
        cut = float(margins[order[min(int(size * floor / probability), size - 1) if last else size // CHAIN]])
        inside = np.flatnonzero(margins < max(cut, level))
        if not len(inside) and cut >= level:  # a plateau: nothing is lower than so many others
            return Subset(u[order[: size // CHAIN]], float(cut), 0.0, np.inf, samples)
        probability *= len(inside) / size
        if last or cut <= level:
            # Samples with one first-level ancestor are correlated, and those with different ones nearly not.
            shares = np.bincount(roots[inside]) / len(inside)
            return Subset(
                u[inside],
                float(max(cut, level)),
                probability,
                math.sqrt(max(float(shares @ shares) - 1 / size, 0)),
                samples,
                passed,
            )
        passed += ((cut, probability),)
        seeds = np.resize(inside, size // CHAIN)
        steps = [Chains(u[seeds], margins[seeds], stride)]
        for _ in range(CHAIN - 1):
            steps.append(steps[-1].moved(known, cut, rng))
        u, margins = np.vstack([step.u for step in steps]), np.concatenate([step.margins for step in steps])
        stride, samples = steps[-1].stride, samples + len(margins) - len(seeds)
        roots, size = np.tile(roots[seeds], CHAIN), len(margins)
