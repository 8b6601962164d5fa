"""How another process gets a callable as it is in memory. It imports the modules, and is then given our values."""

import contextlib
import functools
import operator
import os
import pickle
import re
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import cloudpickle

from ..running.process import Limits
from ..running.worker import Worker
from .fingerprints.incidental import Stamped, masked, stamped
from .fingerprints.values import Snapshot
from .merging import Merge, members, put

Texts = dict[str, list[str]]  # for each text that was sent, those that this process has in its places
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
    kind: Stamped


def _apply(settings: list[_Setting], sender: int, keeps: Callable[[str, str], bool], in_place: bool) -> bool:
    """Returns whether anything differed."""

    def is_own(own: str, sent: str) -> bool:
        forms = (masked(sent, kind, sender, elsewhere) for elsewhere in (False, True))
        return masked(own, kind, os.getpid()) in forms or keeps(own, sent)

    merge = Merge(is_own, in_place)
    for owner, key, value, kind in settings:  # noqa: B007  # is_own reads kind
        if isinstance(owner, dict | list):
            own = (members(owner) or {}).get(key)
        else:
            own = vars(owner).get(key) if isinstance(owner, type) else getattr(owner, key, None)
        if (merged := merge(own, value)) is not own or own is None:
            put(owner, key, merged)
    return merge.changed


def _first_pass(settings: list[_Setting], sender: int) -> tuple[Texts, bool]:
    """Apply all but the texts. Returns those that differ, and whether anything else did."""
    texts: Texts = {}

    def collect(own: str, sent: str) -> bool:
        texts.setdefault(sent, []).append(own)
        return True

    return texts, _apply(settings, sender, collect, in_place=True)


def _differing_texts(packed: bytes, sender: int, request: None) -> Texts:
    return _first_pass(pickle.loads(packed)[0], sender)[0]


@functools.lru_cache(1)
def _texts_of_another_import(packed: bytes, sender: int) -> Texts:
    with contextlib.closing(Worker(pickle.dumps(functools.partial(_differing_texts, packed, sender)))) as worker:
        return dict(worker.ask(None, Limits(None, lambda: False)))


def _differs_by_process(own: str, sent: str, other: str) -> bool:
    """Whether a text differs from the sent one only in words in which it also differs from a third process's."""
    words = [re.split(r"(\W+)", text) for text in (own, sent, other)]
    return len(set(map(len, words))) == 1 and all(a == b or a != c for a, b, c in zip(*words))


def _received(packed: bytes, sender: int) -> Any:
    """A text that differs is an edit, or a name that each import makes anew. Sharing that would mix up runs."""
    settings, function = pickle.loads(packed)
    texts, changed = _first_pass(settings, sender)
    others = _texts_of_another_import(packed, sender) if texts else {}
    kept = {
        (own, sent)
        for sent, owns in texts.items()
        for own, other in zip(owns, others.get(sent, ()))
        if _differs_by_process(own, sent, other) and own not in texts  # else they are the same texts in another order
    }
    if texts or changed:  # an array that was written through a view of another is put right too
        _apply(settings, sender, lambda own, sent: (own, sent) in kept, in_place=False)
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
        for name, member in (members(value) or {}).items() if depth < DEPTH else ():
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
    return _Call(_received, cloudpickle.dumps((settings, function)), os.getpid())
