"""A large weighted set of points, judged by the surrogate, from which true samples are drawn."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..arrays import Array
from ..problem import Band, Cliff, Wedge
from ..reliability.sampling import Mixture
from .events import Events
from .regions import regions, typical_weight

# By the surrogate's rank, half the draws are even out to CORE times the probability, and half fall as rank^-2 beyond.
CORE = 2.0
MEMBERS, FEW_MEMBERS = 40_000, 6_000  # for an event near its target and for one far below
MOST_CELLS = 10_000_000  # members times events, or times dimensions: a third of a gigabyte
OVERLAP = 2.0  # times the probability that the members show, which is as much as all regions are taken to hold
THINNING = 12  # times as many points are drawn where there is a band, and most that lie away from it are dropped


def _members(surrogate: Events, density: Mixture, count: int, rng: np.random.Generator) -> tuple[Array, Array, Array]:
    """Points, weights that sum to about one, and which are plain Monte Carlo."""
    narrow: list[Callable[[Array], Array]] = [mode.is_near for mode in surrogate.modes if isinstance(mode, Band)]
    narrow += [surrogate.near_a_pole] if surrogate.near_a_pole else []
    if not narrow:
        u, weights, plain = density.draw(count, rng)
        return u, weights / count, plain
    parts = []
    for round_ in range(THINNING):
        u, weights, plain = density.draw(count, rng)
        x = surrogate.points(*surrogate.split(u))
        is_near = np.any([holds(x) for holds in narrow], axis=0)
        kept = is_near | (round_ == 0)
        parts.append((u[kept], (weights / np.where(is_near, THINNING, 1))[kept] / count, plain[kept] & (round_ == 0)))
    u, weights, plain = map(np.concatenate, zip(*parts))
    return u, weights, plain


class Judgement:
    """Which members a surrogate takes to fail, by event; their probability, and its standard error."""

    def __init__(self, margins: Array, weights: Array, least_squares: Array) -> None:
        self.fails = margins < 0
        self.pf = self.fails @ weights
        squares = np.maximum(self.fails @ weights**2, least_squares)
        self.error = np.sqrt(np.maximum(squares - self.pf**2 / len(weights), 0))


class Population:
    """It is judged twice: `wary` takes crashes of unknown meaning as failures, and `known` does not.

    The `smooth` margins are without the modes, whose planes give only a side and no size. For the events
    that have planes, `distances` are to the nearest, and `blurs` say how far those may be off.
    """

    def __init__(self, surrogate: Events, precision: float, rng: np.random.Generator) -> None:
        located = [regions(surrogate, event, event.target / 2, rng) for event in surrogate.members]
        near = MEMBERS * float(np.clip((0.1 / precision) ** 2, 0.25, 10))
        sizes = [int(near) if found.fails else FEW_MEMBERS for found in located]
        count = int(min(MOST_CELLS / (sum(sizes) * max(len(sizes), surrogate.dimension)), 1) * sum(sizes))
        density = Mixture.joined([found.density for found in located], sizes)
        self.u, self.weights, self.plain = _members(surrogate, density, count, rng)
        self.units = {row: unit for found in located for row, unit in found.units.items()}
        guide = surrogate.in_new_units(self.units)
        self.margins = np.nan_to_num(guide(self.u), nan=0.0)  # what it cannot judge is sampled like a close call
        self.smooth = np.nan_to_num(replace(guide, modes=())(self.u)) if guide.modes else self.margins
        # Regions that the members have missed show in no scatter of theirs, but in the weights of fair samples.
        expected = np.zeros(len(located))
        for i, (event, found) in enumerate(zip(surrogate.members, located)):
            if found.fails:
                weight = typical_weight(surrogate, event, found, density, event.target / 2, rng)
                # The regions' probabilities add up to far more than their union's, if they overlap.
                union = max(OVERLAP * float(self.weights @ (self.margins[i] < 0)), event.target)
                expected[i] = min(found.probability, union) * weight / count
        self.known = self.wary = Judgement(self.margins, self.weights, expected)
        if any(mode.is_unknown for mode in surrogate.modes):
            self.known = Judgement(np.nan_to_num(guide.with_known_modes()(self.u)), self.weights, expected)
        x = surrogate.space.points(surrogate.design, *surrogate.split(self.u)) if surrogate.modes else self.u
        self.near_a_mode = np.any([np.zeros(len(x), bool), *(mode.is_near(x) for mode in surrogate.modes)], axis=0)
        self.distances, self.blurs = dict[int, Array](), dict[int, float]()
        for i, event in enumerate(surrogate.members):
            if own := [m for m in surrogate.modes if not isinstance(m, Band) and set(m.rows) & set(event.rows)]:
                self.distances[i] = np.min([mode.distance(x) for mode in own], axis=0)
                self.blurs[i] = max(mode.blur if isinstance(mode, Wedge | Cliff) else 0.0 for mode in own)
        self._orders = np.argsort(self.margins, axis=1, kind="stable")
        self.ranks = np.empty_like(self.margins)
        for ranks, order in zip(self.ranks, self._orders):
            ranks[order] = np.cumsum(self.weights[order]) - self.weights[order]

    def draw(
        self, event: int, scale: float, overlooked: Array, count: int, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """One member from each of `count` strata of equal chance along the rank, and how often each is expected.

        Where the members' chances of an `overlooked` failure reach farther than the rank's tail, the draws follow them.
        """
        by_rank = (CORE * scale / np.maximum(self.ranks[event], CORE * scale)) ** 2
        chances = self.weights * np.maximum(by_rank, np.sqrt(2 * overlooked))
        chances /= chances.sum()
        strata = (np.arange(count) + rng.random(count)) / count
        places = np.searchsorted(np.cumsum(chances[self._orders[event]]), strata)
        return self._orders[event][np.minimum(places, len(chances) - 1)], count * chances
