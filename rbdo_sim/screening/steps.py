"""Steps: a margin that drops at some threshold, by too little to fail there.

Beyond a step the known limit state is nearer, and much likelier. A smooth surrogate does not show that, and a few dozen
samples may all lie short of the step.
"""

from typing import NamedTuple

import numpy as np

from ..arrays import Array
from .bands import Ray
from .bench import NOISE_SIGMAS, Bench, Point, Runs

LEAST = 0.35  # in indices: a step that triples the probability of failure beyond it
OUTERMOST = 0.8  # of the way to a corner: a step beyond that is too rare to matter
HALVINGS = 4  # after which a smooth dip has less than the share `KEPT` in any one interval
KEPT = 0.5
RAYS = 2


class Step(NamedTuple):
    """The margin at `place` drops by `size` just short of `point`."""

    place: int
    size: float
    point: Point


def _least(bench: Bench) -> Array:
    return np.asarray(np.maximum(LEAST * bench.slopes, NOISE_SIGMAS * bench.noise))


def _step_on(ray: Ray) -> Step | None:
    """The ray is halved toward the larger part of its dip, for as long as that keeps most of it."""
    low, high = (0.0, 0.0), (OUTERMOST, ray.dip(OUTERMOST))
    least = max(KEPT * high[1], KEPT * ray.dip(1.0), float(_least(ray.bench)[ray.place]))
    for _ in range(HALVINGS):
        if not least <= high[1] - low[1] < np.inf:
            return None
        share = (low[0] + high[0]) / 2
        middle = share, ray.dip(share)
        low, high = (low, middle) if middle[1] > (low[1] + high[1]) / 2 else (middle, high)
    size = high[1] - low[1]
    return Step(ray.place, size, Point(high[0] * ray.through.u, ray.through.z)) if least <= size < np.inf else None


def steps_toward(bench: Bench, corners: Runs) -> list[Step]:
    """Toward those of the corners that have lost the most of a margin, if that much could matter."""
    dips = np.nan_to_num(bench.guessed(corners.u, corners.z) - corners.margins)
    matters = (dips > _least(bench)) & (bench.nominal - dips < bench.radius * bench.slopes)
    shares = np.where(matters, dips / bench.nominal, 0)
    steps: dict[int, Step] = {}
    for run in np.argsort(-shares.max(axis=1, initial=0), kind="stable")[:RAYS]:
        place = int(np.argmax(shares[run]))
        is_open = shares[run, place] and place not in steps
        if is_open and (step := _step_on(Ray(bench, Point(corners.u[run], corners.z[run]), place))):
            steps[place] = step
    return list(steps.values())
