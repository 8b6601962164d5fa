"""Measures over responses, at a design and a standard normal point."""

from .problem import Problem, Site, Source, Tangent

__all__ = ["Problem", "Site", "Source", "Tangent"]
