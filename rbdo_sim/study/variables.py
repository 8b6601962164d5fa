"""From the variable tables of a study to a Space."""

import itertools
import math
from collections.abc import Collection
from dataclasses import replace

import numpy as np
from rbdo_adapters.errors import suggest
from rbdo_adapters.values import element_names

from ..probability.distributions import FAMILIES, Marginal, family_named, scipy_shape
from ..probability.evidence import FocalElements
from ..probability.space import Catalogue, DesignVariable, Space
from .base import at
from .catalogues import Stock
from .elements import scalar_variables, variable_sizes
from .schema import DesignSpec, EpistemicSpec, RandomSpec, Scatter, StudySpec

MASS_TOLERANCE = 1e-3  # lets thirds be written as 0.3333
_TAKES = {
    "low": "uniform lognormal weibull gamma exponential beta truncated-normal",
    "high": "uniform beta truncated-normal",
}


def _marginal(spec: Scatter, mean: float | None) -> Marginal:
    if spec.dist is None:
        raise ValueError('dist is missing, such as dist = "normal"')
    if spec.std and spec.cov:
        raise ValueError("give std or cov, not both")
    family, low, high = family_named(spec.dist) or spec.dist, spec.low, spec.high
    std = spec.cov * abs(mean) if spec.cov and mean is not None else spec.std
    for key, takers in _TAKES.items():
        if getattr(spec, key) is not None and family not in takers.split():
            raise ValueError(f"a {family} distribution takes no {key}; these do: {', '.join(takers.split())}")
    if low is not None and high is not None and low >= high:
        raise ValueError("low must lie below high")
    parameters = tuple(sorted(spec.parameters.items()))
    if family not in FAMILIES:
        _, own_mean, own_std = scipy_shape(family, parameters)
        if (std and "scale" in spec.parameters) or (mean is not None and "loc" in spec.parameters):
            raise ValueError("give mean and std, or loc and scale, not both")
        if mean is None and (spec.std or spec.cov):
            raise ValueError("mean is missing")
        mean, std = own_mean if mean is None else mean, own_std if std is None else std
    elif parameters:
        raise ValueError(f'give {family} by mean and std; parameters go with scipy names, such as "scipy.gamma"')
    elif family == "uniform" and (low is not None or high is not None):
        if low is None or high is None or mean is not None or spec.std or spec.cov:
            raise ValueError(
                "give a uniform distribution by low and high, or by mean and std; a design variable by std"
            )
        mean, std = (low + high) / 2, (high - low) / math.sqrt(12)
    elif family == "exponential" and mean is not None:
        if std is not None and low is not None:
            raise ValueError("an exponential distribution starts at mean - std, so give std or low, not both")
        std = mean - (low or 0.0) if std is None else std
    if mean is None or std is None:
        raise ValueError("mean is missing" if mean is None else "std or cov is missing")
    marginal = Marginal(family, mean, std, low, high, parameters)
    marginal(np.zeros(1))
    return marginal


def allowed_value(variable: DesignVariable, value: float) -> float:
    """The value, if a design may have it."""
    if not variable.lower <= value <= variable.upper:
        raise ValueError(f"{value:g} lies outside the bounds [{variable.lower:g}, {variable.upper:g}]")
    if variable.nearest(value) != value:
        raise ValueError(f"{value:g} is not an allowed value; the nearest is {variable.nearest(value):g}")
    return value


def _design_variable(name: str, spec: DesignSpec) -> DesignVariable:
    values = tuple(sorted(set(spec.values or ())))
    if bool(values) == bool(spec.bounds):
        raise ValueError("give either bounds = [low, high] or values = [...]")
    lower, upper = spec.bounds or (values[0], values[-1])
    if spec.integer and any(value != round(value) for value in values):
        raise ValueError("with integer = true, values must be whole numbers")
    if spec.integer:
        lower, upper = float(math.ceil(lower)), float(math.floor(upper))
    if lower > upper:
        raise ValueError(f"bounds must be [low, high] with a value between them, not {list(spec.bounds or ())}")
    variable = DesignVariable(name, lower, upper, lower, integer=spec.integer, values=values)
    try:
        start = variable.nearest((lower + upper) / 2) if spec.start is None else allowed_value(variable, spec.start)
    except ValueError as error:
        raise ValueError(f"start: {error}") from None
    if not spec.model_fields_set & Scatter.model_fields.keys():
        return replace(variable, start=start)
    if spec.cov and lower <= 0 <= upper:
        raise ValueError("with cov the bounds must exclude zero, where there would be no scatter")
    scatter = _marginal(spec, start)
    cov = 1.0 if scatter.family == "exponential" and not (spec.std or spec.cov or spec.low) else spec.cov
    variable = replace(variable, start=start, scatter=scatter, cov=cov)
    for bound in (lower, upper):
        try:
            variable.at(bound)(np.zeros(1))
        except ValueError as error:
            raise ValueError(f"bounds: at {bound:g}, {error}") from None
    return variable


def _evidence(spec: EpistemicSpec) -> tuple[list[tuple[float, float]], list[float]]:
    masses = spec.masses or [1.0]
    if len(masses) != len(spec.intervals):
        raise ValueError(f"masses must have one entry for each of the {len(spec.intervals)} intervals")
    if abs(sum(masses) - 1) > MASS_TOLERANCE:
        raise ValueError(f"masses must sum to one, not {sum(masses):g}")
    if any(low > high for low, high in spec.intervals):
        raise ValueError("intervals must each be [low, high]")
    return spec.intervals, masses


def _correlations(spec: StudySpec) -> dict[tuple[str, str], float]:
    sizes = variable_sizes(spec)
    whole = [*(name for name, variable in spec.numeric_design.items() if variable.dist), *spec.random]
    members = {name: element_names(name, sizes[name]) for name in whole}
    members |= {element: [element] for elements in members.values() for element in elements}
    pairs: dict[tuple[str, str], float] = {}
    for entry in spec.correlation:
        for name in entry.between:
            if name not in members:
                raise ValueError(f"between: {name!r} is not a variable that scatters.{suggest(name, members)}")
        elements = sorted(element for name in entry.between for element in members[name])
        if len(elements) < 2:
            raise ValueError("between: name at least two variables, or an array")
        for a, b in itertools.combinations(elements, 2):
            if a == b or pairs.setdefault((a, b), entry.rho) != entry.rho:
                raise ValueError(f"{a} is named twice" if a == b else f"{a} and {b} are given two correlations")
    return pairs


def build_space(spec: StudySpec, used: Collection[str], stocks: Collection[Stock]) -> Space:
    """All variables are checked, but one that nothing uses adds no dimension, and so changes nothing."""
    design, random, intervals = [], {}, {}
    used = {
        element for name, size in variable_sizes(spec).items() if name in used for element in element_names(name, size)
    }
    for name, entry in scalar_variables("design", spec.numeric_design, DesignSpec).items():
        with at(f"design.{name}"):
            variable = _design_variable(name, entry)
        design.append(variable if name in used else replace(variable, scatter=None, cov=None))
    design += [variable for stock in stocks for variable in stock.variables]
    place = {variable.name: i for i, variable in enumerate(design)}
    catalogues = tuple(
        Catalogue(element, tuple(place[name] for name in names), stock.labels, stock.rows)
        for stock in stocks
        for element, names in stock.elements.items()
        if names
    )
    for name, scatter in scalar_variables("random", spec.random, RandomSpec).items():
        with at(f"random.{name}"):
            random[name] = _marginal(scatter, scatter.mean)
    for name, evidence in spec.epistemic.items():
        with at(f"epistemic.{name}"):
            intervals[name] = _evidence(evidence)
    intervals = {name: evidence for name, evidence in intervals.items() if name in used}
    with at("epistemic"):
        focal = FocalElements.product(list(intervals.values()))
    with at("correlation"):
        random = {name: marginal for name, marginal in random.items() if name in used}
        space = Space(design, random, _correlations(spec), list(intervals), focal, catalogues)
        for corner in (space.lower, space.upper, np.array([variable.start for variable in design])):
            space.factor(corner)
    return space
