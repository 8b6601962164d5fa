"""Tracing the boundary of a region that fails or crashes, by runs that each halve what its plane may be.

Only the side that a run falls on is used, so a jump or a crash is traced as well as a kink.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import null_space
from scipy.special import ndtr

from ..arrays import Array
from ..probability.scores import Scores
from ..problem import Mode
from ..surrogates.halfspace import HalfSpace, separate
from .bench import Bench, Point, Runs

HALVINGS = 3  # of the ray to a lead, before runs go to its sides
SOFTNESS, BEND = 0.01, 0.015  # in u: how far off the plane a run may lie, and how much more at a sample's distance
SAVED, UNSURE = 1.6, 1.5  # in nominal margins, and in u: how far inside the plane a run that was saved may lie
CHECKS, CHECK_SPREAD, CHECK_DEPTH = 3, 2.0, 0.8  # pairs of runs, to the sides of a far plane and short of it, in u
OFFSET_PRIOR, DESIGN_PRIOR = 6.0, 2.0  # in indices: the likely distance of a plane, and its move by a design unit
MISJUDGED = 0.06  # of the probability. To halve it takes a run for each input, and saves about as many samples.
MATTERS = 0.1  # of the target: a less likely mode need not be followed along the design variables
CANDIDATES, DRAWS = 48, 400
MASKED = 0.3  # of `clear`: where the surrogate gives a smaller margin, a failure says nothing of another mode
SURE = 0.3  # in u: the scatter of a plane whose design point is known well enough to say so
LONGEST_MOVE = 0.5  # of a design variable's scale
ASTRAY, CONTRADICTIONS = (0.15, 2.0), 3  # in u, how far on the wrong side of a plane so many runs lie if it bends
MOST_BENT = 12  # random variables; the runs that a bend takes grow with their square
JUMP = 0.1  # the share of the runs outside a jump that may have lost half their margin all the same
CONTAINS = 0.2  # the belief that a point is inside, from which its failure counts as explained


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
    runs: int = 0  # those made for it

    @property
    def is_jump(self) -> bool:
        """Whether the margin stays as expected right up to the boundary, so that no smooth surrogate can learn it."""
        return bool(self.is_lowered.sum() <= JUMP * (~self.inside).sum())

    def z(self, free: Array) -> Array:
        return free if self.pinned is None else np.broadcast_to(self.pinned, free.shape)

    def contains(self, x: Array) -> Array:
        assert self.belief
        depth, std = self.belief.depth(self.scores(x))
        return np.asarray(ndtr(depth / np.maximum(std, 1e-300)) > CONTAINS)


@dataclass(frozen=True)
class _Plane:
    """Coefficients as seen from a design: by u and by the interval variables, and the distance at their worst."""

    by_u: Array
    by_z: Array
    distance: Array
    length: Array

    @property
    def index(self) -> Array:
        return np.asarray(self.distance / self.length)


def _seen_from(bench: Bench, scores: Scores, coefficients: Array) -> _Plane:
    origin, by_u = scores.frame(bench.design)
    weights, offset = coefficients[..., :-1], coefficients[..., -1]
    by_z = np.zeros((*offset.shape, len(bench.space.intervals)))
    is_interval = np.isin(scores.columns, bench.space.interval_columns)
    by_z[..., np.isin(bench.space.interval_columns, scores.columns)] = weights[..., is_interval]
    # A plane that only the intervals cross has no distance in u, and takes its unit from them.
    length = np.maximum(np.linalg.norm(weights @ by_u, axis=-1), np.linalg.norm(by_z, axis=-1) / 10)
    return _Plane(
        weights @ by_u, by_z, offset - weights @ origin - np.abs(by_z).sum(axis=-1), np.maximum(length, 1e-12)
    )


def _with_runs(trace: Trace, bench: Bench, x: Array, margins: Array, modes: Sequence[Mode]) -> Trace:
    surprised, (is_saved, is_lowered) = np.isnan(margins), np.zeros((2, len(x)), bool)
    dips = np.full(margins.shape, np.nan)
    if not trace.is_crash:  # a collapse may well lie beyond a failure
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


def _queried(trace: Trace, bench: Bench, x: Array, modes: Sequence[Mode]) -> Trace:
    return replace(_with_runs(trace, bench, x, bench.true_at(x), modes), runs=trace.runs + len(x))


def _fitted(trace: Trace, bench: Bench) -> Trace:
    """A boundary may bend, so runs count less the farther they lie from the design point."""
    space, scores = bench.space, trace.scores
    t, (origin, by_u) = scores(trace.x), scores.frame(bench.design)
    is_random = np.isin(scores.columns, space.uncertain)
    size, count = max(float(np.linalg.norm(by_u)), 1.0), max(int(is_random.sum()), 1)
    squares, across = np.zeros(len(t)), None
    if trace.belief:
        plane = _seen_from(bench, scores, trace.belief.mean)
        u = (t - origin) @ np.linalg.pinv(by_u, 1e-6).T
        squares = np.maximum((u**2).sum(axis=1) - (u @ plane.by_u / plane.length) ** 2, 0)
        if trace.is_bent:  # about the line from the origin through the design point
            across = null_space(np.vstack([by_u @ plane.by_u, np.eye(len(is_random))[~is_random]])).T
    noise = 0.0 if trace.is_crash else float(np.broadcast_to(bench.noise / bench.slopes, len(bench.rows))[trace.place])
    softness = size * np.hypot(SOFTNESS + BEND * squares / count + UNSURE * trace.is_saved, noise)
    prior = np.where(is_random, 1.0, np.where(scores.columns < len(bench.design), DESIGN_PRIOR * size, size))
    return replace(trace, belief=separate(t, trace.inside, softness, np.r_[prior, OFFSET_PRIOR * size], across))


def _design_moves(trace: Trace, bench: Bench, length: float, rng: np.random.Generator) -> Array:
    """Designs about the bench's that move the boundary by about a unit of the index."""
    assert trace.belief
    space, scores = bench.space, trace.scores
    own = np.flatnonzero(scores.columns < len(bench.design))
    effects = np.hypot(trace.belief.mean, trace.belief.std)[own] / length
    columns, designs = scores.columns[own], np.tile(bench.design, (CANDIDATES, 1))
    steps = np.minimum(scores.units[own] / effects, LONGEST_MOVE * space.scales(bench.design)[columns])
    designs[:, columns] += steps * rng.uniform(-1, 1, (CANDIDATES, len(own))) / math.sqrt(max(len(own), 1))
    for column in (column for column in columns if space.design[column].discrete):
        designs[:, column] = rng.choice(space.design[column].around(bench.design[column]), CANDIDATES)
    return np.asarray(np.clip(designs, space.lower, space.upper))


def _candidates(trace: Trace, bench: Bench, along_design: bool, rng: np.random.Generator) -> Array:
    """Points on the believed plane, as far from its design point as failures lie."""
    assert trace.belief
    space, plane = bench.space, _seen_from(bench, trace.scores, trace.belief.mean)
    low, high = space.focal.lower.min(axis=0), space.focal.upper.max(axis=0)
    u = max(1.0, float(plane.index) / 4) * rng.standard_normal((CANDIDATES, space.dimension))
    u *= bench.coordinates(trace.places)
    sides = np.sign(plane.by_z) * (1 - 2 * rng.random((CANDIDATES, len(low))) ** 3)  # mostly near the worst end
    designs = _design_moves(trace, bench, float(plane.length), rng) if along_design else None

    def points() -> Array:
        z = trace.z((low + high) / 2 + sides * (high - low) / 2)
        if designs is None:
            return bench.x(u, z)
        return np.vstack([space.points(*one) for one in zip(designs, u[:, None], z)])

    for _ in range(2):  # the second makes up for what the limits took
        moves = -trace.belief.depth(trace.scores(points()))[0] / (plane.by_u @ plane.by_u + plane.by_z @ plane.by_z)
        u = bench.within_reach(u + np.outer(moves, plane.by_u))
        sides = np.clip(sides + np.outer(moves, plane.by_z), -1, 1)
    return points()


def _misjudged(trace: Trace, bench: Bench, scatter: float, rng: np.random.Generator) -> tuple[float, float]:
    """The plane's probability, and how much of it is expected on the wrong side, if it is that unsure in u."""
    assert trace.belief
    index = _seen_from(bench, trace.scores, trace.belief.mean).index
    indices = _seen_from(bench, trace.scores, trace.belief.draw(DRAWS, rng)).index
    densities = np.exp(-(np.minimum(indices, index) ** 2) / 2) / np.sqrt(2 * np.pi)
    shifted, turned = np.abs(ndtr(-indices) - ndtr(-index)), 0.8 * min(scatter, 1) * densities
    return float(ndtr(-index)), float(np.maximum(shifted, turned).mean())


def _most_telling(trace: Trace, x: Array, count: int) -> Array:
    """The least sure of the candidates, in as many groups."""
    assert trace.belief
    depth, std = trace.belief.depth(trace.scores(x))
    need = std * np.exp(-((depth / np.maximum(std, 1e-300)) ** 2) / 2)
    return x[[part[np.argmax(need[part])] for part in np.array_split(np.arange(len(x)), min(count, len(x)))]]


def _checked(trace: Trace, bench: Bench, modes: Sequence[Mode], rng: np.random.Generator) -> Trace:
    """A plane that seems far gets few samples, so it is tested now. If it is askew, one run of a pair falls inside."""
    assert trace.belief
    plane = _seen_from(bench, trace.scores, trace.belief.mean)
    normal = plane.by_u / plane.length
    sides = CHECK_SPREAD * rng.standard_normal((CHECKS, len(normal))) * bench.coordinates(trace.places)
    sides -= np.outer(sides @ normal, normal)
    u = bench.within_reach((plane.index - CHECK_DEPTH) * normal + np.vstack([sides, -sides]))
    trace = _queried(trace, bench, bench.x(u, trace.z(bench.ends(plane.by_z))), modes)
    one, other = trace.inside[-2 * CHECKS :].reshape(2, CHECKS)
    return _fitted(replace(trace, is_confirmed=bool((one == other).all())), bench)


def _is_masked(trace: Trace, bench: Bench, plane: _Plane, modes: Sequence[Mode]) -> bool:
    """Whether its design point lies at a limit state that was known."""
    u, z = bench.within_reach(plane.index * plane.by_u / plane.length), trace.z(bench.ends(plane.by_z))
    return not trace.is_crash and bench.guessed(u, z, modes)[0, trace.place] < MASKED * bench.clear[trace.place]


def with_samples(trace: Trace, bench: Bench, runs: Runs, modes: Sequence[Mode]) -> Trace:
    """Those of them that no other mode decides."""
    is_telling = trace.is_crash | (bench.guessed(runs.u, runs.z, modes) > MASKED * bench.clear)[:, trace.place]
    is_telling &= trace.pinned is None
    return _with_runs(trace, bench, bench.x(runs.u, runs.z)[is_telling], runs.margins[is_telling], modes)


def needs_a_bend(trace: Trace, bench: Bench) -> bool:
    """Whether runs near a jump contradict its plane. A smooth boundary that bends is left to the surrogate."""
    assert trace.belief
    count = int(np.isin(trace.scores.columns, bench.space.uncertain).sum())
    if trace.is_bent or trace.is_masked or not trace.is_jump or not 1 < count <= MOST_BENT:
        return False
    length = _seen_from(bench, trace.scores, trace.belief.mean).length
    wrong = trace.belief.depth(trace.scores(trace.x))[0] / length * np.where(trace.inside, -1, 1)
    return bool(((wrong > ASTRAY[0]) & (wrong < ASTRAY[1]) & ~trace.is_saved).sum() >= CONTRADICTIONS)


def refined(trace: Trace, bench: Bench, modes: Sequence[Mode], rng: np.random.Generator) -> Trace:
    """With runs until the boundary is sure enough at the bench's design. `modes` are the others that are known."""
    if not (trace.belief and needs_a_bend(trace, bench)):
        trace = _narrowed(trace, bench, modes, rng)
        if not needs_a_bend(trace, bench):
            return trace
    return _narrowed(_fitted(replace(trace, is_bent=True), bench), bench, modes, rng)


def _narrowed(trace: Trace, bench: Bench, modes: Sequence[Mode], rng: np.random.Generator) -> Trace:
    count, target = len(trace.scores.columns), bench.target_of(trace.places)
    has_design = np.isin(trace.scores.columns, np.flatnonzero(bench.space.upper > bench.space.lower)).any()
    most, pf = trace.runs + 30 + 8 * count + trace.is_bent * count**2, 0.0
    trace = _fitted(trace if trace.belief else _fitted(trace, bench), bench)
    while trace.runs < most:
        assert trace.belief
        plane = _seen_from(bench, trace.scores, trace.belief.mean)
        pf = float(ndtr(-plane.index))
        x = _candidates(trace, bench, bool(has_design) and pf > MATTERS * target, rng)
        scatter = float(np.median(trace.belief.depth(trace.scores(x))[1]) / plane.length)
        if not trace.is_crash:
            x = x[bench.guessed_at(x, modes)[:, trace.place] > MASKED * bench.clear[trace.place]]
        pf, misjudged = _misjudged(trace, bench, scatter, rng)
        is_sure = scatter < SURE * max(1.0, float(plane.index) / bench.radius) ** 2
        if misjudged <= MISJUDGED * max(pf, target) and is_sure:
            if pf > MATTERS * target or trace.is_confirmed:
                break
            trace = _checked(trace, bench, modes, rng)
            continue
        if not len(x) or (scatter < SURE and _is_masked(trace, bench, plane, modes)):
            return replace(trace, is_masked=True)
        trace = _fitted(_queried(trace, bench, _most_telling(trace, x, 1 + count // 8), modes), bench)
    return trace


def begun(
    bench: Bench, lead: Point, place: int, is_crash: bool, scores: Scores, modes: Sequence[Mode], pinned: Array | None
) -> tuple[Trace, float]:
    """From a lead, with the ray to it halved a few times. Also how far out that ray is known to be sound."""
    places = (place,) if is_crash else tuple(bench.union_with(place))
    centre, surprised = bench.space.focal.centre if pinned is None else pinned, np.zeros((2, len(bench.rows)), bool)
    surprised[1, place] = True
    ends = bench.x(np.array([0 * lead.u, lead.u]), np.array([centre, lead.z]))
    neither, dips = np.zeros(2, bool), np.full(surprised.shape, np.nan)
    trace = Trace(
        place, places, is_crash, scores, ends, np.array([False, True]), neither, neither, surprised, dips, pinned=pinned
    )
    sound, lost = 0.0, 1.0
    for _ in range(HALVINGS):
        share = (sound + lost) / 2
        trace = _queried(trace, bench, bench.x(share * lead.u, centre + share * (lead.z - centre)), modes)
        sound, lost = (sound, share) if trace.inside[-1] else (share, lost)
    return trace, sound


def as_mode(trace: Trace, bench: Bench, is_unsafe: Sequence[bool]) -> list[Mode]:
    """For the trace's own row, and those that went with it in nearly every run. `is_unsafe` is by place."""
    assert trace.belief
    inside, surprised = trace.inside[2:], trace.surprised[2:]
    goes_along = (surprised[inside].sum(axis=0) >= 0.9 * max(inside.sum(), 1)) & surprised.any(axis=0)
    goes_along[trace.place] = True
    length = _seen_from(bench, trace.scores, trace.belief.mean).length
    coefficients = trace.belief.mean / length
    drops = trace.dips[trace.inside & np.isfinite(trace.dips).all(axis=1)]
    kinds: dict[tuple[float, bool], list[int]] = {}
    for place in np.flatnonzero(goes_along).tolist():
        kinds.setdefault((bench.levels[place], trace.is_crash and not is_unsafe[place]), []).append(place)
    return [
        Mode(
            trace.scores,
            coefficients[:-1],
            float(coefficients[-1]),
            tuple(bench.rows[place] for place in places),
            tuple(bench.slopes[places].tolist()),
            level,
            is_crash=trace.is_crash,
            is_unknown=is_unknown,
            drop=float(np.median(drops[:, places[0]])) if trace.is_jump and len(drops) else np.inf,
            pinned=trace.pinned,
            bend=trace.belief.bend / length if trace.is_bent else None,
        )
        for (level, is_unknown), places in kinds.items()
    ]
