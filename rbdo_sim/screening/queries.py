"""Placing the runs of a trace among the design and interval variables, and making them."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..arrays import Array
from ..evaluation.record import ANYWHERE, follow
from ..probability.choices import choices_of
from ..probability.scores import Scores
from ..problem import Mode
from .bench import Bench
from .trace import MASKED, Trace, clearance, with_runs

MATTERS = 0.1  # of the target: a less likely mode need not be followed along the design variables
NEAREST_SIZES = 3  # of a discrete variable, its own included
LONGEST_MOVE = 0.5  # of a design variable's scale


def queried(trace: Trace, bench: Bench, x: Array, modes: Sequence[Mode]) -> Trace:
    x = follow("queries", x, ANYWHERE * bench.space.scales(bench.design))
    return replace(with_runs(trace, bench, x, bench.true_at(x), modes), runs=trace.runs + len(x))


def is_unmasked(trace: Trace, bench: Bench, x: Array, modes: Sequence[Mode]) -> Array:
    """By point: whether a failure there would be the trace's own."""
    if trace.is_crash:
        return clearance(trace, bench, x, modes) > MASKED
    return np.asarray(bench.guessed_at(x, modes)[:, trace.place] > MASKED * bench.clear[trace.place])


def moves_with_design(trace: Trace, bench: Bench) -> bool:
    return bool(np.isin(trace.scores.columns, np.flatnonzero(bench.space.upper > bench.space.lower)).any())


def design_moves(scores: Scores, bench: Bench, effects: Array, count: int, rng: np.random.Generator) -> Array:
    """Designs about the bench's that move the boundary by about a unit of the index. `effects` are by score."""
    space, own = bench.space, np.flatnonzero(scores.columns < len(bench.design))
    columns, designs = scores.columns[own], np.tile(bench.design, (count, 1))
    longest = LONGEST_MOVE * space.scales(bench.design)[columns]
    steps = np.minimum(scores.units[own] / np.maximum(effects[own], 1e-9), longest)
    designs[:, columns] += steps * rng.uniform(-1, 1, (count, len(own))) / math.sqrt(max(len(own), 1))
    for choice in (choice for choice in choices_of(space) if np.isin(choice.columns, columns).any()):
        designs[:, choice.columns] = rng.choice(choice.around(bench.design[choice.columns], NEAREST_SIZES), count)
    return np.asarray(np.clip(designs, space.lower, space.upper))


def interval_sides(by_z: Array, count: int, rng: np.random.Generator) -> Array:
    """From -1 to 1 across each interval, and mostly near its worst end."""
    return np.asarray(np.sign(by_z) * (1 - 2 * rng.random((count, len(by_z))) ** 3))


def points_at(trace: Trace, bench: Bench, u: Array, sides: Array, designs: Array | None) -> Array:
    space = bench.space
    low, high = space.focal.lower.min(axis=0), space.focal.upper.max(axis=0)
    z = trace.z((low + high) / 2 + sides * (high - low) / 2)
    if designs is None or not len(u):
        return bench.x(u, z)
    return np.vstack([space.points(*one) for one in zip(designs, u[:, None], z)])
