"""The families of distributions that we place by mean and std, as maps from a standard normal u to the variable.

Every map works from the nearer tail, because ppf(cdf(u)) loses the upper one from u = 8 on.
"""

import functools
import math
from collections.abc import Callable

import numpy as np
from scipy import special

from ..arrays import Array

Quantile = Callable[[Array], Array]

LAST_SCORE = 12.0  # no point lies farther out in any one variable, short of a chance of 1e-33
LEAST_MASS = 1e-9  # that a truncation may leave; less is a slip of units


def by_tail(lower: Quantile, upper: Quantile) -> Quantile:
    def quantile(u: Array) -> Array:
        x, tail, below = np.empty_like(u), special.ndtr(-np.abs(u)), u <= 0
        x[below], x[~below] = lower(tail[below]), upper(tail[~below])
        return x

    return quantile


def _positive(mean: float, low: float | None) -> tuple[float, float]:
    """The lower end, zero unless given, and the mean above it."""
    low = low or 0.0
    if mean <= low:
        raise ValueError(f"the mean must lie above {low:g}, and it is {mean:g}")
    return low, mean - low


def _normal(mean: float, std: float, low: float | None, high: float | None) -> Quantile:
    return lambda u: mean + std * u


def _lognormal(mean: float, std: float, low: float | None, high: float | None) -> Quantile:
    shift, mean = _positive(mean, low)
    sigma = math.sqrt(math.log1p((std / mean) ** 2))
    return lambda u: shift + mean * np.exp(sigma * u - sigma**2 / 2)


def _uniform(mean: float, std: float, low: float | None, high: float | None) -> Quantile:
    return lambda u: mean + math.sqrt(3) * std * special.erf(u / math.sqrt(2))


def _gumbel(mean: float, std: float, low: float | None, high: float | None) -> Quantile:
    scale = std * math.sqrt(6) / math.pi
    return lambda u: mean - scale * (np.euler_gamma + np.log(-special.log_ndtr(u)))


def _weibull(mean: float, std: float, low: float | None, high: float | None) -> Quantile:
    from scipy.optimize import brentq

    shift, mean = _positive(mean, low)
    wanted = math.log1p((std / mean) ** 2)
    power = brentq(lambda p: math.lgamma(1 + 2 * p) - 2 * math.lgamma(1 + p) - wanted, 0, 50, xtol=1e-15)
    return lambda u: shift + mean / math.gamma(1 + power) * (-special.log_ndtr(-u)) ** power


def _gamma(mean: float, std: float, low: float | None, high: float | None) -> Quantile:
    shift, mean = _positive(mean, low)
    shape = (mean / std) ** 2
    unit = by_tail(lambda p: special.gammaincinv(shape, p), lambda p: special.gammainccinv(shape, p))
    return lambda u: shift + mean / shape * unit(u)


def _exponential(mean: float, std: float, low: float | None, high: float | None) -> Quantile:
    return lambda u: mean - std - std * special.log_ndtr(-u)


def _beta(mean: float, std: float, low: float | None, high: float | None) -> Quantile:
    start, end = 0.0 if low is None else low, 1.0 if high is None else high
    size = (mean - start) * (end - mean) / std**2 - 1
    if size <= 0:
        raise ValueError(f"no beta distribution between low = {start:g} and high = {end:g} has this mean and std")
    a, b = size * (mean - start) / (end - start), size * (end - mean) / (end - start)
    return by_tail(
        lambda p: start + (end - start) * special.betaincinv(a, b, p),
        lambda p: end - (end - start) * special.betaincinv(b, a, p),
    )


def _triangular(mean: float, std: float, low: float | None, high: float | None) -> Quantile:
    """Symmetric, unless it has both ends, which with the mean give its mode."""
    if low is None or high is None:
        low, high = mean - math.sqrt(6) * std, mean + math.sqrt(6) * std
    width, rising = high - low, float(np.clip((3 * mean - 2 * low - high) / (high - low), 0, 1))

    def from_an_end(p: Array, peak: float) -> Array:
        return width * np.where(p <= peak, np.sqrt(p * peak), 1 - np.sqrt((1 - p) * (1 - peak)))

    return by_tail(lambda p: low + from_an_end(p, rising), lambda p: high - from_an_end(p, 1 - rising))


def cut_normal(a: float, b: float) -> Quantile:
    """The standard normal between a and b."""
    if a + b > 0:  # mirrored, so that the probabilities below are small ones and keep their digits
        mirror = cut_normal(-b, -a)
        return lambda u: -mirror(-u)
    mass = special.ndtr(b) - special.ndtr(a)
    upper = (lambda p: -special.ndtri(special.ndtr(-b) + p * mass)) if b > 0 else None
    return by_tail(
        lambda p: special.ndtri(special.ndtr(a) + p * mass),
        upper or (lambda p: special.ndtri(special.ndtr(b) - p * mass)),
    )


def _truncated_normal(mean: float, std: float, low: float | None, high: float | None) -> Quantile:
    """The mean and std are those of the variable itself, so the normal that is cut has to be solved for."""
    from scipy.optimize import root

    if low is None and high is None:
        raise ValueError("a truncated normal needs low, high or both")
    ends = np.array([-np.inf if low is None else low, np.inf if high is None else high])

    def standardised(parent: Array) -> Quantile:
        centre, spread = parent[0], np.exp(parent[1])
        unit = cut_normal(*(((ends - mean) / std - centre) / spread))
        return lambda u: centre + spread * unit(u)

    with np.errstate(all="ignore"):
        found = root(lambda parent: np.subtract(moments(standardised(parent)), (0, 1)), [0.0, 0.0], tol=1e-13)
    if not np.abs(found.fun).max() < 1e-8:
        raise ValueError("no truncated normal between low and high has this mean and std (those after the cut)")
    unit = standardised(found.x)
    return lambda u: np.clip(mean + std * unit(u), *ends)


FAMILIES = {
    "normal": _normal,
    "lognormal": _lognormal,
    "uniform": _uniform,
    "gumbel": _gumbel,
    "weibull": _weibull,
    "gamma": _gamma,
    "exponential": _exponential,
    "beta": _beta,
    "triangular": _triangular,
    "truncated-normal": _truncated_normal,
}
_ALIASES = {"gaussian": "normal", "gauss": "normal", "gumbelmax": "gumbel", "truncnormal": "truncated-normal"}


def family_named(name: str) -> str | None:
    """One of FAMILIES, whatever the letter case, hyphens or spaces."""
    letters = "".join(filter(str.isalnum, name.casefold()))
    return (_ALIASES | {family.replace("-", ""): family for family in FAMILIES}).get(letters)


@functools.cache
def hermite_rule() -> tuple[Array, Array]:
    """Nodes and weights for an expectation over a standard normal."""
    nodes, weights = special.roots_hermitenorm(96)
    inner = np.abs(nodes) < 10
    return nodes[inner], weights[inner] / weights.sum()


def truncated(quantile: Quantile, low: float, high: float) -> Quantile:
    """What is left between the two, scaled to a probability of one."""
    a, b = (_score_of(quantile, end) for end in (low, high))
    if not max(special.ndtr(b) - special.ndtr(a), special.ndtr(-a) - special.ndtr(-b)) > LEAST_MASS:
        raise ValueError("low and high leave next to nothing of the distribution")
    scores = cut_normal(a, b)
    return lambda u: np.clip(quantile(scores(u)), low, high)


def _score_of(quantile: Quantile, x: float) -> float:
    """The u of a value; infinite if the distribution ends before it."""
    grid = np.linspace(-LAST_SCORE, LAST_SCORE, 65)
    first, last = quantile(grid[[0, -1]])
    if not first < x < last:
        return -np.inf if x <= first else np.inf
    for _ in range(9):  # each narrows it 64 times, down to the last digit
        above = int(np.clip(np.searchsorted(quantile(grid), x), 1, len(grid) - 1))
        grid = np.linspace(grid[above - 1], grid[above], len(grid))
    return float(grid[-1])


def moments(quantile: Quantile, rule: tuple[Array, Array] | None = None) -> tuple[float, float]:
    nodes, weights = rule or hermite_rule()
    x = quantile(nodes)
    mean = weights @ x
    return float(mean), float(np.sqrt(weights @ (x - mean) ** 2))
