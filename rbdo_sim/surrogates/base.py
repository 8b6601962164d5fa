"""What a surrogate of one model offers."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from ..arrays import Array
from .warping import Warping


class Uncertainty(NamedTuple):
    """Standard deviations: of a prediction, and of the noise in it, which no further run would remove."""

    std: Array
    noise: Array


class Transforms(NamedTuple):
    log_response: bool
    log_inputs: bool


class Posterior(Protocol):
    """What is believed of a model's responses, given the runs `x` and `y`, one a row. It never changes."""

    @property
    def x(self) -> Array: ...

    @property
    def y(self) -> Array: ...

    def fit(self, x: Array, y: Array) -> "Posterior":
        """With these runs too, except those that failed or are there already."""

    def believing(self, x: Array) -> "Posterior":
        """As if runs at these points had given its own predictions. It is only surer, and is not to be fitted again."""

    def mean(self, x: Array, only: Sequence[int] | None = None) -> Array:
        """By point and response. Responses outside `only` may be anything."""

    def jacobian(self, x: Array, only: Sequence[int] | None = None) -> Array:
        """By point, response and input."""

    def std(self, x: Array, response: int) -> Uncertainty: ...

    def left_out(self) -> Array:
        """Each run as predicted from all the others."""

    def transforms(self) -> list[Transforms]: ...


def with_new_runs(posterior: Posterior, x: Array, y: Array) -> tuple[Array, Array]:
    """Its own runs, and then those of these that worked and are new."""
    known, new = {(point + 0.0).tobytes() for point in posterior.x}, []
    for i in np.flatnonzero(np.isfinite(y).all(axis=1)):
        if (key := (x[i] + 0.0).tobytes()) not in known:
            known.add(key)
            new.append(i)
    return np.vstack([posterior.x, x[new]]), np.vstack([posterior.y, y[new]])


# From the coordinates to choose among, and the name of each response, to a posterior of no runs.
# The elements of an array share a name.
Surrogate = Callable[[Sequence[Warping], Sequence[str]], Posterior]
