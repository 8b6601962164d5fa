"""Taking over the runs of cache format 1, which saw less of a model and read some output wrongly.

Where neither dates nor kept output can tell whether stored runs still hold, a few are run again and compared.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

from rbdo_adapters.models.base import Outcome
from rbdo_adapters.values import Value, flattened
from rbdo_cache import Run, Store

from ..errors import ModelFailed, StudyError
from ..study.models import BoundModel
from .archive import has_its_decks, reread, stamp_of

PROBES = 3  # the first run, and those with a response at its extremes, where an edit of a failure mode shows
AGREEMENT = 1e-9  # relative; another processor may differ in the last digits
DOUBTED = "format 1"  # the stamp of a reading that no reader will take for its own
PAGE = 500  # runs in one transaction

Rerun = Callable[[dict[str, Value]], Outcome]


def _agree(stored: Run, responses: dict[str, Value]) -> bool:
    fresh = flattened(responses)
    pairs = ((value, fresh.get(name, math.nan)) for name, value in flattened(stored.responses).items())
    return all(math.isclose(old, new, rel_tol=AGREEMENT) for old, new in pairs)


def _probes(runs: Sequence[Run], responses: Sequence[str]) -> list[Run]:
    chosen = {run.key: run for run in runs[:1]}
    for name in responses:
        for end in (max, min) if (known := [run for run in runs if name in run.responses]) else ():
            run = end(known, key=lambda run, name=name: run.responses[name])  # type: ignore[misc]
            chosen[run.key] = run
    return list(chosen.values())[:PROBES]


class Upgrade:
    """`warnings` say what was taken on trust, or corrected."""

    def __init__(self, store: Store, bound: BoundModel, required: tuple[str, ...]) -> None:
        self._store, self._bound, self._model, self._required = store, bound, bound.adapter, required
        self.warnings: list[str] = []

    def _same_again(self, runs: Sequence[Run], rerun: Rerun | None, why: str) -> bool:
        """Whether some of the runs give the same when they are run again."""
        if not runs:
            return True
        these = f"{len(runs):,} runs from an earlier release"
        if rerun is None:
            raise StudyError(f"The cache's {these} must be tried first, because {why}. Run `rbdo-sim check`.")
        probes = _probes(runs, self._required)
        for run in probes:
            outcome = rerun(run.inputs)
            if outcome.error and not outcome.responses:  # it may be an outage, which must not cost the stored runs
                raise ModelFailed(
                    f"One of {these} was run again, because {why}, and failed: {outcome.error}\n"
                    "If the model has changed, change its version."
                )
            if not _agree(run, outcome.responses):
                self.warnings.append(f"{these} are not used: {why}, and one that was run again gave other responses.")
                return False
        self.warnings.append(
            f"{these} are used, although {why}: the {len(probes)} that were run again gave the same responses. "
            "To do without them, change the model's version."
        )
        return True

    def take_over_model(self, rerun: Rerun | None) -> None:
        """Give the model's runs of format 1 its present fingerprint, unless what that format missed has changed."""
        former, fingerprint = self._model.former, self._bound.fingerprint
        found = self._store.format_1_model(self._bound.former_fingerprint or "")
        if not (found and fingerprint and self._model.parts):
            return
        model, created = found
        if self._store.find_model(fingerprint) not in (None, model):
            return
        unseen = former.unseen if former else ()
        newer = [path.name for path in unseen if path.stat().st_mtime >= created + 1]  # it is in whole seconds
        if newer or (former and former.unsure):
            why = f"{newer[0]} is newer than they are" if newer else "not all of the model's values were recorded"
            if not self._same_again(self._as_read_now(model), rerun, why):
                return
        elif unseen or (former and former.missed_values):
            what = unseen[0].name if unseen else "the values that its modules had in memory"
            self.warnings.append(
                f"Runs from an earlier release are used, which did not record {what}. "
                "If that was not as it is now, change the model's version."
            )
        self._store.take_over(model, fingerprint, self._model.parts)

    def _as_read_now(self, model: int) -> list[Run]:
        """The good runs that a new execution can be compared with."""
        good = (run for run in self._store.every_run(model) if run.status == "ok" and has_its_decks(self._model, run))
        fresh = (reread(self._store, self._model, run, ()) or run for run in good)
        return [run for run in fresh if run.responses]

    def reread_runs(self, model: int, rerun: Rerun) -> None:
        """Read again, from their kept output, the runs that format 1 read with the study's present readers."""
        if not self._model.rereads:
            return
        unkept: list[Run] = []
        corrected = last = 0
        condition = "model = ? AND reading = ? AND id > ? ORDER BY id LIMIT ?"
        while page := self._store.select(condition, model, self._model.former_reading, last, PAGE):
            amended, last = [], page[-1].id
            for run in page:
                if fresh := reread(self._store, self._model, run, self._required):
                    corrected += run.status == "ok" and not _agree(run, fresh.responses)
                    amended.append(replace(fresh, status="outage") if fresh.error and run.status == "outage" else fresh)
                elif self._store.output(run) or not has_its_decks(self._model, run):
                    amended.append(replace(run, reading=DOUBTED))
                else:
                    unkept.append(run)
            self._store.amend(amended)
        if corrected:
            self.warnings.append(
                f"An earlier release had read {corrected:,} stored runs wrongly, so its results may be wrong. "
                "They have been read again."
            )
        good = [run for run in unkept if run.status == "ok" and self._model.formerly_misread]
        trusted = self._same_again(good, rerun, "their output was not kept to be read again")
        self._store.amend([replace(run, reading=stamp_of(self._model) if trusted else DOUBTED) for run in unkept])
