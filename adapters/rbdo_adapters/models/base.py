"""What every kind of model offers."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from ..digests import digest
from ..reading.readings import Note
from ..running.process import Stop
from ..values import MOST_ELEMENTS, Constant, Size, Value, element_names
from .choices import View
from .gradients import Gradients


@dataclass(frozen=True)
class Job:
    """A point made ready to run. Two points that the model cannot tell apart have one key."""

    key: str
    inputs: dict[str, Value]
    payload: Any = None
    cautions: tuple[str, ...] = ()  # about its decks; the first line of each says what kind it is


@dataclass(frozen=True)
class Outcome:
    """What one run gave. A failure is a value, so that it cannot abort a batch."""

    responses: dict[str, Value] = field(default_factory=dict)
    error: str | None = None
    lines: dict[str, str] = field(default_factory=dict)  # where each response was read
    output: bytes | None = None  # what `reread` needs
    directory: str | None = None
    timed_out: bool = False
    notes: dict[str, tuple[Note, ...]] = field(default_factory=dict)  # what the reading of a response passed over
    groups: dict[str, tuple[float, ...]] = field(default_factory=dict)  # a `Reading`'s rows, and then its groups
    gradients: Gradients | None = None  # None unless they were asked for


@dataclass(frozen=True)
class Former:
    """A model's `parts` as cache format 1 saw them, which was less.

    `unseen` are the files that it left out. With `unsure` it left out values too, and no date tells when they changed.
    With `missed_values` it took a module's values from its file, and they are now as they stand there.
    """

    parts: dict[str, str]
    unseen: tuple[Path, ...] = ()
    unsure: bool = False
    missed_values: bool = False

    def with_parts(self, more: Mapping[str, str]) -> "Former":
        return replace(self, parts={**self.parts, **more})


def _fault(value: Value | str) -> str | None:
    if isinstance(value, str):
        return value
    if not isinstance(value, list):
        return None if math.isfinite(value) else "not a finite number"
    if len(value) > MOST_ELEMENTS:
        return f"an array of {len(value):,}, and the limit is {MOST_ELEMENTS:,}"
    return next((f"not a finite number in element {i}" for i, one in enumerate(value) if not math.isfinite(one)), None)


def judged(values: Mapping[str, Value | str], required: tuple[str, ...]) -> tuple[dict[str, Value], str | None]:
    """The sound values, and what is wrong if a required one is not among them. A text says what a value is instead."""
    sound = {name: value for name, value in values.items() if not isinstance(value, str) and not _fault(value)}
    faults = [f"{n!r} is {_fault(values.get(n, 'missing'))}" for n in required if n not in sound]
    return sound, "response " + ", ".join(faults) if faults else None


def each_number(function: Callable[[float], float], value: Value) -> Value:
    return [function(number) for number in value] if isinstance(value, list) else function(value)


def with_files(parts: Mapping[str, str], files: Mapping[str, str]) -> dict[str, str]:
    """Parts of a fingerprint, with those of files. A file that is named as another part does not hide it."""
    taken = {name for name in files if parts.get(name, files[name]) != files[name] or name == "version"}
    return {**parts, **{f"./{name}" if name in taken else name: part for name, part in files.items()}}


class Model(ABC):
    """A function from named inputs to named responses."""

    label: str
    inputs: tuple[str, ...]  # variables, and other models' responses
    constants: Mapping[str, Constant]  # those that it reads
    views: tuple[View, ...] = ()  # of the catalogues whose columns are among its inputs; formulas have none
    defaults: tuple[str, ...] = ()  # the parameters that it fills in itself
    unnamed: str | None = None  # the response that a value is, if it comes without a name
    responses: tuple[str, ...] | None = None  # None where only a run can tell
    parts: dict[str, str] | None = None  # a digest of each thing that decides the output; None if unknowable
    checksums: Mapping[str, str] = {}  # of its files, by name, for people to compare
    former: Former | None = None
    reading: str = ""  # a digest of the study's readers
    former_reading: str = ""
    rereads: bool = False  # whether its responses are read from output
    formerly_misread: bool = False  # whether format 1 could read that output wrongly, and without an error
    cautions: Sequence[str] = ()
    timeout: float | None = None
    vectorized: bool = False
    thread_safe: bool = False
    gives_gradients: bool = False  # no part of its fingerprint, since the responses are the same either way

    def depends_on(self, response: str) -> tuple[str, ...]:
        """The inputs that a response may depend on."""
        return self.inputs

    def response_sizes(self, sizes: Mapping[str, Size]) -> dict[str, Size]:
        """Those that follow from the sizes of the inputs, without a run. They may be UNKNOWN."""
        return {}

    def reads(self, response: str, sizes: Mapping[str, Size]) -> list[set[str]]:
        """For each element of a response, the elements of the inputs that it may depend on. A seed has no size."""
        every = {element for name in self.inputs if name in sizes for element in element_names(name, sizes[name])}
        return [every] * (sizes[response] or 1)

    def prepare(self, point: Mapping[str, Value]) -> Job:
        inputs = {name: each_number(lambda x: x + 0.0, point[name]) for name in self.inputs}  # so -0.0 is 0.0
        texts = (view.texts(inputs) for view in self.views if view.sees_texts)
        return Job(digest(sorted(inputs.items()), *texts), inputs)

    def require_rows(self, point: Mapping[str, Value]) -> None:
        """Before a run, since columns mean nothing unless they are a row."""
        for view in self.views:
            view.places(point)

    def refused(self, point: Mapping[str, Value], why: str) -> Job:
        """The job of a point whose decks cannot be written. Its run fails, and starts nothing."""
        return replace(Model.prepare(self, point), payload=why)

    @abstractmethod
    def run(self, job: Job, required: tuple[str, ...], stop: Stop) -> Outcome:
        """Run once. A response in `required` that is missing or not finite fails the run."""

    def evaluate(self, columns: Mapping[str, Any], required: tuple[str, ...]) -> dict[str, Any]:
        """Responses at many points at once, for a `vectorized` model. An array has a row for each point."""
        raise TypeError(f"{self.label} takes one point at a time")

    def evaluate_with_gradients(
        self, columns: Mapping[str, Any], required: tuple[str, ...]
    ) -> tuple[dict[str, Any], Gradients]:
        """As `evaluate`, with gradients whose first axis is the points."""
        return self.evaluate(columns, required), Gradients()

    def reread(self, output: bytes, required: tuple[str, ...]) -> Outcome | None:
        """Read the kept output of an earlier run afresh; None if it does not hold what is needed."""
        return None

    def discard(self, outcome: Outcome) -> None:  # noqa: B027  # most models keep nothing
        """Remove what was kept of a failed run."""

    def begin(self, jobs: int, keep: bool, remote: bool, direct: bool) -> Callable[[], None]:
        """Get ready for runs, `jobs` at a time, and return what frees the resources.

        `keep` spares good runs' directories, `remote` means other machines, and `direct` puts speed before isolation.
        """
        return lambda: None
