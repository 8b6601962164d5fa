"""What the sampling of one design has settled, and the chances to be met that each check has used."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from ..arrays import Array
from ..problem import FailureEvent, Mode
from ..result import Check
from .intervals import Look, Measurement, unmeasured
from .tally import Tally


@dataclass(frozen=True)
class Lesson:
    """The inputs of true samples that the surrogate judged worst, and the rows that they were run for."""

    x: Array
    rows: Sequence[int]


class Finding(NamedTuple):
    """It stands for as long as the `modes` of the check's rows are those that it was sampled with."""

    check: Check
    measurement: Measurement
    tally: Tally
    modes: tuple[Mode, ...]


@dataclass(frozen=True)
class Verdict:
    """A check that was not sampled has no finding. `looks` are the next that each check may take."""

    looks: Mapping[FailureEvent, Look]
    findings: Mapping[FailureEvent, Finding] = field(default_factory=dict)
    lessons: Sequence[Lesson] = ()
    is_outdated: bool = False  # whether the sampling was broken off, for a new mode or a poor surrogate

    def then(self, step: "Verdict") -> "Verdict":
        """With what a step has settled of some checks, and the looks that it has left them."""
        return Verdict(
            {**self.looks, **step.looks},
            {**self.findings, **step.findings},
            [*self.lessons, *step.lessons],
            self.is_outdated or step.is_outdated,
        )

    def without(self, events: Collection[FailureEvent]) -> "Verdict":
        """Of checks that have a mode which their samples were not aimed at."""
        findings = {event: found for event, found in self.findings.items() if event not in events}
        return replace(self, findings=findings, is_outdated=self.is_outdated or bool(events))

    @property
    def checks(self) -> dict[str, Check]:
        found = self.findings
        return {e.name: found[e].check if e in found else unmeasured(e.target) for e in self.looks}

    @property
    def measurements(self) -> dict[str, Measurement]:
        return {event.name: found.measurement for event, found in self.findings.items()}

    @property
    def tallies(self) -> dict[str, Tally]:
        return {event.name: found.tally for event, found in self.findings.items()}

    @property
    def has_a_miss(self) -> bool:
        return any(f.check.verdict == "missed" and not f.measurement.rule.to_precision for f in self.findings.values())

    @property
    def can_be_mended(self) -> bool:
        """Whether a safer design would help a check that is not met."""
        unmet = (found.measurement for found in self.findings.values() if found.check.verdict != "met")
        unmet = (found for found in unmet if not found.rule.to_precision)
        return self.is_outdated or any(not found.hangs_on_failed_runs for found in unmet)
