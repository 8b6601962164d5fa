"""Corners of standard normal space, in opposite pairs.

A half-space nearer than r holds one of the corners u and -u, with coordinates of plus or minus r at random, with a
probability of at least 3/16 in any dimension (Dvorak and Klein 2021, arXiv:2104.10005).
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from ..evaluation.record import follow
from ..probability.corners import (
    are_all_corners,
    corner_signs,
    face_pairs,
    face_signs,
    lone_signs,
    sparse_counts,
    sparse_signs,
)
from ..probability.space import Space
from ..problem import Mode, Problem
from .bench import Bench, Runs
from .sphere import has_axes

PAIRS = 20
MISS = (13 / 16) ** PAIRS  # the chance that they all miss a half-space: 1.6 %
LONG, MOST_ARRAYS = 6, 4  # elements, of which the corners seldom have just one high; and such arrays that get runs
LONE_PAIRS = 5  # for each of those. A load that is needed too is absent from all of them 3 % of the time.
INSIDE_PAIRS = 7  # they put one interval variable at each eighth of its range
CLEAR = 0.75  # of the radius: nearer to a known mode, a failure would be put down to that one
SHORT, MOST_SHORT = 0.9, 8  # in u: the least distance at which a failure is not put down to a known mode; and the runs
LEAST_MOVE = 0.4  # in u: more than a traced plane is usually wrong by
REACHED = 0.8  # of the radius


class Points(NamedTuple):
    """One a row."""

    u: Array
    z: Array


def _long_arrays(space: Space, used: Array) -> list[Array]:
    """Masks of the coordinates in use, of the longest arrays that are not all of them."""
    names = np.array([space.names[column].partition("[")[0] for column in space.uncertain])
    masks = [used & (names == name) for name in dict.fromkeys(names.tolist())]
    return sorted((one for one in masks if LONG <= one.sum() < used.sum()), key=lambda one: -one.sum())[:MOST_ARRAYS]


def expected_corners(problem: Problem, rows: Sequence[int]) -> int:
    columns = [*problem.space.uncertain, *problem.space.interval_columns]
    used = np.asarray(problem.depends[list(rows)][:, columns].any(axis=0))
    inside = 2 * INSIDE_PAIRS * bool(used[len(problem.space.uncertain) :].any())
    random = int(used[: len(problem.space.uncertain)].sum())
    faces = 0 if has_axes(random) else 2 * (face_pairs(random) + len(sparse_counts(random)))
    faces += 2 * LONE_PAIRS * len(_long_arrays(problem.space, used[: len(problem.space.uncertain)]))
    return inside + faces + (2 ** int(used.sum()) if are_all_corners(used, PAIRS) else 2 * PAIRS)


def _used(bench: Bench) -> Array:
    return np.r_[bench.coordinates(), bench.used()[bench.space.interval_columns]]


def chance_of_a_miss(bench: Bench) -> float:
    return 0.0 if are_all_corners(_used(bench), PAIRS) else MISS


def corners_of(bench: Bench, seed: list[int]) -> Points:
    """Interval variables go to the ends of their range. One seed gives a model the same corners in every check."""
    signs, dimension = corner_signs(_used(bench), PAIRS, np.random.default_rng(seed)), bench.space.dimension
    return Points(bench.radius * signs[:, :dimension], bench.ends(signs[:, dimension:]))


def faces_of(bench: Bench, seed: list[int]) -> Points:
    """No corner has one variable extreme and others typical, and the sphere's axes have nothing else extreme."""
    used, rng = bench.coordinates(), np.random.default_rng(seed)
    signs = [] if has_axes(int(used.sum())) else [face_signs(used, rng), sparse_signs(used, rng)]
    signs += [lone_signs(used, array, LONE_PAIRS, rng) for array in _long_arrays(bench.space, used)]
    u = bench.radius * np.vstack([np.zeros((0, len(used))), *signs])
    return Points(u, np.tile(bench.space.focal.centre, (len(u), 1)))


def inside_the_box(bench: Bench, corners: Points) -> Points:
    """Some corners again, with the interval variables spread between their ends."""
    from scipy.stats.qmc import Halton

    used, focal = bench.used()[bench.space.interval_columns], bench.space.focal
    if not used.any():
        return Points(corners.u[:0], corners.z[:0])
    shares = np.repeat(Halton(len(used), scramble=False).random(INSIDE_PAIRS + 1)[1:], 2, axis=0)
    low, high = focal.lower.min(axis=0), focal.upper.max(axis=0)
    u = corners.u[::2][np.random.default_rng(0).integers(len(corners.u) // 2, size=INSIDE_PAIRS)]
    u = np.stack([u, -u], axis=1).reshape(len(shares), -1)
    return Points(u, np.where(used, low + shares * (high - low), focal.centre))


def _moved_out(bench: Bench, corners: Runs, modes: Sequence[Mode], most: float) -> Runs:
    """The corners that were lost to these modes, each moved along their normals until it is clear of them."""
    lost = corners.take(np.flatnonzero(~(corners.margins >= 0).all(axis=1)))
    u = lost.u.copy()
    for mode in [*modes] * 2:
        index, normal = mode.design_point(bench.design)
        clearance = max(min(index, most), LEAST_MOVE)
        u += np.outer(np.minimum(mode.distance(bench.x(u, lost.z)) - clearance, 0), normal)
    moved = np.abs(u - lost.u).max(axis=1, initial=0) > LEAST_MOVE / 2
    return lost._replace(u=bench.within_reach(u)).take(moved)


def _run_stand_ins(bench: Bench, moved: Runs) -> Runs:
    """They hang on traced planes and on ties, so a replay takes the ones that were run, wherever those lie."""
    if not len(moved.u):
        return moved
    return bench.run(follow("stand-ins", moved.u, 3 * bench.radius), moved.z)


def run_clear_of(bench: Bench, corners: Runs, modes: Sequence[Mode]) -> Runs:
    """Well clear of the modes, in place of the corners that were lost to them."""
    return _run_stand_ins(bench, _moved_out(bench, corners, modes, CLEAR * bench.radius))


def run_short_of(bench: Bench, corners: Runs, modes: Sequence[Mode]) -> Runs:
    """A few of those just short of the modes. A wedge that shares a variable with one has all its corners behind it."""
    moved = _moved_out(bench, corners, modes, SHORT)
    moved = moved.take(np.argsort(-bench.guessed(moved.u, moved.z).min(axis=1))[:MOST_SHORT]) if len(moved.u) else moved
    return _run_stand_ins(bench, moved)


def run_axes_left_out(bench: Bench, runs: Runs) -> Runs:
    """Each coordinate by itself, at any extreme that only runs that crashed have had."""
    used, worked = np.eye(bench.space.dimension)[bench.coordinates()], ~np.isnan(runs.margins).any(axis=1)
    axes = np.vstack([used, -used])
    axes = axes[(runs.u[worked] @ axes.T).max(axis=0, initial=0) < REACHED * bench.radius]
    return bench.run(bench.radius * axes, bench.space.focal.centre) if len(axes) else runs.take(np.zeros(0, int))
