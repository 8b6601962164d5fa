"""Marginal distributions, as maps from a standard normal u to the variable.

Every map works from the nearer tail, because ppf(cdf(u)) loses the upper one from u = 8 on.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from ..arrays import Array

Quantile = Callable[[Array], Array]


def _by_tail(lower: Quantile, upper: Quantile) -> Quantile:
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
    unit = _by_tail(lambda p: special.gammaincinv(shape, p), lambda p: special.gammainccinv(shape, p))
    return lambda u: shift + mean / shape * unit(u)


def _exponential(mean: float, std: float, low: float | None, high: float | None) -> Quantile:
    return lambda u: mean - std - std * special.log_ndtr(-u)


def _beta(mean: float, std: float, low: float | None, high: float | None) -> Quantile:
    start, end = 0.0 if low is None else low, 1.0 if high is None else high
    size = (mean - start) * (end - mean) / std**2 - 1
    if size <= 0:
        raise ValueError(f"no beta distribution between low = {start:g} and high = {end:g} has this mean and std")
    a, b = size * (mean - start) / (end - start), size * (end - mean) / (end - start)
    return _by_tail(
        lambda p: start + (end - start) * special.betaincinv(a, b, p),
        lambda p: end - (end - start) * special.betaincinv(b, a, p),
    )


def _cut_normal(a: float, b: float) -> Quantile:
    """The standard normal between a and b."""
    if a + b > 0:  # mirrored, so that the probabilities below are small ones and keep their digits
        mirror = _cut_normal(-b, -a)
        return lambda u: -mirror(-u)
    mass = special.ndtr(b) - special.ndtr(a)
    upper = (lambda p: -special.ndtri(special.ndtr(-b) + p * mass)) if b > 0 else None
    return _by_tail(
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
        unit = _cut_normal(*(((ends - mean) / std - centre) / spread))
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
    "truncated-normal": _truncated_normal,
}
_ALIASES = {"gaussian": "normal", "gauss": "normal", "gumbelmax": "gumbel", "truncnormal": "truncated-normal"}


def family_named(name: str) -> str | None:
    """One of FAMILIES, whatever the letter case, hyphens or spaces."""
    letters = "".join(filter(str.isalnum, name.casefold()))
    return (_ALIASES | {family.replace("-", ""): family for family in FAMILIES}).get(letters)


def scipy_distribution(name: str) -> Any:
    """The continuous scipy.stats distribution of that name, or None."""
    from scipy import stats

    found = getattr(stats, name.casefold().removeprefix("scipy.").removeprefix("stats."), None)
    return found if isinstance(found, stats.rv_continuous) else None


@functools.cache
def hermite_rule() -> tuple[Array, Array]:
    """Nodes and weights for an expectation over a standard normal."""
    nodes, weights = special.roots_hermitenorm(96)
    inner = np.abs(nodes) < 10
    return nodes[inner], weights[inner] / weights.sum()


def moments(quantile: Quantile) -> tuple[float, float]:
    nodes, weights = hermite_rule()
    x = quantile(nodes)
    mean = weights @ x
    return float(mean), float(np.sqrt(weights @ (x - mean) ** 2))


@dataclass(frozen=True)
class Marginal:
    """A family of FAMILIES, or a scipy.stats name with its shape `parameters`, placed by mean and std."""

    family: str
    mean: float
    std: float
    low: float | None = None
    high: float | None = None
    parameters: tuple[tuple[str, float], ...] = ()

    def __call__(self, u: Array) -> Array:
        return _quantile(self)(u)


@functools.lru_cache(maxsize=256)
def scipy_shape(name: str, parameters: tuple[tuple[str, float], ...]) -> tuple[Quantile, float, float]:
    """The map, the mean and the std. Where a heavy tail has no moments, the median and a like spread stand in."""
    try:
        frozen = scipy_distribution(name)(**dict(parameters))
    except TypeError:
        wanted = ", ".join(filter(None, [scipy_distribution(name).shapes, "loc", "scale"]))
        raise ValueError(f"the parameters of {name} are {wanted}") from None
    if np.isnan(frozen.median()):
        raise ValueError(f"{dict(parameters)} are not valid parameters of {name}")
    mean, std = float(frozen.mean()), float(frozen.std())
    spread = (frozen.ppf(0.84) - frozen.ppf(0.16)) / 2
    return (
        _by_tail(frozen.ppf, frozen.isf),
        mean if math.isfinite(mean) else float(frozen.median()),
        float(std if math.isfinite(std) else spread),
    )


@functools.lru_cache(maxsize=4096)
def _quantile(marginal: Marginal) -> Quantile:
    if not marginal.std > 0:
        raise ValueError("the standard deviation must be above zero; with cov, the mean must not be zero")
    if marginal.family in FAMILIES:
        return FAMILIES[marginal.family](marginal.mean, marginal.std, marginal.low, marginal.high)
    shape, mean, std = scipy_shape(marginal.family, marginal.parameters)
    return lambda u: marginal.mean + marginal.std / std * (shape(u) - mean)
