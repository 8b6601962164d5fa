"""Monte Carlo on the true model in a few hundred runs, with a surrogate as the control variate.

A large weighted population gives the surrogate's failure probability for nothing. True runs are drawn from it to
estimate only the disagreement, which is added. Every member can be drawn, so a wrong surrogate costs runs and no bias.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace

import numpy as np

from ..arrays import Array
from ..learning.jumps import is_level
from ..probability.normal import beta_of
from ..problem import array_of
from .convolution import chances_beyond, convolved, has_shocks
from .events import FAILED, Events
from .intervals import (
    EARLY,
    EXTENSION,
    MISS_PRECISION,
    RISK,
    Bounds,
    ControlVariate,
    Estimate,
    Measurement,
    StoppingRule,
    weighted_bounds,
)
from .noise import FEWEST_RUNS, MOST_RUNS, USUAL_RUNS, Noisiness
from .population import CORE, Judgement, Population
from .review import Outdated, Review, true_margins
from .scatter import WIDENING, blur_of, chances_of_failing, scatter_by_margin

FEWEST = 22  # runs for an event, however safe it seems
PLAIN_SHARE, FEWEST_PLAIN = 0.04, 6
MOST = 12  # times the runs that a perfect surrogate would need
FARTHEST_BEND = 2.0  # in u: a sample farther from a plane than this says nothing of that boundary
SCATTERED = 2  # crashes that no mode accounts for; one may be a point that the solver dislikes
SURE_CRASHES = 10  # among the samples, after which a crash region that outweighs the target ends the check

STEP = 2.0  # a step is allowed for as noise of which it is this many standard deviations

NEAR_FAILURE = 1.3  # a power of the chance to fail: with one, draws lie halfway to the likeliest failures

TASTE = 60  # runs that show a poor surrogate, before a large batch is spent on it
POOR, POOR_DISAGREEMENTS = 0.4, 12  # a surrogate that misjudges this share of a probability costs more than it saves


def expected_runs(rule: StoppingRule, pf: float) -> int:
    """If surrogate and model never disagree. A run in the core then weighs 2 * CORE * pf / runs."""
    weight = 2 * CORE * max(pf, rule.target / 2)
    precision = MISS_PRECISION if rule.is_thrifty and pf > 2 * rule.target else rule.precision
    precise = -math.log(rule.risk) * 2 * CORE / precision
    clear = -math.log(EARLY * rule.risk) * weight / (rule.target - pf) if pf < rule.target else math.inf
    return max(math.ceil(1.04 * min(precise, clear)), FEWEST)


class Stratified:
    """The true runs so far. Each serves every event, weighted by its chance of being drawn for any."""

    def __init__(
        self,
        surrogate: Events,
        truth: Events,
        precision: float,
        rng: np.random.Generator,
        review: Review | None = None,
        only_counts: bool = True,
    ) -> None:
        self._review, self._rng, self.population = review, rng, Population(surrogate, precision, rng)
        self._truth = truth.in_new_units(self.population.units)
        self._noise = np.array([max(self._truth.noise_of(e), self._truth.step_of(e) / STEP) for e in truth.members])
        self._noises = [Noisiness.of(surrogate, event, only_counts) for event in surrogate.members]
        self._expected = np.zeros(len(self.population.u))
        self._expected_for = {i: 0 * self._expected for i, noise in enumerate(self._noises) if noise.matters}
        self.drawn, self._plain, self.margins = (
            np.zeros(0, int),
            np.zeros(0, bool),
            np.zeros((len(surrogate.members), 0)),
        )

    @property
    def u(self) -> Array:
        return self.population.u[self.drawn]

    def _run(self, counts: Sequence[int], scales: Sequence[float], affordable: float) -> bool:
        """Shuffled, so that the part that a budget allows is a fair sample, and the start of the whole."""
        population, rng = self.population, self._rng
        plain = max(round(PLAIN_SHARE * sum(counts)), FEWEST_PLAIN * (not len(self.drawn)))
        draws = [
            (rng.choice(np.flatnonzero(population.plain), plain), plain * population.plain / population.plain.sum())
        ]
        aimed = {
            i: population.draw(i, scale, self._sought(i), count, rng)
            for i, (count, scale) in enumerate(zip(counts, scales))
            if count
        }
        for i in aimed.keys() & self._expected_for.keys():
            self._expected_for[i] += aimed[i][1] + draws[0][1]
        draws += aimed.values()
        members = np.concatenate([chosen for chosen, _ in draws])
        order = rng.permutation(len(members))[: int(min(affordable, len(members)))]
        if len(order):
            found = true_margins(self._truth, population.u[members[order]], self._review)
            self.margins = np.hstack([self.margins, found])
            self.drawn, self._plain = np.r_[self.drawn, members[order]], np.r_[self._plain, order < plain]
            self._expected += sum(expected for _, expected in draws) * len(order) / len(members)
        return len(order) == len(members)

    def _scatter(self, i: int) -> Array:
        """By member. Errors near another mode are those of its plane, and say nothing of the rest."""
        margins, true = self.population.smooth[i], self.margins[i]
        if not np.ptp(margins) and is_level(true[true >= 0]):  # one status code that passes is as good as another
            true = np.where(true >= 0, margins[0], true)
        is_telling = (margins[self.drawn] > 0) & np.isfinite(true) & ~self.population.near_a_mode[self.drawn]
        return np.maximum(scatter_by_margin(margins, margins[self.drawn][is_telling], true[is_telling]), self._noise[i])

    def _blur(self, i: int) -> float:
        """Of the event's planes, in u. A failure counts that the smooth surrogate's own errors do not explain."""
        population, drawn, true = self.population, self.drawn, self.margins[i]
        smooth, distances = population.smooth[i, drawn], population.distances[i][drawn]
        is_short = (distances > 0) & ~(true >= np.minimum(smooth - 3 * self._scatter(i)[drawn], 0))
        is_beyond = (distances < 0) & (true >= 0) & population.wary.fails[i, drawn]
        return blur_of(distances[(is_short | is_beyond) & (smooth > 0) & (np.abs(distances) < FARTHEST_BEND)])

    def _scattered_crashes(self, i: int) -> float:
        """The share of the runs that crashed, as failures, where no mode accounts for it. They may do so anywhere."""
        true = self.margins[i, ~self.population.near_a_mode[self.drawn]]
        crashes = int((true <= FAILED).sum())
        return crashes / len(true) if crashes >= (1 if self._noises[i].is_declared else SCATTERED) else 0.0

    def _overlooked(self, i: int) -> Array:
        """Each member's chance of a failure that the surrogate does not see."""
        population = self.population
        residuals = (population.smooth[i, self.drawn] - self.margins[i])[~population.near_a_mode[self.drawn]]
        residuals = residuals[np.abs(residuals) < -FAILED / 2]
        if self._noises[i].matters and len(residuals) >= FEWEST_RUNS / 2:  # noise need not be normal
            chances = chances_beyond(population.smooth[i], residuals)
        else:
            chances = chances_of_failing(population.smooth[i], self._scatter(i))
        chances = np.maximum(chances, self._scattered_crashes(i))
        if i in population.distances:
            distances, blur = population.distances[i], max(self._blur(i), population.blurs[i])
            chances = np.maximum(chances, chances_of_failing(distances, np.full(len(distances), blur)))
        return np.asarray(chances * ~population.wary.fails[i])

    def _is_convolved(self, i: int) -> bool:
        """Not once a run has failed or shown a shock. A few of those cannot tell how their size changes."""
        residuals = self.population.smooth[i, self.drawn] - self.margins[i]
        return self._noises[i].is_convolved and not has_shocks(residuals)

    def _sought(self, i: int) -> Array:
        """What the draws follow. A convolution needs the noise where failures are, and no runs for its far tail."""
        if not self._is_convolved(i):
            return self._overlooked(i)
        return (
            chances_of_failing(self.population.smooth[i], np.full(len(self._expected), self._noise[i])) ** NEAR_FAILURE
        )

    def _estimate(self, i: int, scale: float) -> Estimate:
        """In noise by convolution, unless the count speaks against it."""
        counted, population, true = self._counted(i, scale), self.population, self.margins[i]
        if len(true) < FEWEST_RUNS or not self._is_convolved(i):
            return counted
        shares = self._expected_for[i][self.drawn] / self._expected[self.drawn]
        pf, bounds = convolved(population.smooth[i], population.weights, self.drawn, true, shares)
        if counted.bounds(RISK).low > bounds(RISK).high or counted.bounds(RISK).high < bounds(RISK).low:
            return counted
        control = ControlVariate(float(population.known.pf[i]), 0, "convolution")
        return replace(counted, pf=pf, bounds=bounds, control=control)

    def _counted(self, i: int, scale: float) -> Estimate:
        population, true = self.population, self.margins[i]
        each = population.weights / np.maximum(self._expected, 1e-300)
        core, weights = population.ranks[i] < CORE * scale, each[self.drawn]
        unseen = float(np.average(each[core], weights=population.weights[core]))
        fails, unknown = true < 0, np.isnan(true)
        # A failure that the surrogate's errors make likely may weigh more than one in the core.
        overlooked = population.weights * self._overlooked(i)
        heavier = float(overlooked @ each / overlooked.sum()) if overlooked.any() else 0.0
        heavier = max(unseen, min(heavier, float(overlooked.sum())))

        def bound(failed: Array, judged: Judgement, side: int, risk: float) -> float:
            """The distances to each part's own bound add in squares (Zou and Donner 2008)."""
            guessed = judged.fails[i, self.drawn]
            more, fewer = weights[failed & ~guessed], weights[~failed & guessed]
            reaches = [
                weighted_bounds(more, heavier, risk)[side > 0] - more.sum(),
                weighted_bounds(fewer, unseen, risk)[side < 0] - fewer.sum(),
                beta_of(risk) * judged.error[i],
            ]
            return float(np.clip(judged.pf[i] + more.sum() - fewer.sum() + side * np.linalg.norm(reaches), 0, 1))

        def bounds(risk: float) -> Bounds:
            # However far the surrogate overstates, the bound is not below what the failures seen give by themselves.
            least = weighted_bounds(weights[fails], unseen, 0.5)[1]
            known_high = min(max(bound(likely, known, 1, risk), least), 1)
            high = max(bound(fails | unknown, population.wary, 1, risk), known_high)
            return Bounds(bound(fails, known, -1, risk), high, known_high)

        known = population.known
        guessed = known.fails[i, self.drawn]
        likely = fails | (unknown & guessed)
        pf = float(known.pf[i] + weights @ (likely * 1.0 - guessed))
        control = ControlVariate(float(known.pf[i]), int((likely != guessed).sum()))
        plain = int((self._plain & (fails | unknown)).sum()), int(self._plain.sum())
        return Estimate(min(max(pf, 0), 1), bounds, "importance", len(true), int(unknown.sum()), plain, control)

    def _unless_too_few(self, estimate: Estimate, noise: Noisiness) -> Estimate:
        """A budget that ends the runs before they have shown the noise's tail leaves no upper bound."""
        if not noise.matters or estimate.samples >= noise.fewest_runs:
            return estimate
        return replace(estimate, bounds=lambda risk: estimate.bounds(risk)._replace(high=1.0, known_high=1.0))

    def _is_poor(self, i: int, estimate: Estimate, target: float) -> bool:
        """Whether the surrogate's own errors, and not noise or a plane's, make the check dear or doubtful."""
        population = self.population
        if self._noises[i].matters or self._scatter(i).max() <= 2 * WIDENING * self._noise[i]:
            return False
        is_wrong = (population.wary.fails[i, self.drawn] != (self.margins[i] < 0)) & ~np.isnan(self.margins[i])
        wrong = self.drawn[is_wrong & ~population.near_a_mode[self.drawn]]
        seen = (population.weights[wrong] / self._expected[wrong]).sum() if len(wrong) >= POOR_DISAGREEMENTS else 0.0
        chances = chances_of_failing(population.smooth[i], self._scatter(i), heavy_tails=True)
        unseen = population.weights @ (chances * ~population.wary.fails[i])
        return bool(max(seen, unseen) > POOR * max(estimate.pf, target))

    def _break_off_if_poor(
        self, events: Iterable[int], rules: Sequence[StoppingRule], estimates: Sequence[Estimate]
    ) -> None:
        doubts = (self._is_poor(i, estimates[i], rules[i].target) for i in events)
        if self._review and self._review.can_relearn and any(doubts):
            raise Outdated

    def _is_lost_to_crashes(self, i: int, estimate: Estimate, target: float) -> bool:
        crashing = self.population.wary.pf[i] - self.population.known.pf[i]
        return bool(crashing > 2 * target and estimate.failed >= SURE_CRASHES)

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
        scales = [max(pf, rule.target / 2) for pf, rule in zip(self.population.wary.pf, rules)]
        counts = [expected_runs(rule, pf) for rule, pf in zip(rules, self.population.known.pf)]
        counts = [math.ceil(count / sharers) for count, sharers in zip(counts, self._sharers(scales))]
        most = [MOST * expected_runs(rule, rule.target) for rule in rules]
        for i, noise in ((i, noise) for i, noise in enumerate(self._noises) if noise.matters):
            planned = noise.planned_runs(rules[i])
            if planned > MOST_RUNS and math.isinf(affordable()):  # it can pass only if it is far from its target
                planned = USUAL_RUNS
            counts[i], most[i] = max(counts[i], noise.fewest_runs), math.ceil(planned * EXTENSION**2)
            rules = [*rules[:i], replace(rules[i], enough=planned), *rules[i + 1 :]]
        totals, estimates = np.zeros(len(counts), int), []
        if self._review and self._review.can_relearn and sum(counts) > 2 * TASTE:
            totals += [math.ceil(count * TASTE / sum(counts)) for count in counts]
            counts = (counts - totals).tolist()
            if self._run(totals.tolist(), scales, affordable()):
                self._break_off_if_poor(range(len(rules)), rules, [*map(self._estimate, range(len(rules)), scales)])
        while any(counts):
            whole, totals = self._run(counts, scales, affordable()), totals + counts
            estimates = [self._estimate(i, scale) for i, scale in enumerate(scales)] if len(self.drawn) else []
            if not whole:
                rules = [rule.cut_short(estimate) for rule, estimate in zip(rules, estimates)]
                estimates = [*map(self._unless_too_few, estimates, self._noises)]
                break
            if any(rule.clearly_missed(e) for rule, e in zip(rules, estimates)):
                break
            rules = [rule.after(estimate) for rule, estimate in zip(rules, estimates)]
            growth = [
                0 if self._is_lost_to_crashes(i, estimate, rule.target) else min(rule.shortfall(estimate), 1.5) - 1
                for i, (rule, estimate) in enumerate(zip(rules, estimates))
            ]
            is_open = [more > 0 or e.pf < rule.target for more, e, rule in zip(growth, estimates, rules)]
            self._break_off_if_poor(np.flatnonzero(is_open).tolist(), rules, estimates)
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
