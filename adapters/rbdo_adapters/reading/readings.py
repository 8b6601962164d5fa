"""A value that was read, and the ways to make one of many."""

import math
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..errors import RunFailed
from ..values import MOST_ELEMENTS, Value
from .groups import NO_ROWS, Groups


class Note(NamedTuple):
    """Something that a reading passed over.

    Its `kind` is `doubt` for a line, `earlier` for what stands before a last occurrence, and `sequel` for rows that
    start again under one heading. `rival` is the value that those would have given.
    """

    kind: str
    text: str
    rival: Value | None = None


class Reading(NamedTuple):
    value: float
    line: str  # where it was read
    notes: tuple[Note, ...] = ()
    each: tuple[float, ...] = ()  # the elements, if it is an array; `value` is then the largest
    rows: int = 0  # that a max or a min was taken of
    groups: tuple[float, ...] = ()  # the extremes of groups of those rows

    @property
    def response(self) -> Value:
        return list(self.each) if self.each else self.value


Occurrence = Reading | RunFailed  # a fault counts only in an occurrence that is read


class Tally:
    """All that any `reduce` needs of the values so far. A NaN is both the largest and the smallest."""

    def __init__(self, reduce: str | None) -> None:
        self.count, self._total, self._reduce = 0, 0.0, reduce
        self._each: list[float] = []
        self._kept: dict[str, Reading] = {}
        self._groups = NO_ROWS

    def add(self, values: Sequence[float], lines: Sequence[str]) -> None:
        if len(values):
            array, other = np.asarray(values), Tally(self._reduce)
            other._each, other._groups = list(values), Groups(len(array), 1, array)
            places = {"first": 0, "last": -1, "max": int(array.argmax()), "min": int(array.argmin())}
            other._kept = {name: Reading(float(array[i]), lines[i].strip()[:300]) for name, i in places.items()}
            with np.errstate(all="ignore"):
                other.count, other._total = len(array), float(array.sum())
            self.merge(other)

    def merge(self, later: "Tally") -> None:
        own, self._kept = self._kept, self._kept | later._kept
        if own and later.count:
            self._kept["first"] = own["first"]
            for name, sign in (("max", 1), ("min", -1)):
                if math.isnan(own[name].value) or sign * own[name].value >= sign * later._kept[name].value:
                    self._kept[name] = own[name]
        self.count += later.count
        self._total += later._total
        if self._reduce == "each" and self.count <= MOST_ELEMENTS:
            self._each += later._each
        if self._reduce in ("max", "min") and later.count:
            self._groups = self._groups.followed_by(later._groups, self._reduce)

    def _array(self) -> Reading:
        if self.count > MOST_ELEMENTS:
            raise RunFailed(
                f"{self.count:,} values remain, and an array may have {MOST_ELEMENTS:,}: choose some, or take their max"
            )
        value, line = self._kept["min" if self._kept["min"].value == -math.inf else "max"][:2]
        return Reading(value, f"{line} (the largest of {self.count} rows)", each=tuple(self._each))

    def reading(self) -> Reading:
        reduce = self._reduce
        if not self.count:
            raise RunFailed("no row remains")
        if reduce == "each":
            return self._array()
        if self.count == 1 or reduce in ("first", "last"):
            return self._kept[reduce if reduce == "first" else "last"]
        if reduce is None:
            raise RunFailed(f"{self.count} values remain: set reduce to max, min, sum, mean, first, last or each")
        value, line = self._kept["min" if reduce == "min" else "max"][:2]
        value = {"sum": self._total, "mean": self._total / self.count}.get(reduce, value)
        rows, _, extremes = self._groups
        return Reading(value, f"{line} ({reduce} of {self.count} rows)", rows=rows, groups=tuple(extremes.tolist()))


BATCH = 8192  # values that are held, to be reduced together


def reduced(found: Iterable[Occurrence], reduce: str | None, what: str) -> Reading:
    """Of all occurrences, each of which must be sound."""
    tally, values, lines = Tally(reduce), [], []
    for occurrence in found:
        if isinstance(occurrence, RunFailed):
            raise occurrence
        values.append(occurrence.value)
        lines.append(occurrence.line)
        if len(values) == BATCH:
            tally.add(values, lines)
            values, lines = [], []
    tally.add(values, lines)
    if not tally.count:
        raise RunFailed(f"there is no {what}")
    return tally.reading()


_OTHER_LENGTH = "it has another number of values"


def _envelope(extreme: Callable[..., Any], one: Reading, other: Reading) -> Reading:
    """Of two arrays, by element."""
    leading: Reading = extreme(one, other, key=lambda reading: reading.value)
    return leading._replace(each=tuple(map(extreme, one.each, other.each)))


class Rivals:
    """The lowest and the highest of the values that are passed over. Only the study knows which is more severe."""

    def __init__(self, kind: str) -> None:
        self._kind = kind
        self._low: Reading | None = None
        self._high: Reading | None = None
        self._unreadable: str | None = None

    def add(self, occurrence: Occurrence) -> None:
        if isinstance(occurrence, RunFailed):
            self._unreadable = self._unreadable or (None if isinstance(occurrence, Absent) else str(occurrence))
        elif not math.isfinite(occurrence.value):
            self._unreadable = self._unreadable or f"it is not a finite number, in {occurrence.line!r}"
        elif self._low is None or self._high is None:
            self._low = self._high = occurrence
        elif len(occurrence.each) != len(self._low.each):
            self._unreadable = self._unreadable or _OTHER_LENGTH
        elif occurrence.each:
            self._low = _envelope(min, self._low, occurrence)
            self._high = _envelope(max, self._high, occurrence)
        elif occurrence.value < self._low.value:
            self._low = occurrence
        elif occurrence.value > self._high.value:
            self._high = occurrence

    def notes(self, chosen: Reading) -> tuple[Note, ...]:
        ends = dict.fromkeys(end for end in (self._low, self._high) if end and end.response != chosen.response)
        if any(len(end.each) != len(chosen.each) for end in ends):
            return (Note(self._kind, _OTHER_LENGTH),)
        unreadable = [Note(self._kind, self._unreadable)] if self._unreadable else []
        return (*(Note(self._kind, end.line, end.response) for end in ends), *unreadable)


class Absent(RunFailed):
    """An occurrence that holds no value at all, such as a mention of a heading's text. It is no rival."""


def picked(found: Iterable[Occurrence], occurrence: int | str, what: str) -> Reading:
    """One occurrence. The last comes with notes of the earlier ones."""
    place = {"first": 1, "last": -1}[occurrence] if isinstance(occurrence, str) else occurrence
    latest: deque[Occurrence] = deque(maxlen=max(-place, 1))
    count, earlier = 0, Rivals("earlier")
    for count, one in enumerate(found, 1):
        if latest and occurrence == "last":
            earlier.add(latest[0])
        latest.append(one)
        if count == place:
            break
    if count < abs(place):
        raise RunFailed(f"there is no {what}" + (f" number {place}, only {count}" if count else ""))
    if isinstance(chosen := latest[0], RunFailed):
        raise chosen
    return chosen._replace(notes=chosen.notes + earlier.notes(chosen))
