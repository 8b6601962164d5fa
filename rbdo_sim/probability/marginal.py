"""The distribution of one variable, as a map from a standard normal u."""

import functools
import math
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Array
from .distributions import FAMILIES, Quantile, moments, truncated
from .laws import Given, law
from .predictive import scatter_ratio, student

UNCUT = (-math.inf, math.inf)
SCATTER_RATIO = "scatter ratio"  # the family of the unknown scatter that several variables share
LOPSIDED = 10.0  # times as long as the other, a tail is the only one that is heavy
WIDEST_LOG = 200.0  # at which the predictive lognormal of very few tests is held, short of overflow
_DENSE = np.linspace(-9, 9, 36_001)  # for the moments of a count, whose steps no Gauss rule follows


@dataclass(frozen=True)
class Marginal:
    """A family of FAMILIES, a scipy.stats name with its `parameters`, or an object; placed by mean and std.

    Those are of the distribution before it is `cut`. If it is fitted to so many `tests`, they are of the plain fit,
    and the map is of the predictive distribution.
    """

    family: str | Given
    mean: float
    std: float
    low: float | None = None
    high: float | None = None
    parameters: tuple[tuple[str, float], ...] = ()
    cut: tuple[float, float] = UNCUT
    tests: int = 0

    def __call__(self, u: Array) -> Array:
        x = self.relaxed(u)
        return np.clip(np.ceil(x - 0.5), *self.cut) + 0.0 if self.is_count else x

    def relaxed(self, u: Array) -> Array:
        """With a count drawn out over the numbers that round to it, so that it has a slope."""
        return _quantile(self)(u)

    @property
    def is_normal(self) -> bool:
        return self.family == "normal" and self.cut == UNCUT and not self.tests

    @property
    def is_count(self) -> bool:
        return self.family not in (*FAMILIES, SCATTER_RATIO) and law(self.family, self.parameters).is_count

    @property
    def plain(self) -> "Marginal":
        """Without the allowance for few tests."""
        return self if self.family == SCATTER_RATIO else replace(self, tests=0)

    @property
    def moments(self) -> tuple[float, float]:
        """The mean and std of the variable itself, or of its plain fit."""
        return (self.mean, self.std) if self.cut == UNCUT else _moments(self.plain)

    @property
    def stated_moments(self) -> tuple[float | None, float | None]:
        """As `moments`, but None for one that does not exist."""
        if self.family in (*FAMILIES, SCATTER_RATIO):
            return self.moments
        own = law(self.family, self.parameters)
        low, middle, high = own.quantile(np.array([-4.0, 0.0, 4.0]))
        is_tamed = np.isfinite(self.cut).all() or (
            (math.isfinite(self.cut[1]) and LOPSIDED * (middle - low) < high - middle)
            or (math.isfinite(self.cut[0]) and LOPSIDED * (high - middle) < middle - low)
        )
        existing = 2 if is_tamed else own.moments
        return self.moments[0] if existing else None, self.moments[1] if existing > 1 else None

    @property
    def has_a_variance(self) -> bool:
        """A t of three tests has none."""
        is_wild = self.tests == 3 and self.family != SCATTER_RATIO and not np.isfinite(self.cut).all()
        return not is_wild and self.stated_moments[1] is not None

    @property
    def centre(self) -> float:
        """Where it stands at the means. A model can be given a count only as a whole number."""
        return float(round(self.moments[0])) if self.is_count else self.moments[0]

    def fractile(self, score: float) -> float:
        return float(self(np.array([score]))[0])


@functools.lru_cache(maxsize=4096)
def _moments(marginal: Marginal) -> tuple[float, float]:
    if not marginal.is_count:
        return moments(marginal)
    x, weights = marginal(_DENSE), np.exp(-(_DENSE**2) / 2)
    mean = float(np.average(x, weights=weights))
    return mean, math.sqrt(np.average((x - mean) ** 2, weights=weights))


def _uncut(marginal: Marginal) -> Quantile:
    family, mean, std, tests = marginal.family, marginal.mean, marginal.std, marginal.tests
    if family == SCATTER_RATIO:
        return scatter_ratio(tests)
    if isinstance(family, str) and family in FAMILIES:
        plain = FAMILIES[family](mean, std, marginal.low, marginal.high)
        if not tests:
            return plain
        farthest = np.inf if family == "normal" else WIDEST_LOG / math.log1p(std / (mean - (marginal.low or 0.0)))
        return lambda u: plain(np.clip(math.sqrt(1 + 1 / tests) * student(tests)[0](u), -farthest, farthest))
    own = law(family, marginal.parameters)
    return own.quantile if own.is_count else lambda u: mean + std / own.std * (own.quantile(u) - own.mean)


@functools.lru_cache(maxsize=4096)
def _quantile(marginal: Marginal) -> Quantile:
    if not marginal.std > 0:
        raise ValueError("the standard deviation must be above zero; with cov, the mean must not be zero")
    if marginal.cut == UNCUT:
        return _uncut(marginal)
    reach = 0.5 if marginal.is_count else 0.0
    return truncated(_uncut(marginal), marginal.cut[0] - reach, marginal.cut[1] + reach)
