"""A step in each input away from a design, and what the runs there show of a model."""

from collections.abc import Iterator, Sequence

import numpy as np
from rbdo_cache import Run

from ..arrays import Array
from ..study.definition import Definition
from .differences import STEP_SIMULATED
from .evaluator import Evaluator

STEP = 0.05  # of an input's scale
NOISE_POINTS = 4  # with the start they give third differences, which a smooth response has next to none of
NOISY = 0.02  # noise, as a share of what a step changes, at which differences no longer give slopes


def noise_of(name: str, line: Sequence[Run]) -> float:
    """The standard deviation that a response's third differences along the line imply."""
    along = np.array([run.responses.get(name, np.nan) for run in line])
    return float(np.sqrt(np.mean(np.diff(along, 3) ** 2) / 20))


class Steps:
    """`stepped` has a point for each input, within its bounds, and `line` has tiny steps from the `start` on."""

    def __init__(self, definition: Definition, evaluator: Evaluator, design: Array) -> None:
        self._definition, self._evaluator, space = definition, evaluator, definition.space
        x, steps, smooth = space.means(design), STEP * space.scales(design), np.ones(len(space.names), bool)
        for i, variable in enumerate(space.design):
            steps[i] *= -1 if x[i] + steps[i] > variable.upper else 1
            if variable.discrete or variable.lower == variable.upper:
                gaps = [value - x[i] for value in variable.neighbours(x[i])] if variable.discrete else [0]
                steps[i], smooth[i] = max(gaps, key=abs), False
        inputs = [space.names.index(name) for name in definition.model.inputs]
        self.start, self._steps = x[inputs], steps[inputs]
        self._tiny = STEP_SIMULATED / STEP * self._steps * smooth[inputs]
        self.stepped = self.start + np.diag(self._steps)
        self.line = self.start + np.outer(np.arange(NOISE_POINTS + 1), self._tiny)

    def rounded_away(self) -> dict[str, str]:
        """Warnings by input, of formats too coarse for it. Asking costs no run."""
        found, start = {}, self._evaluator.job(self.start).key
        for i, name in enumerate(self._definition.model.inputs if self._definition.model.rereads else ()):
            unit = np.eye(1, len(self.start), i)[0]
            for step in (self._steps[i], self._tiny[i]):
                if step and name not in found and self._evaluator.job(self.start + step * unit).key == start:
                    found[name] = (
                        f"A format rounds away a step of {abs(step):.3g} in {name}. Print it with more digits."
                    )
        return found

    def findings(self, runs: Sequence[Run]) -> Iterator[str]:
        """Warnings from whatever runs there are: those at these points, and others that step one input as far."""
        by_key = {run.key: run for run in runs}
        start, *line = (by_key.get(self._evaluator.job(point).key) for point in self.line)
        if start is None or start.error:
            return
        names = self._definition.model.inputs
        moves = np.array([[run.inputs[name] - start.inputs[name] for name in names] for run in runs])
        alone = np.count_nonzero(moves, axis=1) == 1
        in_checks = {
            name for quantity in self._definition.quantities if quantity.random for name in quantity.margin.names
        }
        stepped = []
        for i, name in enumerate(names):
            far = np.flatnonzero(alone & (np.abs(moves[:, i]) > abs(self._steps[i]) / 2)).tolist()
            good = [runs[j] for j in far if not runs[j].error]
            stepped += good[:1]
            if failed := [j for j in far if runs[j].error and abs(moves[j, i]) < 2 * abs(self._steps[i])]:
                yield f"The model fails a step of {moves[failed[0], i]:.3g} in {name} away from the start."
            elif good and name not in in_checks and all(run.responses == start.responses for run in good):
                step = good[0].inputs[name] - start.inputs[name]
                yield f"{name} changes nothing near the start: a step of {step:.3g} left every response as it was."
        for name in self._definition.responses if all(line) else ():
            noise, value = noise_of(name, [start, *filter(None, line)]), start.responses[name]
            change = max((abs(run.responses.get(name, value) - value) for run in stepped), default=0)
            if noise > NOISY * change > 0:
                yield (
                    f"{name} is noisy: about {noise:.2g}, where a step changes it by {change:.2g}. "
                    "Keep the surrogate on."
                )
