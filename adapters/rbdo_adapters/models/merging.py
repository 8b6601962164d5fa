"""Bringing the values of a freshly imported module into line with those that another process sent.

Only what differs is touched, and in place. A copy of an equal value is no substitute: an array's views, a lambda's
globals and an object's identity do not survive pickling.
"""

import contextlib
import functools
import pickle
import sys
import tempfile
import types
from collections.abc import Callable
from pathlib import PurePath
from typing import Any

import cloudpickle
import numpy as np

from .fingerprints.bytecode import code_digest
from .fingerprints.code import is_library_module

_SCALARS = (type(None), bool, int, float, complex, bytes)


def members(value: Any) -> dict[Any, Any] | None:
    """The items of a dict or a list, or the attributes of a plain object of the user's. None for anything else."""
    if isinstance(value, dict | list):
        return dict(value.items() if isinstance(value, dict) else enumerate(value))
    bases = [kind for kind in type(value).__mro__[:-1] if kind.__module__ not in ("abc", "typing")]
    has_hidden_state = any(is_library_module(sys.modules.get(kind.__module__)) for kind in bases) or not bases
    if has_hidden_state and type(value) is not types.SimpleNamespace:
        return None
    slots = [
        name for kind in bases for name, slot in vars(kind).items() if isinstance(slot, types.MemberDescriptorType)
    ]
    names = [*getattr(value, "__dict__", ()), *(name for name in slots if not name.startswith("__"))]
    return {name: getattr(value, name) for name in names if hasattr(value, name)}


def put(owner: Any, key: Any, value: Any) -> None:
    if isinstance(owner, dict | list):
        owner[key] = value
    elif isinstance(owner, type):
        setattr(owner, key, value)
    else:
        object.__setattr__(owner, key, value)  # a frozen dataclass too


def _with_live_globals(function: types.FunctionType) -> types.FunctionType:
    """A lambda of an imported module comes with a copy of the globals that it names."""
    module = sys.modules.get(function.__globals__.get("__name__", ""))
    is_imported = module is not None and getattr(module, "__file__", None) == function.__code__.co_filename
    if not is_imported or function.__globals__ is vars(module):
        return function
    live = types.FunctionType(function.__code__, vars(module), None, function.__defaults__, function.__closure__)
    live.__kwdefaults__ = function.__kwdefaults__
    vars(live).update(vars(function))
    return live


def _pickle_alike(one: Any, other: Any) -> bool:
    """Each is taken there and back, since an object that was unpickled may pickle in another way."""
    with contextlib.suppress(Exception):
        return bool(cloudpickle.dumps(pickle.loads(cloudpickle.dumps(one))) == cloudpickle.dumps(other))
    return False


class Merge:
    """`keeps(own, sent)` says whether a text that differs is the process's own, as the name of a scratch file is.

    Without `in_place`, an array that differs is replaced. `changed` tells whether anything differed.
    """

    def __init__(self, keeps: Callable[[str, str], bool], in_place: bool) -> None:
        self._keeps, self._in_place = keeps, in_place
        self._results: dict[int, tuple[Any, Any]] = {}  # by the id of what was sent, which is held with its result
        self._matched: dict[int, Any] = {}
        self.changed = False

    def __call__(self, own: Any, sent: Any) -> Any:
        """The value to use in the place of `own`."""
        if own is sent or (type(own) is type(sent) and isinstance(sent, (*_SCALARS, str, PurePath)) and own == sent):
            return own
        if type(own) is type(sent) and isinstance(sent, str | PurePath) and self._keeps(str(own), str(sent)):
            return own
        if id(sent) not in self._results:
            # An object that two names share here is two objects there, if it has been matched with another already.
            is_free = type(own) is type(sent) and (id(own) not in self._matched or isinstance(own, tuple))
            self._results[id(sent)], self._matched[id(own)] = (sent, own), own
            self._results[id(sent)] = sent, self._merged(own, sent) if is_free else sent
        result = self._results[id(sent)][1]
        self.changed = self.changed or result is not own
        return _with_live_globals(result) if result is sent and isinstance(sent, types.FunctionType) else result

    def _merged(self, own: Any, sent: Any) -> Any:
        match own:
            case np.ndarray() if type(own) is np.ndarray and not own.dtype.hasobject:
                return self._array(own, sent)
            case types.FunctionType():
                return self._function(own, sent)
            case types.MethodType():
                return self._rebuilt(own, [own.__func__, own.__self__], [sent.__func__, sent.__self__], type(own))
            case functools.partial():
                ours, theirs = ([each.func, each.args, each.keywords] for each in (own, sent))
                return self._rebuilt(own, ours, theirs, lambda f, args, named: functools.partial(f, *args, **named))
            case tuple() if len(own) == len(sent):
                return self._rebuilt(own, own, sent, lambda *items: tuple.__new__(type(own), items))
            case tempfile.TemporaryDirectory():
                return own
            case str() | PurePath() | bool() | int() | float() | bytes():
                return sent
        own_members, sent_members = members(own), members(sent)
        if own_members is None or sent_members is None:
            return own if _pickle_alike(own, sent) else sent
        return self._container(own, sent, own_members, sent_members)

    def _array(self, own: np.ndarray, sent: np.ndarray) -> np.ndarray:
        if (own.shape, own.dtype) != (sent.shape, sent.dtype):
            return sent
        if own.tobytes() == sent.tobytes():
            return own
        if not (self._in_place and own.flags.writeable):
            return sent
        own[...], self.changed = sent, True
        return own

    def _function(self, own: types.FunctionType, sent: types.FunctionType) -> types.FunctionType:
        if (own.__module__, code_digest(own.__code__)) != (sent.__module__, code_digest(sent.__code__)):
            return sent
        for cell, other in zip(own.__closure__ or (), sent.__closure__ or ()):
            with contextlib.suppress(ValueError):  # of a cell that is empty
                cell.cell_contents = self(cell.cell_contents, other.cell_contents)
        for name in ("__defaults__", "__kwdefaults__", "__dict__"):
            setattr(own, name, self(getattr(own, name), getattr(sent, name)))
        return own

    def _rebuilt(self, own: Any, own_parts: Any, sent_parts: Any, build: Callable[..., Any]) -> Any:
        parts = list(map(self, own_parts, sent_parts))
        return own if all(part is old for part, old in zip(parts, own_parts)) else build(*parts)

    def _container(self, own: Any, sent: Any, own_members: dict[Any, Any], sent_members: dict[Any, Any]) -> Any:
        merged = {key: self(own_members.get(key), member) for key, member in sent_members.items()}
        if list(merged) != list(own_members):
            self.changed = True
            if isinstance(own, list):
                own[:] = merged.values()
            elif isinstance(own, dict):
                own.clear()
            else:
                for name in own_members.keys() - merged.keys():
                    object.__delattr__(own, name)
            own_members = {}
        for key, member in merged.items():
            if key not in own_members or member is not own_members[key]:
                put(own, key, member)
        if isinstance(own, dict | list) and hasattr(own, "__dict__"):  # the attributes of a subclass
            self(vars(own), vars(sent))
        return own
