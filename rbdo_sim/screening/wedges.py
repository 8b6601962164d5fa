"""Regions that hold no half-space, as where several things must go wrong at once: telling one, and tracing its facets.

A plane that is fitted to a wedge lies far beyond its tip, and may have a hundredth of its probability.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..arrays import Array
from ..problem import Mode, Wedge
from ..surrogates.facets import committee, telling
from .bench import OVERSHOOT, Bench, Point
from .queries import MATTERS, design_moves, interval_sides, is_unmasked, moves_with_design, points_at, queried
from .trace import Facets, Trace, is_telling, seen_from

PAIRS, SPREAD = 5, 2.0  # of opposite runs about one that is inside, and how far each coordinate moves
DEPTHS = (-0.4, 0.2, 0.8)  # in u, beyond a plane: where such a run is sought
CANDIDATES, BATCH = 24, 2  # to each side of the boundary, and the runs among them
FINEST, COARSEST, WIDEST = 0.04, 0.6, 1.0  # in u: the tolerances that may be asked for, and the largest that is tried
STEPS = (0.75, 1.0, 1.15, 1.3, 1.3)  # factors on the tolerance, by the runs of a batch that fell on the wrong side
LATER_MOVES = 0.3  # in indices: how far the design is varied once it has been made against the wedge
CLEAN_BATCHES = 3  # in a row, at the tolerance that is asked for
MISJUDGED = 0.2  # of the target or the probability: how much may lie within the tolerance
MOST_RUNS = (200, 10)  # in all, and for each variable
PATIENCE = 10  # batches without gain after which a curved boundary is left,
ROUGHEST = 0.2  # if it holds to this tolerance
NEGLIGIBLE = 0.01  # of the target
MOVED = 0.15  # in u: a tip that the design has moved farther is tested again


def _with_a_middle(trace: Trace, bench: Bench, modes: Sequence[Mode]) -> tuple[Trace, Point]:
    """A point that is inside, and as near to the tip of a wedge as can be: on the axis of its plane, if it has one."""
    if trace.belief:
        plane = seen_from(bench, trace.scores, trace.belief.mean)
        for depth in DEPTHS:
            u, z = (plane.index + depth) * plane.by_u / plane.length, trace.z(bench.ends(plane.by_z))
            trace = queried(trace, bench, bench.x(bench.within_reach(u), z), modes)
            if trace.inside[-1]:
                return trace, Point(bench.within_reach(u), z)
    return trace, bench.points_of(trace.x[trace.inside][-1:], OVERSHOOT)[0]


def _steps(trace: Trace, bench: Bench, rng: np.random.Generator) -> Array:
    """Along the trace's plane, which takes them out of a wedge on both sides.

    Where there is room they also keep the known margin, so that it neither saves a run nor hides one.
    """
    used = bench.coordinates(trace.places)
    kept = [seen_from(bench, trace.scores, trace.belief.mean).by_u] if trace.belief else []
    if used.sum() > 2 + len(kept) and not trace.is_crash:
        kept.append(bench.gradients[:, trace.place])
    steps, normals = SPREAD * rng.standard_normal((PAIRS, len(used))) * used, np.reshape(kept, (-1, len(used)))
    return np.asarray(steps - steps @ np.linalg.pinv(normals) @ normals)


def tested(trace: Trace, bench: Bench, modes: Sequence[Mode], rng: np.random.Generator) -> Trace:
    """A half-space holds one of any two points that lie opposite each other about a point of its own."""
    if bench.coordinates(trace.places).sum() < 2:
        return trace
    steps = _steps(trace, bench, rng)
    trace, (middle, z) = _with_a_middle(trace, bench, modes)
    room = bench.radius + OVERSHOOT - np.abs(middle)
    steps = np.clip(steps, -room, room)
    for some in np.array_split(steps, math.ceil(len(steps) / max(bench.batch // 2, 1))):
        trace, is_outside = _pairs_tried(trace, bench, modes, bench.x(np.vstack([middle + some, middle - some]), z))
        if is_outside:
            trace = queried(trace, bench, bench.x(middle, z), modes)  # it may have been run at another design
            return replace(trace, is_wedge=bool(trace.inside[-1]))
    return trace


def _pairs_tried(trace: Trace, bench: Bench, modes: Sequence[Mode], x: Array) -> tuple[Trace, bool]:
    """Whether both of some pair lie outside. The halves of x are the two sides, and alone a run may spare the other."""
    are_outside = np.ones(len(x) // 2, bool)
    for part in [x] if bench.batch > 1 else np.split(x, 2):
        trace = queried(trace, bench, part, modes)
        outside = (is_telling(trace, bench, modes) & ~trace.inside)[-len(part) :]
        are_outside &= outside.reshape(-1, len(are_outside)).all(axis=0)
        if not are_outside.any():
            break
    return trace, bool(are_outside.any())


def _fitted(
    trace: Trace, bench: Bench, modes: Sequence[Mode], earlier: Sequence[Array], rng: np.random.Generator
) -> tuple[list[Array], list[Wedge]]:
    """The committee, and each of its members as a region."""
    kept = is_telling(trace, bench, modes)
    members = committee(trace.scores(trace.x[kept]), trace.inside[kept], earlier, rng)
    return members, [Wedge.of(trace.scores, telling(member), bench.design) for member in members]


def _tolerance_for(wedge: Wedge, bench: Bench, target: float) -> float:
    """The largest by which the boundary may be off without changing the probability much."""
    polytope = wedge.polytope(bench.design)
    most = polytope.probability + MISJUDGED * max(polytope.probability, target)
    return next((t for t in np.geomspace(COARSEST, FINEST, 9) if polytope.grown(t).probability <= most), FINEST)


def _candidates(
    trace: Trace, bench: Bench, wedge: Wedge, depth: float, along_design: bool, rng: np.random.Generator
) -> Array:
    """Likely points so far inside the boundary, or outside it if the depth is negative."""
    polytope, scores = wedge.polytope(bench.design), trace.scores
    u = polytope.grown(-depth).on_the_boundary(CANDIDATES, rng)
    by_z = np.zeros(len(bench.space.intervals))
    by_z[np.isin(bench.space.interval_columns, scores.columns)] = wedge.normal[
        np.isin(scores.columns, bench.space.interval_columns)
    ]
    sides, designs = interval_sides(by_z, len(u), rng), None
    if along_design:
        effects = np.abs(wedge.normals).max(axis=0) / (LATER_MOVES if trace.facets else 1)
        designs = design_moves(scores, bench, effects, len(u), rng)
    wanted = u @ polytope.normals.T - polytope.offsets
    found = scores(points_at(trace, bench, u, sides, designs)) @ wedge.normals.T - wedge.offsets
    u += (wanted - found) @ np.linalg.pinv(polytope.normals, 0.1).T
    return points_at(trace, bench, bench.within_reach(u), sides, designs)


def _tests(
    trace: Trace,
    bench: Bench,
    modes: Sequence[Mode],
    wedges: Sequence[Wedge],
    tolerance: float,
    rng: np.random.Generator,
) -> Array:
    """Points at the tolerance from the best member's boundary, which the others most expect on the wrong side."""
    matters = wedges[0].probability(bench.design) > MATTERS * bench.target_of(trace.places)
    along_design, chosen = matters and moves_with_design(trace, bench), [np.zeros((0, trace.x.shape[1]))]
    for side in (-1, 1):
        x = _candidates(trace, bench, wedges[0], side * tolerance, along_design, rng)
        if len(x := x[is_unmasked(trace, bench, x, modes)] if len(x) else x):
            distances = np.array([wedge.distance(x) for wedge in wedges])
            chosen.append(x[np.argsort(-side * distances.mean(axis=0) - distances.std(axis=0))[:BATCH]])
    return np.vstack(chosen)


def _is_current(trace: Trace, bench: Bench) -> bool:
    """Whether its facets have had all its runs, and were tested where its tip is now, as finely as is now asked."""
    if not (known := trace.facets) or known.runs != len(trace.x):
        return False
    has_moved = np.linalg.norm(known.wedge.polytope(bench.design).design_point - known.tip) > MOVED
    return not has_moved and known.asked <= _tolerance_for(known.wedge, bench, bench.target_of(trace.places))


def traced(trace: Trace, bench: Bench, modes: Sequence[Mode], rng: np.random.Generator) -> Trace:
    """Runs to both sides of the fitted boundary test it and teach it. They close in for as long as it is right."""
    if _is_current(trace, bench):
        return trace
    target, count = bench.target_of(trace.places), len(trace.scores.columns)
    tolerance, members = (trace.facets.tolerance, trace.facets.members) if trace.facets else (COARSEST, ())
    most, finest, clean, stalled = trace.runs + MOST_RUNS[0] + MOST_RUNS[1] * count, np.inf, 0, 0
    while True:
        members, wedges = _fitted(trace, bench, modes, members, rng)
        asked = _tolerance_for(wedges[0], bench, target)
        if (clean >= CLEAN_BATCHES and tolerance <= asked) or trace.runs >= most:
            break
        is_far = wedges[0].polytope(bench.design).grown(2 * tolerance).probability < NEGLIGIBLE * target
        if stalled > PATIENCE + count // 2 and (is_far or tolerance <= max(ROUGHEST, asked)):
            break
        if not len(x := _tests(trace, bench, modes, wedges, tolerance, rng)):
            break
        trace = queried(trace, bench, x, modes)
        distances = wedges[0].distance(x) * np.where(trace.inside[-len(x) :], 1, -1)
        wrong = int(((distances > tolerance / 2) & ~trace.is_saved[-len(x) :]).sum())
        clean = 0 if wrong or tolerance > asked else clean + 1
        tolerance = float(np.clip(tolerance * STEPS[wrong], min(asked, tolerance), WIDEST))
        finest, stalled = (tolerance, 0) if tolerance < STEPS[0] * finest else (finest, stalled + 1)
    wedge = replace(wedges[0], blur=tolerance / 2)
    tip = wedge.polytope(bench.design).design_point
    return replace(trace, facets=Facets(wedge, members, len(trace.x), tip, tolerance, asked))
