"""Inputs that scatter in digits which a model is not given. A deck gets twelve, and so does a fed model."""

from typing import TYPE_CHECKING

import numpy as np

from ..arrays import Array
from ..errors import StudyError

if TYPE_CHECKING:
    from .network import Port

FEWEST_POINTS = 4  # whose range says something of the scatter
FINE = (1e-14, 1e-9)  # of an input's size: a range that is no mere rounding, and that twelve digits may not carry
LEVELS = 50  # into which the model must be able to tell that range
LAST_DIGIT = 2e-11  # of its size: a step that twelve digits always show
SENSITIVE = 1e-6  # of a response. An input that is constant but for its feeder's rounding moves it by far less.
OVER_NOISE = 100


class Resolution:
    """Samples that differ only in lost digits would all be one run, and so would all be safe."""

    def __init__(self, port: "Port") -> None:
        self._port = port
        self._is_tested = np.zeros(len(port.inputs.names), bool)

    def _matters(self, point: Array, step: Array) -> bool:
        port = self._port
        y = port.table(port.runs(point + np.outer([0, 0, 1, -1], step), afresh=True))
        least = np.maximum(SENSITIVE * np.abs(y).max(axis=0), OVER_NOISE * np.abs(y[1] - y[0]))
        return bool((np.abs(y[2:] - y[0]) > least).any())

    def require(self, x: Array) -> None:
        """Of some samples. It costs four runs, once, for an input whose scatter is lost."""
        if len(x) < FEWEST_POINTS:
            return
        port, sizes, ranges = self._port, np.abs(x).max(axis=0), np.ptp(x, axis=0)
        for i in np.flatnonzero((ranges > FINE[0] * sizes) & (ranges < FINE[1] * sizes) & ~self._is_tested):
            self._is_tested[i], unit = True, np.eye(1, x.shape[1], int(i))[0]
            is_lost = not port.tells_apart(x[0], unit * ranges[i] / LEVELS)
            if is_lost and self._matters(x[0], unit * LAST_DIGIT * sizes[i]):
                raise StudyError(
                    f"{port.model.key}: its input {port.inputs.names[i]} ranges over only {ranges[i] / sizes[i]:.0e} "
                    "of its size, which is lost in the 12 digits that it is given, and its responses depend on that. "
                    "Give it as the deviation from a nominal value."
                )
