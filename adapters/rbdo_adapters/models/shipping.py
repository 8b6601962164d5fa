"""How another process gets a callable as it is in memory. It imports the modules, and is then given our values."""

import operator
import sys
import types
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import cloudpickle

from .fingerprints.code import is_library_module

DEPTH = 6  # of objects within objects that are sent piece by piece


class _Call:
    """Unpickles as what a function returns in the other process."""

    def __init__(self, function: Callable[..., Any], *arguments: Any) -> None:
        self._recipe = function, arguments

    def __reduce__(self) -> tuple[Any, ...]:
        return self._recipe


class _Setting(NamedTuple):
    owner: Any
    key: Any
    value: Any
    is_item: bool = False


def _applied(settings: list[_Setting], function: Callable[..., Any]) -> Callable[..., Any]:
    for owner, key, value, is_item in settings:
        if is_item:
            owner[key] = value
        elif isinstance(owner, type):
            setattr(owner, key, value)
        else:
            object.__setattr__(owner, key, value)  # a frozen dataclass too
    return function


def _in_pieces(setting: _Setting, depth: int = 0) -> Iterator[_Setting]:
    """An object that holds an open file cannot be pickled. The other process keeps its own, and gets the rest."""
    owner, key, value, is_item = setting
    try:
        cloudpickle.dumps(setting)
    except Exception:
        there = _Call(operator.getitem if is_item else getattr, owner, key)
        pieces: list[_Setting] = []
        if isinstance(value, dict | list):
            items = value.items() if isinstance(value, dict) else enumerate(value)
            pieces = [_Setting(there, place, item, True) for place, item in items]
        elif isinstance(value, types.SimpleNamespace) or not is_library_module(sys.modules.get(type(value).__module__)):
            names = [*getattr(value, "__dict__", ()), *getattr(type(value), "__slots__", ())]
            pieces = [_Setting(there, name, getattr(value, name)) for name in names if hasattr(value, name)]
        for piece in pieces if depth < DEPTH else ():
            yield from _in_pieces(piece, depth + 1)
    else:
        yield setting


def shipment(function: Callable[..., Any], bindings: Iterable[tuple[Any, str, Any]]) -> Any:
    """What unpickles as the function. Each binding is a module, class or function, with a name and a value."""
    return _Call(_applied, [piece for binding in bindings for piece in _in_pieces(_Setting(*binding))], function)
