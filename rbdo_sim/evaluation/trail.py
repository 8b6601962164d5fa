"""The points that a study's record has for one model, which stand in for a replay's own."""

from collections.abc import Mapping

import numpy as np
from rbdo_cache import Run

from ..arrays import Array
from ..probability.space import Space
from .evaluator import Evaluator
from .layout import Layout
from .record import Record

SAME = 1e-5  # of a scale: a hundredth of a simulator's difference step, and ten times the drift that was measured
SAME_EXACT = 1e-7  # for formulas, whose step is far shorter
SAME_SPREAD = 0.005  # of the range of the points at one place: a fortieth of a standard deviation, among samples
ROUNDING = 1e-14  # relative: by which two ways to work out one point differ
FED_SCALE = 0.01  # of its value, for an input that another model gives
LOOKED_AT = 200  # stored runs, among which a study without a record looks for its own
NEAR_MISS = 5e-4  # of a scale: short of a simulator's difference step, and too near for chance


def finest_scales(space: Space, design: Array) -> dict[str, float]:
    """By variable. A design variable's scatter may be far finer than its size."""
    scales, stds = space.scales(design), space.stds(design)
    scattering = space.uncertain[stds > 0]
    scales[scattering] = np.minimum(scales[scattering], 4 * stds[stds > 0])
    return dict(zip(space.names, scales.tolist()))


def _spreads(x: Array) -> Array:
    """The range of each input; infinite where it does not vary."""
    if not len(x):
        return np.full(x.shape[1], np.inf)
    ranges = np.ptp(x, axis=0)
    return np.where(ranges > ROUNDING * np.abs(x).max(axis=0), ranges, np.inf)


class Trail:
    """A point stands in only at its own place in the record, and so only for a sample of the very same design."""

    def __init__(self, record: Record, evaluator: Evaluator, inputs: Layout, scales: Mapping[str, float]) -> None:
        self._record, self._evaluator, self._inputs = record, evaluator, inputs
        is_recorded = record.study and inputs.names and not evaluator.model.cheap
        self._model = evaluator.archive.id if is_recorded else None
        self._scales = np.array([scales.get(name, np.nan) for name in inputs.names])
        self._tolerance = SAME_EXACT if evaluator.model.is_formulas else SAME
        self._place: str | None = None
        self._latest = self._strays = np.zeros((0, len(inputs.names)))  # points, and those that the record lacked
        self._has_looked_back = False
        evaluator.before_paying = self._tell_of_runs_left

    def _arrive(self, model: int) -> None:
        self._place = self._record.place
        self._points = self._record.points(model, len(self._scales), self._place)
        self._rows = {point.tobytes(): i for i, point in enumerate(self._points)}
        self._stands_for = np.full(self._points.shape, np.nan)  # by row, the point that it was first taken for
        self._added: set[bytes] = set()

    def _scales_at(self, point: Array) -> Array:
        return np.where(np.isnan(self._scales), FED_SCALE * np.abs(point) + 1e-300, self._scales)

    def _gaps(self, point: Array, others: Array, scales: Array) -> Array:
        return np.asarray(np.nan_to_num((np.abs(others - point) / scales).max(axis=1), nan=np.inf))

    def _row_of(self, point: Array, spreads: Array) -> int | None:
        """A recorded point stands for one other at most, so that no sample is counted without a run of its own.

        An input may scatter by far less than its scale, so the points' own `spreads` bound the tolerance too.
        """
        if (row := self._rows.get(point.tobytes())) is not None:
            return row
        rounding = ROUNDING * np.abs(point) + 1e-300
        tolerances = np.minimum(self._tolerance * self._scales_at(point), SAME_SPREAD * spreads)
        is_free = np.isnan(self._stands_for[:, 0])
        if self._record.has_drifted:
            is_free |= self._gaps(point, self._stands_for, rounding) <= 1
        rows = np.flatnonzero(is_free)
        gaps = self._gaps(point, self._points[rows], np.maximum(tolerances, rounding))
        if gaps.min(initial=np.inf) > 1:
            return None
        self._record.has_drifted = True
        return int(rows[np.argmin(gaps)])

    def _twin_of(self, row: int) -> int:
        """For a point that is asked for again. The first time round, rounding may have made that a second run.

        Taking that one keeps our count of failed runs the record's.
        """
        if not self._record.has_drifted or np.isnan(self._stands_for[row, 0]):
            return row
        point, free = self._points[row], np.flatnonzero(np.isnan(self._stands_for[:, 0]))
        twins = free[self._gaps(point, self._points[free], ROUNDING * np.abs(point) + 1e-300) <= 1]
        return int(twins[0]) if len(twins) else row

    def followed(self, x: Array) -> Array:
        """Each point as the record has it. Those that it lacks are added."""
        if self._model is None:
            return x
        if self._place != self._record.place:
            self._arrive(self._model)
        x, is_stray = np.array(x, float), np.zeros(len(x), bool)
        spreads = np.minimum(_spreads(x), _spreads(self._points))
        for i, point in enumerate(x):
            if point.tobytes() in self._added:
                continue
            if (row := self._row_of(point, spreads)) is None:
                is_stray[i] = True
                self._added.add(point.tobytes())
            else:
                row = self._twin_of(row)
                if np.isnan(self._stands_for[row, 0]):
                    self._stands_for[row] = point
                x[i] = self._points[row]
        self._latest, self._strays = x, x[is_stray]
        if is_stray.any():
            self._record.add_points(self._model, self._strays)
        return x

    def _stored(self, x: Array) -> list[Run]:
        return self._evaluator.stored([self._inputs.point(point) for point in x])

    def _runs_ahead(self, model: int) -> int:
        """The good runs that lie farther on in the record, and that this command has not asked for."""
        ahead = (self._record.points(model, len(self._scales), place) for place in self._record.places_ahead())
        asked = {run.key for run in (*self._evaluator.asked(), *self._stored(self._latest))}
        return len({run.key for x in ahead for run in self._stored(x) if not run.error} - asked)

    def _is_near_miss(self) -> bool:
        """Whether a new point is all but one of the runs that an earlier release made after those asked for."""
        asked = self._evaluator.asked()
        later = self._evaluator.archive.unrecorded_after(max((run.id for run in asked), default=0), LOOKED_AT)
        x = np.array([self._inputs.vector(run.inputs) for run in later if self._inputs.fits(run.inputs)])
        gaps = (self._gaps(point, x, self._scales_at(point)).min() for point in self._strays[:LOOKED_AT] if len(x))
        return any(0 < gap < NEAR_MISS for gap in gaps)

    def _tell_of_runs_left(self) -> None:
        """Once, before the first run is paid for that the record does not have."""
        if self._model is None or self._has_looked_back or not len(self._strays):
            return
        self._has_looked_back, of = True, self._evaluator.of
        if self._record.is_first:
            if self._evaluator.account.cached and self._is_near_miss():
                self._record.withhold()
                self._evaluator.note(
                    f"Warning: the cache has runs{of} at almost the points that this study now asks for, but no record "
                    "of the study. If an earlier release ran it on another type of processor, its runs are about to be "
                    "paid for again. To avoid that, stop now and run it once on that processor, which records it."
                )
        elif not (count := self._runs_ahead(self._model)):
            return
        elif self._evaluator.retries_failed and self._record.had_more_failures():
            self._evaluator.note(
                f"A run that had failed now works, so this study takes another path. The {count:,} later runs{of} on "
                "the earlier one stay in the cache."
            )
        else:
            self._evaluator.note(
                f"Warning: this study has left the path that it took before, on which {count:,} more runs{of} were "
                "made, and is about to pay for others. A run that no longer fails, another budget, another release or "
                "another type of processor can cause that. The earlier runs stay: to go on from them, stop now and "
                "resume as before."
            )
