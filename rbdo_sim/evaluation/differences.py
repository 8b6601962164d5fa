"""The true model as a source of responses, with gradients by differences that suit its printed digits."""

from collections.abc import Sequence

import numpy as np

from ..arrays import Array
from ..study.definition import Definition
from .evaluator import Evaluator

# Steps as shares of a variable's scale. A simulator may be noisy even when it prints every digit.
STEP_EXACT, STEP_SIMULATED, STEP_LARGEST = 1e-6, 1e-3, 0.1
FEWEST_DIGITS = 4  # fewer are taken for a round number, and not for rounding
FULL_DIGITS = 13


def digits_of(value: float) -> int:
    return len(f"{abs(value):.14e}".partition("e")[0].replace(".", "").rstrip("0"))


def rounding_of(y: Array) -> Array:
    """For each column, the relative size of its last printed digit at worst; zero if it is printed in full."""
    digits = [max((digits_of(v) for v in column[:40] if np.isfinite(v)), default=0) for column in y.T]
    return np.array([10.0 ** (1 - d) if FEWEST_DIGITS - 1 <= d < FULL_DIGITS else 0.0 for d in digits])


class TrueModel:
    """Forward differences, which cost one run an input. A step that fails is taken the other way."""

    def __init__(self, evaluator: Evaluator, definition: Definition) -> None:
        self._evaluator, space, inputs = evaluator, definition.space, definition.model.inputs
        self._exact = definition.spec.model.formulas is not None
        self._least = STEP_EXACT if self._exact else STEP_SIMULATED
        self._rounds_inputs = (
            definition.spec.model.templates or definition.spec.model.command or definition.spec.model.steps
        )
        limits = {v.name: v.upper for v in space.design if not v.scatter}
        limits |= dict(zip(space.intervals, space.focal.upper.max(axis=0)))
        self._upper = np.array([limits.get(name, np.inf) for name in inputs])
        self._widening = np.ones(len(inputs))
        self._tested = np.zeros(len(inputs), bool)
        self._seen = np.empty((0, len(definition.responses)))
        self.rounding = np.zeros(len(definition.responses))
        self.sample = evaluator.sample

    def values(self, x: Array, only: Sequence[int] = ()) -> Array:
        y = self._evaluator.values(x)
        if not self._exact and len(self._seen) < 40:
            self._seen = np.vstack([self._seen, y])
            self.rounding = rounding_of(self._seen)
        return y

    def _steps(self, x: Array, columns: Array, scales: Array) -> Array:
        # Rounding and truncation errors balance near the square root of the rounding.
        share = max(self._least, min(np.sqrt(self.rounding.max(initial=0)), 0.01))
        for i in columns if self._rounds_inputs else []:
            # A narrow field in a deck must resolve a twentieth of the step. Asking costs no run.
            nudge, key = np.eye(len(x))[i] * share * scales[i] / 20, self._evaluator.job(x).key
            while not self._tested[i] and share * self._widening[i] < STEP_LARGEST:
                if key not in (self._evaluator.job(x + side * nudge * self._widening[i]).key for side in (1, -1)):
                    break
                self._widening[i] *= 2
        steps = np.minimum(share * self._widening, STEP_LARGEST) * scales
        return np.where(x + steps > self._upper, -steps, steps)

    def gradients(self, x: Array, wanted: Sequence[Array], scales: Array, only: Sequence[int] = ()) -> Array:
        """By point, response and input; zero for the inputs that are not wanted at a point."""
        base = self.values(x)
        slopes = np.zeros((len(x), base.shape[1], x.shape[1]))
        pairs = [(p, i) for p, columns in enumerate(wanted) for i in columns if np.isfinite(base[p]).any()]
        side = 1.0
        while pairs:
            points, inputs = np.array(pairs).T
            sizes = {p: self._steps(x[p], inputs[points == p], scales) for p in set(points)}
            steps = side * np.array([sizes[p][i] for p, i in pairs])
            moved = x[points]
            moved[np.arange(len(pairs)), inputs] += steps
            change = self.values(moved) - base[points]
            slopes[points, :, inputs] = change / steps[:, None]
            failed = (np.isnan(change) & np.isfinite(base[points])).any(axis=1) & (side > 0)
            # No change at all may be rounding. Each input gets one try with a step ten times as long.
            still = ~change.any(axis=1) & ~self._tested[inputs] & (not self._exact)
            self._tested[inputs] = True
            self._widening[inputs[still]] *= 10
            pairs = [pair for pair, again in zip(pairs, failed | still) if again]
            side = -1.0 if failed.any() else side
        return slopes
