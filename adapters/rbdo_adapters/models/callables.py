"""A model that is a callable in this process: its fingerprint, and how another process gets just that callable."""

import os
import weakref
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from ..decks.assets import Asset
from ..digests import digest
from ..errors import SetupError
from .base import Former
from .fingerprints import format_1
from .fingerprints.disk import edited_since_import, is_as_on_disk, module_files
from .fingerprints.values import Snapshot
from .shipping import shipment

# A function may count its calls or keep results. That is no edit, so the state that it leaves stands for the first.
_FIRST_STATES: dict[str, dict[str, str]] = {}
# For each function under lru_cache, its fingerprint when we last left it.
_MEMOISED: weakref.WeakKeyDictionary[Any, dict[str, str]] = weakref.WeakKeyDictionary()


def _fresh_snapshot(function: Callable[..., Any]) -> Snapshot:
    """A helper under lru_cache is cleared if it would go on answering with the values that it had before an edit."""
    snapshot = Snapshot(function)
    stale = [f for f in snapshot.memoised if f in _MEMOISED and _MEMOISED[f] != Snapshot(f.__wrapped__).parts]
    for helper in stale:
        helper.cache_clear()
    return Snapshot(function) if stale else snapshot


class LiveFunction:
    """`opaque` names what it holds that cannot be fingerprinted."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function
        self.reference = getattr(function, "__name__", "callable")
        former = format_1.callable_digest(function)  # before the snapshot imports what the function would
        self._snapshot = snapshot = _fresh_snapshot(function)
        # A module's file stands in for an opaque value only where it did in format 1, whose runs would else be lost.
        self.opaque = snapshot.opaque + (snapshot.by_file if former is None else [])
        self.watched = snapshot.scripts
        self.parts = _FIRST_STATES.get(digest(snapshot.parts), {}) or self._named(snapshot)
        self._former = former

    @staticmethod
    def _named(snapshot: Snapshot) -> dict[str, str]:
        return {key if key == "function" else f"its {key}": part for key, part in snapshot.parts.items()}

    def cautions(self, listed: Iterable[Path]) -> list[str]:
        return [
            f"{what} cannot be fingerprinted, so only its module's file is. Change the model's version when it changes."
            for what in self._snapshot.by_file[:3]
        ]

    def former(self) -> Former | None:
        """None if format 1 could not fingerprint it."""
        if self._former is None:
            return None
        snapshot = self._snapshot
        special = [f for f in snapshot.functions if f.__name__.startswith("__") and f.__name__ != "__call__"]
        files = [Path(f.__code__.co_filename) for f in special if os.path.isfile(f.__code__.co_filename)]
        unsure = bool(snapshot.modules) and not is_as_on_disk(snapshot)
        unseen = (*files, *(script.path for script in snapshot.scripts))
        unsure = unsure or any(key.startswith("$") for key in snapshot.parts)
        return Former({"function": self._former}, unseen, unsure, missed_values=bool(snapshot.modules))

    def load(self) -> Callable[..., Any]:
        return self.function

    def for_another_process(self) -> tuple[Any, list[Asset]]:
        """What to pickle, and the files that the other process will import."""
        if edited := edited_since_import(self._snapshot):
            raise SetupError(f"{edited} was edited after it was imported. Reload it, or start Python again")
        return shipment(self.function, self._snapshot), list(map(Asset.of, module_files(self._snapshot)))

    def remember_state(self) -> None:
        """After its runs."""
        now = Snapshot(self.function)
        _MEMOISED.update({helper: Snapshot(helper.__wrapped__).parts for helper in now.memoised})
        if all(now.parts.get(key) == part for key, part in self._snapshot.constants.items()):
            _FIRST_STATES.setdefault(digest(now.parts), self.parts)
