"""Measures over responses, at a design and a standard normal point."""

from .formulation import formulate
from .measures import FailureEvent, Measures, Nominal, Probability, Quantile, Row, SystemProbability, array_of
from .problem import Problem, Site, Source, Tangent

__all__ = [
    "FailureEvent",
    "Measures",
    "Nominal",
    "Probability",
    "Problem",
    "Quantile",
    "Row",
    "Site",
    "Source",
    "SystemProbability",
    "Tangent",
    "array_of",
    "formulate",
]
