"""Subset simulation (Au and Beck 2001), with adaptive conditional sampling (Papaioannou et al. 2015)."""

import math
from dataclasses import dataclass

import numpy as np

from ..arrays import Array, Margins

CHAIN = 5  # each level keeps one sample in this many


@dataclass(frozen=True)
class Subset:
    """Samples of the region where the margin is below `level`, which has about this `probability`."""

    points: Array
    level: float
    probability: float
    spread: float  # the standard error of the probability, relative to it
    samples: int
    passed: tuple[tuple[float, float], ...] = ()  # the earlier levels, each with its probability


def subset_simulation(
    margin: Margins, dimension: int, size: int, rng: np.random.Generator, level: float = 0.0, floor: float = 1e-16
) -> Subset:
    """Go down to `level`, or only as far as the probability `floor`. A NaN margin counts as the lowest."""

    def known(u: Array) -> Array:
        return np.nan_to_num(margin(u), nan=-np.inf)

    u = rng.standard_normal((size, dimension))
    margins, roots, probability, stride, samples = known(u), np.arange(size), 1.0, 0.6, size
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
        chain = [(u[seeds], margins[seeds])]
        for _ in range(CHAIN - 1):
            here, at_here = chain[-1]
            trial = np.sqrt(1 - stride**2) * here + stride * rng.standard_normal(here.shape)
            at_trial = known(trial)
            moves = at_trial < cut
            chain.append((np.where(moves[:, None], trial, here), np.where(moves, at_trial, at_here)))
            # 0.44 is the best acceptance rate in one dimension.
            stride = min(1.0, stride * math.exp(moves.mean() - 0.44))
            samples += len(trial)
        u, margins = (np.concatenate(parts) for parts in zip(*chain))
        roots, size = np.tile(roots[seeds], CHAIN), len(margins)
