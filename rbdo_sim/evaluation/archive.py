"""One model's runs in the cache, seen through the study's present readers."""

from collections.abc import Sequence
from dataclasses import replace

from rbdo_adapters.digests import digest
from rbdo_adapters.models.base import Model
from rbdo_cache import Run, Store

from ..progress import Event, Progress
from .workers import Finished

POOL = 20_000  # the newest earlier runs that a surrogate may choose from


class Archive:
    """Without a fingerprint it has nothing and keeps nothing."""

    def __init__(
        self, store: Store, model: Model, fingerprint: str | None, required: tuple[str, ...], progress: Progress
    ) -> None:
        self.store, self._model, self._required = store, model, required
        self.id: int | None = None
        self.notes: list[str] = []
        # A time-out stands only under the same limit.
        self._timed_reading = digest(model.reading, model.timeout)
        if fingerprint is None or model.parts is None:
            self.notes.append(
                f"Runs of {model.label} are not stored, because it uses values that cannot be fingerprinted. "
                "Give the model a version to store them."
            )
        else:
            earlier = store.earlier_parts(model.label) if store.find_model(fingerprint) is None else None
            if earlier and not model.vectorized:
                changed = sorted(k for k in earlier.keys() | model.parts.keys() if earlier.get(k) != model.parts.get(k))
                progress(
                    Event("note", f"The model has changed ({', '.join(changed) or 'its inputs'}), so its runs are new.")
                )
            self.id = store.add_model(fingerprint, model.label, model.parts)

    def _current(self, run: Run) -> Run | None:
        """The run as today's readers see it; None if only a new execution can tell."""
        if run.reading in (self._model.reading, self._timed_reading) or run.status == "imported":
            return run
        output = self.store.output(run)
        outcome = self._model.reread(output, self._required) if output else None
        if outcome is None or self.id is None:
            return None
        if outcome.error:  # not written back: the fault may be the new reader's
            return replace(run, responses=outcome.responses, error=outcome.error, status="failed")
        run = replace(run, responses=outcome.responses, error=None, status="ok", reading=self._model.reading)
        self.store.put(self.id, [run])
        return run

    def lines(self, key: str) -> dict[str, str]:
        run = self.store.get(self.id, [key]).get(key) if self.id is not None else None
        output = self.store.output(run) if run else None
        outcome = self._model.reread(output, ()) if output else None
        return outcome.lines if outcome else {}

    def usable(self, run: Run) -> bool:
        return all(name in run.responses for name in self._required)

    def recall(self, keys: Sequence[str], retry_failed: bool) -> dict[str, Run]:
        """The runs that need no execution."""
        stored = self.store.get(self.id, keys).values() if self.id is not None and keys else []
        current = filter(None, map(self._current, stored))
        return {run.key: run for run in current if self.usable(run) or not (retry_failed or run.status == "outage")}

    def run_of(self, finished: Finished) -> Run:
        job, outcome = finished.job, finished.outcome
        reading = self._timed_reading if outcome.timed_out else self._model.reading
        status = "failed" if outcome.error else "ok"
        return Run(
            job.key,
            job.inputs,
            outcome.responses,
            status,
            outcome.error,
            finished.seconds,
            reading,
            outcome.directory,
            output=outcome.output,
        )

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

    def starting_set(self, study: str) -> list[Run]:
        stored = self.store.starting_set(study, self.id, POOL) if self.id is not None else []
        return [run for run in map(self._current, stored) if run and self.usable(run)]
