"""Steps: a margin that drops at some threshold, by too little to fail there.

Beyond a step the known limit state is nearer, and much likelier. A smooth surrogate does not show that, and a few dozen
samples may all lie short of the step.
"""

import functools
import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from .bench import NOISE_SIGMAS, Bench, Point, Runs
from .ray import Ray
from .rivals import intervals_of, rival_at

LEAST = 0.35  # in indices: a step that triples the probability of failure beyond it
OUTERMOST = 0.8  # of the way to a corner: a step beyond that is too rare to matter
BEYOND = 0.1  # of the way: this much farther out, a step has levelled off and a kink has not
HALVINGS = 4  # after which a smooth dip has less than the share `KEPT` in any one interval
KEPT = 0.5
RAYS = 2


class Step(NamedTuple):
    """The margin at `place` drops by `size` between `short` and `point`."""

    place: int
    size: float
    point: Point
    short: Point


class Dips(NamedTuple):
    """Steps by place, and rival worst cases as `rival_at` gives them."""

    steps: dict[int, Step]
    rivals: dict[int, Array]


def _least(bench: Bench) -> Array:
    return np.asarray(np.maximum(LEAST * bench.slopes, NOISE_SIGMAS * bench.noise))


def _step_on(ray: Ray, dip: Callable[[float], float], outermost: float = OUTERMOST) -> Step | None:
    """The ray is halved toward the larger part of its dip, for as long as that keeps most of it."""
    ray.run_ahead(outermost, [max(outermost + BEYOND, 1.0), outermost / 2])
    low, high = (0.0, 0.0), (outermost, dip(outermost))
    least = max(KEPT * high[1], KEPT * dip(max(outermost + BEYOND, 1.0)), float(_least(ray.bench)[ray.place]))
    for left in range(HALVINGS, 0, -1):
        if not least <= high[1] - low[1] < np.inf:
            return None
        share = ray.halve(low[0], high[0], min(left, 2))  # most dips prove smooth within two
        middle = share, dip(share)
        low, high = (low, middle) if middle[1] > (low[1] + high[1]) / 2 else (middle, high)
    size, (u, z) = high[1] - low[1], ray.through
    return Step(ray.place, size, Point(high[0] * u, z), Point(low[0] * u, z)) if least <= size < np.inf else None


def _deepest(bench: Bench, runs: Runs, dips: Array) -> list[tuple[int, int]]:
    """The runs that have lost the most of a margin, if that much could matter, each with that place.

    A surrogate that a step has spoilt may be too flat, so the corners' own spread counts as its reach too.
    """
    reach = np.maximum(bench.radius * bench.slopes, np.ma.masked_invalid(runs.margins).std(axis=0).filled(0))
    shares = np.where((dips > _least(bench)) & (bench.nominal - dips < reach), dips / bench.nominal, 0)
    order = np.argsort(-shares.max(axis=1, initial=0), kind="stable")[:RAYS]
    return [(int(run), int(np.argmax(shares[run]))) for run in order if shares[run].any()]


def _mirrored_steps(bench: Bench, runs: Runs, places: set[int]) -> Iterator[Step]:
    """By pairs of opposite runs that bend about the origin, as a surrogate that has learnt part of a step hides it.

    The line from either through the origin is what the other would be without a step.
    """
    origins = bench.guessed(np.zeros(runs.u.shape), runs.z)
    rises = runs.margins - origins
    is_opposite = (runs.u[:, None] == -runs.u).all(axis=2) & np.triu(np.ones((len(rises),) * 2, bool), 1)
    pairs = np.argwhere(is_opposite)
    dips = -rises[pairs].sum(axis=1) * np.isin(np.arange(len(bench.rows)), list(places))
    for pair, place in _deepest(bench, runs, np.nan_to_num(dips)):
        for run, other in itertools.permutations(pairs[pair]):
            ray = Ray(bench, Point(runs.u[run], runs.z[run]), place)
            dip = functools.partial(_below_line, ray, origins[run, place], rises[other, place])
            if place in places and (step := _step_on(ray, dip)):
                places = places - {place}
                yield step


def _below_line(ray: Ray, origin: float, fall: float, share: float) -> float:
    return float(np.nan_to_num(origin - share * fall - ray.margin(share), nan=np.inf))


def dips_toward(bench: Bench, runs: Runs, outermost: float = OUTERMOST) -> Dips:
    """Toward corners or their like, out to this share of the way."""
    found, probes = Dips({}, {}), dict[int, tuple[list[Point], float]]()
    for run, place in _deepest(bench, runs, np.nan_to_num(bench.guessed(runs.u, runs.z) - runs.margins)):
        ray = Ray(bench, Point(runs.u[run], runs.z[run]), place)
        if place not in found.steps and (step := _step_on(ray, ray.dip, outermost)):
            found.steps[place] = step
        probes.setdefault(place, ([ray.through], ray.dip(1.0)))
    boxed = [place for place in range(len(bench.rows)) if len(intervals_of(bench, place))]
    found.steps.update({step.place: step for step in _mirrored_steps(bench, runs, set(boxed) - set(found.steps))})
    for place in boxed:
        if step := found.steps.get(place):
            probes[place] = [step.point, step.short], step.size
        if place in probes and (rival := rival_at(bench, place, *probes[place])) is not None:
            found.rivals[place] = rival
    return found
