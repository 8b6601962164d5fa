"""Monte Carlo on the true model in a few hundred runs, with a surrogate as the control variate.

A large weighted population gives the surrogate's failure probability for nothing. True runs are drawn from it to
estimate only the disagreement, which is added. Every member can be drawn, so a wrong surrogate costs runs and no bias.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np

from ..arrays import Array
from ..probability.normal import beta_of
from ..problem import array_of
from ..reliability.sampling import Mixture
from .events import Events
from .intervals import EARLY, Bounds, ControlVariate, Estimate, Measurement, StoppingRule, weighted_bounds
from .regions import regions, typical_weight

# By the surrogate's rank, half the draws are even out to CORE times the probability, and half fall as rank^-2 beyond.
CORE = 2.0
FEWEST = 22  # runs for an event, however safe it seems
PLAIN_SHARE, FEWEST_PLAIN = 0.04, 6
MOST = 12  # times the runs that a perfect surrogate would need
MEMBERS, FEW_MEMBERS = 40_000, 6_000  # of the population, for an event near its target and for one far below
MOST_CELLS = 20_000_000  # members times events: half a gigabyte


def expected_runs(rule: StoppingRule, pf: float) -> int:
    """If surrogate and model never disagree. A run in the core then weighs 2 * CORE * pf / runs."""
    weight = 2 * CORE * max(pf, rule.target / 2)
    precise = -math.log(rule.risk) * 2 * CORE / rule.precision
    clear = -math.log(EARLY * rule.risk) * weight / (rule.target - pf) if pf < rule.target else math.inf
    return max(math.ceil(1.04 * min(precise, clear)), FEWEST)


class Population:
    def __init__(self, surrogate: Events, precision: float, rng: np.random.Generator) -> None:
        located = [regions(surrogate, event, event.target / 2, rng) for event in surrogate.members]
        near = MEMBERS * float(np.clip((0.1 / precision) ** 2, 0.25, 10))
        sizes = [int(near) if found.fails else FEW_MEMBERS for found in located]
        shrink = min(MOST_CELLS / (sum(sizes) * len(sizes)), 1)
        density = Mixture.joined([found.density for found in located], sizes)
        self.u, weights, self.plain = density.draw(int(shrink * sum(sizes)), rng)
        self.weights = weights / len(weights)
        units = {row: unit for found in located for row, unit in found.units.items()}
        # What the surrogate cannot judge is sampled like a close call.
        margins = np.nan_to_num(surrogate.in_new_units(units)(self.u), nan=0.0)
        self.fails = margins < 0
        self.pf = self.fails @ self.weights
        # Regions that the members have missed show in no scatter of theirs, but in the weights of fair samples.
        expected = np.zeros(len(located))
        for i, (event, found) in enumerate(zip(surrogate.members, located)):
            if found.fails:
                expected[i] = found.probability * typical_weight(
                    surrogate, event, found, density, event.target / 2, rng
                )
        squares = np.maximum(self.fails @ self.weights**2, expected / len(weights))
        self.error = np.sqrt(np.maximum(squares - self.pf**2 / len(weights), 0))
        self._orders = np.argsort(margins, axis=1, kind="stable")
        self.ranks = np.empty_like(margins)
        for ranks, order in zip(self.ranks, self._orders):
            ranks[order] = np.cumsum(self.weights[order]) - self.weights[order]

    def draw(self, event: int, scale: float, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """One member from each of `count` strata of equal chance along the rank, and how often each is expected."""
        chances = self.weights * (CORE * scale / np.maximum(self.ranks[event], CORE * scale)) ** 2
        chances /= chances.sum()
        places = np.searchsorted(
            np.cumsum(chances[self._orders[event]]), (np.arange(count) + rng.random(count)) / count
        )
        return self._orders[event][np.minimum(places, len(chances) - 1)], count * chances


class Stratified:
    """The true runs so far. Each serves every event, weighted by its chance of being drawn for any."""

    def __init__(self, surrogate: Events, truth: Events, precision: float, rng: np.random.Generator) -> None:
        self._truth, self._rng, self.population = truth, rng, Population(surrogate, precision, rng)
        self._expected = np.zeros(len(self.population.u))
        self.drawn, self._plain, self.margins = (
            np.zeros(0, int),
            np.zeros(0, bool),
            np.zeros((len(surrogate.members), 0)),
        )

    def _run(self, counts: Sequence[int], scales: Sequence[float], affordable: float) -> bool:
        """Shuffled, so that the part that a budget allows is a fair sample, and the start of the whole."""
        population, rng = self.population, self._rng
        plain = max(round(PLAIN_SHARE * sum(counts)), FEWEST_PLAIN * (not len(self.drawn)))
        draws = [
            (rng.choice(np.flatnonzero(population.plain), plain), plain * population.plain / population.plain.sum())
        ]
        draws += [
            population.draw(i, scale, count, rng) for i, (count, scale) in enumerate(zip(counts, scales)) if count
        ]
        members = np.concatenate([chosen for chosen, _ in draws])
        order = rng.permutation(len(members))[: int(min(affordable, len(members)))]
        if len(order):
            self.margins = np.hstack([self.margins, self._truth(population.u[members[order]])])
            self.drawn, self._plain = np.r_[self.drawn, members[order]], np.r_[self._plain, order < plain]
            self._expected += sum(expected for _, expected in draws) * len(order) / len(members)
        return len(order) == len(members)

    def _estimate(self, i: int, scale: float) -> Estimate:
        population, true = self.population, self.margins[i]
        each = population.weights / np.maximum(self._expected, 1e-300)
        core, weights, guessed = population.ranks[i] < CORE * scale, each[self.drawn], population.fails[i, self.drawn]
        unseen = float(np.average(each[core], weights=population.weights[core]))
        fails, unknown = true < 0, np.isnan(true)

        def bound(failed: Array, side: int, risk: float) -> float:
            """The distances to each part's own bound add in squares (Zou and Donner 2008)."""
            more, fewer = weights[failed & ~guessed], weights[~failed & guessed]
            reaches = [
                weighted_bounds(more, unseen, risk)[side > 0] - more.sum(),
                weighted_bounds(fewer, unseen, risk)[side < 0] - fewer.sum(),
                beta_of(risk) * population.error[i],
            ]
            return float(np.clip(population.pf[i] + more.sum() - fewer.sum() + side * np.linalg.norm(reaches), 0, 1))

        def bounds(risk: float) -> Bounds:
            # However far the surrogate overstates, the bound is not below what the failures seen give by themselves.
            least = weighted_bounds(weights[fails], unseen, 0.5)[1]
            known_high = min(max(bound(likely, 1, risk), least), 1)
            return Bounds(bound(fails, -1, risk), max(bound(fails | unknown, 1, risk), known_high), known_high)

        likely = fails | (unknown & guessed)
        pf = float(population.pf[i] + weights @ (likely * 1.0 - guessed))
        control = ControlVariate(float(population.pf[i]), int((likely != guessed).sum()))
        plain = int((self._plain & (fails | unknown)).sum()), int(self._plain.sum())
        return Estimate(min(max(pf, 0), 1), bounds, "importance", len(true), int(unknown.sum()), plain, control)

    def _sharers(self, scales: Sequence[float]) -> Array:
        """For the element of an array, how many of the array's elements a run in its core is in the core of."""
        population, sharers = self.population, np.ones(len(scales))
        arrays = [array_of(event) for event in self._truth.members]
        for array in filter(None, dict.fromkeys(arrays)):
            own = [i for i, name in enumerate(arrays) if name == array]
            cores = np.array([population.ranks[i] < CORE * scales[i] for i in own])
            counts = cores.sum(axis=0)
            sharers[own] = [np.average(counts[core], weights=population.weights[core]) for core in cores]
        return sharers

    def sample(self, rules: Sequence[StoppingRule], affordable: Callable[[], float]) -> list[Measurement]:
        """Empty if nothing was affordable."""
        scales = [max(pf, rule.target / 2) for pf, rule in zip(self.population.pf, rules)]
        counts = [expected_runs(rule, pf) for rule, pf in zip(rules, self.population.pf)]
        counts = [math.ceil(count / sharers) for count, sharers in zip(counts, self._sharers(scales))]
        most = [MOST * expected_runs(rule, rule.target) for rule in rules]
        totals, estimates = np.zeros(len(counts), int), []
        while any(counts):
            whole, totals = self._run(counts, scales, affordable()), totals + counts
            estimates = [self._estimate(i, scale) for i, scale in enumerate(scales)] if len(self.drawn) else []
            if not whole or any(rule.clearly_missed(e) for rule, e in zip(rules, estimates)):
                break
            rules = [rule.after(estimate) for rule, estimate in zip(rules, estimates)]
            growth = [min(rule.shortfall(estimate), 1.5) - 1 for rule, estimate in zip(rules, estimates)]
            counts = [
                math.ceil(total * max(more, 0.1)) if more > 0 and total < cap else 0
                for more, total, cap in zip(growth, totals, most)
            ]
            # A surrogate that understates the probability has its core widened.
            scales = [
                e.pf if e.pf > 1.5 * scale and e.control and e.control.disagreements > 4 else scale
                for e, scale in zip(estimates, scales)
            ]
        return list(map(Measurement, estimates, rules))
