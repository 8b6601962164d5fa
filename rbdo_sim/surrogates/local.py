"""A surrogate near one design: kriging over the uncertain inputs, and asymptotes over the design."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Array
from . import reduced
from .asymptotes import Asymptotes
from .base import Posterior, Transforms, Uncertainty, with_new_runs
from .warping import Warping

FEW = 12  # inputs, and responses, for which each response can have a kernel of its own


@dataclass(frozen=True, eq=False)
class Local:
    """A `Posterior`. `scatter` is over the `uncertain` inputs at the centre. Only `asymptotes` move from there."""

    uncertain: Array
    asymptotes: Asymptotes | None
    scatter: Posterior
    x: Array
    y: Array
    hints: tuple[Array, Array] | None = None  # points that were not run, with their responses, which give slopes

    def _moved(self, x: Array, only: Array | slice = slice(None)) -> tuple[Array, Array]:
        return self.asymptotes.at(x, only) if self.asymptotes else (np.ones((1, 1)), np.zeros((1, 1)))

    def _places(self, only: Sequence[int] | None) -> Array:
        return np.arange(self.y.shape[1]) if only is None else np.array(only, int)

    def hinted(self, x: Array, y: Array) -> "Local":
        known = self.hints or (x[:0], y[:0])
        return replace(self, hints=(np.vstack([known[0], x]), np.vstack([known[1], y])))

    def fit(self, x: Array, y: Array) -> "Local":
        all_x, all_y = with_new_runs(self, x, y)
        x, y = all_x[len(self.x) :], all_y[len(self.x) :]
        if not len(x):
            return self
        if self.hints:
            x, y = np.vstack([x, self.hints[0]]), np.vstack([y, self.hints[1]])
        factors, offsets = self._moved(x)
        scatter = self.scatter.fit(x[:, self.uncertain], (y - offsets) / factors)
        return replace(self, scatter=scatter, x=all_x, y=all_y, hints=None)

    def believing(self, x: Array) -> "Local":
        scatter = self.scatter.believing(x[:, self.uncertain])
        return replace(self, scatter=scatter, x=np.vstack([self.x, x]), y=np.vstack([self.y, self.mean(x)]))

    def mean(self, x: Array, only: Sequence[int] | None = None) -> Array:
        y = self.scatter.mean(x[:, self.uncertain], only)
        if self.asymptotes:
            places = self._places(only)
            factors, offsets = self.asymptotes.at(x, places)
            y[:, places] = y[:, places] * factors + offsets
        return y

    def jacobian(self, x: Array, only: Sequence[int] | None = None) -> Array:
        own, places = x[:, self.uncertain], self._places(only)
        found = np.zeros((len(x), len(places), x.shape[1]))
        found[:, :, self.uncertain] = self.scatter.jacobian(own, only)[:, places] * self._moved(x, places)[0][..., None]
        if self.asymptotes:
            found += self.asymptotes.jacobian(x, self.scatter.mean(own, only)[:, places], places)
        slopes = np.zeros((len(x), self.y.shape[1], x.shape[1]))
        slopes[:, places] = found
        return slopes

    def std(self, x: Array, response: int) -> Uncertainty:
        """It leaves out the asymptotes' error, which only a run at the design can tell."""
        factors = self._moved(x, np.array([response]))[0][:, 0]
        return Uncertainty(*(factors * std for std in self.scatter.std(x[:, self.uncertain], response)))

    def left_out(self) -> Array:
        place = {(point + 0.0).tobytes(): i for i, point in enumerate(self.scatter.x)}
        places = [place[(point + 0.0).tobytes()] for point in self.x[:, self.uncertain]]
        factors, offsets = self._moved(self.x)
        return np.asarray(self.scatter.left_out()[places] * factors + offsets)

    def transforms(self) -> list[Transforms]:
        return self.scatter.transforms()


def prior(warpings: Sequence[Warping], names: Sequence[str], uncertain: Array | None = None) -> Local:
    """All inputs are `uncertain`, unless their numbers are given."""
    uncertain = np.arange(len(warpings[0].centre)) if uncertain is None else uncertain
    own = list({tuple(one.knees[uncertain] > 0): one.take(uncertain) for one in warpings}.values())
    scatter: Posterior = reduced.prior(own, names)
    if 0 < len(uncertain) <= FEW and len(names) <= FEW:
        from . import kriging

        scatter = kriging.prior(own, names)
    return Local(uncertain, None, scatter, np.empty((0, len(warpings[0].centre))), np.empty((0, len(names))))
