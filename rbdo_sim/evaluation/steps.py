"""A step in each input of a model away from a design, and what the runs there show of it."""

import functools
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from rbdo_adapters.values import Value, size_of
from rbdo_cache import Run

from ..arrays import Array
from ..probability.choices import Choice
from ..probability.normal import FARTHEST
from ..probability.space import Space
from .archive import GROUPS
from .differences import STEP_SIMULATED
from .evaluator import Evaluator
from .layout import Layout

STEP = 0.05  # of an input's scale
TINY_STEPS = 4  # with the start they give third differences, which a smooth response has next to none of
# Shares of a line as long as a surrogate's first steps, over which a mesh changes. They are uneven, lest they keep time
# with it.
LINE, LINE_STEPS = np.array([0, 0.07, 0.19, 0.28, 0.41, 0.49, 0.62, 0.7, 0.83, 0.91, 1]), 3
DEGREES, KINKED_DEGREE = (3, 6), 3  # of the curves about which noise is measured; the last may have one kink
BEST_OF_MANY = 4.0  # times by which the best of those curves may understate noise
NOISY = 0.02  # noise, as a share of what a step changes, at which differences no longer give slopes


class Finding(NamedTuple):
    text: str
    idle_input: str | None = None  # one that changes nothing in this model, and may in another


def _values(name: str, runs: Sequence[Run]) -> Array:
    """By run and element; NaN unless all runs give it alike."""
    values = [run.responses.get(name) for run in runs]
    if None in values or len({np.shape(value) for value in values if value is not None}) > 1:
        return np.full((len(runs), 1), np.nan)
    return np.reshape(np.array(values, float), (len(runs), -1))


def fine_noise_of(name: str, tiny: Sequence[Run]) -> float:
    """The standard deviation that a response's third differences imply; of an array, the largest."""
    return float(np.sqrt(np.mean(np.diff(_values(name, tiny), 3, axis=0) ** 2, axis=0) / 20).max())


@functools.cache
def _residual_makers() -> Array:
    """For each curve, from values along the line to its residuals, over the root of their degrees of freedom."""
    hinges = (np.maximum(LINE - kink, 0)[:, None] ** [1, 2] for kink in np.linspace(0.08, 0.9, 165))
    curves = [np.vander(LINE, degree + 1) for degree in DEGREES]
    curves += [np.hstack([np.vander(LINE, KINKED_DEGREE + 1), hinge]) for hinge in hinges]
    return np.array(
        [(np.eye(len(LINE)) - one @ np.linalg.pinv(one)) / np.sqrt(len(LINE) - len(one.T)) for one in curves]
    )


def noise_of(name: str, line: Sequence[Run]) -> float:
    """The standard deviation of a response about a smooth curve; of an array, the largest."""
    values = _values(name, line)
    scatters = np.array([np.linalg.norm(maker @ (values - values[0]), axis=0) for maker in _residual_makers()])
    # The best of many curves follows some of the noise too, so it only tells whether there is any.
    return float(np.minimum(scatters[0], BEST_OF_MANY * scatters.min(axis=0)).max())


def change_of(name: str, start: Run, run: Run) -> float | None:
    """In a response; of an array, in the element that changes most."""
    if name not in run.responses or size_of(run.responses[name]) != size_of(start.responses[name]):
        return None
    return float(max(np.ravel(np.subtract(run.responses[name], start.responses[name])), key=abs))


def _is_same(one: Run, other: Run) -> bool:
    """In its responses, and in the rows behind a max or a min, of which another may come to govern."""
    rows = (name for name in one.notes.keys() & other.notes.keys() if name.endswith(GROUPS))
    return one.responses == other.responses and all(one.notes[name] == other.notes[name] for name in rows)


def _variable_steps(space: Space, design: Array) -> dict[str, tuple[float, bool]]:
    """Each within its bounds, and whether the variable may take a tiny one too."""
    x, steps, smooth = space.means(design), STEP * space.scales(design), np.ones(len(space.names), bool)
    for i, variable in enumerate(space.design):
        steps[i] *= -1 if x[i] + steps[i] > variable.upper else 1
        if variable.discrete or variable.lower == variable.upper:
            gaps = [value - x[i] for value in variable.neighbours(x[i])] if variable.discrete else [0]
            steps[i], smooth[i] = max(gaps, key=abs), False
    for column in space.counts:
        most = space.quantiles(design, np.full(space.dimension, FARTHEST))[column]
        steps[column], smooth[column] = 1 if x[column] < most else -1, False
    for catalogue in space.catalogues:
        steps[list(catalogue.columns)] = 0
    return dict(zip(space.names, zip(steps, smooth)))


def _next_rows(space: Space, names: Sequence[str], start: Array) -> dict[str, Array]:
    """By choice from a catalogue, the start with the nearest row that differs in the inputs `names`."""
    points, place = {}, {name: i for i, name in enumerate(names)}
    for catalogue in space.catalogues:
        read = [space.names[column] in place for column in catalogue.columns]
        own = [place[space.names[column]] for column in np.compress(read, catalogue.columns)]
        rows = catalogue.rows[:, read]
        others = rows[(rows != start[own]).any(axis=1)]
        if len(others):
            points[catalogue.name] = start.copy()
            points[catalogue.name][own] = Choice(np.array(own), others).nearest(start[own])
    return points


class Steps:
    """From `start`, the model's inputs at a design: `stepped` has a point for each input.

    All inputs move at once along the `line`, and by `tiny` steps. `sizes` are those of the steps. An input that
    `is_smooth` may take any shorter one. The columns of a catalogue take one step together, to another row. `moved`
    names what each step moves.
    """

    def __init__(self, space: Space, design: Array, evaluator: Evaluator, start: Mapping[str, Value]) -> None:
        self._evaluator, self.model = evaluator, evaluator.model
        self._layout = Layout({name: size_of(start[name]) for name in evaluator.model.inputs})
        self.names, self.start = self._layout.names, np.array(self._layout.vector(start), float)
        known = _variable_steps(space, design)
        pairs = [known.get(name, (STEP * (abs(x) or 1.0), True)) for name, x in zip(self.names, self.start)]
        self.sizes, smooth = np.array(pairs, float).reshape(len(pairs), 2).T
        self.is_smooth = smooth.astype(bool)
        self._tiny = STEP_SIMULATED / STEP * self.sizes * smooth
        columns = {space.names[column] for catalogue in space.catalogues for column in catalogue.columns}
        alone = {name: x for name, x in zip(self.names, self.start + np.diag(self.sizes)) if name not in columns}
        moved = alone | _next_rows(space, self.names, self.start)
        self.moved, self.stepped = list(moved), [self._layout.point(point) for point in moved.values()]
        self.tiny = [self._layout.point(self.start + i * self._tiny) for i in range(TINY_STEPS + 1)]
        bounds = {variable.name: (variable.lower, variable.upper) for variable in space.design}
        lower, upper = np.reshape([bounds.get(name, (-np.inf, np.inf)) for name in self.names], (-1, 2)).T
        reach = np.clip(self.start + LINE_STEPS * self.sizes * smooth, lower, upper) - self.start
        self.line = [self._layout.point(self.start + share * reach) for share in LINE]

    def _key(self, x: Array) -> str:
        return self._evaluator.job(self._layout.point(x)).key

    def rounded_away(self) -> dict[str, str]:
        """Warnings by input, of formats too coarse for it. Asking costs no run."""
        if not self._evaluator.model.adapter.rereads:
            return {}
        found, start = {}, self._key(self.start)
        for i, name in enumerate(self.names):
            unit = np.eye(1, len(self.start), i)[0]
            for step in (self.sizes[i], self._tiny[i]):
                if step and name not in found and self._key(self.start + step * unit) == start:
                    found[name] = (
                        f"A format rounds away a step of {abs(step):.3g} in {name}. Print it with more digits."
                    )
        return found

    def findings(self) -> Iterator[Finding]:
        """From whatever runs there are: those at these points, and others that step one input as far."""
        evaluator = self._evaluator
        at_hand = [*evaluator.stored([*self.line, *self.stepped]), *evaluator.asked()]
        runs = [run for run in at_hand if self._layout.fits(run.inputs)]
        by_key = {run.key: run for run in runs}
        start, *line = (by_key.get(evaluator.job(point).key) for point in self.line)
        if start is None or start.error:
            return
        moves = np.array([self._layout.vector(run.inputs) for run in runs]) - self._layout.vector(start.inputs)
        alone = np.count_nonzero(moves, axis=1) == 1
        stepped = []
        for i, name in ((i, name) for i, name in enumerate(self.names) if self.sizes[i]):
            far = np.flatnonzero(alone & (np.abs(moves[:, i]) > abs(self.sizes[i]) / 2)).tolist()
            good = [j for j in far if not runs[j].error]
            stepped += [runs[j] for j in good[:1]]
            if failed := [j for j in far if runs[j].error and abs(moves[j, i]) < 2 * abs(self.sizes[i])]:
                step = moves[failed[0], i]
                yield Finding(f"The {evaluator.model.title} fails a step of {step:.3g} in {name} away from the start.")
            elif good and all(_is_same(runs[j], start) for j in good):
                step = f"a step of {moves[good[0], i]:.3g}"
                yield Finding(f"{name} changes nothing near the start: {step} left every response as it was.", name)
        for name in (name for name in evaluator.required if all(line) and name in start.responses):
            noise = noise_of(name, [start, *filter(None, line)])
            change = max((abs(change_of(name, start, run) or 0) for run in stepped), default=0)
            along = abs(change_of(name, start, line[-1] or start) or 0) / LINE_STEPS
            if noise > NOISY * max(change, along / 2) and change and self.model.spec.seed is None:
                yield Finding(
                    f"{name} is noisy: about {noise:.2g}, where a step changes it by {change:.2g}. "
                    "A sharp peak or several kinks near the start look the same. Keep the surrogate on, and if the "
                    "model draws random numbers, give it a seed."
                )
