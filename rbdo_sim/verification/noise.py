"""What a model's own noise does to the price of a check. No surrogate can foresee it, so only runs can count it."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from ..probability.normal import beta_of
from ..problem import FailureEvent
from .events import PILOT, Events
from .intervals import RISK, StoppingRule
from .planes import Planes

SLIGHT = 0.0025  # of a margin's variance; it changes a probability of 1e-3 by about 1 %
USUAL_RUNS = 2_200  # for which a design is made dearer, rather than sampled further,
COARSEST = 0.5  # up to this precision. Beyond it, the runs grow.
SPARE = 2  # times those runs, after which a check of a given design stays undecided
MOST_RUNS = 30_000  # for one check, unless a budget allows more
FAR = 0.01  # of the target
WASTE, CONVOLUTION_WASTE = 1.3, 0.5  # times the runs that counting needs in theory
SHOCKS, MOST_FOR_SHOCKS = 1.5, 1_500  # runs times the target, and the runs
FEWEST_RUNS = 200  # of which ten show the tail of the noise
GRID = np.linspace(-4, 9, 1301)


class Noisiness(NamedTuple):
    """Of a check: the noise's share of its margin's variance, its target, and whether it can do without counting."""

    share: float
    target: float
    is_convolved: bool = False
    is_declared: bool = False  # by a seed

    @classmethod
    def of(cls, events: Events, event: FailureEvent, only_counts: bool) -> "Noisiness":
        noise, is_declared = events.noise_of(event), not events.seeded_rows.isdisjoint(event.rows)
        if not (noise or is_declared):
            return cls(0.0, event.target)
        margins = events.margin_of(event)(np.random.default_rng(0).standard_normal((PILOT, events.dimension)))
        share = noise**2 / (noise**2 + float(np.nanvar(margins)) or 1.0)
        has_modes = any(set(mode.rows) & set(event.rows) for mode in events.modes) or events.step_of(event)
        is_plain = len(event.rows) == 1 and not (has_modes or events.rivals or isinstance(events.sampler, Planes))
        return cls(share, event.target, (share > SLIGHT or is_declared) and is_plain and not only_counts, is_declared)

    @property
    def matters(self) -> bool:
        return self.share > SLIGHT or self.is_declared

    @property
    def fewest_runs(self) -> int:
        """A model with a seed may have rare shocks. At twice the target, 95 in 100 such samples hold one."""
        return int(np.clip(SHOCKS / self.target, FEWEST_RUNS, MOST_FOR_SHOCKS)) if self.is_declared else FEWEST_RUNS

    def runs(self, precision: float) -> int:
        """At half the target, if the margin is linear and normal, and draws go by the root of the chance to fail."""
        pf = self.target / 2
        chances = ndtr((GRID * math.sqrt(1 - self.share) - beta_of(pf)) / math.sqrt(max(self.share, 1e-6)))
        spread = np.trapezoid(np.sqrt(chances * (1 - chances)) * np.exp(-(GRID**2) / 2), GRID) / math.sqrt(2 * math.pi)
        waste = CONVOLUTION_WASTE if self.is_convolved else WASTE
        return math.ceil(waste * (beta_of(RISK) * spread / (precision * pf)) ** 2)

    def planned_runs(self, rule: StoppingRule) -> int:
        """After which the check is judged. Unless a precision was asked for, a fine one is not pursued at any price."""
        runs = max(self.runs(rule.precision), USUAL_RUNS)
        return min(runs, SPARE * max(self.runs(COARSEST), USUAL_RUNS)) if rule.is_thrifty else runs

    def expected_runs(self, rule: StoppingRule, pf: float) -> int:
        """One that is far from its target ends as soon as the runs have shown the tail of the noise."""
        runs = min(self.runs(rule.precision), self.planned_runs(rule))
        return max(runs if pf > FAR * self.target else 2 * FEWEST_RUNS, self.fewest_runs)

    def precision(self, finest: float) -> float:
        """That which the usual runs reach."""
        return float(np.clip(math.sqrt(self.runs(1.0) / USUAL_RUNS), finest, max(COARSEST, finest)))
