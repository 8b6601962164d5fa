"""The runs on either side of a boundary, the classifier that is fitted to them, and the mode that it gives."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import null_space
from scipy.special import ndtr

from ..arrays import Array
from ..probability.scores import Scores
from ..problem import Mode, Wedge
from ..surrogates.halfspace import HalfSpace, separate
from .bench import Bench, Runs

SOFTNESS, BEND = 0.01, 0.015  # in u: how far off the plane a run may lie, and how much more at a sample's distance
SAVED, UNSURE = 1.6, 1.5  # in nominal margins, and in u: how far inside the plane a run that was saved may lie
OFFSET_PRIOR, DESIGN_PRIOR = 6.0, 2.0  # in indices: the likely distance of a plane, and its move by a design unit
MASKED = 0.3  # of `clear`: where the surrogate gives a smaller margin, a failure says nothing of another mode
ASTRAY, CONTRADICTIONS = (0.15, 2.0), 3  # in u, how far on the wrong side of a plane so many runs lie if it bends
MOST_BENT = 12  # random variables; the runs that a bend takes grow with their square
JUMP = 0.1  # the share of the runs outside a jump that may have lost half their margin all the same
BLUR = 0.6  # in u: a failure this near to a plane shows that the boundary bends, and the sampling allows for that
TILT = 0.1  # in radians: how far askew a wedge's facets may be
CONTAINS = 0.2  # the belief that a point is inside, from which its failure counts as explained


class Facets(NamedTuple):
    """A wedge, and the committee that so many `runs` gave. When it was last tested, its `tip` lay here in u."""

    wedge: Wedge
    members: Sequence[Array]
    runs: int
    tip: Array
    tolerance: float
    asked: float


@dataclass(frozen=True, eq=False)
class Trace:
    """The runs along one boundary: of crashes of the row at `place`, or of failures of those at `places`."""

    place: int
    places: tuple[int, ...]
    is_crash: bool
    scores: Scores
    x: Array
    inside: Array
    is_saved: Array  # outside, but perhaps not by the plane
    is_lowered: Array  # outside, with much of its margin gone
    surprised: Array  # by run and row: whether that row alone would put the run inside
    dips: Array  # by run and row: by how much the margin was lower than expected, where a failure is traced
    belief: HalfSpace | None = None
    is_masked: bool = False  # whether it has run into a mode that was known
    is_confirmed: bool = False  # whether runs far to its sides have borne it out
    pinned: Array | None = None  # the interval variables in all its runs, if it is not seen at their ends
    is_bent: bool = False
    is_wedge: bool = False  # whether runs have shown that it is no half-space. It then has `facets` and no `belief`.
    facets: Facets | None = None
    runs: int = 0  # those made for it
    on_the_ray: int = 0  # how many of its first points lie on the way to its lead

    @property
    def is_jump(self) -> bool:
        """Whether the margin stays as expected right up to the boundary, so that no smooth surrogate can learn it."""
        return bool(self.is_lowered.sum() <= JUMP * (~self.inside).sum())

    def z(self, free: Array) -> Array:
        return free if self.pinned is None else np.broadcast_to(self.pinned, free.shape)

    def contains(self, x: Array) -> Array:
        if self.facets:
            return np.asarray(self.facets.wedge.distance(x) < TILT * np.linalg.norm(self.scores(x), axis=1))
        assert self.belief
        depth, std = self.belief.depth(self.scores(x))
        return np.asarray(ndtr(depth / np.maximum(std, 1e-300)) > CONTAINS)


@dataclass(frozen=True)
class Plane:
    """Coefficients as seen from a design: by u and by the interval variables, and the distance at their worst."""

    by_u: Array
    by_z: Array
    distance: Array
    length: Array

    @property
    def index(self) -> Array:
        return np.asarray(self.distance / self.length)


def seen_from(bench: Bench, scores: Scores, coefficients: Array) -> Plane:
    origin, by_u = scores.frame(bench.design)
    weights, offset = coefficients[..., :-1], coefficients[..., -1]
    by_z = np.zeros((*offset.shape, len(bench.space.intervals)))
    is_interval = np.isin(scores.columns, bench.space.interval_columns)
    by_z[..., np.isin(bench.space.interval_columns, scores.columns)] = weights[..., is_interval]
    # A plane that only the intervals cross has no distance in u, and takes its unit from them.
    length = np.maximum(np.linalg.norm(weights @ by_u, axis=-1), np.linalg.norm(by_z, axis=-1) / 10)
    return Plane(weights @ by_u, by_z, offset - weights @ origin - np.abs(by_z).sum(axis=-1), np.maximum(length, 1e-12))


def clearance(trace: Trace, bench: Bench, x: Array, modes: Sequence[Mode]) -> Array:
    """The distance of each point from those of the modes that the trace's row has."""
    own = (mode.distance(x) for mode in modes if bench.rows[trace.place] in mode.rows)
    return np.asarray(np.min([np.full(len(x), np.inf), *own], axis=0))


def with_runs(trace: Trace, bench: Bench, x: Array, margins: Array, modes: Sequence[Mode]) -> Trace:
    surprised, (is_saved, is_lowered) = np.isnan(margins), np.zeros((2, len(x)), bool)
    dips = np.full(margins.shape, np.nan)
    if trace.is_crash:  # a collapse may well lie beyond a failure, so only other crashes hide it
        is_saved = clearance(trace, bench, x, modes) < 0
        surprised &= ~is_saved[:, None]
    else:
        guessed = bench.guessed_at(x, modes)
        dips = guessed - margins
        surprised = surprised | ((margins < 0) & (guessed > 0))
        # A run may be in the mode and yet safe, where the known mode leaves it far more margin than is usual.
        is_saved = ((guessed > SAVED * bench.nominal) & (dips > bench.clear))[:, trace.place]
        is_lowered |= ((margins > 0) & (margins < guessed / 2))[:, trace.places].any(axis=1)
    inside = surprised[:, trace.places].any(axis=1)
    return replace(
        trace,
        x=np.vstack([trace.x, x]),
        inside=np.r_[trace.inside, inside],
        is_saved=np.r_[trace.is_saved, is_saved & ~inside],
        is_lowered=np.r_[trace.is_lowered, is_lowered & ~inside],
        dips=np.vstack([trace.dips, dips]),
        surprised=np.vstack([trace.surprised, surprised]),
    )


def fitted(trace: Trace, bench: Bench) -> Trace:
    """A boundary may bend, so runs count less the farther they lie from the design point."""
    space, scores = bench.space, trace.scores
    t, (origin, by_u) = scores(trace.x), scores.frame(bench.design)
    is_random = np.isin(scores.columns, space.uncertain)
    size, count = max(float(np.linalg.norm(by_u)), 1.0), max(int(is_random.sum()), 1)
    squares, across = np.zeros(len(t)), None
    if trace.belief:
        plane = seen_from(bench, scores, trace.belief.mean)
        u = (t - origin) @ np.linalg.pinv(by_u, 1e-6).T
        squares = np.maximum((u**2).sum(axis=1) - (u @ plane.by_u / plane.length) ** 2, 0)
        if trace.is_bent:  # about the line from the origin through the design point
            across = null_space(np.vstack([by_u @ plane.by_u, np.eye(len(is_random))[~is_random]])).T
    noise = 0.0 if trace.is_crash else float(np.broadcast_to(bench.noise / bench.slopes, len(bench.rows))[trace.place])
    softness = size * np.hypot(SOFTNESS + BEND * squares / count + UNSURE * trace.is_saved, noise)
    prior = np.where(is_random, 1.0, np.where(scores.columns < len(bench.design), DESIGN_PRIOR * size, size))
    return replace(trace, belief=separate(t, trace.inside, softness, np.r_[prior, OFFSET_PRIOR * size], across))


def with_samples(trace: Trace, bench: Bench, runs: Runs, modes: Sequence[Mode]) -> Trace:
    """Those of them that no other mode decides."""
    is_telling = trace.is_crash | (bench.guessed(runs.u, runs.z, modes) > MASKED * bench.clear)[:, trace.place]
    is_telling &= trace.pinned is None
    return with_runs(trace, bench, bench.x(runs.u, runs.z)[is_telling], runs.margins[is_telling], modes)


def is_telling(trace: Trace, bench: Bench, modes: Sequence[Mode]) -> Array:
    """By run: whether its side is the region's doing. Where a known mode fails, no run counts as inside."""
    if trace.is_crash:
        return ~trace.is_saved
    is_open = bench.guessed_at(trace.x, modes)[:, trace.place] > 0
    return np.asarray(trace.inside | (is_open & ~trace.is_saved))


def strays(trace: Trace, bench: Bench) -> Array:
    """The points of its runs that failed far from its boundary, and so in some other region. The farthest first."""
    x = trace.x[trace.inside & ~trace.contains(trace.x)]
    distances = _region(trace, bench).distance(x)
    return x[np.argsort(-distances)][: int((distances > BLUR).sum())]


def _can_bend(trace: Trace, bench: Bench) -> bool:
    """A smooth boundary that bends is left to the surrogate."""
    return trace.is_jump and 1 < int(np.isin(trace.scores.columns, bench.space.uncertain).sum()) <= MOST_BENT


def needs_a_bend(trace: Trace, bench: Bench) -> bool:
    """Whether runs near a jump contradict its plane."""
    if trace.is_wedge or trace.is_bent or trace.is_masked or not _can_bend(trace, bench):
        return False
    assert trace.belief
    length = seen_from(bench, trace.scores, trace.belief.mean).length
    wrong = trace.belief.depth(trace.scores(trace.x))[0] / length * np.where(trace.inside, -1, 1)
    return bool(((wrong > ASTRAY[0]) & (wrong < ASTRAY[1]) & ~trace.is_saved).sum() >= CONTRADICTIONS)


def _region(trace: Trace, bench: Bench) -> Mode:
    """As yet of no row."""
    if trace.facets:
        return trace.facets.wedge.seen_from(bench.design)
    assert trace.belief
    length = seen_from(bench, trace.scores, trace.belief.mean).length
    coefficients, bend = trace.belief.mean / length, trace.belief.bend / length if trace.is_bent else None
    return Mode(trace.scores, coefficients[:-1], float(coefficients[-1]), (), (), bend=bend)


def as_mode(trace: Trace, bench: Bench, is_unsafe: Sequence[bool]) -> list[Mode]:
    """For the trace's own row, and those that went with it in nearly every run. `is_unsafe` is by place."""
    inside, surprised = trace.inside[2:], trace.surprised[2:]
    goes_along = (surprised[inside].sum(axis=0) >= 0.9 * max(inside.sum(), 1)) & surprised.any(axis=0)
    goes_along[trace.place] = True
    drops = trace.dips[trace.inside & np.isfinite(trace.dips).all(axis=1)]
    kinds: dict[tuple[float, bool], list[int]] = {}
    for place in np.flatnonzero(goes_along).tolist():
        kinds.setdefault((bench.levels[place], trace.is_crash and not is_unsafe[place]), []).append(place)
    return [
        replace(
            _region(trace, bench),
            rows=tuple(bench.rows[place] for place in places),
            slopes=tuple(bench.slopes[places].tolist()),
            level=level,
            is_crash=trace.is_crash,
            is_unknown=is_unknown,
            drop=float(np.median(drops[:, places[0]])) if trace.is_jump and len(drops) else np.inf,
            pinned=trace.pinned,
        )
        for (level, is_unknown), places in kinds.items()
    ]
