"""From what a Python program holds to the tables of a study: frozen distributions, samples and matrices."""

from collections.abc import Mapping
from typing import Any

from ..probability.laws import Given, is_distribution, scipy_distribution, shapes_of
from .base import is_list


def distribution_keys(source: Any) -> dict[str, Any]:
    """By name and parameters if scipy has a name for it, so that a report can state it."""
    if hasattr(source, "freeze") and getattr(source, "shapes", None):
        raise ValueError(f"dist: give {source.name} its parameters, as in stats.gamma(4, scale=2)")
    if not is_distribution(source):
        raise ValueError(f"dist: must be a name or a frozen scipy distribution, not {str(source)[:60]!r}")
    family = getattr(source, "dist", None)
    name = str(getattr(family, "name", ""))
    if family is None or type(family) is not type(scipy_distribution(name)):
        return {"dist": Given(source)}
    parameters = dict(zip([*shapes_of(family), "loc", "scale"], source.args)) | source.kwds
    if name == "norm":
        return {"dist": "normal", "parameters": {"loc": 0, "scale": 1} | parameters}
    return {"dist": f"scipy.{name}", "parameters": parameters}


def _variable(entry: Any) -> Any:
    if isinstance(entry, Mapping):
        return entry
    if is_distribution(entry):
        return {"dist": entry}
    return {"data": entry} if is_list(entry) else entry


def _is_matrix(correlation: Any) -> bool:
    if hasattr(correlation, "ndim"):
        return bool(correlation.ndim == 2)
    return is_list(correlation) and len(correlation) > 0 and all(map(is_list, correlation))


def with_objects_as_tables(tables: Mapping[str, Any]) -> dict[str, Any]:
    """A matrix is over the random variables in their order, unless it names its columns."""
    found, random, correlation = dict(tables), tables.get("random"), tables.get("correlation")
    if isinstance(random, Mapping):
        found["random"] = {name: _variable(entry) for name, entry in random.items()}
        if _is_matrix(correlation):
            names = list(getattr(correlation, "columns", ()))
            is_named = bool(names) and all(isinstance(name, str) for name in names)
            found["correlation"] = [{"between": names if is_named else list(random), "rho": correlation}]
    return found
