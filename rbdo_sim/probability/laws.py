"""The distributions of scipy.stats, and objects like them, as maps from a standard normal u."""

import functools
import math
import warnings
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from ..arrays import Array
from .distributions import LAST_SCORE, Quantile, by_tail

MOST_COUNTS = 2**20  # values that a count may take, which are tabulated
FAINT = 1e-18  # a tail of a count that no check can see
NEAREST_END = 5.0  # of u: a straight line from nearer in would change probabilities that matter
_TAIL = np.arange(0, LAST_SCORE + 0.1, 0.25)


class Law(NamedTuple):
    """Where a heavy tail has no moments, the median and a like spread stand in."""

    quantile: Quantile
    mean: float
    std: float
    is_count: bool
    moments: int  # how many of those two exist


class Given:
    """A distribution that has no name: any object with `ppf` and `isf`, or with `icdf` and `iccdf`."""

    def __init__(self, source: Any) -> None:
        self.source = source
        is_classic = hasattr(source, "ppf")
        self.ppf, self.isf = (source.ppf, source.isf) if is_classic else (source.icdf, source.iccdf)
        self.mean, self.std = source.mean, source.std if is_classic else source.standard_deviation
        self.sf, self.cdf = source.sf if is_classic else source.ccdf, source.cdf

    def __repr__(self) -> str:
        """By its quantiles, so that it is the same in every process."""
        quantiles = ", ".join(f"{float(self.ppf(p)):.9g}" for p in (1e-4, 0.01, 0.16, 0.5, 0.84, 0.99, 1 - 1e-4))
        return f"a distribution with the quantiles {quantiles}"


def is_distribution(value: Any) -> bool:
    methods = (("ppf", "isf", "cdf", "sf", "mean", "std"), ("icdf", "iccdf", "cdf", "ccdf", "standard_deviation"))
    return any(all(hasattr(value, name) for name in names) for names in methods)


def scipy_distribution(name: str) -> Any:
    """The scipy.stats distribution of that name, or None."""
    from scipy import stats

    name = name.casefold().removeprefix("scipy.").removeprefix("stats.")
    found = getattr(stats, {"binomial": "binom", "geometric": "geom"}.get(name, name), None)
    return found if isinstance(found, stats.rv_continuous | stats.rv_discrete) else None


def _is_discrete(distribution: Any) -> bool:
    return hasattr(distribution, "pmf") and not hasattr(distribution, "pdf")


def shapes_of(distribution: Any) -> list[str]:
    return distribution.shapes.split(", ") if distribution.shapes else []


def _sound_reach(values: Array) -> int:
    """The last place in a tail up to which the quantiles are finite and in order."""
    is_sound = np.isfinite(values) & (np.diff(values, prepend=values[0]) >= 0)
    # Quantiles that are found by search may leap to the end of their bracket.
    steps = np.diff(values, prepend=values[0])
    is_sound[2:] &= ~(steps[2:] > 1e6 * (values[1:-1] - values[0]))
    return len(values) - 1 if is_sound.all() else int(np.argmin(is_sound)) - 1


def _tail_values(quantile: Quantile, side: int) -> Array:
    """Outward from the median, rising. NaN from the first that raises."""
    values = np.full(len(_TAIL), np.nan)
    try:
        return np.asarray(side * quantile(side * _TAIL))
    except (ValueError, ArithmeticError, RuntimeError):
        for i, u in enumerate(_TAIL):
            try:
                values[i] = side * quantile(np.array([side * u]))[0]
            except (ValueError, ArithmeticError, RuntimeError):
                break
    return values


def _continuous(frozen: Any) -> Quantile:
    """Many of scipy's quantiles are infinite from about 1e-16 on. Past the last sound one the map goes straight on."""

    def raw(u: Array) -> Array:
        with warnings.catch_warnings(action="ignore"):
            return by_tail(frozen.ppf, frozen.isf)(u)

    ends, slopes = [], []
    for side in (-1, 1):
        values = _tail_values(raw, side)
        last = _sound_reach(values)
        is_sound = last > 0 and _TAIL[last] >= NEAREST_END
        ends.append(side * (_TAIL[last] if is_sound else np.inf))
        slopes.append((values[last] - values[last - 1]) / _TAIL[1] if is_sound else 0.0)
    support = frozen.ppf(0.0), frozen.isf(0.0)

    def quantile(u: Array) -> Array:
        within = np.clip(u, ends[0], ends[1])
        x = raw(within)
        beyond = within != u
        x[beyond] = np.clip(x[beyond] + ((u - within) * np.where(u < 0, *slopes))[beyond], *support)
        return x

    return quantile


def _relaxed_count(frozen: Any) -> Quantile:
    """Piecewise linear, and half-way between two counts just where the one gives way to the other."""
    middle, width = float(frozen.ppf(0.5)), 8
    while frozen.sf(middle + width) > FAINT or frozen.cdf(middle - width) > FAINT:
        if (width := 2 * width) > MOST_COUNTS:
            raise ValueError(f"a count may take at most {MOST_COUNTS:,} values. Use a continuous distribution")
        if frozen.sf(middle + width) == frozen.sf(middle + width / 2) < 1e-14:  # it is only rounding
            break
    counts = np.arange(round(middle) - width, round(middle) + width + 1, dtype=float)
    below, above = frozen.cdf(counts), frozen.sf(counts)
    if any(frozen.ppf(p) % 1 for p in np.linspace(0.01, 0.99, 25)):
        raise ValueError("a discrete distribution must take whole numbers. Scale it in the model")
    is_edge = (below > FAINT) & (above > FAINT)
    if not is_edge.any():
        raise ValueError("it takes only one value, so make it a constant")
    edges = np.where(below < above, special.ndtri(below), -special.ndtri(above))[is_edge]
    counts = counts[is_edge]
    scores, values = np.r_[-LAST_SCORE, edges, LAST_SCORE], np.r_[counts[0], counts + 0.5, counts[-1] + 1]
    return lambda u: np.interp(u, np.maximum.accumulate(scores), values)


def is_count(source: str | Given) -> bool:
    """Of a name in scipy.stats, whatever its parameters, or of an object."""
    return law(source).is_count if isinstance(source, Given) else _is_discrete(scipy_distribution(source))


def _law_of(frozen: Any, is_whole: bool) -> Law:
    with warnings.catch_warnings(action="ignore"):
        mean, std, median = float(frozen.mean()), float(frozen.std()), float(frozen.ppf(0.5))
        quantile = _relaxed_count(frozen) if is_whole else _continuous(frozen)
    spread = float(frozen.ppf(0.84) - frozen.ppf(0.16)) / 2
    moments = 2 if math.isfinite(mean + std) else int(math.isfinite(mean))
    return Law(
        quantile, mean if math.isfinite(mean) else median, std if math.isfinite(std) else spread, is_whole, moments
    )


@functools.lru_cache(maxsize=256)
def law(source: str | Given, parameters: tuple[tuple[str, float], ...] = ()) -> Law:
    """Of a name in scipy.stats with its parameters, or of an object."""
    if isinstance(source, Given):
        try:
            median = float(source.ppf(0.5))
        except TypeError:
            raise ValueError("it must be one distribution with its parameters, such as stats.gamma(4)") from None
        return _law_of(source, is_whole=bool(source.cdf(median + 0.5) == source.cdf(median) > source.cdf(median - 0.5)))
    distribution = scipy_distribution(source)
    try:
        frozen = distribution(**dict(parameters))
    except TypeError:
        placing = ["loc"] if _is_discrete(distribution) else ["loc", "scale"]
        raise ValueError(f"the parameters of {source} are {', '.join([*shapes_of(distribution), *placing])}") from None
    with warnings.catch_warnings(action="ignore"):
        if np.isnan(frozen.median()):
            raise ValueError(f"{dict(parameters)} are not valid parameters of {source}")
    return _law_of(frozen, _is_discrete(distribution))
