"""From the variable tables of a study to a Space."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from rbdo_adapters.values import Size, element_names

from ..probability.evidence import FocalElements
from ..probability.marginal import SCATTER_RATIO, Marginal
from ..probability.space import Catalogue, DesignVariable, Space, Spread
from .base import at
from .catalogues import Stock
from .constants import Case, Constants
from .correlations import correlations
from .elements import scalar_variables, variable_sizes
from .fits import Fitted, fit_warnings, fitted
from .marginals import Scatters, marginal_of
from .parameters import Parameters, names_in_parameters
from .schema import StudySpec
from .variable_schema import DesignSpec, EpistemicSpec, RandomSpec

MASS_TOLERANCE = 1e-3  # lets thirds be written as 0.3333


@dataclass(frozen=True)
class Inputs:
    """What is known of the variables beside their Space. Those that nothing uses are here too.

    `read` are the names in their parameters. `fits` and `marginals` are of the random ones, by element.
    """

    marginals: Mapping[str, Marginal]
    fits: Mapping[str, Fitted]
    read: frozenset[str]
    warnings: tuple[str, ...]


def allowed_value(variable: DesignVariable, value: float) -> float:
    """The value, if a design may have it."""
    if not variable.lower <= value <= variable.upper:
        raise ValueError(f"{value:g} lies outside the bounds [{variable.lower:g}, {variable.upper:g}]")
    if variable.nearest(value) != value:
        raise ValueError(f"{value:g} is not an allowed value; the nearest is {variable.nearest(value):g}")
    return value


def _design_variable(name: str, spec: DesignSpec) -> DesignVariable:
    values = tuple(sorted(set(map(float, spec.values or ()))))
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
    return replace(variable, start=start)


def _scattering(variable: DesignVariable, spec: DesignSpec, given: Scatters) -> DesignVariable:
    lower, upper = variable.lower, variable.upper
    if given.keys() & {"loc", "scale"} and "shape" in given:
        raise ValueError("its mean is chosen, so give its shape alone, or std or cov")
    scatter, cov = marginal_of(spec.dist, given | {"mean": variable.start}, is_chosen=True)
    if cov and lower <= 0 <= upper:
        raise ValueError("with cov the bounds must exclude zero, where there would be no scatter")
    variable = replace(variable, scatter=scatter, cov=cov)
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


def _populations(fits: Mapping[str, Fitted], used: Collection[str]) -> dict[str, list[str]]:
    """Of the variables whose predictive distributions come from the same tests, by a name for their scatter."""
    together: dict[tuple[object, ...], list[str]] = {}
    for name, one in fits.items():
        if name in used and one.fit.marginal.tests:
            together.setdefault((one.fit.values, one.fit.marginal), []).append(name)
    return {f"{min(names).partition('[')[0]}.scatter": names for names in together.values() if len(names) > 1}


def _catalogues(design: list[DesignVariable], stocks: Collection[Stock]) -> tuple[Catalogue, ...]:
    place = {variable.name: i for i, variable in enumerate(design)}
    return tuple(
        Catalogue(element, tuple(place[name] for name in names), stock.labels, stock.rows)
        for stock in stocks
        for element, names in stock.elements.items()
        if names
    )


def build_space(
    spec: StudySpec,
    used: Collection[str],
    stocks: Collection[Stock],
    constants: Mapping[Case, Constants],
    sizes: Mapping[str, Size],
    folder: Path,
) -> tuple[Space, Inputs]:
    """All variables are checked, but one that nothing uses adds no dimension, and so changes nothing.

    `used` are the names that the models and the statements read.
    """
    design, intervals, entries = [], {}, scalar_variables("design", spec.numeric_design, DesignSpec)
    used = {
        element for name, size in variable_sizes(spec).items() if name in used for element in element_names(name, size)
    }
    for name, entry in entries.items():
        with at(f"design.{name}"):
            design.append(_design_variable(name, entry))
    design += [variable for stock in stocks for variable in stock.variables]
    parameters, spreads = Parameters(constants, sizes, design), dict[str, Spread]()
    for i, (name, entry) in enumerate(entries.items()):
        if entry.scatters:
            with at(f"design.{name}"):
                variable = _scattering(design[i], entry, parameters.numbers(name, entry))
                spreads |= parameters.spread(f"design.{name}", name, entry, variable.at(variable.start))
            if name in used:
                design[i] = replace(variable, cov=None) if name in spreads else variable
    random, fits = dict[str, Marginal](), dict[str, Fitted]()
    for name, scatter in scalar_variables("random", spec.random, RandomSpec).items():
        with at(f"random.{name}"):
            given = parameters.numbers(name, scatter)
            if scatter.data is None and scatter.column is None:
                random[name] = marginal_of(scatter.dist, given)[0]
            else:
                fits[name] = fitted(name, scatter, given, folder, fits.values())
                random[name] = fits[name].marginal
            spreads |= parameters.spread(f"random.{name}", name, scatter, random[name])
    for name, evidence in spec.epistemic.items():
        with at(f"epistemic.{name}"):
            intervals[name] = _evidence(evidence)
    intervals = {name: evidence for name, evidence in intervals.items() if name in used}
    with at("epistemic"):
        focal = FocalElements.product(list(intervals.values()))
    populations = _populations(fits, used)
    active = {name: marginal for name, marginal in random.items() if name in used}
    active |= {
        name: Marginal(SCATTER_RATIO, 1.0, 1 / math.sqrt(2 * random[some[0]].tests - 2), tests=random[some[0]].tests)
        for name, some in populations.items()
    }
    with at("correlation"):
        pairs = correlations(spec)
        space = Space(design, active, pairs, list(intervals), focal, _catalogues(design, stocks), spreads, populations)
        corners = (np.array([variable.start for variable in design]), space.lower, space.upper)
        near_misses = [space.normal_correlations(corner)[1] for corner in corners if pairs]
    warnings = [
        *fit_warnings({k: one for k, one in fits.items() if k in used}, pairs),
        *[*filter(None, near_misses)][:1],
    ]
    return space, Inputs(random, fits, frozenset(names_in_parameters(spec)), tuple(warnings))
