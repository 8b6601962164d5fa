"""A few dozen true runs at a surrogate's limit state, each of which measures how far that is off along one ray.

A ray is drawn by its share of the surrogate's failure probability. The run's residual moves the crossing, which gives
the ratio of the ray's true probability to the surrogate's. One residual that is not small refutes the method.
"""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr

from ..arrays import Array
from ..probability.normal import beta_of
from ..problem import FailureEvent
from ..reliability.sampling import weighted_quantile
from .events import Events
from .intervals import Bounds, ControlVariate, Estimate, Measurement, StoppingRule
from .population import Population
from .ratios import CAP, FEWEST, Ratios
from .rays import Rays, failure_subspace
from .review import Review, true_margins

SPREAD = 2.0  # a run lies where up to this many times more or less is beyond it, so that a wrong slope shows
FEWEST_IN_ALL, PLAIN = 22, 6  # rays and purely random samples, however safe all checks seem
PILOT, IRREGULAR = 100, 0.04  # rays that are tried on the surrogate alone, and the share that may be irregular
SCREENED = 0.05  # of its target: an event with less, that the corners bear out, needs no ray
FEW_DIMENSIONS = 12  # in which a ray from the origin is sure to reach failure only in its tail
SAFETY = 2.0  # times a residual must still not reach the cap


@dataclass(frozen=True)
class _Aim:
    """An event's rays go to the `level` of its margin. The `members` below that have the probability `scale`.

    The level is zero, unless the event is so rare that an error would have to reach farther to matter. An error of
    `tolerance` everywhere would bring the probability to `CAP` times the scale.
    """

    level: float
    members: Array
    scale: float
    tolerance: float


def _aim(population: Population, i: int, target: float) -> _Aim:
    margins, weights = population.margins[i], population.weights
    level = 0.0 if population.wary.pf[i] >= target / 2 else weighted_quantile(margins, weights, target / 2)
    members = np.flatnonzero(margins < level)
    scale = float(weights[members].sum())
    return _Aim(level, members, scale, weighted_quantile(margins, weights, CAP * scale))


def expected_runs(checks: Sequence[tuple[StoppingRule, float]], directions: Array) -> float:
    """For checks with these probabilities, if the surrogate is perfect. A direction that is not known is zero.

    Two checks take the same ray as often as both fail when either does, and cross it near enough to share the run
    about as often again. The corners seldom clear a check that is only just below `SCREENED`.
    """
    rays = np.array([Ratios(rule, pf).needed() or 0 if pf >= SCREENED / 4 * rule.target else 0 for rule, pf in checks])
    indices = np.array([max(beta_of(rule.target), 1.0) for rule, _ in checks])
    both = 2 * ndtr(-indices * np.tan(np.arccos(np.clip(directions @ directions.T, -1, 1)) / 2))
    np.fill_diagonal(both, 1)
    sharers = np.maximum((rays > 0) @ (both / (2 - both)) ** 2, 1)
    return PLAIN + max(float(np.sum(rays / sharers)), FEWEST_IN_ALL)


class Residuals:
    """The true runs so far, at `u`, with their `margins` by event. `tried` are the events that had their chance."""

    def __init__(
        self, surrogate: Events, truth: Events, precision: float, rng: np.random.Generator, review: Review | None
    ) -> None:
        self._review, self._rng, self._population = review, rng, Population(surrogate, precision, rng)
        self._surrogate, self._truth = (events.in_new_units(self._population.units) for events in (surrogate, truth))
        self._aims = [_aim(self._population, i, event.target) for i, event in enumerate(surrogate.members)]
        self._axes = np.eye(surrogate.dimension, surrogate.space.dimension)
        self._races: list[list[int]] = []  # by draw, the member that each event takes
        self._on_ray: dict[tuple[int, int], list[int]] = defaultdict(list)  # by draw and member, places in `u`
        self.u, self.margins = np.zeros((0, surrogate.dimension)), np.zeros((len(self._aims), 0))
        self.tried: list[FailureEvent] = []

    def _rays(self, i: int, members: Sequence[int] | Array) -> Rays:
        margin = self._surrogate.margin_of(self._surrogate.members[i])
        return Rays(margin, self._population.u[members], self._axes)

    def _is_regular(self, i: int) -> bool:
        aim, weights = self._aims[i], self._population.weights
        if not aim.scale:
            return False
        pilot = self._rays(i, self._rng.choice(aim.members, PILOT, p=weights[aim.members] / aim.scale))
        return bool(np.mean(~pilot.are_regular(aim.level)) <= IRREGULAR)

    def _narrow_the_rays(self) -> None:
        """To the directions that lead to failure, if whole rays will not do."""
        population, dimension = self._population, self._axes.shape[1]
        aimed = [i for i, aim in enumerate(self._aims) if aim.scale]
        if dimension > FEW_DIMENSIONS and not all(map(self._is_regular, aimed)):
            shares = [population.weights * (population.margins[i] < self._aims[i].level) for i in aimed]
            self._axes = self._axes @ failure_subspace(population.u[:, :dimension], shares)

    def _member(self, i: int, draw: int) -> int:
        """The event's first in a race of all members. Events that fail together so tend to take the same ray."""
        weights = self._population.weights
        while len(self._races) <= draw:
            speeds = weights / self._rng.exponential(size=len(weights))
            self._races.append([int(a.members[np.argmax(speeds[a.members])]) if a.scale else 0 for a in self._aims])
        return self._races[draw][i]

    def _place(self, i: int, draws: range) -> tuple[Rays, list[int]]:
        """The event's rays, and for each the place in `u` of its run: another event's, if that is near enough."""
        members = [self._member(i, draw) for draw in draws]
        rays, places = self._rays(i, members), []
        tails = rays.below(self._aims[i].level)
        points = rays.point_with(tails * SPREAD ** self._rng.uniform(-1, 1, len(members)))
        for ray, point, tail in zip(zip(draws, members), points, tails):
            earlier = self._on_ray[ray]
            near = [k for k, other in zip(earlier, rays.beyond(self.u[earlier])) if 1 / SPREAD < other / tail < SPREAD]
            if not near:
                earlier.append(len(self.u))
                self.u = np.vstack([self.u, point])
            places.append(near[0] if near else earlier[-1])
        return rays, places

    def _run(self, affordable: float) -> bool:
        """The points that have been placed, in their order. False if the budget cut them short."""
        done = self.margins.shape[1]
        kept = int(min(done + affordable, len(self.u)))
        is_whole, self.u = kept == len(self.u), self.u[:kept]
        if kept > done:
            self.margins = np.hstack([self.margins, true_margins(self._truth, self.u[done:], self._review)])
        return is_whole

    def _values(self, i: int, rays: Rays, residuals: Array) -> Array | None:
        """The event's probability as each ray gives it; None if a residual is too large to be read so."""
        aim, reach = self._aims[i], SAFETY * np.abs(residuals)
        tails = rays.below(aim.level)
        is_small = (rays.below(reach) < CAP * tails) & ((CAP * rays.below(-reach) > tails) | (aim.level > 0))
        return aim.scale * rays.below(residuals) / tails if (is_small & np.isfinite(residuals)).all() else None

    def _is_borne_out(self, i: int, guessed: Array) -> bool:
        """By all runs, whichever event they were made for: none has lost half its margin, and enough to matter."""
        least = np.minimum(guessed[i] / 2, guessed[i] - self._aims[i].tolerance)
        return bool(((self.margins[i] >= least) | (guessed[i] < 0)).all() and not np.isnan(self.margins[i]).any())

    def _measurement(self, i: int, ratios: Ratios, beyond: float | None) -> Measurement:
        """For an event without rays, `beyond` is the probability of what the corners would not have met."""

        def screened(risk: float) -> Bounds:
            high = CAP * ratios.pf + beta_of(risk) * ratios.error + (beyond or 0.0)
            return Bounds(0.0, high, high)

        fails, guessed = self.margins[i] < 0, self._surrogate.only(self._surrogate.members[i])(self.u)[0] < 0
        control = ControlVariate(ratios.pf, int((fails != guessed).sum()), "screen" if beyond else "residuals")
        plain, samples = (int(fails[:PLAIN].sum()), len(fails[:PLAIN])), len(fails if beyond else ratios.values)
        bounds = screened if beyond else ratios.bounds
        return Measurement(Estimate(ratios.mean, bounds, "importance", samples, 0, plain, control), ratios.rule)

    def _starts(
        self, rules: Sequence[StoppingRule], cleared: Mapping[int, float]
    ) -> tuple[dict[int, Ratios], set[int]]:
        """Of the events that can be judged so; and which of them need no ray. The nearest to its target always does."""
        judged = self._population.wary
        shares = judged.pf / [rule.target for rule in rules]
        nearest = int(np.argmax(shares))
        screened = {i for i in cleared if shares[i] < SCREENED and i != nearest}
        starts = {
            i: Ratios(rule, float(judged.pf[i]), float(judged.error[i]), FEWEST_IN_ALL if i == nearest else FEWEST)
            for i, rule in enumerate(rules)
            if i in screened or self._is_regular(i)
        }
        return ({}, set()) if starts.keys() <= screened else (starts, screened)

    def sample(
        self, rules: Sequence[StoppingRule], cleared: Mapping[str, float], affordable: Callable[[], float]
    ) -> dict[FailureEvent, Measurement]:
        """Of the events whose residuals were all small.

        `cleared` are the checks that the corners bore out, with the probability that may lie beyond those.
        """
        events = self._surrogate.members
        beyond = {i: cleared[event.name] for i, event in enumerate(events) if event.name in cleared}
        self._narrow_the_rays()
        ratios, screened = self._starts(rules, beyond)
        self.tried = [events[i] for i in ratios]
        wanted = {i: FEWEST for i in ratios if i not in screened}
        self.u = self._rng.standard_normal((PLAIN if wanted else 0, self.u.shape[1]))
        while wanted:
            placed = {i: self._place(i, range(len(ratios[i].values), count)) for i, count in wanted.items()}
            is_whole = self._run(affordable())
            if not is_whole:  # the rays that were run are not a fair sample of this batch, and only test the surrogate
                placed = {}
            guessed = self._surrogate(self.u) if len(self.u) else self.margins
            for i, (rays, places) in placed.items():
                values = self._values(i, rays, (guessed[i] - self.margins[i])[places])
                if values is None:
                    del ratios[i]
                else:
                    ratios[i] = replace(ratios[i], values=(*ratios[i].values, *values.tolist()))
            needed = {i: one.needed() for i, one in ratios.items() if i not in screened}
            ratios = {i: one for i, one in ratios.items() if needed.get(i, 1) and self._is_borne_out(i, guessed)}
            is_lost = any(r.rule.decisive and r.bounds(r.rule.risk).low > r.rule.target for r in ratios.values())
            wanted = {i: n for i, n in needed.items() if i in ratios and n and n > len(ratios[i].values)}
            if is_lost or not is_whole:
                break
        judged = {i: one for i, one in ratios.items() if one.values or (i in screened and len(self.u) >= PLAIN)}
        return {events[i]: self._measurement(i, one, beyond[i] if i in screened else None) for i, one in judged.items()}
