"""Corners of standard normal space, in opposite pairs.

A half-space nearer than r holds one of the corners u and -u, with coordinates of plus or minus r at random, with a
probability of at least 3/16 in any dimension (Dvorak and Klein 2021, arXiv:2104.10005).
"""

from collections.abc import Sequence

import numpy as np

from ..arrays import Array
from ..probability.corners import are_all_corners, corner_signs
from ..problem import Problem
from .bench import Bench, Runs

PAIRS = 20
MISS = (13 / 16) ** PAIRS  # the chance that they all miss a half-space: 1.6 %


def expected_corners(problem: Problem, rows: Sequence[int]) -> int:
    columns = [*problem.space.uncertain, *problem.space.interval_columns]
    used = np.asarray(problem.depends[list(rows)][:, columns].any(axis=0))
    return 2 ** int(used.sum()) if are_all_corners(used, PAIRS) else 2 * PAIRS


def _used(bench: Bench) -> Array:
    return np.r_[bench.coordinates(), bench.used()[bench.space.interval_columns]]


def chance_of_a_miss(bench: Bench) -> float:
    return 0.0 if are_all_corners(_used(bench), PAIRS) else MISS


def run_corners(bench: Bench, seed: list[int]) -> Runs:
    """Interval variables go to the ends of their range. One seed gives a model the same corners in every check."""
    signs, dimension = corner_signs(_used(bench), PAIRS, np.random.default_rng(seed)), bench.space.dimension
    return bench.run(bench.radius * signs[:, :dimension], bench.ends(signs[:, dimension:]))
