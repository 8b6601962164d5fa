"""One model's runs in the cache, seen through the study's present readers."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from rbdo_adapters.digests import digest
from rbdo_adapters.errors import SetupError
from rbdo_adapters.models.base import Model, Outcome
from rbdo_adapters.models.gradients import Gradients
from rbdo_adapters.models.returned import UNNAMED
from rbdo_cache import Run, Store

from ..progress import Event, Progress
from ..study.models import BoundModel
from .peaks import Rows
from .workers import Finished

POOL = 20_000  # the newest earlier runs that a surrogate may choose from
READING_RULES = 2  # raised whenever the same readers may take another value from the same output
WITH_ARRAYS, WITHOUT_ARRAYS = "arrays", ""  # stamps of a function's runs; earlier releases dropped its arrays
REPEAT = "#"  # in the key of a point's further runs, before their number
IMPORTED = "imported:"  # before the key of a run that was made elsewhere
GROUPS = "[]"  # after a response's name, in a run's notes: the count of its rows, and the extremes of their groups
PEEK = 20  # of the newest good runs, among which one is looked for that shows the responses


def stamp_of(model: Model) -> str:
    """What a stored run was read by."""
    return digest(model.reading, "rules", READING_RULES) if model.rereads else WITH_ARRAYS


def with_outcome(run: Run, outcome: Outcome, stamp: str) -> Run:
    notes: dict[str, list[Any]] = {name: [list(note) for note in some] for name, some in outcome.notes.items()}
    notes |= {name + GROUPS: list(groups) for name, groups in outcome.groups.items()}
    status = "failed" if outcome.error else "ok"
    return replace(run, responses=outcome.responses, status=status, error=outcome.error, reading=stamp, notes=notes)


def point_key(run: Run) -> str:
    """The same for all runs of a point."""
    return run.key.removeprefix(IMPORTED).partition(REPEAT)[0]


def has_its_decks(model: Model, run: Run) -> bool:
    """Whether a run's inputs still give the decks that it was made with. Format 1 filled some in wrongly."""
    try:
        return model.prepare(run.inputs).key == point_key(run)
    except SetupError:
        return False


def reread(store: Store, model: Model, run: Run, required: tuple[str, ...]) -> Run | None:
    """None if the kept output does not hold what is needed."""
    output = store.output(run)
    outcome = model.reread(output, required) if output and has_its_decks(model, run) else None
    return with_outcome(run, outcome, stamp_of(model)) if outcome else None


class Archive:
    """Without a fingerprint it has nothing and keeps nothing."""

    def __init__(self, store: Store, bound: BoundModel, required: tuple[str, ...], progress: Progress) -> None:
        self.store, self._model, self.required = store, (model := bound.adapter), required
        self.scalars: Collection[str] = ()  # the responses that are known to be single numbers
        self.id: int | None = None
        self._read_for_rows: dict[str, Run] = {}
        self.stamp = stamp_of(model)
        # A time-out stands only under the same limit.
        self._timed_stamp = digest(model.reading, model.timeout)
        self._stamps = {self.stamp, self._timed_stamp} | (set() if model.rereads else {WITHOUT_ARRAYS})
        if bound.fingerprint is not None and model.parts is not None:
            earlier = store.earlier_parts(bound.label) if store.find_model(bound.fingerprint) is None else None
            if earlier and not model.vectorized:
                changed = sorted(k for k in earlier.keys() | model.parts.keys() if earlier.get(k) != model.parts.get(k))
                what = ", ".join(changed) or "its inputs"
                progress(Event("note", f"The {bound.title} has changed ({what}), so its runs are new."))
            self.id = store.add_model(bound.fingerprint, bound.label, model.parts)

    def may_have_lost_an_array(self, run: Run, sought: Collection[str]) -> bool:
        lacking = [name for name in sought if name not in run.responses and name not in self.scalars]
        return run.status == "ok" and bool(lacking) and (self._model.rereads or run.reading == WITHOUT_ARRAYS)

    def _current(self, run: Run) -> Run | None:
        """The run as today's readers see it; None if only a new execution can tell."""
        if UNNAMED in run.notes and self._model.unnamed and run.responses:
            run = replace(run, responses={self._model.unnamed: next(iter(run.responses.values()))})
        is_current = run.reading in self._stamps and not self.may_have_lost_an_array(run, self.required)
        return run if is_current or run.status == "imported" else self.read_again(run)

    def read_again(self, run: Run) -> Run | None:
        """None if its output was not kept."""
        fresh = reread(self.store, self._model, run, self.required)
        if fresh and not fresh.error and self.id is not None:  # a failure is not written: it may be the new reader's
            self.store.put(self.id, [fresh])
        return fresh

    def examples(self) -> Iterator[Run]:
        """Good runs that this tool made, the newest first."""
        condition = "model = ? AND status = 'ok' ORDER BY id DESC LIMIT ?"
        for run in filter(None, map(self._current, self.store.select(condition, self.id, PEEK))):
            if not run.error and self.usable(run):
                yield run

    def good_runs(self) -> list[Run]:
        """The newest, imported ones too, with the oldest first."""
        condition = "model = ? AND status IN ('ok', 'imported') ORDER BY id DESC LIMIT ?"
        stored = self.store.select(condition, self.id, POOL)[::-1]
        return [run for run in self._as_of_now(stored) if not run.error]

    def unrecorded_after(self, run: int, count: int) -> list[Run]:
        """The next good runs after the one with this id, of those that were made before studies had records."""
        condition = """id > ?1 AND id <= (SELECT last_unrecorded FROM models WHERE models.id = ?2)
            AND +model = ?2 AND status = 'ok' ORDER BY id LIMIT ?3"""
        return self.store.select(condition, run, self.id, count)

    def lines(self, key: str) -> dict[str, str]:
        run = self.store.get(self.id, [key]).get(key) if self.id is not None else None
        output = self.store.output(run) if run else None
        outcome = self._model.reread(output, ()) if output else None
        return outcome.lines if outcome else {}

    def usable(self, run: Run) -> bool:
        return all(name in run.responses for name in self.required)

    def has_answer(self, run: Run) -> bool:
        """Before it is known what is required, a run that gave nothing has none."""
        return self.usable(run) and bool(run.responses or not run.error)

    def recall(self, keys: Sequence[str], retry_failed: bool) -> dict[str, Run]:
        """The runs that need no execution."""
        stored = self.store.get(self.id, keys).values() if self.id is not None and keys else []
        current = filter(None, map(self._current, stored))
        return {run.key: run for run in current if self.usable(run) or not (retry_failed or run.status == "outage")}

    def run_of(self, finished: Finished) -> Run:
        job, outcome = finished.job, finished.outcome
        run = Run(
            job.key, job.inputs, {}, "ok", duration=finished.seconds, directory=outcome.directory, output=outcome.output
        )
        run = replace(run, gradients=outcome.gradients.pack() if outcome.gradients else None)
        return with_outcome(run, outcome, self._timed_stamp if outcome.timed_out else self.stamp)

    def rows(self, run: Run, name: str) -> Rows | None:
        """Of a max or a min. Those of a run that was stored without them are read from its output, if that was kept."""
        if name + GROUPS not in run.notes and run.status == "ok":
            if run.key not in self._read_for_rows:
                self._read_for_rows[run.key] = self.read_again(run) or run
            run = self._read_for_rows[run.key]
        total, *extremes = run.notes.get(name + GROUPS, [0])
        return Rows(total, np.array(extremes)) if extremes else None

    def gradients(self, run: Run) -> Gradients:
        """Empty for a run that was made without them."""
        packed = run.gradients or (self.store.gradients(self.id, run.key) if self.id is not None else None)
        return Gradients.unpack(packed) if packed else Gradients()

    def keep(self, runs: Sequence[Run]) -> None:
        if self.id is not None and runs:
            self.store.put(self.id, runs)

    def mark_outage(self, keys: Sequence[str]) -> None:
        if self.id is not None:
            self.store.relabel(self.id, keys, "failed", "outage")

    def confirm_failed(self, keys: Sequence[str]) -> None:
        if self.id is not None:
            self.store.relabel(self.id, keys, "outage", "failed")

    def claim(self, key: str) -> bool:
        return self.id is None or self.store.claims.take(f"{self.id}:{key}")

    def release(self, key: str) -> None:
        if self.id is not None:
            self.store.claims.release(f"{self.id}:{key}")

    def _as_of_now(self, stored: list[Run]) -> list[Run]:
        """Those that still stand for the model, as its readers take them today."""
        if any(view.sees_texts for view in self._model.views):  # a row's texts may have been edited since
            stored = [run for run in stored if has_its_decks(self._model, run)]
        return [run for run in map(self._current, stored) if run]

    def starting_set(self, study: str, former: str) -> list[Run]:
        stored = self.store.starting_set(study, former, self.id, POOL) if self.id is not None else []
        return [run for run in self._as_of_now(stored) if self.usable(run)]
