"""The variables of a study, and the map from a design and a standard normal point to their values."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Array
from .distributions import Marginal
from .evidence import FocalElements
from .nataf import normal_correlation

_STEP = 1e-5  # central differences of the smooth transforms are good to about 1e-10 at this size


@dataclass(frozen=True)
class DesignVariable:
    """It scatters about the chosen value if it has a `scatter`, whose std is `cov` times that value if given."""

    name: str
    lower: float
    upper: float
    start: float
    scatter: Marginal | None = None
    cov: float | None = None
    integer: bool = False
    values: tuple[float, ...] = ()

    @property
    def discrete(self) -> bool:
        return self.integer or bool(self.values)

    def at(self, mean: float) -> Marginal:
        assert self.scatter
        return replace(self.scatter, mean=mean, std=self.cov * abs(mean) if self.cov else self.scatter.std)

    def neighbours(self, value: float) -> tuple[float, float]:
        """The two allowed values around a value. The upper bound belongs to the last pair."""
        if self.values:
            above = min(max(int(np.searchsorted(self.values, value, "right")), 1), len(self.values) - 1)
            return self.values[max(above - 1, 0)], self.values[above]
        below = max(min(float(np.floor(value)), self.upper - 1), self.lower)
        return below, min(below + 1, self.upper)

    def nearest(self, value: float) -> float:
        return min(self.neighbours(value), key=lambda allowed: abs(allowed - value)) if self.discrete else value


@dataclass(frozen=True, eq=False)
class Catalogue:
    """One choice of a row in a table. Its `columns` are places in the design, which move together.

    `rows` has the values of those columns for each of the `labels`.
    """

    name: str
    columns: tuple[int, ...]
    labels: tuple[str, ...]
    rows: Array


class Space:
    """A point x lists the design variables, then the random ones, then the intervals."""

    def __init__(
        self,
        design: Sequence[DesignVariable],
        random: Mapping[str, Marginal],
        correlation: Mapping[tuple[str, str], float],
        intervals: Sequence[str],
        focal: FocalElements,
        catalogues: tuple[Catalogue, ...] = (),
    ) -> None:
        self.catalogues = catalogues
        self.design, self.intervals, self.focal = tuple(design), tuple(intervals), focal
        self.names = (*(variable.name for variable in design), *random, *intervals)
        self.lower, self.upper = np.array([v.lower for v in design], float), np.array([v.upper for v in design], float)
        self._random = list(random.values())
        self._scattering = [i for i, variable in enumerate(design) if variable.scatter]
        self.uncertain = np.array([*self._scattering, *range(len(design), len(design) + len(random))], int)
        self.dimension = len(self.uncertain)
        self.interval_columns = np.arange(len(self.names) - len(intervals), len(self.names))
        place = {self.names[column]: i for i, column in enumerate(self.uncertain)}
        self._correlation = {
            (place[a], place[b]): rho for (a, b), rho in correlation.items() if a in place and b in place
        }
        templates = [design[i].scatter for i in self._scattering] + self._random
        self._skewed = [i for i, marginal in enumerate(templates) if marginal and marginal.family != "normal"]
        self._stds = np.array([marginal.std for marginal in templates if marginal])
        self._covs = np.array([design[i].cov or 0.0 for i in self._scattering] + [0.0] * len(random))
        self._fixed_means = np.array([*(marginal.mean for marginal in self._random), *focal.centre])
        self._factor_of: tuple[bytes, Array] | None = None

    def means(self, design: Array) -> Array:
        return np.concatenate([design, self._fixed_means])

    def stds(self, design: Array) -> Array:
        """Of the uncertain variables."""
        return np.where(self._covs > 0, self._covs * np.abs(self.means(design)[self.uncertain]), self._stds)

    def scales(self, design: Array) -> Array:
        """For each variable, a distance over which responses may bend. It follows the units, so they don't matter."""
        width = self.upper - self.lower
        sizes = np.where(width > 0, np.minimum(width, np.maximum(np.abs(design), width / 1000)), np.abs(design))
        sizes = np.where(self.lower * self.upper <= 0, np.maximum(sizes, width / 10), sizes)
        spans = self.focal.upper.max(axis=0) - self.focal.lower.min(axis=0)
        scales = np.concatenate([sizes, 4 * self.stds(design)[len(self._scattering) :], spans])
        return np.where(scales > 0, scales, 1.0)

    def _marginal(self, i: int, design: Array) -> Marginal:
        if i < len(self._scattering):
            return self.design[self._scattering[i]].at(float(design[self._scattering[i]]))
        return self._random[i - len(self._scattering)]

    def skewed_marginal(self, column: int) -> Marginal | None:
        """Of a random variable that is not normal."""
        i = column - len(self.design)
        return self._random[i] if 0 <= i < len(self._random) and self._random[i].family != "normal" else None

    def factor(self, design: Array) -> Array:
        """The symmetric square root of the normals' correlation: unlike Cholesky's, it ignores the variables' order."""
        depends = any(min(pair) < len(self._scattering) for pair in self._correlation) and self._skewed
        key = design.tobytes() if depends else b""
        known = self._factor_of
        if known is None or known[0] != key:
            matrix = np.eye(self.dimension)
            for (i, j), rho in self._correlation.items():
                try:
                    matrix[i, j] = matrix[j, i] = normal_correlation(
                        self._marginal(i, design), self._marginal(j, design), rho
                    )
                except ValueError as error:
                    raise ValueError(
                        f"{self.names[self.uncertain[i]]} and {self.names[self.uncertain[j]]}: {error}"
                    ) from None
            values, vectors = np.linalg.eigh(matrix)
            if values.min(initial=0) < -1e-10:
                raise ValueError("the correlations contradict each other: their matrix is not positive semi-definite")
            known = self._factor_of = key, vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T
        return known[1]

    def _images(self, design: Array, z: Array, out: Array) -> Array:
        """The uncertain variables, one a row, for correlated normals laid out the same way."""
        np.multiply(z, self.stds(design)[:, None], out=out)
        out += self.means(design)[self.uncertain, None]
        for i in self._skewed:
            out[i] = self._marginal(i, design)(z[i])
        return out

    def _correlated(self, design: Array, u: Array) -> Array:
        return self.factor(design) @ u.T if self._correlation else u.T

    def points(self, design: Array, u: Array, intervals: Array | None = None) -> Array:
        """One row of x for each row of u. Interval variables stand at their centres unless given."""
        x = np.empty((len(self.names), len(u)))
        z, first = self._correlated(design, u), len(self.design) - len(self._scattering)
        images = self._images(design, z, x[first : first + self.dimension])
        if first:
            x[self._scattering] = images[: len(self._scattering)].copy()
            exact = [i for i, variable in enumerate(self.design) if not variable.scatter]
            x[exact] = design[exact, None]
        if self.intervals:
            x[self.interval_columns] = np.atleast_2d(self.focal.centre if intervals is None else intervals).T
        return x.T

    def quantiles(self, design: Array, z: Array) -> Array:
        """The means, with each uncertain variable at its own quantile Phi(z), whatever the correlations."""
        x = self.means(design)
        x[self.uncertain] = self._images(design, z[:, None], np.empty((len(z), 1)))[:, 0]
        return x

    def slopes(self, design: Array, u: Array) -> tuple[Array, Array]:
        """The derivatives of the uncertain variables by u, and of each design variable by its own mean."""
        z = self._correlated(design, u[None])
        by_z = self.stds(design)
        by_mean = np.ones(len(design))
        count = len(self._scattering)
        by_mean[self._scattering] += self._covs[:count] * np.sign(design[self._scattering]) * z[:count, 0]
        for i in self._skewed:
            by_z[i] = np.diff(self._marginal(i, design)(z[i] + [-_STEP, _STEP]))[0] / (2 * _STEP)
            if i < count:
                column = self._scattering[i]
                step = _STEP * self.stds(design)[i]
                up, down = (self.design[column].at(design[column] + s)(z[i])[0] for s in (step, -step))
                by_mean[column] = (up - down) / (2 * step)
        return by_z[:, None] * self.factor(design) if self._correlation else np.diag(by_z), by_mean
