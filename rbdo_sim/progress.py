"""The one channel through which the numerical core speaks."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Literal


@dataclass(frozen=True)
class Event:
    """A new `stage`, a `step` within it, a change in the `calls`, or a `note` for the user."""

    kind: Literal["stage", "step", "calls", "note"]
    text: str = ""
    data: dict[str, Any] = field(default_factory=dict)


Progress = Callable[[Event], None]


def silent(event: Event) -> None:
    """The callback of those who want no progress."""
