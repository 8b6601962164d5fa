"""The variables of a study, and the map from a design and a standard normal point to their values."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..arrays import Array
from .evidence import FocalElements
from .marginal import Marginal
from .nataf import Correlation, normal_matrix
from .predictive import scatter_ratio, student

_SCORES = np.linspace(-2, 2, 401)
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


class Spread(NamedTuple):
    """A standard deviation that depends on these `columns` of the design."""

    at: Callable[[Array], float]
    columns: tuple[int, ...]


class Space:
    """A point x lists the design variables, then the random ones, then the intervals.

    Variables that are fitted to the same tests share their unknown mean and scatter, which makes them a multivariate
    t. `populations` lists them by the random variable that stands for that scatter.
    """

    def __init__(
        self,
        design: Sequence[DesignVariable],
        random: Mapping[str, Marginal],
        correlation: Mapping[tuple[str, str], Correlation],
        intervals: Sequence[str],
        focal: FocalElements,
        catalogues: tuple[Catalogue, ...],
        spreads: Mapping[str, Spread],
        populations: Mapping[str, Sequence[str]],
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
        self._spreads = {place[name]: spread for name, spread in spreads.items() if name in place}
        self._populations = {place[name]: [place[one] for one in some] for name, some in populations.items()}
        templates = [variable.scatter for variable in design if variable.scatter] + self._random
        self._skewed = [i for i, marginal in enumerate(templates) if not marginal.is_normal]
        self.counts = [int(self.uncertain[i]) for i in self._skewed if templates[i].is_count]
        self._stds = np.array([marginal.moments[1] for marginal in templates])
        self._covs = np.array([design[i].cov or 0.0 for i in self._scattering] + [0.0] * len(random))
        self._fixed_means = np.array([*(marginal.centre for marginal in self._random), *focal.centre])
        moving = (i < len(self._scattering) or i in self._spreads for pair in self._correlation for i in pair)
        self._factor_follows_design = bool(self._skewed) and any(moving)
        self._factor_of: tuple[bytes, Array] | None = None

    @property
    def scatter_follows_design(self) -> bool:
        return bool(self._scattering or self._spreads)

    @property
    def spread_columns(self) -> Array:
        """Of the variables whose standard deviation is an expression of the design."""
        return self.uncertain[list(self._spreads)]

    def with_causes(self, used: Array) -> Array:
        """Masks of variables, one a row, with those that decide the scatter of the ones in them."""
        used = used.copy()
        for i, spread in self._spreads.items():
            used[:, spread.columns] |= used[:, [self.uncertain[i]]]
        for i, members in self._populations.items():
            used[:, self.uncertain[i]] |= used[:, self.uncertain[members]].any(axis=1)
        return used

    def means(self, design: Array) -> Array:
        return np.concatenate([design, self._fixed_means])

    def stds(self, design: Array) -> Array:
        """Of the uncertain variables."""
        stds = np.where(self._covs > 0, self._covs * np.abs(self.means(design)[self.uncertain]), self._stds)
        for i, spread in self._spreads.items():
            stds[i] = spread.at(design)
        return stds

    def scales(self, design: Array) -> Array:
        """For each variable, a distance over which responses may bend. It follows the units, so they don't matter."""
        width = self.upper - self.lower
        sizes = np.where(width > 0, np.minimum(width, np.maximum(np.abs(design), width / 1000)), np.abs(design))
        sizes = np.where(self.lower * self.upper <= 0, np.maximum(sizes, width / 10), sizes)
        spans = self.focal.upper.max(axis=0) - self.focal.lower.min(axis=0)
        scales = np.concatenate([sizes, 4 * self.stds(design)[len(self._scattering) :], spans])
        scales[self.counts] = np.maximum(scales[self.counts], 4.0)  # a rare count still moves by whole steps
        return np.where(scales > 0, scales, 1.0)

    def marginal(self, i: int, design: Array) -> Marginal:
        """Of the uncertain variable in this place."""
        if i < len(self._scattering):
            marginal = self.design[self._scattering[i]].at(float(design[self._scattering[i]]))
        else:
            marginal = self._random[i - len(self._scattering)]
        return replace(marginal, std=self._spreads[i].at(design)) if i in self._spreads else marginal

    def skewed_marginal(self, column: int, design: Array) -> Marginal | None:
        """Of a random variable that is not normal."""
        i = column - len(self.design)
        if not 0 <= i < len(self._random) or self._random[i].is_normal:
            return None
        return self.marginal(i + len(self._scattering), design)

    def normal_correlations(self, design: Array) -> tuple[Array, str | None]:
        """Their matrix, and a warning if it only comes near to what was asked."""
        names, places = [self.names[column] for column in self.uncertain], range(self.dimension)
        matrix, warning = normal_matrix(names, [self.marginal(i, design) for i in places], self._correlation)
        for members in self._populations.values():
            shared = 1 / self.marginal(members[0], design).tests  # the variance of the tests' mean
            matrix[np.ix_(members, members)] += shared
            matrix[members] /= np.sqrt(1 + shared)
            matrix[:, members] /= np.sqrt(1 + shared)
        return matrix, warning

    def factor(self, design: Array) -> Array:
        """The symmetric square root of the normals' correlation: unlike Cholesky's, it ignores the variables' order."""
        key = design.tobytes() if self._factor_follows_design else b""
        known = self._factor_of
        if known is None or known[0] != key:
            values, vectors = np.linalg.eigh(self.normal_correlations(design)[0])
            known = self._factor_of = key, vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T
        return known[1]

    def _images(self, design: Array, z: Array, out: Array, relaxed: bool = False) -> Array:
        """The uncertain variables, one a row, for their normal scores laid out the same way."""
        np.multiply(z, self.stds(design)[:, None], out=out)
        out += self.means(design)[self.uncertain, None]
        for i in self._skewed:
            marginal = self.marginal(i, design)
            out[i] = marginal.relaxed(z[i]) if relaxed else marginal(z[i])
        return out

    def _scores(self, design: Array, u: Array) -> Array:
        """The normal score of each uncertain variable, one a row."""
        z = self.factor(design) @ u.T if self._correlation or self._populations else u.T
        for i, members in self._populations.items():
            tests = self.marginal(i, design).tests
            z[members] = student(tests)[1](z[members] * scatter_ratio(tests)(z[i]))
        return z

    def points(self, design: Array, u: Array, intervals: Array | None = None, relaxed: bool = False) -> Array:
        """One row of x for each row of u. Interval variables stand at their centres unless given.

        If `relaxed`, counts lie between whole numbers, as a search for a design point needs.
        """
        x = np.empty((len(self.names), len(u)))
        z, first = self._scores(design, u), len(self.design) - len(self._scattering)
        images = self._images(design, z, x[first : first + self.dimension], relaxed)
        if first:
            x[self._scattering] = images[: len(self._scattering)].copy()
            exact = [i for i, variable in enumerate(self.design) if not variable.scatter]
            x[exact] = design[exact, None]
        if self.intervals:
            x[self.interval_columns] = np.atleast_2d(self.focal.centre if intervals is None else intervals).T
        return x.T

    def with_finite_moments(self, design: Array, u: Array) -> Array:
        """The points at which each predictive t has the value of a normal with its variance.

        The exponential of a t has no mean, and a t of few tests no fourth moment, so their moments cannot be sampled.
        """
        tests = {i: count for i in self._skewed if (count := self.marginal(i, design).tests)}
        if not tests:
            return u
        z, sharing = self.factor(design) @ u.T, {i for members in self._populations.values() for i in members}
        for i, count in tests.items():
            widening = np.sqrt((count - 1) / (count - 3))
            if i in self._populations:
                z[i] = np.interp(widening, scatter_ratio(count)(_SCORES), _SCORES)
            elif i not in sharing:
                z[i] = student(count)[1](widening * z[i])
        return np.asarray((np.linalg.pinv(self.factor(design), 1e-6) @ z).T)

    def quantiles(self, design: Array, z: Array) -> Array:
        """The means, with each uncertain variable at its own quantile Phi(z), whatever the correlations."""
        x = self.means(design)
        x[self.uncertain] = self._images(design, z[:, None], np.empty((len(z), 1)))[:, 0]
        return x

    def slopes(self, design: Array, u: Array) -> tuple[Array, Array]:
        """The derivatives of the uncertain variables by u, and of each design variable by its own mean."""
        z = self._scores(design, u[None])
        by_z = self.stds(design)
        by_mean = np.ones(len(design))
        count = len(self._scattering)
        by_mean[self._scattering] += self._covs[:count] * np.sign(design[self._scattering]) * z[:count, 0]
        for i in self._skewed:
            marginal = self.marginal(i, design)
            by_z[i] = np.diff(marginal.relaxed(z[i] + [-_STEP, _STEP]))[0] / (2 * _STEP)
            if i < count:
                column = self._scattering[i]
                step = _STEP * self.stds(design)[i]
                moved = (self.design[column].at(design[column] + s) for s in (step, -step))
                up, down = (replace(one, std=marginal.std) if i in self._spreads else one for one in moved)
                by_mean[column] = (up(z[i])[0] - down(z[i])[0]) / (2 * step)
        if self._populations:
            steps = _STEP * np.eye(self.dimension)
            by_u = (self._scores(design, u + steps) - self._scores(design, u - steps)) / (2 * _STEP)
            return by_z[:, None] * by_u, by_mean
        return by_z[:, None] * self.factor(design) if self._correlation else np.diag(by_z), by_mean

    def spread_slopes(self, design: Array, u: Array) -> Array:
        """The derivatives of the `spread_columns` by the design, through their standard deviations alone."""
        z, steps = self._scores(design, u[None]), _STEP * self.scales(design)[: len(design)]
        slopes = np.zeros((len(self._spreads), len(design)))
        for own, (i, spread) in zip(slopes, self._spreads.items()):
            marginal = self.marginal(i, design)
            for column in spread.columns:
                step = steps * (np.arange(len(design)) == column)
                up, down = np.minimum(design + step, self.upper), np.maximum(design - step, self.lower)
                high, low = (replace(marginal, std=spread.at(end))(z[i])[0] for end in (up, down))
                own[column] = (high - low) / ((up - down)[column] or 1.0)
        return slopes
