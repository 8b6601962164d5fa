"""A study's record of its decisions, which a replay follows so as not to hang on the last digits of our arithmetic.

Each decision is worked out afresh, and then gives way to the recorded one if that is near, so that differences cannot
add up. A step is named by all the decisions up to it, and a record only grows: a replay that decides otherwise starts
a branch, and processes that decide alike write the same rows.

A detail is a step beside the decisions, which moves no place. So a record may lack it, as an earlier release's does.
"""

import contextlib
from collections import Counter, defaultdict
from collections.abc import Collection, Iterator, Sequence
from contextvars import ContextVar

import numpy as np
from rbdo_adapters.digests import digest
from rbdo_cache import CacheError, Step, Store

from ..arrays import Array
from .ledger import Ledger

DOUBLES = "<f8"
FIRST_DRIFT = 1e-3  # of a tolerance. Until last digits have differed, a larger difference has another cause.
SPENT = "budget spent"  # the kind of a step that marks where a batch was cut short
JOINT = "joint rounds"  # and of one at the start, which a record lacks if a release ran its models in turn
ANYWHERE = 4.0  # of their scales, for runs that only teach: among near ties, the record may have chosen far others
SAME_SKETCH = 1e-3  # in numbers of unit size. Other data differ by far more, and other digits by far less.

_followed: ContextVar["Record | None"] = ContextVar("record", default=None)
_is_stepwise = ContextVar("stepwise", default=False)
_is_summarised = ContextVar("summarised", default=False)


def follow(kind: str, values: Array, tolerances: Array | float) -> Array:
    """The values that the command's record has at this place, if each is within its tolerance; and else these."""
    record = _followed.get()
    if record is None:
        return values
    found = record.follow(kind, values.ravel(), np.broadcast_to(tolerances, values.shape).ravel())
    return values if found is None else found.reshape(values.shape)


def sketch_of(data: Array) -> Array:
    """Of a table of numbers of about unit size."""
    return np.r_[len(data), np.cos(np.arange(len(data))) @ data]


def follow_search(kind: str, outcome: Array, sketch: Array, tolerances: Array | float = SAME_SKETCH) -> Array:
    """The recorded outcome, of any length, of a search that may end elsewhere for a last digit.

    The `sketch` is a few steady numbers, which tell that it is the same search. A recorded outcome comes flat.
    """
    record = _followed.get()
    if record is None:
        return outcome
    found = record.follow(kind, np.r_[sketch, outcome.ravel()], np.broadcast_to(tolerances, sketch.shape))
    return outcome if found is None else found[len(sketch) :]


def follow_detail(kind: str, outcome: bytes, sketch: Array, tolerances: Array | float = SAME_SKETCH) -> bytes:
    """As `follow_search`, but a replay that finds no such step goes on along the record with its own outcome."""
    record = _followed.get()
    if record is None or _is_summarised.get():
        return outcome
    return record.follow_detail(kind, outcome, sketch, np.broadcast_to(tolerances, sketch.shape))


def follow_numbers(kind: str, outcome: Array, sketch: Array, tolerances: Array | float = SAME_SKETCH) -> Array:
    """A detail that is a list of numbers, of any length."""
    return _unpacked(follow_detail(kind, _packed(outcome), sketch, tolerances))


def follow_choice(kind: str, chosen: Sequence[int], among: Collection[int]) -> list[int]:
    """What the record chose `among` the same things, such as rows. Where they tie, last digits decide."""
    if len(among) < 2:
        return list(chosen)
    recorded = follow_numbers(kind, np.array(chosen), sketch_of(np.array(sorted(among)))).astype(int).tolist()
    return recorded if set(recorded) <= set(among) else list(chosen)


def follow_step(outcome: Array, sketch: Array) -> Array:
    """As `follow_search`, of an optimiser's step. On a surrogate only the end matters, and steps are not recorded."""
    return follow_search("step", outcome, sketch) if _is_stepwise.get() else outcome


@contextlib.contextmanager
def _raised(flag: ContextVar[bool]) -> Iterator[None]:
    token = flag.set(True)
    try:
        yield
    finally:
        flag.reset(token)


def stepwise() -> contextlib.AbstractContextManager[None]:
    """For a solve on the true models, where each step is paid for."""
    return _raised(_is_stepwise)


def summarised() -> contextlib.AbstractContextManager[None]:
    """For a search that pays for no run, and whose whole outcome is recorded. Its details need not be."""
    return _raised(_is_summarised)


def _packed(values: Array) -> bytes:
    return np.asarray(values, DOUBLES).tobytes()


def _unpacked(data: bytes) -> Array:
    return np.frombuffer(data, DOUBLES).astype(float)


class Record:
    """Without a `study` it holds nothing and keeps nothing. `place` names the decisions so far."""

    def __init__(self, store: Store, study: str | None, ledger: Ledger) -> None:
        self._store, self.study, self._ledger = store, study, ledger
        self._after: dict[str, list[Step]] = defaultdict(list)
        for step in store.steps(study) if study else ():
            self._after[step.parent].append(step)
        self.is_first = not self._after  # whether the study had no record
        self.place = self._last_known = ""
        self.has_drifted = False  # whether anything has had to give way to the record
        self._details: Counter[str] = Counter()  # by kind, at this place
        self._unsaved: list[Step] = []
        self._was_saved = self._is_withheld = False
        self.is_joint = self.is_first or any(step.kind == JOINT for step in self._after.get("", []))
        if self.is_first:
            self._added(JOINT, None, b"")

    @contextlib.contextmanager
    def followed(self) -> Iterator["Record"]:
        token = _followed.set(self if self.study else None)
        try:
            yield self
        finally:
            _followed.reset(token)
            # A study from before there were records may have been broken off just where it strays from its runs.
            if self._was_saved or not self.is_first:
                self.save_if_possible()

    def save_if_possible(self) -> None:
        """At a command's end. One that needed no run may have a cache that can only be read."""
        with contextlib.suppress(CacheError):
            self.save()

    def save(self) -> None:
        """Before runs are paid for: a kill then leaves none unrecorded, and a cache that cannot take them shows now."""
        self._was_saved = True
        if self._ledger.spent:
            self._added(SPENT, None, b"")
        if self.study and self._unsaved and not self._is_withheld and self._store.add_steps(self.study, self._unsaved):
            self._unsaved = []

    def withhold(self) -> None:
        """Of a command that strays from runs without a record. It would lead astray the processor that made them."""
        self._is_withheld = True

    def _added(self, kind: str, model: int | None, data: bytes) -> str:
        name = digest(self.place, kind, model, data)
        self._unsaved.append(Step(name, self.place, kind, model, data))
        return name

    def _full_kind(self, kind: str, count: int) -> str:
        """Once a failed run has worked, what was decided without it must not be followed."""
        return f"{kind} of {count}, {self._ledger.calls().failed} failed"

    def _like(self, kind: str, own: bytes, tolerances: Array) -> Step | None:
        """A step at this place whose first values are within the `tolerances` of our own.

        Of several branches it takes the very same, and else the newest.
        """
        first = np.frombuffer(own, DOUBLES, len(tolerances))
        limits = tolerances if self.has_drifted else FIRST_DRIFT * tolerances
        steps = [step for step in reversed(self._after.get(self.place, [])) if step.kind == kind]
        for step in sorted(steps, key=lambda step: step.data != own):
            recorded = np.frombuffer(step.data, DOUBLES, len(tolerances))
            if step.data == own or np.isclose(recorded, first, 0, limits, equal_nan=True).all():
                return step
        return None

    def follow(self, kind: str, values: Array, tolerances: Array) -> Array | None:
        """Take a decision. The recorded one stands for it if its first values are within the `tolerances` of these.

        None if the decision is its own.
        """
        kind, own = self._full_kind(kind, len(tolerances)), _packed(values)
        self._details.clear()
        if not (step := self._like(kind, own, tolerances)):
            self.place = self._added(kind, None, own)
            return None
        self.place = self._last_known = step.name
        self.has_drifted |= step.data != own
        return None if step.data == own else _unpacked(step.data)

    def follow_detail(self, kind: str, outcome: bytes, sketch: Array, tolerances: Array) -> bytes:
        """The recorded outcome if its sketch is near, and else this one. Those of a kind at a place are numbered.

        None is added at a place that an earlier command went on from: it would lead that command's processor astray.
        """
        self._details[kind] += 1
        kind, head = self._full_kind(f"{kind} {self._details[kind]}", len(sketch)), _packed(sketch)
        if step := self._like(kind, head + outcome, tolerances):
            self.has_drifted |= step.data != head + outcome
            return step.data[len(head) :]
        if self.place not in self._after:
            self._added(kind, None, head + outcome)
        return outcome

    def add_points(self, model: int, x: Array) -> None:
        self._added(f"points of {x.shape[1]}", model, _packed(x))

    def points(self, model: int, width: int, place: str) -> Array:
        """Those that a model was asked for at a place, before this command began."""
        steps = (s for s in self._after.get(place, []) if s.model == model and s.kind == f"points of {width}")
        return np.concatenate([np.zeros(0), *(_unpacked(step.data) for step in steps)]).reshape(-1, width)

    def had_more_failures(self) -> bool:
        """Whether more runs had failed than have now, by the decision that comes next in the record as it was."""
        kinds = (step.kind.split() for step in self._after.get(self._last_known, []))
        return any(words[-1] == "failed" and int(words[-2]) > self._ledger.calls().failed for words in kinds)

    def places_ahead(self) -> list[str]:
        """The last that this command has reached of the record as it was, and all that lie beyond.

        Not those at which a budget ran out, once it has come to one: a larger budget asks for the same points there,
        but with others between them.
        """
        places = [self._last_known]
        for place in places:
            places.extend(step.name for step in self._after.get(place, []) if step.model is None)
        cut_short = {place for place in places if any(step.kind == SPENT for step in self._after.get(place, []))}
        return [place for place in places if place not in cut_short] if self._last_known in cut_short else places
