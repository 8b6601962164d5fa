"""Which runs the surrogate cannot account for, and what became of each lead, in the user's units."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from ..arrays import Array
from ..evaluation.record import follow_numbers
from ..problem import Band, Mode
from .bench import Bench, Point, Runs
from .trace import MASKED

LINE = np.linspace(-3, 3, 61)  # along a known mode's direction, in radii
DRIVES = 0.03  # the share of a plane's squared normal from which a variable is named as a cause
MOST_NAMED = 6
MISFIT = (0.2, 8.0)  # an error is at least this many indices, and times the median
POINTS = 1000  # about a mode's design point, at which the surrogate is asked
LOST = 0.7  # of a mode's probability; a boundary that bends may leave half of a plane's safe
FAINT = 0.01  # of the target: so little is lost in the width of an interval
FAR = 0.1  # of the target: a less likely mode is too far to matter

Kind = Literal["failure", "crash", "band", "step"]
Outcome = Literal["modelled", "far", "isolated", "walked", "open"]


@dataclass(frozen=True)
class Lead:
    """`point` is where the mode is likeliest, in the variables that drive it; or else where the run was."""

    kind: Kind
    outcome: Outcome
    checks: tuple[str, ...]
    point: dict[str, float]
    index: float | None = None
    pf: float | None = None

    def whole_point(self, bench: Bench) -> Array:
        """With the other variables at their means."""
        means = bench.space.means(bench.design)
        return np.array([self.point.get(name, mean) for name, mean in zip(bench.space.names, means)])


@dataclass(frozen=True)
class Reach:
    """The corners of some checks: they meet a half-space nearer than `index`, but for the `chance_of_a_miss`."""

    checks: tuple[str, ...]
    corners: int
    failed_runs: int
    index: float
    chance_of_a_miss: float


def _checks(bench: Bench, rows: Sequence[int]) -> tuple[str, ...]:
    return tuple(event.name for event in bench.events if not set(rows).isdisjoint(event.rows))


def lead_at(bench: Bench, point: Point, places: Sequence[int], kind: Kind, outcome: Outcome) -> Lead:
    x, space = bench.x(*point)[0], bench.space
    columns = [i for i in (*space.uncertain, *space.interval_columns) if bench.used(places)[i]]
    checks = _checks(bench, [bench.rows[place] for place in places])
    return Lead(kind, outcome, checks, {space.names[i]: float(x[i]) for i in columns})


def _weights(bench: Bench, mode: Mode) -> Array:
    """Its normal, by variable."""
    weights = np.zeros(len(bench.space.names))
    weights[mode.scores.columns] = mode.normal
    return weights


def lost_points(bench: Bench, mode: Mode, places: Sequence[int], count: int) -> Array | None:
    """Likely points of a mode that the surrogate takes to be safe, if it takes most of the mode to be."""
    if mode.probability(bench.design) < FAINT * bench.target_of(places):
        return None
    (index, normal), rng = mode.design_point(bench.design), np.random.default_rng(0)
    centre = max(index, 0) * normal
    u = centre + rng.standard_normal((POINTS, len(centre)))
    z = bench.ends(_weights(bench, mode)[bench.space.interval_columns]) if mode.pinned is None else mode.pinned
    x = bench.x(u, z)
    weights = (mode.distance(x) < 0) * np.exp(-u @ centre)
    lost = weights * (bench.guessed_at(x)[:, places] >= 0).all(axis=1)
    return x[rng.choice(POINTS, count, p=lost / lost.sum())] if lost.sum() > LOST * weights.sum() else None


def lead_of(bench: Bench, mode: Mode) -> Lead:
    space = bench.space
    (index, normal), pf = mode.design_point(bench.design), mode.probability(bench.design)
    weights = _weights(bench, mode)
    x = bench.x(bench.within_reach(index * normal), bench.ends(weights[space.interval_columns]))[0]
    shares = weights**2 * np.isin(np.arange(len(x)), [*space.uncertain, *space.interval_columns])
    drivers = np.argsort(-shares, kind="stable")[:MOST_NAMED]
    point = {space.names[i]: float(x[i]) for i in drivers if shares[i] >= DRIVES * shares.sum() or i == drivers[0]}
    if mode.pinned is not None:
        point |= {space.names[i]: float(value) for i, value in zip(space.interval_columns, mode.pinned)}
    kind: Kind = "crash" if mode.is_crash else "band" if isinstance(mode, Band) else "failure"
    is_far = pf < FAR * bench.target_of([bench.rows.index(row) for row in mode.rows])
    return Lead(kind, "far" if is_far else "modelled", _checks(bench, mode.rows), point, index, pf)


def surprises(bench: Bench, runs: Runs, modes: Sequence[Mode]) -> tuple[Array, Array]:
    """By run and row: how plainly it fails in a mode of its own, and how strongly it hints at one. Zero for not at all.

    A hint is a failure where the known mode is near, or a margin that is far lower than expected, safe or not.
    """
    guessed, true = bench.guessed(runs.u, runs.z, modes), runs.margins
    residuals = (guessed - true) / bench.clear
    is_plain = (true < 0) & (bench.guessed(runs.u, runs.z) >= bench.clear) & (guessed > MASKED * bench.clear)
    is_hint = ((true < 0) & (guessed > 0) & (residuals > 0.25)) | (residuals > 0.7)
    return np.where(is_plain, guessed / bench.clear, 0), np.where(is_hint & ~is_plain, residuals, 0)


def misfits(bench: Bench, runs: Runs, is_open: Array) -> Array:
    """By run and row: a failure that was expected, but whose margin is far more off than the others, either way.

    Only those count that are open, and so in no known mode.
    """
    guessed = bench.guessed(runs.u, runs.z)
    errors = np.nan_to_num(np.abs(guessed - runs.margins)) / bench.slopes
    usual = np.array([np.median(own[counts]) if counts.any() else 0.0 for own, counts in zip(errors.T, is_open.T)])
    is_off = errors > np.maximum(MISFIT[0], MISFIT[1] * usual)
    return np.where(is_open & is_off & (runs.margins < 0) & (guessed < 0), errors, 0)


def unmasked(bench: Bench, point: Point, place: int) -> Array | None:
    """The point, moved along the known mode's direction to where that leaves just a `clear` margin."""
    gradient = bench.gradients[:, place]
    if not gradient.any():
        return None
    u = bench.within_reach(point.u + np.outer(bench.radius * LINE, gradient / np.linalg.norm(gradient)))
    is_clear = bench.guessed(u, point.z)[:, place] >= bench.clear[place]
    crossings = np.flatnonzero(is_clear[1:] != is_clear[:-1])
    if not len(crossings):
        return None
    nearest = crossings[np.argmin(np.abs(LINE[crossings]))]
    # About a dome the slope is mostly rounding, and so is the direction.
    return follow_numbers("unmasked", u[nearest if is_clear[nearest] else nearest + 1], point.u)
