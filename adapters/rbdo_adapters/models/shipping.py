"""How another process gets a callable as it is in memory. It imports the modules, and is then given our values."""

import operator
import os
import sys
import tempfile
import types
from collections.abc import Callable, Iterator
from pathlib import PurePath
from typing import Any, NamedTuple

import cloudpickle

from .fingerprints.code import is_library_module
from .fingerprints.incidental import Stamped, masked, stamped
from .fingerprints.values import Snapshot

DEPTH = 6  # of objects within objects that are looked into
MOST_ITEMS = 1000  # a larger container holds data, and no scratch folder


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
    kind: Stamped


def _members(value: Any) -> dict[Any, Any]:
    """The items of a dict or a list, or the attributes of an object of the user's."""
    if isinstance(value, dict | list):
        return dict(value.items() if isinstance(value, dict) else enumerate(value))
    is_users = isinstance(value, types.SimpleNamespace) or not is_library_module(
        sys.modules.get(type(value).__module__)
    )
    if not is_users or isinstance(value, type):
        return {}
    names = [*getattr(value, "__dict__", ()), *getattr(type(value), "__slots__", ())]
    return {name: getattr(value, name) for name in names if hasattr(value, name)}


def _put(owner: Any, key: Any, value: Any) -> None:
    if isinstance(owner, dict | list):
        owner[key] = value
    elif isinstance(owner, type):
        setattr(owner, key, value)
    else:
        object.__setattr__(owner, key, value)  # a frozen dataclass too


def _with_own_scratch(sent: Any, own: Any, kind: Stamped, sender: int, depth: int = 0) -> Any:
    """What was sent, with this process's own scratch folders and stamped names. Sharing those would mix up runs."""
    if type(sent) is not type(own) or sent is own or depth > DEPTH:
        return sent
    if isinstance(sent, str | PurePath):
        forms = (masked(str(sent), kind, sender, elsewhere) for elsewhere in (False, True))
        return own if masked(str(own), kind, os.getpid()) in forms else sent
    if isinstance(sent, tempfile.TemporaryDirectory):
        return own
    if type(sent) is tuple and len(sent) == len(own) <= MOST_ITEMS:
        return tuple(_with_own_scratch(a, b, kind, sender, depth + 1) for a, b in zip(sent, own))
    members, own_members = _members(sent), _members(own)
    for key, member in members.items() if len(members) <= MOST_ITEMS else ():
        if (kept := _with_own_scratch(member, own_members.get(key), kind, sender, depth + 1)) is not member:
            _put(sent, key, kept)
    return sent


def _applied(settings: list[_Setting], sender: int, function: Callable[..., Any]) -> Callable[..., Any]:
    for owner, key, value, kind in settings:
        own = _members(owner).get(key) if isinstance(owner, dict | list) else getattr(owner, key, None)
        _put(owner, key, _with_own_scratch(value, own, kind, sender))
    return function


def _in_pieces(setting: _Setting, left: set[Any], is_item: bool = False, depth: int = 0) -> Iterator[_Setting]:
    """An object that holds an open file cannot be pickled. The other process keeps its own, and gets the rest.

    The names of what is not sent whole are added to `left`.
    """
    owner, key, value, kind = setting
    try:
        cloudpickle.dumps(setting)
    except Exception:
        left.add(key)
        there = _Call(operator.getitem if is_item else getattr, owner, key)
        for name, member in _members(value).items() if depth < DEPTH else ():
            yield from _in_pieces(_Setting(there, name, member, kind), left, isinstance(value, dict | list), depth + 1)
    else:
        yield setting


def shipment(function: Callable[..., Any], snapshot: Snapshot) -> Any:
    """What unpickles as the function."""
    left: set[Any] = set()
    settings: list[_Setting] = []
    for owner, name, value in snapshot.bindings:
        settings += _in_pieces(_Setting(owner, name, value, stamped(vars(owner).get("__file__"), name, value)), left)
    # A flag that is set as a connection is opened must not tell the other process that it has one.
    flags = {name for names in snapshot.set_together if names & left for name in names}
    settings = [setting for setting in settings if not (setting.value is True and setting.key in flags)]
    return _Call(_applied, settings, os.getpid(), function)
