"""Narrow regions, such as a resonance: climbing a shoulder to its peak, and measuring the band there."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..arrays import Array
from ..probability.scores import Scores
from ..problem import Band
from .bench import Bench, Point
from .ray import Ray

STRIDE = 1.35  # by which the ray is lengthened or shortened while the dip deepens
STRIDES, SECTIONS = 4, 14  # golden sections narrow a bracket 800 times
SPREAD_RUNS, NARROWING = 6, 2000  # in a batch, which narrows it four times; and how far batches go on to
FAINT = 3e-4  # in indices: a resonance that a spread of runs shows no more of is a hundred half-widths from them all
GOLDEN = (3 - 5**0.5) / 2
FLAT = 0.7  # a peak whose neighbours reach this share of it is resolved; a sharp one falls to a third on one side
DEEP, NARROW = 0.2, 0.5  # a band's dip, in nominal margins; and its half-width on the ray, in shares of that
WIDEST = 0.4  # in u, at half its depth; the surrogate can hold a wider dip
OWN = 0.15  # of the dip: by how much the surrogate itself may bulge there
FALLING = 0.35  # of the dip: by how much it may fall to the far edge, where the true margin must have recovered
EDGE_HALVINGS = 3
SMOOTH_EDGE = 0.6  # of the dip: a larger change between the last two runs at an edge is a jump
STEP = 0.02  # of the band's half-width along the ray, for differences at its edge
PROFILE = np.array([0.3, 0.7, 1.5, 4.0, 12.0])  # runs to each side, in half-widths
FADED = 30.0  # half-widths from the peak, at twice which the dip is taken to have ended
STILL_THERE = 0.3  # of the dip that was found first
ASIDE = 1.5  # in u: two runs along the peak show how the dip grows
LINES = 300  # across the band on the surrogate, to see how much of it fails


def _ways_on(ray: Ray, shares: list[float], strides: int) -> list[list[float]]:
    """Inward and outward: the runs of a climb that goes on that way to its end."""
    inward, outward = shares[1::-1], shares[1:]
    for _ in range(strides):
        inward.append(inward[-1] / STRIDE)
        if outward[-1] * STRIDE <= ray.longest:
            outward.append(outward[-1] * STRIDE)
    return [[*way[2:], (way[-2] + way[-1]) / 2] for way in (inward, outward)]


def _narrowed(ray: Ray, low: float, peak: float, high: float) -> tuple[float, float, float]:
    """A bracket after a golden section, or after a batch of runs that are spread over it."""
    trials = [peak + GOLDEN * (high - peak if high - peak > peak - low else low - peak)]
    if (each := min(ray.bench.batch, SPREAD_RUNS) // 2) > 0:
        trials = [share for end in (low, high) for share in np.linspace(peak, end, each + 2)[1:-1].tolist()]
    ray.run_ahead(trials[0], trials)
    best, shares = max([peak, *trials], key=ray.dip), sorted([low, peak, high, *trials])
    return shares[shares.index(best) - 1], best, shares[shares.index(best) + 1]


def climb(ray: Ray) -> float | None:
    """Where on the ray the dip is deepest; None if it only deepens toward an end."""
    shares = [1 / STRIDE, 1.0, STRIDE]
    inward, outward = _ways_on(ray, shares, STRIDES)
    ray.run_ahead(shares[0], [*shares, *outward, inward[0]])
    for stride in range(STRIDES + 1):
        if (best := int(np.argmax([ray.dip(share) for share in shares]))) == 1:
            break
        further = shares[0] / STRIDE if best == 0 else shares[2] * STRIDE
        if stride == STRIDES or further > ray.longest or np.isinf(ray.dip(shares[best])):
            first, last = shares[:2] if best == 0 else shares[1:]  # the last stride may have passed over it
            if not ray.dip((first + last) / 2) > ray.dip(shares[best]):
                return None
            shares = [first, (first + last) / 2, last]
            break
        ray.run_ahead(further, inward if best == 0 else outward)
        shares = sorted([further, *(shares[:2] if best == 0 else shares[1:])])
    low, peak, high = shares
    narrowest = (high - low) / NARROWING
    for _ in range(SECTIONS):
        if not 0 < ray.dip(peak) < np.inf or min(ray.dip(low), ray.dip(high)) > FLAT * ray.dip(peak):
            break
        low, peak, high = _narrowed(ray, low, peak, high)
        is_rounding = ray.bench.batch >= SPREAD_RUNS and ray.dip(peak) < FAINT * ray.bench.slopes[ray.place]
        if is_rounding or high - low < narrowest:
            break
    return peak


def _edge(ray: Ray, peak: float, side: float) -> float | None:
    """Where the dip is half as deep. None if that is far away, or a jump."""
    half = ray.dip(peak) / 2
    shares = sorted((share for share in ray.dips if side * (share - peak) > 0), key=lambda share: side * share)
    outside = next((share for share in shares if ray.dip(share) < half), None)
    if outside is None or abs(outside - peak) > NARROW * peak:
        return None
    inside = [peak, *shares][shares.index(outside)]
    for left in range(EDGE_HALVINGS, 0, -1):
        middle = ray.halve(min(inside, outside), max(inside, outside), left)
        inside, outside = (inside, middle) if ray.dip(middle) < half else (middle, outside)
    return (inside + outside) / 2 if ray.dip(inside) - ray.dip(outside) < SMOOTH_EDGE * 2 * half else None


def _dip_slopes(bench: Bench, x: Array, place: int, scores: Scores, step: float) -> Array:
    """By the scores, from central differences. A discrete design variable cannot be stepped, and gets none."""
    discrete = [column for column, variable in enumerate(bench.space.design) if variable.discrete]
    stepped = np.flatnonzero(~np.isin(scores.columns, discrete))
    moves = np.zeros((len(stepped), x.shape[1]))
    moves[np.arange(len(stepped)), scores.columns[stepped]] = step * scores.units[stepped]
    points = np.vstack([x + moves, x - moves])
    up, down = np.split((bench.guessed_at(points) - bench.true_at(points))[:, place], 2)
    spans = (scores(x + moves) - scores(x - moves))[np.arange(len(stepped)), stepped]
    slopes = np.zeros(len(scores.columns))
    slopes[stepped] = np.where(spans > 0, (up - down) / spans, 0)
    return slopes


def _failing_share(band: Band, bench: Bench, z: Array, place: int, rng: np.random.Generator) -> float:
    """The length that fails for the dip's sake, on lines across the band, over its width."""
    index, normal = band.design_point(bench.design)
    u = rng.standard_normal((LINES, len(normal)))
    margins = bench.guessed(u + np.outer(index - u @ normal, normal), z)[:, place, None]
    lowered = band.lowered(band.rows[0], margins + band.level, band.half_width * np.linspace(-FADED, FADED, 601))
    return float(((margins > 0) & (lowered < band.level)).mean() * FADED)


def _profile(ray: Ray, peak: float, reach: float, band: Band) -> Callable[[Array], Array]:
    """The dip by the distance from the band's plane, from runs to each side of the peak on a ray."""
    from scipy.interpolate import PchipInterpolator

    across = [share for share in (peak + reach * np.r_[0, -PROFILE, PROFILE]).tolist() if 0 < share < ray.longest]
    for share in across:
        ray.run_ahead(share, across)
    shares = [share for share, dip in ray.dips.items() if abs(share - peak) < FADED * reach and dip < np.inf]
    widths = band.distance(ray.bench.x(np.outer(shares, ray.through.u), ray.through.z)) / band.half_width
    places, order = np.unique(np.arcsinh(np.r_[-2 * FADED, 2 * FADED, widths]), return_index=True)
    curve = PchipInterpolator(places, np.maximum([0, 0, *map(ray.dip, shares)], 0)[order])
    return lambda distance: curve(np.clip(np.arcsinh(distance / band.half_width), places[0], places[-1]))


def _with_growth(band: Band, ray: Ray, peak: float) -> Band:
    """A resonance multiplies a response, so its dip is deeper where the margin is lower already."""
    bench, (u, z), place = ray.bench, ray.through, ray.place
    normal, along = band.design_point(bench.design)[1], bench.gradients[:, place]
    along = along - (along @ normal) * normal
    runs = bench.run(peak * u + np.outer([-ASIDE, ASIDE], along / max(np.linalg.norm(along), 1e-300)), z)
    guessed = bench.guessed(runs.u, runs.z)[:, place]
    dips = guessed - runs.margins[:, place]
    growth = (dips[0] - dips[1]) / (guessed[1] - guessed[0]) / ray.dip(peak)
    usual = float(bench.guessed(peak * u, z)[0, place]) + band.level
    return replace(band, growth=float(growth), usual=usual) if np.isfinite(growth) else band


def band_at(ray: Ray, peak: float, scores: Scores, rng: np.random.Generator) -> Band | None:
    """From the slopes at the nearer edge of a dip, and runs across it. None unless it is deep, narrow and smooth."""
    bench, (u, z), place = ray.bench, ray.through, ray.place
    if not DEEP * bench.nominal[place] < ray.dip(peak) < np.inf:
        return None
    if (near := _edge(ray, peak, -1)) is None or (far := _edge(ray, peak, 1)) is None:
        return None
    sides = bench.guessed(np.outer([near, peak, far], u), z)[:, place]
    if sides[1] - np.interp(peak, [near, far], sides[::2]) > OWN * ray.dip(peak):  # the bump is the surrogate's
        return None
    if sides[1] - sides[2] > FALLING * ray.dip(peak):  # a step that the surrogate follows late, and no band
        return None
    reach = (far - near) / 2
    slopes = _dip_slopes(bench, bench.x(near * u, z), place, scores, STEP * reach * float(np.linalg.norm(u)))
    normal = slopes / np.linalg.norm(slopes @ scores.frame(bench.design)[1])
    first, last = scores(bench.x(np.outer([near, far], u), z)) @ normal
    if not 0 < last - first < WIDEST:
        return None
    rows, slope, level = (bench.rows[place],), bench.slopes[place], bench.levels[place]
    band = Band(scores, normal, (first + last) / 2, rows, (slope,), level, half_width=(last - first) / 2)
    # It is measured where it is likeliest, unless it bends away from its plane before that.
    index, direction = band.design_point(bench.design)
    likeliest = Ray(bench, Point(index * direction, z), place)
    if abs(index) > band.half_width and STILL_THERE * ray.dip(peak) < likeliest.dip(1.0) < np.inf:
        ray, peak, reach = likeliest, 1.0, band.half_width / abs(index)
    band = _with_growth(replace(band, dip=_profile(ray, peak, reach, band)), ray, peak)
    return replace(band, failing=_failing_share(band, bench, z, place, rng))
