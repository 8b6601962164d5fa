"""Tracing the boundary of a region that fails or crashes, by runs that each halve what its plane may be.

Only the side that a run falls on is used, so a jump or a crash is traced as well as a kink.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.special import ndtr

from ..arrays import Array
from ..probability.normal import density
from ..probability.scores import Scores
from ..problem import Mode
from . import wedges
from .bench import Bench, Point
from .queries import MATTERS, design_moves, interval_sides, is_unmasked, moves_with_design, points_at, queried
from .trace import MASKED, Plane, Trace, fitted, is_telling, needs_a_bend, seen_from

HALVINGS = 3  # of the ray to a lead, before runs go to its sides
CHECKS, CHECK_SPREAD, CHECK_DEPTH = 3, 2.0, 0.8  # pairs of runs, to the sides of a far plane and short of it, in u
MISJUDGED = 0.06  # of the probability. To halve it takes a run for each input, and saves about as many samples.
CANDIDATES, DRAWS = 48, 400
LESS_TELLING = 0.3  # runs that are made together tell less: their allowance grows by this power of their number
SURE = 0.3  # in u: the scatter of a plane whose design point is known well enough to say so
OWN_FAILURES = 5  # so many are a mode of their own, wherever their plane seems to lie


def _candidates(trace: Trace, bench: Bench, along_design: bool, rng: np.random.Generator) -> Array:
    """Points on the believed plane, as far from its design point as failures lie."""
    assert trace.belief
    plane = seen_from(bench, trace.scores, trace.belief.mean)
    u = max(1.0, float(plane.index) / 4) * rng.standard_normal((CANDIDATES, bench.space.dimension))
    u *= bench.coordinates(trace.places)
    sides, effects = interval_sides(plane.by_z, CANDIDATES, rng), np.hypot(trace.belief.mean, trace.belief.std)
    designs = design_moves(trace.scores, bench, effects / plane.length, CANDIDATES, rng) if along_design else None
    for _ in range(2):  # the second makes up for what the limits took
        depths = trace.belief.depth(trace.scores(points_at(trace, bench, u, sides, designs)))[0]
        moves = -depths / (plane.by_u @ plane.by_u + plane.by_z @ plane.by_z)
        u = bench.within_reach(u + np.outer(moves, plane.by_u))
        sides = np.clip(sides + np.outer(moves, plane.by_z), -1, 1)
    return points_at(trace, bench, u, sides, designs)


def _misjudged(trace: Trace, bench: Bench, scatter: float, rng: np.random.Generator) -> tuple[float, float]:
    """The plane's probability, and how much of it is expected on the wrong side, if it is that unsure in u."""
    assert trace.belief
    index = seen_from(bench, trace.scores, trace.belief.mean).index
    indices = seen_from(bench, trace.scores, trace.belief.draw(DRAWS, rng)).index
    densities = density(np.minimum(indices, index))
    shifted, turned = np.abs(ndtr(-indices) - ndtr(-index)), 0.8 * min(scatter, 1) * densities
    return float(ndtr(-index)), float(np.maximum(shifted, turned).mean())


def _most_telling(trace: Trace, x: Array, count: int) -> Array:
    """The least sure of the candidates, in as many groups."""
    assert trace.belief
    depth, std = trace.belief.depth(trace.scores(x))
    need = std * np.exp(-((depth / np.maximum(std, 1e-300)) ** 2) / 2)
    return x[[part[np.argmax(need[part])] for part in np.array_split(np.arange(len(x)), min(count, len(x)))]]


def _checked(trace: Trace, bench: Bench, modes: Sequence[Mode], rng: np.random.Generator) -> Trace:
    """A plane that seems far gets few samples, so it is tested now. If it is askew, one run of a pair falls inside.

    If the region is a wedge, the run on its axis does, or else one on the axis beyond the plane falls outside.
    """
    assert trace.belief
    plane = seen_from(bench, trace.scores, trace.belief.mean)
    normal = plane.by_u / plane.length
    sides = CHECK_SPREAD * rng.standard_normal((CHECKS, len(normal))) * bench.coordinates(trace.places)
    sides -= np.outer(sides @ normal, normal)
    short = (plane.index - CHECK_DEPTH) * normal + np.vstack([0 * normal, sides, -sides])
    u = bench.within_reach(np.vstack([(plane.index + CHECK_DEPTH) * normal, short]))
    x = bench.x(u, trace.z(bench.ends(plane.by_z)))
    trace = queried(trace, bench, x, modes)
    inside, outside = trace.inside[-len(u) :], (is_telling(trace, bench, modes) & ~trace.inside)[-len(u) :]
    one, other = inside[2:].reshape(2, CHECKS)
    is_confirmed = bool((one == other).all() and (one.all() or not inside[1]))
    is_pointed = bool(inside[1] and outside[2:].reshape(2, CHECKS).all(axis=0).any())
    is_wedge = is_pointed or (is_confirmed and bool(outside[0] and is_unmasked(trace, bench, x, modes)[0]))
    return fitted(replace(trace, is_confirmed=is_confirmed, is_wedge=is_wedge), bench)


def _is_masked(trace: Trace, bench: Bench, plane: Plane, modes: Sequence[Mode]) -> bool:
    """Whether its design point lies at a limit state that was known."""
    u, z = bench.within_reach(plane.index * plane.by_u / plane.length), trace.z(bench.ends(plane.by_z))
    return not trace.is_crash and bench.guessed(u, z, modes)[0, trace.place] < MASKED * bench.clear[trace.place]


def _has_own_failures(trace: Trace, bench: Bench, modes: Sequence[Mode]) -> bool:
    """Whether the trace's later runs go on failing far from every known limit state."""
    x = trace.x[trace.on_the_ray :][trace.inside[trace.on_the_ray :]]
    return bool(len(x) and (bench.guessed_at(x, modes) >= bench.clear)[:, trace.place].sum() >= OWN_FAILURES)


def refined(trace: Trace, bench: Bench, modes: Sequence[Mode], rng: np.random.Generator) -> Trace:
    """With runs until the boundary is sure enough at the bench's design. `modes` are the others that are known."""
    if not (trace.belief or trace.is_wedge):
        trace = wedges.tested(trace, bench, modes, rng)
    if not trace.is_wedge and not (trace.belief and needs_a_bend(trace, bench)):
        runs, trace = trace.runs, _narrowed(trace, bench, modes, rng)
        if trace.runs == runs and not needs_a_bend(trace, bench):
            return trace
    if not (trace.is_wedge or trace.is_masked or trace.is_bent):
        trace = wedges.tested(trace, bench, modes, rng)
    if trace.is_wedge:
        return wedges.traced(trace, bench, modes, rng)
    if not needs_a_bend(trace, bench):
        return trace
    return _narrowed(fitted(replace(trace, is_bent=True), bench), bench, modes, rng)


def _narrowed(trace: Trace, bench: Bench, modes: Sequence[Mode], rng: np.random.Generator) -> Trace:
    count, target = len(trace.scores.columns), bench.target_of(trace.places)
    usual = 1 + count // 8
    at_once = max(usual, min(bench.batch, count + 2))  # more than the plane has coefficients would repeat each other
    most, pf = trace.runs + (30 + 8 * count) * (at_once / usual) ** LESS_TELLING, 0.0
    trace = fitted(trace if trace.belief else fitted(trace, bench), bench)
    while not trace.is_wedge and trace.runs < most + trace.is_bent * count**2:
        assert trace.belief
        plane = seen_from(bench, trace.scores, trace.belief.mean)
        pf = float(ndtr(-plane.index))
        x = _candidates(trace, bench, moves_with_design(trace, bench) and pf > MATTERS * target, rng)
        scatter = float(np.median(trace.belief.depth(trace.scores(x))[1]) / plane.length)
        x = x[is_unmasked(trace, bench, x, modes)]
        pf, misjudged = _misjudged(trace, bench, scatter, rng)
        is_sure = scatter < SURE * max(1.0, float(plane.index) / bench.radius) ** 2
        if misjudged <= MISJUDGED * max(pf, target) and is_sure:
            if pf > MATTERS * target or trace.is_confirmed:
                break
            trace = _checked(trace, bench, modes, rng)
            continue
        if not len(x) or (scatter < SURE and _is_masked(trace, bench, plane, modes)):
            if not _has_own_failures(trace, bench, modes):
                return replace(trace, is_masked=True)
            if not len(x):
                break
        trace = fitted(queried(trace, bench, _most_telling(trace, x, at_once), modes), bench)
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
    at_once = HALVINGS if bench.batch >= 2**HALVINGS - 1 else 1
    for _ in range(HALVINGS // at_once):
        shares = np.linspace(sound, lost, 2**at_once + 1)
        between = shares[1:-1, None]
        trace = queried(trace, bench, bench.x(between * lead.u, centre + between * (lead.z - centre)), modes)
        first = int(np.argmax(np.r_[trace.inside[-len(between) :], True]))
        sound, lost = shares[first : first + 2].tolist()
    return replace(trace, on_the_ray=len(trace.x)), sound
