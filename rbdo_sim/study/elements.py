"""Array variables as their elements, each a variable of its own with a name such as `A[0]`."""

from collections.abc import Mapping
from typing import Any, TypeVar

from rbdo_adapters.values import Size, element_names

from .base import at, validated
from .schema import StudySpec
from .variable_schema import ArraySpec, Scatter

Kind = TypeVar("Kind", bound=Scatter)


def variable_sizes(spec: StudySpec) -> dict[str, Size]:
    """Of those that are numbers."""
    tables = (spec.numeric_design, spec.random, spec.epistemic)
    return {name: one.size if isinstance(one, ArraySpec) else None for table in tables for name, one in table.items()}


def _entry(key: str, value: Any, element: int, size: int) -> Any:
    if isinstance(value, dict):
        return {name: _entry(name, one, element, size) for name, one in value.items()}
    if isinstance(value, tuple):
        return tuple(_entry(key, end, element, size) for end in value)
    if not isinstance(value, list) or key in ("values", "data"):
        return value
    if len(value) != size:
        raise ValueError(f"{key} lists {len(value)} numbers, but size is {size}")
    return value[element]


def scalar_variables(table: str, entries: Mapping[str, Kind | ArraySpec], kind: type[Kind]) -> dict[str, Kind]:
    found = {}
    for name, entry in entries.items():
        if not isinstance(entry, ArraySpec):
            found[name] = entry
            continue
        given = {key: getattr(entry, key) for key in entry.model_fields_set - {"size"}}
        for i, element in enumerate(element_names(name, entry.size)):
            with at(f"{table}.{name}"):
                own = {key: _entry(key, value, i, entry.size) for key, value in given.items()}
            found[element] = validated(kind, own, f"{table}.{element}: ")
    return found
