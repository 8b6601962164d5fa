"""All that is uncertain at one design, as independent standard normal coordinates, and the factors among them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import null_space, orth
from scipy.sparse.csgraph import connected_components
from scipy.special import ndtr

from ..arrays import Array
from ..evaluation.wiring import Node
from ..probability.normal import FARTHEST
from ..study.definition import Definition
from ..study.schema import EpistemicSpec

LONG_ARRAY = 50  # elements beyond which an array is one variable: each would cost a pass over the samples
NEGLIGIBLE = 1e-7  # an entry of the correlations' root, or a singular value, that only the root of a rounding gives


@dataclass(frozen=True, eq=False)
class Directions:
    """Some coordinates; or with an orthonormal `basis`, the directions among them that it spans."""

    coordinates: Array
    basis: Array | None = None

    def mixed(self, a: Array, b: Array) -> Array:
        """The points `a`, with what `b` has along these directions."""
        mixed = a.copy()
        if self.basis is None:
            mixed[:, self.coordinates] = b[:, self.coordinates]
        else:
            mixed[:, self.coordinates] += (b - a)[:, self.coordinates] @ self.basis @ self.basis.T
        return mixed


@dataclass(frozen=True)
class Factor:
    """What gets Sobol indices: a variable, or a group of `members`.

    `first` are the directions that decide it, and `total` those that move it and no other variable. They differ only
    where it is correlated with others.
    """

    name: str
    first: Directions
    total: Directions
    members: tuple[str, ...] = ()


def _within_intervals(spec: EpistemicSpec, shares: Array) -> Array:
    """Each interval has its mass, spread evenly."""
    masses = np.array(spec.masses or [1.0])
    masses, (low, high) = masses / masses.sum(), np.array(spec.intervals).T
    starts = np.cumsum(masses) - masses
    chosen = np.searchsorted(starts[1:], shares)
    return np.asarray(low[chosen] + (high - low)[chosen] * np.clip((shares - starts[chosen]) / masses[chosen], 0, 1))


class Inputs:
    """The coordinates are those of the space, then one for each interval variable, then one for each noisy node."""

    def __init__(self, definition: Definition, design: Array, nodes: Sequence[Node]) -> None:
        self._space, self._design = (space := definition.space), design
        self._intervals = [definition.spec.epistemic[name] for name in space.intervals]
        self.controlled = space.dimension + len(space.intervals)  # those that a run can be given
        self.noise = {node: self.controlled + i for i, node in enumerate(n for n in nodes if n.model.spec.seed)}
        self.dimension = self.controlled + len(self.noise)
        self._names = [space.names[column] for column in space.uncertain]
        self._root = space.factor(design)
        self._component = connected_components(np.abs(self._root) > NEGLIGIBLE)[1] if self._names else np.zeros(0, int)
        self.factors = [*self._variables(), *self._others(), *self._correlated()]

    def points(self, u: Array) -> Array:
        """One row of x for each row of u."""
        count = self._space.dimension
        intervals = [_within_intervals(spec, ndtr(u[:, count + i])) for i, spec in enumerate(self._intervals)]
        return self._space.points(self._design, u[:, :count], np.column_stack(intervals) if intervals else None)

    def far_points(self, u: Array) -> Array:
        """As `points`, but a count that is so rare that even these would leave it alone takes one step."""
        space, x = self._space, self.points(u)
        for column in space.counts:
            i, usual = int(np.flatnonzero(space.uncertain == column)[0]), space.means(self._design)[column]
            if (x[:, column] == usual).all():
                reached = space.marginal(i, self._design)(FARTHEST * np.sign(u[:, i]))
                x[:, column] = np.where(u[:, i], np.clip(reached, usual - 1, usual + 1), usual)
        return x

    @property
    def without_a_variance(self) -> list[str]:
        marginals = (self._space.marginal(i, self._design) for i in range(self._space.dimension))
        return [name for name, marginal in zip(self._names, marginals) if not marginal.has_a_variance]

    def _factor(self, name: str, variables: Sequence[int], is_group: bool) -> Factor:
        coordinates = np.flatnonzero(np.isin(self._component, self._component[list(variables)]))
        first = total = Directions(coordinates)
        if others := sorted(set(coordinates.tolist()) - set(variables)):
            root = self._root[:, coordinates]
            first = Directions(coordinates, orth(root[list(variables)].T, NEGLIGIBLE))
            total = Directions(coordinates, null_space(root[others], NEGLIGIBLE))
        return Factor(name, first, total, tuple(self._names[i] for i in variables) if is_group else ())

    def _elements(self) -> dict[str, list[int]]:
        by_variable: dict[str, list[int]] = {}
        for i, name in enumerate(self._names):
            by_variable.setdefault(name.partition("[")[0], []).append(i)
        return by_variable

    def _variables(self) -> list[Factor]:
        """A short array has a factor for each element, and one as a group."""
        factors = []
        for name, elements in self._elements().items():
            if len(elements) <= LONG_ARRAY:
                factors += [self._factor(self._names[i], [i], False) for i in elements]
            if len(elements) > 1:
                factors.append(self._factor(name, elements, len(elements) <= LONG_ARRAY))
        return factors

    def _others(self) -> list[Factor]:
        """The interval variables, and each seed."""
        coordinates = {name: [self._space.dimension + i] for i, name in enumerate(self._space.intervals)}
        for node, coordinate in self.noise.items():
            coordinates.setdefault(str(node.model.spec.seed), []).append(coordinate)
        directions = {name: Directions(np.array(some)) for name, some in coordinates.items()}
        return [Factor(name, one, one) for name, one in directions.items()]

    def _correlated(self) -> list[Factor]:
        """Each set of variables that is independent of the rest, unless it is one array."""
        factors = []
        for component in dict.fromkeys(self._component.tolist()):
            variables = np.flatnonzero(self._component == component).tolist()
            names = [self._names[i] for i in variables]
            whole = [name for name, elements in self._elements().items() if set(elements) <= set(variables)]
            parts = dict.fromkeys(array if (array := name.partition("[")[0]) in whole else name for name in names)
            if len(parts) > 1:
                factors.append(self._factor(" + ".join(parts), variables, True))
        return factors

    @property
    def correlated(self) -> list[str]:
        counts = np.bincount(self._component)
        return [name for name, component in zip(self._names, self._component) if counts[component] > 1]
