"""Fitting a distribution to the results of tests."""

import functools
import math
import warnings
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from .marginal import Marginal

FEWEST_TESTS = 3  # two leave one degree of freedom, and a predictive distribution without a mean
PREDICTIVE = ("normal", "lognormal")  # whose fits allow for the number of tests
USUAL = (*PREDICTIVE, "weibull", "gumbel", "gamma")
FITTED = (*USUAL, "exponential")
# The log likelihood by which a family must lead to displace those two. It allows nothing for few tests, so the small
# leads that chance gives must not do.
CLEAR_LEAD = 2.0
POOR_FIT = 1.1  # Anderson and Darling's statistic that is passed about once in 100, with two parameters fitted
_POSITIVE = {"lognormal": "lognorm", "weibull": "weibull_min", "gamma": "gamma", "exponential": "expon"}


@dataclass(frozen=True)
class Fit:
    """`values` are sorted. `rivals` are all the fits that were compared, with their log likelihoods."""

    values: tuple[float, ...]
    marginal: Marginal
    anderson_darling: float
    rivals: Mapping[Marginal, float]


def _anderson_darling(log_below: Array, log_above: Array) -> float:
    ranks = 2 * np.arange(len(log_below)) + 1
    return float(-len(ranks) - np.mean(ranks * (log_below + log_above[::-1])))


def _fitted(family: str, x: Array, low: float | None) -> tuple[Marginal, float, float]:
    """By maximum likelihood, but for the sample's standard deviation in a predictive one. Also its two statistics."""
    from scipy import stats

    if family in _POSITIVE:
        shift, unit = low or 0.0, float(np.median(x) - (low or 0.0))
        distribution, fixed = getattr(stats, _POSITIVE[family]), {"floc": 0}
    else:
        shift, unit, low = float(x.mean()), float(x.std()), None
        distribution, fixed = stats.norm if family == "normal" else stats.gumbel_r, {}
    scaled = (x - shift) / unit  # so that the fit does not depend on the units
    if family == "weibull":  # its logarithm is a Gumbel, which scipy fits exactly
        centre, spread = stats.gumbel_l.fit(np.log(scaled))
        parameters = [1 / spread, 0, math.exp(centre)]
    else:
        parameters = list(distribution.fit(scaled, **fixed))
    likelihood = float(distribution.logpdf(scaled, *parameters).sum() - len(x) * math.log(unit))
    if family in PREDICTIVE:
        parameters[0 if family == "lognormal" else 1] *= math.sqrt(len(x) / (len(x) - 1))
    frozen = distribution(*parameters)
    mean, std = shift + unit * float(frozen.mean()), unit * float(frozen.std())
    marginal = Marginal(family, mean, std, low, tests=len(x) if family in PREDICTIVE else 0)
    return marginal, likelihood, _anderson_darling(frozen.logcdf(scaled), frozen.logsf(scaled))


@functools.lru_cache(maxsize=256)
def fit(values: tuple[float, ...], family: str | None, low: float | None) -> Fit:
    """Without a `family`, the best of the usual ones. Those that start somewhere start at `low`, or at zero."""
    x, start = np.sort(values), low or 0.0
    if len(x) < FEWEST_TESTS:
        raise ValueError(f"a fit needs at least {FEWEST_TESTS} tests, and there are {len(x)}")
    if x[0] == x[-1]:
        raise ValueError(f"all {len(x)} tests gave {x[0]:g}, so they show no scatter")
    if family in _POSITIVE and x[0] <= start:
        raise ValueError(f"a {family} distribution lies above {start:g}, and one test gave {x[0]:g}")
    found = []
    for name in dict.fromkeys([*([family] if family else []), *USUAL]):
        if name not in _POSITIVE or x[0] > start:
            try:
                with warnings.catch_warnings(action="ignore"):
                    marginal, likelihood, statistic = _fitted(name, x, low)
                    is_sound = math.isfinite(marginal.fractile(1.0) + likelihood)
            except (ValueError, ArithmeticError, RuntimeError):
                is_sound = False
            if is_sound:
                found.append((marginal, likelihood, statistic))
            elif name == (family or "normal"):
                raise ValueError(f"no {name} distribution can be fitted to these tests")
    best = found[0] if family else max(found, key=lambda one: one[1] + CLEAR_LEAD * bool(one[0].tests))
    return Fit(tuple(x.tolist()), best[0], best[2], {marginal: likelihood for marginal, likelihood, _ in found})
