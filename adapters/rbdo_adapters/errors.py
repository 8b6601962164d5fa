"""What can go wrong around a model."""

import difflib
from collections.abc import Iterable


class SetupError(Exception):
    """The model is described wrongly. Nothing has run."""


class NoSuchRow(SetupError):
    """Columns of a catalogue were combined as none of its rows has them."""


class Unavailable(Exception):
    """The model is described well but cannot be started at all, so trying other points is useless."""


class RunFailed(Exception):
    """One run gave no usable output."""


class Interrupted(Exception):
    """We stopped a run ourselves. That says nothing about the model, so it is never recorded."""


def suggest(word: str, known: Iterable[str]) -> str:
    """A 'did you mean' to append to a message, or else the choices."""
    choices = {name.casefold(): name for name in known}
    close = difflib.get_close_matches(word.casefold(), choices, n=2, cutoff=0.5)
    if close:
        return " Did you mean " + " or ".join(repr(choices[name]) for name in close) + "?"
    return f" Choose from: {', '.join(list(choices.values())[:30])}." if choices else ""
