"""Measures over responses, at a design and a standard normal point."""

from .formulation import formulate
from .measures import FailureEvent, Measures, Nominal, Probability, Quantile, Row, SystemProbability, array_of, rows_of
from .modes import Band, Cliff, Mode, Wedge, with_modes
from .problem import Problem, Site, Source, Tangent

__all__ = [
    "Band",
    "Cliff",
    "FailureEvent",
    "Measures",
    "Mode",
    "Nominal",
    "Probability",
    "Problem",
    "Quantile",
    "Row",
    "Site",
    "Source",
    "SystemProbability",
    "Tangent",
    "Wedge",
    "array_of",
    "formulate",
    "rows_of",
    "with_modes",
]
