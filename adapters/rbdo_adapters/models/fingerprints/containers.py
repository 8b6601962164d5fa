"""The content of arrays, frames, matrices and Python's containers, whatever they have worked out lazily and kept."""

import types
from collections.abc import Callable
from typing import Any

import numpy as np

from ...digests import digest


def content_of(value: Any, each: Callable[..., list[str]]) -> Any:
    """None for any other kind of value. `each` describes the values that it holds."""
    package = {kind.__module__.partition(".")[0] for kind in type(value).__mro__}
    if isinstance(value, np.ndarray | np.generic):
        array = np.asarray(value)
        content = each(*array.ravel().tolist()) if array.dtype.hasobject else digest(array.tobytes())
        return content, array.shape, str(array.dtype), each(getattr(value, "__dict__", None))
    if isinstance(value, dict | types.MappingProxyType):
        return "items", each(*value.keys(), *value.values(), getattr(value, "default_factory", None))
    if isinstance(value, tuple | list):
        return "items", each(*value)
    if isinstance(value, set | frozenset):
        return "items", sorted(each(*sorted(value, key=repr)))
    if isinstance(value, int | float | str):
        return "value", next(base for base in (int, float, str) if isinstance(value, base)).__repr__(value)
    if "pandas" in package and hasattr(value, "to_numpy"):
        if hasattr(value, "iterrows"):
            return each(value.attrs, value.index, value.columns, *(column for _, column in value.items()))
        labels = [getattr(value, name, None) for name in ("index", "name", "names", "attrs")]
        return str(value.dtype), each(value.to_numpy(), *(label for label in labels if not callable(label)))
    if type(value).__name__ == "SuperLU":
        return each(value.L, value.U, value.perm_r, value.perm_c)
    if "scipy" in package and hasattr(value, "tocoo"):
        entries = value.tocoo(copy=True)
        entries.sum_duplicates()
        return value.shape, each(entries.data, np.array(entries.coords, np.int64))
    return None
