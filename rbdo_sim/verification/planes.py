"""Without a surrogate, sampling is guided by the model's tangent planes at the design points."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from ..arrays import Array
from ..problem import Problem, Site
from ..reliability.inverse import DesignPoint, directions, inverse_search
from .events import Events

PROBES = 12


class Planes:
    """Responses linear in the model's own inputs, so the distributions' shapes are followed exactly."""

    def __init__(self, problem: Problem, design: Array, points: Mapping[int, Sequence[DesignPoint]]) -> None:
        self._problem, self._design, self.points = problem, design, {row: list(some) for row, some in points.items()}
        self._planes: dict[int, list[tuple[Array, Array, Array]]] = {row: [] for row in points}
        for point in (point for some in points.values() for point in some):
            self._add(point.site)

    def _add(self, site: Site) -> None:
        problem, space = self._problem, self._problem.space
        if problem.uses[site.row]:
            x = problem.point(self._design, site)[None, problem.inputs]
            varied = problem.depends[site.row, problem.inputs] & np.isin(
                problem.inputs, [*space.uncertain, *space.interval_columns]
            )
            slopes = problem.source.gradients(
                x, [np.flatnonzero(varied)], space.scales(self._design)[problem.inputs], []
            )
            self._planes[site.row].append((x, problem.source.values(x, []), slopes[0]))

    def sample(self, design: Array, u: Array, rows: Sequence[int], z: Array | None = None) -> Array:
        x = self._problem.space.points(design, u, z)
        inputs, found = x[:, self._problem.inputs], []
        for row in rows:
            responses = [y + (inputs - at) @ slopes.T for at, y, slopes in self._planes[row]] or [x]
            found.append(np.fmin.reduce([self._problem.expression(row, x, y) for y in responses]))
        return np.array(found)

    def explore(self, radius: float) -> None:
        """Run the model around a sphere, and search from wherever a margin is far below what the planes say."""
        problem, rows = self._problem, [row for row in self.points if self._problem.uses[row]]
        if not rows or not problem.space.dimension or problem.space.intervals:
            return
        u = radius * directions(problem.space.dimension, PROBES)
        for row, true in zip(rows, problem.sample(self._design, u, rows)):
            for i in np.argsort(true)[:4] if row else ():
                slope = self.points[row][0].tangent.slope
                if true[i] < min(slope, self.sample(self._design, u[i : i + 1], [row])[0, 0] - slope):
                    start = replace(self.points[row][0], ahead=u[i], beta=radius, stiffness=0.0)
                    found = inverse_search(problem, self._design, row, radius, start, tolerance=0.01)
                    if found.tangent.finite:
                        self.points[row].append(found)
                        self._add(found.site)

    def placed(self, surrogate: Events) -> list[Events]:
        """Each element's worst case is taken to be where the first-order search found it."""
        if not surrogate.space.intervals:
            return [surrogate]
        worst = {s: np.array([point.site.z for point in self.points[s.rows[0]]]) for s in surrogate.subjects}
        return [replace(surrogate, subjects=(s,), place=lambda u, elements, z=z: z[elements]) for s, z in worst.items()]  # type: ignore[misc]
