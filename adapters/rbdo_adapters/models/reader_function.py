"""A user's function that reads a run's directory, kept from taking an old result for a new one.

The directory also holds the files that we copied in. A function may need one as an input, such as a mesh, and no name
tells that from last week's results. So we look at what the function's answer depends on.
"""

import contextlib
import math
import os
import re
import shutil
import tempfile
from collections.abc import Callable, Collection, Iterator, Mapping
from pathlib import Path

import numpy as np

from ..decks.assets import require_unchanged
from ..decks.directory import RunDirectory, remove
from ..errors import RunFailed, Unavailable
from ..reading.output import STREAM_FILES, Output
from ..reading.readings import Note, Reading
from ..text import Content
from ..values import Value, elements_of
from .functions import call
from .loading import NamedFunction
from .returned import UNNAMED, named, unwrapped, values_in

Answer = dict[str, Value]
MOST_FILES = 20  # that are tried one by one
# Digits that can change without harm to a file's layout or its node numbers: first decimals, and the ends of lines.
_DISTURBABLE = (re.compile(rb"(?<=\.)\d"), re.compile(rb"\d(?=[^\d\n]*$)", re.MULTILINE))


def _answer(function: NamedFunction, directory: Path) -> Answer:
    values = unwrapped(values_in(named(call(function, directory))))
    if UNNAMED in values:
        raise RunFailed(f"{function.reference} must return a dict of responses")
    answer = {name: math.nan if isinstance(value, str) else value for name, value in values.items()}
    try:
        require_unchanged(function.watched, elsewhere=True)
    except Unavailable as error:  # as a failure the run is stored, and is read again next time
        raise RunFailed(str(error)) from None
    return answer


def _attempt(function: NamedFunction, directory: Path) -> Answer | None:
    try:
        return _answer(function, directory)
    except RunFailed:
        return None


def _differing(one: Answer, other: Answer) -> set[str]:
    return {name for name, value in one.items() if not np.array_equal(value, other.get(name, math.nan), equal_nan=True)}


@contextlib.contextmanager
def _replaced(directory: Path, names: Collection[str], rewrite: Callable[[str, Path, Path], None]) -> Iterator[None]:
    """For a while, each file is what `rewrite` makes of it, or is absent."""
    with tempfile.TemporaryDirectory(prefix="rbdo-aside-") as aside:
        moved = []
        try:
            for i, name in enumerate(name for name in names if (directory / name).is_file()):
                place, kept = directory / name, Path(aside, str(i))
                shutil.move(place, kept)
                moved.append((place, kept))
                rewrite(name, kept, place)
            yield
        finally:
            for place, kept in moved:
                place.parent.mkdir(parents=True, exist_ok=True)
                shutil.move(kept, place)


def _without_old(function: NamedFunction, directory: Path, old: Mapping[str, int]) -> Answer | None:
    def only_added(name: str, source: Path, target: Path) -> None:
        if source.stat().st_size > old[name]:
            with source.open("rb") as whole, target.open("wb") as added:
                whole.seek(old[name])
                shutil.copyfileobj(whole, added)

    with _replaced(directory, old, only_added):
        return _attempt(function, directory)


def _disturbed(names: Collection[str], function: NamedFunction, directory: Path) -> Iterator[Answer | None]:
    """The answers with digits in these files changed, in one way after another."""
    for digits in _DISTURBABLE:

        def disturb(name: str, source: Path, target: Path, digits: re.Pattern[bytes] = digits) -> None:
            with target.open("wb") as file:
                for chunk in Content.of(source).chunks():  # a binary file has no digits, and is left empty
                    file.write(b"" if b"\0" in chunk else digits.sub(lambda d: b"%d" % ((int(d[0]) + 1) % 10), chunk))

        with _replaced(directory, names, disturb):
            answer = _attempt(function, directory)
        yield answer


def _depending_on(names: Collection[str], function: NamedFunction, directory: Path, answer: Answer) -> set[str]:
    """The responses that change with the digits in these files.

    A function that then fails may only have checked a status, so that counts only where no change can be read.
    """
    changed: set[str] = set()
    failures = 0
    for other in _disturbed(names, function, directory):
        failures += other is None
        changed |= _differing(answer, other or answer)
        if changed == answer.keys():
            return changed
    if failures and 1 < len(names) <= MOST_FILES:
        return changed.union(*(_depending_on([name], function, directory, answer) for name in names))
    return set(answer) if failures == len(_DISTURBABLE) or (failures and len(names) > 1) else changed


def _read(
    function: NamedFunction, output: Output, directory: Path, decks: Collection[str], required: Collection[str]
) -> tuple[Answer, tuple[Note, ...]]:
    output.save_streams(directory)
    old = {name: size for name, size in (output.old or {}).items() if not name.endswith((".py", ".sh"))}
    if not old:
        return _answer(function, directory), ()
    fresh = _without_old(function, directory, old)
    answer = _answer(function, directory) if fresh is None else _attempt(function, directory) or fresh
    if fresh is not None and not _differing(answer, fresh):
        return answer, ()
    needed = [name for name in list(old)[:MOST_FILES] if _without_old(function, directory, {name: old[name]}) != answer]
    which = f"{', '.join(needed[:3]) or 'a file'}, which was copied in and not written by this run"
    present = (path.relative_to(directory).as_posix() for path in directory.rglob("*") if path.is_file())
    written = [name for name in present if name not in (output.old or {}) and name not in decks]
    stale = answer.keys() - _depending_on(written, function, directory, answer)
    stale &= _depending_on(old, function, directory, answer) if stale else set()
    # An answer that can be had without the copies, and differs with them, has old results mixed into it.
    stale |= {name for name in _differing(answer, fresh) if name in fresh} if fresh else set()
    if wrong := sorted(stale & set(required)):
        raise RunFailed(
            f"{function.reference} takes {wrong[0]!r} from {which}. If that is an old result, the solver has failed; "
            "if it is an input, have the function read it from beside the study"
        )
    note = Note("doubt", f"{function.reference} also reads {which}. Make sure that it is no old result")
    return {name: value for name, value in answer.items() if name not in stale}, (note,)


@contextlib.contextmanager
def _restored(output: Output) -> Iterator[Path]:
    """The directory of a run, from its kept output."""
    files = {name: content for name, content in output.files.items() if content and name not in STREAM_FILES}
    directory = RunDirectory(Path(), files).path
    try:
        for name, content in files.items():
            if not os.path.isabs(name):
                content.save(Path(os.path.normpath(directory / name)))
        yield directory
    finally:
        remove(directory)


def read_directory(
    function: NamedFunction, output: Output, directory: Path | None, decks: Collection[str], required: Collection[str]
) -> dict[str, Reading]:
    """Without a `directory`, the kept output is read."""
    if output.cut:
        raise RunFailed("the output is too long to keep whole: have the solver write a file")
    with contextlib.nullcontext(directory) if directory else _restored(output) as place:
        answer, notes = _read(function, output, place, decks, required)
    return {
        name: Reading(
            max(elements_of(value)), function.reference, notes, tuple(value) if isinstance(value, list) else ()
        )
        for name, value in answer.items()
    }
