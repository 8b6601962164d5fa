"""A surrogate that a user can call and keep."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from rbdo_adapters.errors import suggest
from scipy.spatial import KDTree

from ..arrays import Array
from ..errors import StudyError
from ..evaluation.layout import Layout
from .kriging import BLOCK, Kriging
from .spanning import fit_spanning, scattered

MOST_TUNED = 400  # runs on which the kernel is chosen, which takes some seconds
MOST_RUNS = 1_000  # in a fit; its factor is then 8 MB for each kernel, and any others only test it
MOST_TESTS = 2_000  # of those others
HELD = 0.975  # of the residuals must lie within two standard deviations; new points then do so about 95 times in 100
FEWEST_ALONE = 20  # runs, of which that share can be taken
SAME = 1e-9  # relative; a deck keeps twelve digits of an input
LONGEST_LOG = 50.0  # a standard deviation in a logarithm beyond which nothing is known, and exp would overflow
FAR_WIDENING = 3.0  # for each width of the runs' range; docs/benchmarks.md has what then holds far from the runs


@dataclass(frozen=True, eq=False)
class Fitted:
    """One response, or one array. `widening` is by element, and `error` that of the whole over its spread."""

    kriging: Kriging
    widening: Array
    error: float

    @classmethod
    def to(cls, x: Array, y: Array, noise: Array | None) -> "Fitted":
        if noise is None:
            x, first = np.unique(x, axis=0, return_index=True)
            y = y[first]
        order = scattered(x, MOST_RUNS)
        # A response that only a few runs change must not look constant among those that choose the kernel.
        order = np.array(list(dict.fromkeys([*order[:1], *y.argmin(axis=0), *y.argmax(axis=0), *order])))[:MOST_RUNS]
        kriging = fit_spanning(x[order], y[order], min(len(order), MOST_TUNED), noise).polished()
        kriging = kriging.conditioned(x[order], y[order])
        others = np.delete(np.arange(len(x)), order)
        others = others[:: len(others) // MOST_TESTS + 1]
        residuals, scores = kriging.y - kriging.left_out(), kriging.left_out_scores()
        if len(others):
            errors, stds = y[others] - kriging.mean(x[others]), _stds(kriging, x[others])
            residuals, scores = np.vstack([residuals, errors]), np.vstack([scores, errors / np.where(stds, stds, 1)])
        # The first in the order stand most alone, as a new point does. In a cluster the others are easy to predict.
        alone = scores[: max(len(order) // 4, FEWEST_ALONE)]
        reach = np.maximum(*(np.quantile(np.abs(some), HELD, axis=0) for some in (scores, alone)))
        # The kernel was chosen on these runs, so the fewer they are, the more their residuals understate the error.
        widening = np.maximum(reach / 2, 1) * (1 + 2 * x.shape[1] / len(order))
        spread = np.sqrt(y.var(axis=0).sum())
        return cls(kriging, widening, float(np.sqrt((residuals**2).mean(axis=0).sum()) / spread) if spread else 0.0)

    def std(self, x: Array) -> Array:
        """Wider where the nearest run is farther off than the runs are from each other: no residual has tested that."""
        runs, widths = self.kriging.x, np.ptp(self.kriging.x, axis=0)
        tree = KDTree(runs / (widths := np.where(widths > 0, widths, 1)))
        usual = np.median(tree.query(runs / widths, [2])[0])
        beyond = np.maximum(tree.query(x / widths)[0] - usual, 0)
        stds = _stds(self.kriging, x) * self.widening * (1 + FAR_WIDENING * beyond)[:, None]
        # A fit in logarithms shrinks its error with its value, and cannot follow a response through zero.
        is_log = np.array([one.log_response or one.log_inputs for one in self.kriging.transforms()])
        outside = (np.maximum(runs.min(axis=0) - x, x - runs.max(axis=0)) / widths).max(axis=1, initial=0)
        return np.asarray(np.hypot(stds, np.outer(outside**2, is_log * self.kriging.y.std(axis=0))))


def _stds(kriging: Kriging, x: Array) -> Array:
    """Of a new run. For a response that is fitted by its logarithm, half the longer side of two deviations."""
    stds = np.zeros((len(x), len(kriging.fits)))
    for i, process in enumerate(fit.process for fit in kriging.fits):
        for block in (slice(start, start + BLOCK) for start in range(0, len(x) if process else 0, BLOCK)):
            assert process
            stds[block, i] = np.hypot(*process.std(x[block]))
            if process.sign:
                size = np.maximum(np.abs(process.mean(x[block])), np.finfo(float).tiny)
                stds[block, i] = size * np.expm1(2 * np.minimum(stds[block, i] / size, LONGEST_LOG)) / 2
    return stds


def _plain(values: Array) -> Any:
    return float(values) if values.ndim == 0 else values


class Surrogate:
    """Kriging of one model. Call it with the model's inputs by name, for a dict of the responses.

    Inputs are numbers or arrays, and broadcast. The elements of an array input or response run along the last axis.
    """

    def __init__(
        self,
        inputs: Layout,
        defaults: Mapping[str, Any],
        x: Array,
        responses: Layout,
        fits: Sequence[Fitted],
        varying: Array,
    ) -> None:
        self._inputs, self._defaults, self._responses = Layout(dict(inputs.sizes)), dict(defaults), responses.sizes
        self._fits, self._varying = dict(zip(responses.sizes, fits)), varying
        self._low, self._high, self._count = x.min(axis=0), x.max(axis=0), len(x)

    @property
    def inputs(self) -> dict[str, Any]:
        """Each with the value that it has if it is left out. That is None for another model's response."""
        return {name: self._defaults.get(name) for name in self._inputs.sizes}

    @property
    def responses(self) -> tuple[str, ...]:
        return tuple(self._responses)

    @property
    def runs(self) -> int:
        """How many it rests on."""
        return self._count

    @property
    def ranges(self) -> dict[str, tuple[Any, Any]]:
        """The least and the greatest value of each input among the runs."""
        low, high = self._inputs.point(self._low), self._inputs.point(self._high)
        return {name: (low[name], high[name]) for name in low}

    @property
    def errors(self) -> dict[str, float]:
        """Each response's root mean square leave-one-out error, over its standard deviation among the runs."""
        return {name: fit.error for name, fit in self._fits.items()}

    def _column(self, name: str, given: Mapping[str, Any]) -> Array:
        """With its elements along the last axis."""
        size, value = self._inputs.sizes[name], given.get(name, self._defaults.get(name))
        if value is None:
            raise StudyError(f"{name} needs a value" + ("." if name in given else ": it is another model's response."))
        try:
            column = np.asarray(value, float)
        except (TypeError, ValueError):
            raise StudyError(f"{name} must be a number or an array of numbers, not {str(value)[:60]!r}") from None
        if not np.isfinite(column).all():
            raise StudyError(f"{name} must be finite.")
        if size is None or column.ndim == 0:
            return np.broadcast_to(column[..., None], (*column.shape, size or 1))
        if column.shape[-1] != size:
            raise StudyError(f"{name} has {size} elements, which run along the last axis; its shape is {column.shape}.")
        return column

    def _points(self, given: Mapping[str, Any]) -> tuple[Array, tuple[int, ...]]:
        """The inputs that the runs vary, one point a row; and the shape that the points were given in."""
        for name in (name for name in given if name not in self._inputs.sizes):
            raise StudyError(f"The model has no input {name!r}.{suggest(name, self._inputs.sizes)}")
        columns = {name: self._column(name, given) for name in self._inputs.sizes}
        try:
            shape = np.broadcast_shapes(*(column.shape[:-1] for column in columns.values()))
        except ValueError:
            shapes = ", ".join(f"{name} {np.shape(value)}" for name, value in given.items())
            raise StudyError(f"The shapes of the inputs do not broadcast: {shapes}.") from None
        x = np.concatenate([np.broadcast_to(one, (*shape, one.shape[-1])) for one in columns.values()], axis=-1)
        x = x.reshape(-1, len(self._low))
        for i in np.flatnonzero(~self._varying & ~np.isclose(x, self._low, rtol=SAME, atol=0).all(axis=0)):
            name = self._inputs.names[i]
            raise StudyError(f"{name} was {self._low[i]:.12g} in every run, so nothing is known of another value.")
        return x[:, self._varying], shape

    def _shaped(self, name: str, values: Array, shape: tuple[int, ...]) -> Any:
        size = self._responses[name]
        return _plain(values.reshape(shape if size is None else (*shape, size)))

    def __call__(self, /, **inputs: Any) -> dict[str, Any]:
        x, shape = self._points(inputs)
        return {name: self._shaped(name, fit.kriging.mean(x), shape) for name, fit in self._fits.items()}

    def std(self, /, **inputs: Any) -> dict[str, Any]:
        """The predictive standard deviation of each response. It includes noise that a seed or a repeated run shows."""
        x, shape = self._points(inputs)
        return {name: self._shaped(name, fit.std(x), shape) for name, fit in self._fits.items()}

    def __repr__(self) -> str:
        errors = ", ".join(f"{name} (error {error:.2g})" for name, error in self.errors.items())
        return f"<Surrogate from {', '.join(self._inputs.sizes)} to {errors}, on {self._count:,} runs>"
