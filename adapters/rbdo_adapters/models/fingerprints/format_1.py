"""What cache format 1 saw of a model. Runs that it stored are found by these digests, so none of them may change."""

import functools
import sys
import types
from pathlib import Path
from typing import Any

import numpy as np

from ...digests import digest
from .nearby import LIBRARIES, nearby_code


class _Opaque(Exception):
    """A value whose effect on the output cannot be pinned down."""


def _is_library(module: types.ModuleType | None) -> bool:
    if module is None or module.__name__ == "__main__":
        return False
    file = getattr(module, "__file__", None)
    return file.startswith(LIBRARIES) if file else module.__name__.partition(".")[0] in sys.stdlib_module_names


def _names(code: types.CodeType) -> set[str]:
    return set(code.co_names).union(*(_names(c) for c in code.co_consts if isinstance(c, types.CodeType)))


def _described(value: Any, seen: list[Any]) -> Any:
    """Plain data that changes whenever the value's behaviour can."""
    if value is None or value is Ellipsis or isinstance(value, str | bytes | int | float | complex | Path | range):
        return repr(value)
    if isinstance(value, np.ndarray | np.generic) and value.dtype != object:
        return digest(value.tobytes(), value.shape, str(value.dtype))
    if any(value is parent for parent in seen):
        return "itself"
    inner = functools.partial(_described, seen=[*seen, value])
    match value:
        case tuple() | list():
            return [inner(item) for item in value]
        case set() | frozenset():
            return sorted(repr(inner(item)) for item in value)
        case dict():
            return inner(list(value.items()))
        case types.CodeType():
            return inner((value.co_code, value.co_consts, value.co_names, value.co_varnames, value.co_freevars))
        case types.ModuleType() if _is_library(value):
            return value.__name__
        case types.ModuleType() if value.__file__:
            return [digest(path.read_bytes()) for path in nearby_code(Path(value.__file__))]
        case functools.partial():
            return inner((value.func, value.args, value.keywords))
        case types.MethodType():
            return inner((value.__func__, value.__self__))
        case staticmethod() | classmethod():
            return inner(value.__func__)
        case property():
            return inner(value.fget)
        case np.ufunc():
            return value.__name__
        case types.BuiltinFunctionType():
            return value.__qualname__, inner(value.__self__)
        case types.FunctionType() | type() if _is_library(sys.modules.get(value.__module__)):
            return value.__module__, value.__qualname__, inner(_captured(value))
        case types.FunctionType():
            names = sorted(_names(value.__code__))
            used = {name: value.__globals__[name] for name in names if name in value.__globals__}
            late = [module for module in map(sys.modules.get, names) if module and not _is_library(module)]
            return inner((value.__code__, value.__defaults__, value.__kwdefaults__, _captured(value), used, late))
        case type():
            members = {k: v for k, v in vars(value).items() if not k.startswith("__") or k == "__call__"}
            return inner((members, value.__bases__))
    if hasattr(value, "__dict__") and not _is_library(sys.modules.get(type(value).__module__)):
        return inner((type(value), vars(value)))
    raise _Opaque


def _captured(function: Any) -> list[Any]:
    return [cell.cell_contents for cell in getattr(function, "__closure__", None) or () if cell != types.CellType()]


def callable_digest(function: Any) -> str | None:
    """A digest of a callable's code and of every value that it captures; None if one of them is opaque."""
    try:
        return digest(_described(function, []))
    except (_Opaque, RecursionError, AttributeError, TypeError):
        return None
