"""Runs one step from a point in each variable, and the slopes that they give."""

import numpy as np

from ..arrays import Array
from ..probability.choices import choices_of
from ..probability.space import Space
from ..surrogates.asymptotes import Frame

DESIGN_STEP, LONGEST_STEP = 0.04, 0.5  # of a scale. The asymptotes allow for most of its bend.
DIGITS = 3  # by which a step should change a response, in units of its last digit
OTHER_ROWS = 4  # of a catalogue, at most. Its columns follow two or three dimensions of a section.
TYPICAL = 128  # samples that give a standard deviation to 6 %
OFF_CENTRE, INWARD = 0.7, 1.3  # in standard deviations: from so far out, a step goes so far toward the middle
OUTER = 0.93  # the quantile to which any other goes
COLLINEAR = 0.01  # of a step's length: what the others leave of it says too little about a slope


def typical_points(space: Space, design: Array) -> Array:
    """Whole points, with the interval variables anywhere in their range."""
    rng, focal = np.random.default_rng(0), space.focal
    z = rng.uniform(focal.lower.min(axis=0), focal.upper.max(axis=0), (TYPICAL, len(space.intervals)))
    return space.points(design, rng.standard_normal((TYPICAL, space.dimension)), z)


def scatter_steps(point: Array, typical: Array, columns: Array) -> Array:
    """Moves of a whole point, one for each of these uncertain variables, which stay where it is likely."""
    own, values = point[columns], typical[:, columns]
    inward, std = np.median(values, axis=0) - own, values.std(axis=0)
    low, high = np.quantile(values, [1 - OUTER, OUTER], axis=0)
    outward = np.where(inward > 0, high, low) - own
    moves = np.zeros((len(columns), len(point)))
    moves[np.arange(len(columns)), columns] = np.where(
        np.abs(inward) > OFF_CENTRE * std, np.clip(inward, -INWARD * std, INWARD * std), outward
    )
    return moves


def design_steps(space: Space, design: Array, heading: Array, rounding: float) -> Array:
    """Moves of a whole point: one for each design variable, the way it is `heading`, and a few for each catalogue.

    A variable must show through the `rounding` of a response that it shares with all the others.
    """
    share = np.clip(DIGITS * len(design) * rounding, DESIGN_STEP, LONGEST_STEP)
    steps = share * space.scales(design)[: len(design)] * np.where(heading < 0, -1 / (1 + share), 1)
    steps = np.where((design + steps > space.upper) | (design + steps < space.lower), -steps, steps)
    steps = np.clip(design + steps, space.lower, space.upper) - design
    moves = list(np.diag(steps)[[v.upper > v.lower and not v.discrete for v in space.design]])
    for choice in choices_of(space):
        own = design[choice.columns]
        for option in choice.around(own, 1 + min(len(own), OTHER_ROWS))[1:]:
            moves.append(np.zeros(len(design)))
            moves[-1][choice.columns] = option - own
    return np.pad(np.reshape(moves, (-1, len(design))), ((0, 0), (0, len(space.names) - len(design))))


def _solved(moves: Array, changes: Array) -> Array:
    """The least slopes that give the changes."""
    if ((moves != 0).sum(axis=1) <= 1).all():
        return np.asarray(moves.T @ changes / np.maximum((moves**2).sum(axis=0), 1e-300)[:, None])
    lengths = np.maximum(np.linalg.norm(moves, axis=1, keepdims=True), 1e-300)
    return np.asarray(np.linalg.lstsq(moves / lengths, changes / lengths, COLLINEAR)[0])


def slopes_at(frame: Frame, x: Array, y: Array, given: Array, harms: Array) -> tuple[Array, Array]:
    """By term and response, and which terms are used. The first of the runs is the anchor, and the others its star.

    `given` are the model's own derivatives by response and moving input, or NaN. `harms` is positive for a response
    whose rise is harmful.
    """
    (terms, by_input), count = frame.terms(x), len(frame.moving)
    moves, changes = (x[1:] - x[0])[:, frame.moving] / frame.scales, y[1:] - y[0]
    is_given = np.isfinite(given.T) & ~moves.any(axis=0)[:, None]
    own = np.where(is_given, given.T, 0)
    is_harmful = (_solved(moves, changes) + own) * harms > 0
    is_used, slopes = np.vstack([~is_harmful, is_harmful]), np.zeros((2 * count, y.shape[1]))
    for response, used in enumerate(is_used.T):
        slopes[:, response] = _solved((terms[1:] - terms[0]) * used, changes[:, [response]])[:, 0]
    return slopes + is_used * np.vstack([own, own]) / by_input[0][:, None], is_used
