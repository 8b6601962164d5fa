"""From the keys of one variable, in whichever way they give its distribution, to a Marginal."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from ..probability.distributions import FAMILIES, family_named
from ..probability.laws import Given, is_count, law, scipy_distribution, shapes_of
from ..probability.marginal import UNCUT, Marginal

Scatters = dict[str, float]  # a variable's numbers, by key

# The families in which `low` or `high` is a parameter. In the others it truncates.
_STARTS_AT_LOW = ("lognormal", "weibull", "gamma", "exponential")
_LIES_BETWEEN = ("uniform", "beta", "triangular", "truncated-normal")
_STDS_IN_TOLERANCE = {"normal": 3.0, "uniform": math.sqrt(3), "triangular": math.sqrt(6)}
_SPREADS = {"std": "std", "cov": "cov", "tolerance": "tolerance", "share": "tolerance"}
_COMMON = {"mean", "p", "fractile", "low", "high", *_SPREADS}
_SHAPES = {
    "lognormal": "shape (the standard deviation of its logarithm) and scale (its median)",
    "weibull": "shape and scale",
    "gamma": "shape and scale",
}
_NOT_BOTH = "give mean and std, or the distribution's own parameters, not both"
WIDENINGS = 200  # of the search for the mean that gives a fractile


def _std(family: str | Given, given: Scatters) -> float | None:
    """By `std`, `cov` or `tolerance`."""
    keys = [key for key in _SPREADS if key in given]
    if len(keys) > 1:
        raise ValueError(f"give {_SPREADS[keys[0]]} or {_SPREADS[keys[1]]}, not both")
    if not keys:
        return None
    std = given[keys[0]]
    if keys[0] in ("cov", "share"):
        if "mean" not in given:
            raise ValueError("mean is missing")
        std *= abs(given["mean"])
    if _SPREADS[keys[0]] != "tolerance":
        return std
    if family not in _STDS_IN_TOLERANCE:
        raise ValueError(f"a tolerance goes with {', '.join(_STDS_IN_TOLERANCE)}. Give others by std or cov")
    return std / _STDS_IN_TOLERANCE[str(family)]


def _unit_moments(family: str, shape: float) -> tuple[float, float]:
    """The mean and std of a family that starts at zero, with a `scale` of one."""
    if family == "lognormal":
        return math.exp(shape**2 / 2), math.exp(shape**2 / 2) * math.sqrt(math.expm1(shape**2))
    if family == "weibull":
        first, second = math.lgamma(1 + 1 / shape), math.lgamma(1 + 2 / shape)
        return math.exp(first), math.exp(first) * math.sqrt(math.expm1(second - 2 * first))
    return shape, math.sqrt(shape)  # a gamma, or with a shape of one an exponential


def _with_moments(given: Scatters, mean: float, std: float) -> Scatters:
    return {key: given[key] for key in ("low", "high") if key in given} | {"mean": mean, "std": std}


def _by_location_and_scale(family: str, given: Scatters, own: Scatters) -> Scatters:
    """Of a normal or a Gumbel. Either may stand in for its moment."""
    unit_mean, unit_std = (0.0, 1.0) if family == "normal" else (np.euler_gamma, math.pi / math.sqrt(6))
    std = _std(family, given)
    if (std and "scale" in own) or ("mean" in given and "loc" in own):
        raise ValueError(_NOT_BOTH)
    if not (std := std or own.get("scale", 0.0) * unit_std):
        raise ValueError("scale is missing")
    if "mean" not in given and "loc" not in own:
        raise ValueError("loc or mean is missing")
    return _with_moments(given, given["mean"] if "mean" in given else own["loc"] + std / unit_std * unit_mean, std)


def _by_shape_and_scale(family: str, given: Scatters, own: Scatters) -> Scatters:
    """Of a family that starts at `low`. The mean may stand in for the scale."""
    if not own:
        return given
    if family in _SHAPES and "shape" not in own:
        raise ValueError(f"the parameters of a {family} distribution are {_SHAPES[family]}, and loc if it is shifted")
    if given.keys() & _SPREADS.keys() or ("mean" in given and "scale" in own):
        raise ValueError(_NOT_BOTH)
    if "mean" not in given and "scale" not in own:
        raise ValueError("scale is missing")
    (unit_mean, unit_std), start = _unit_moments(family, own.get("shape", 1.0)), given.get("low", 0.0)
    mean = given["mean"] if "mean" in given else start + own["scale"] * unit_mean
    if mean <= start:
        raise ValueError(f"the mean must lie above {start:g}, and it is {mean:g}")
    return _with_moments(given, mean, (mean - start) / unit_mean * unit_std)


def _by_ends(family: str, given: Scatters, own: Scatters) -> Scatters:
    """Of a uniform or a beta, whose `scale` is its width."""
    start = given.get("low", 0.0)
    if "scale" in own:
        if "high" in given:
            raise ValueError("scale and high both say where it ends, so give one")
        given = given | {"low": start, "high": start + own["scale"]}
    if not own.keys() & {"a", "b"}:
        return given
    if not own.keys() >= {"a", "b"}:
        raise ValueError("the shapes of a beta distribution are a and b")
    if given.keys() & {"mean", *_SPREADS}:
        raise ValueError(_NOT_BOTH)
    a, b, width = own["a"], own["b"], given.get("high", 1.0) - start
    return _with_moments(given, start + width * a / (a + b), width * math.sqrt(a * b / (a + b + 1)) / (a + b))


def _by_own_parameters(family: str, given: Scatters, own: Scatters) -> Scatters:
    """The keys with `loc`, `scale` and the shapes turned into the mean, the std and the ends."""
    allowed = ["loc", "scale", *{"beta": ["a", "b"], **{name: ["shape"] for name in _SHAPES}}.get(family, [])]
    for key, value in own.items():
        if key not in allowed:
            raise ValueError(f"a {family} distribution has no {key.removeprefix('own.')}; it has {', '.join(allowed)}")
        if key != "loc" and value <= 0:
            raise ValueError(f"{key} must be above zero")
    if family in ("normal", "gumbel"):
        return _by_location_and_scale(family, given, own)
    if "loc" in own:
        if "low" in given:
            raise ValueError(f"loc and low both say where a {family} distribution starts, so give one")
        given, own = given | {"low": own["loc"]}, {key: value for key, value in own.items() if key != "loc"}
    return _by_shape_and_scale(family, given, own) if family in _STARTS_AT_LOW else _by_ends(family, given, own)


def _triangular(given: Scatters, own: Scatters) -> Marginal:
    if own.keys() & {"loc", "scale", "shape"}:
        if given or "mode" in own or "scale" not in own:
            raise ValueError("give a triangular distribution by low, mode and high, or by loc, scale and shape")
        given = {"low": own.get("loc", 0.0), "high": own.get("loc", 0.0) + own["scale"]}
        own = {"mode": given["low"] + own.get("shape", 0.5) * own["scale"]}
    low, high, std = given.get("low"), given.get("high"), _std("triangular", given)
    if low is None and high is None and std and ("mean" in given) != ("mode" in own):
        return Marginal("triangular", given.get("mean", own.get("mode", 0.0)), std)
    if low is None or high is None or std or ("mean" in given and "mode" in own):
        raise ValueError("give a triangular distribution by low, mode and high, or by mean and tolerance or std")
    mode = 3 * given["mean"] - low - high if "mean" in given else own.get("mode", (low + high) / 2)
    if not low <= mode <= high:
        raise ValueError(f"its mode, {mode:g}, must lie between low and high")
    rise, width = mode - low, high - low
    return Marginal(
        "triangular", (low + mode + high) / 3, math.sqrt((rise**2 - rise * width + width**2) / 18), low, high
    )


def _of_a_family(family: str, given: Scatters, own: Scatters) -> Marginal:
    if family == "triangular":
        return _triangular(given, own)
    if own:
        given = _by_own_parameters(family, given, own)
    mean, low, high = given.get("mean"), given.get("low"), given.get("high")
    if family == "uniform" and (low is not None or high is not None):
        if low is None or high is None or given.keys() & {"mean", *_SPREADS}:
            raise ValueError(
                "give a uniform distribution by low and high, or by mean and std; a design variable by std"
            )
        return Marginal(family, (low + high) / 2, (high - low) / math.sqrt(12), low, high)
    std = _std(family, given)
    if family == "exponential" and mean is not None:
        if std is not None and low is not None and not own:
            raise ValueError("an exponential distribution starts at mean - std, so give std or low, not both")
        std = mean - (low or 0.0) if std is None else std
    if mean is None or std is None:
        raise ValueError("mean is missing" if mean is None else "std or cov is missing")
    if family in _LIES_BETWEEN:
        return Marginal(family, mean, std, low, high)
    if family in _STARTS_AT_LOW:
        return cut(Marginal(family, mean, std, low), None, high)
    return cut(Marginal(family, mean, std), low, high)


def _of_a_count(name: str | Given, given: Scatters, own: Scatters) -> Marginal:
    if isinstance(name, str) and scipy_distribution(name).name == "poisson" and "mean" in given and "mu" not in own:
        own, given = own | {"mu": given["mean"]}, {key: value for key, value in given.items() if key != "mean"}
    if given.keys() - {"low", "high"}:
        raise ValueError("a count is given by its own parameters alone, or a poisson by its mean")
    found = law(name, parameters := tuple(sorted(own.items())))
    low, high = given.get("low"), given.get("high")
    ends = None if low is None else math.ceil(low), None if high is None else math.floor(high)
    if ends[0] is not None and ends[1] is not None and ends[0] >= ends[1]:
        raise ValueError("low and high must leave at least two whole numbers")
    return cut(Marginal(name, found.mean, found.std, parameters=parameters), *ends)


def _of_a_law(name: str | Given, given: Scatters, own: Scatters) -> Marginal:
    """Of scipy.stats, or an object."""
    own = {key.removeprefix("own."): value for key, value in own.items()}
    if isinstance(name, str):
        shapes = shapes_of(scipy_distribution(name))
        if "shape" in own and len(shapes) == 1 and shapes[0] not in own:
            own[shapes[0]] = own.pop("shape")
        own |= {key: given[key] for key in ("low", "high") if key in shapes and key in given}
        given = {key: value for key, value in given.items() if key not in {"low", "high"} & {*shapes}}
    if is_count(name):
        return _of_a_count(name, given, own)
    found, mean, std = law(name, parameters := tuple(sorted(own.items()))), given.get("mean"), _std(name, given)
    if (std and "scale" in own) or (mean is not None and "loc" in own):
        raise ValueError("give mean and std, or loc and scale, not both")
    if mean is None and std:
        raise ValueError("mean is missing")
    marginal = Marginal(name, found.mean if mean is None else mean, std or found.std, parameters=parameters)
    return cut(marginal, given.get("low"), given.get("high"))


def cut(marginal: Marginal, low: float | None, high: float | None) -> Marginal:
    """Truncated at those that are given."""
    return replace(marginal, cut=(UNCUT[0] if low is None else low, UNCUT[1] if high is None else high))


def _with_fractile(placed: Callable[[float], Marginal], p: float, value: float, step: float) -> Marginal:
    """`placed` at the mean that gives the fractile. The search widens from the value, and backs off from a bad mean."""
    from scipy.optimize import brentq

    def miss(mean: float) -> float:
        return placed(mean).fractile(float(ndtri(p))) - value

    near, first = value, miss(value)
    step = math.copysign(step, -first)
    for _ in range(WIDENINGS if first else 0):
        try:
            is_passed = miss(near + step) * first <= 0
        except (ValueError, ArithmeticError):
            step /= 2
            continue
        if is_passed:
            return placed(brentq(miss, near, near + step, xtol=1e-14 * abs(step), rtol=1e-14))
        near, step = near + step, 1.5 * step
    if first:
        raise ValueError(f"fractile: no mean gives this distribution a {p:g} fractile of {value:g}")
    return placed(value)


def _marginal(family: str | Given, given: Scatters) -> Marginal:
    own = {key: value for key, value in given.items() if key not in _COMMON}
    given = {key: value for key, value in given.items() if key in _COMMON}
    if family == "truncated-normal" and own:  # they are those of the normal that is cut
        family = "normal"
    if isinstance(family, str) and family in FAMILIES:
        marginal = _of_a_family(family, given, own)
    else:
        marginal = _of_a_law(family, given, own)
    marginal.fractile(0.0)
    return marginal


def marginal_of(dist: str | Given | None, given: Scatters, is_chosen: bool = False) -> tuple[Marginal, float | None]:
    """And its cov, if its scatter grows with its mean. A variable `is_chosen` if it is a design variable."""
    if dist is None:
        raise ValueError('dist is missing, such as dist = "normal"')
    family = family_named(dist) or dist if isinstance(dist, str) else dist
    if given.get("low", -math.inf) >= given.get("high", math.inf):
        raise ValueError("low must lie below high")
    if "fractile" in given:
        if "mean" in given:
            raise ValueError("give mean or fractile, not both")
        if is_count(family):
            raise ValueError("a count reaches each value over a range of probabilities, so a fractile cannot place it")
        rest = {key: value for key, value in given.items() if key not in ("p", "fractile")}

        def placed(mean: float) -> Marginal:
            return _marginal(family, rest | {"mean": mean})

        return _with_fractile(placed, given["p"], given["fractile"], placed(given["fractile"]).std / 4), None
    marginal = _marginal(family, given)
    if not is_chosen:
        return marginal, None
    if marginal.is_count or (family == "triangular" and marginal.low is not None):
        raise ValueError("a design variable scatters about its mean, by std, cov or tolerance, and is no count")
    is_from_zero = family in _STARTS_AT_LOW and not marginal.low
    if family in _SHAPES and "shape" in given and not is_from_zero:
        raise ValueError("with low, give a design variable's scatter by std or cov")
    if given.keys() & {"cov", "share"} or (is_from_zero and not given.keys() & _SPREADS.keys()):
        return marginal, given.get("cov") or marginal.std / abs(marginal.mean)
    return marginal, None
