"""A study bound to a source of responses: margins and their gradients at a design and a standard normal point."""

import copy
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ..arrays import Array
from ..evaluation.wiring import Node, Wiring
from ..study.definition import Definition
from .measures import Measures
from .modes import ModalRow, Mode

_STEP = 1e-6  # for central differences of expressions, as a share of each variable's scale


class Source(Protocol):
    """Responses by the wiring's inputs: from the true models or from surrogates. No solver knows which."""

    @property
    def rounding(self) -> Array:
        """The relative size of each response's last digit."""

    def values(self, x: Array, only: Sequence[int], /) -> Array:
        """Responses outside `only` are not needed, and may be anything."""

    def sample(self, x: Array, only: Sequence[int], /) -> Array:
        """As `values`, for random points that will not be asked for again."""

    def gradients(self, x: Array, wanted: Sequence[Array], scales: Array, only: Sequence[int], /) -> Array: ...


@dataclass(frozen=True)
class Site:
    """Where a quantity is looked at: at `u`, with the interval variables at `z`. Without u it is the means."""

    row: int
    u: Array | None = None
    z: Array | None = None


@dataclass(frozen=True)
class Tangent:
    """A margin and its gradients. `noise` is what the rounding of the responses may do to it."""

    margin: float
    by_u: Array
    by_design: Array
    by_z: Array
    noise: float

    @property
    def slope(self) -> float:
        """Margin for each unit of the reliability index."""
        return float(np.linalg.norm(self.by_u))

    @property
    def finite(self) -> bool:
        return bool(np.isfinite(self.margin + self.by_u.sum() + self.by_design.sum() + self.by_z.sum()))


class Problem:
    """`free` marks the responses that cost nothing to ask for. A search looks more widely where it needs no others."""

    def __init__(
        self, definition: Definition, measures: Measures, wiring: Wiring, source: Source, free: Array | None = None
    ) -> None:
        self.definition, self.measures, self.wiring, self.source = definition, measures, wiring, source
        self.space, self.rows, self.inputs = definition.space, measures.rows, wiring.inputs
        self.modes: tuple[Mode, ...] = ()
        self._free = np.zeros(wiring.width, bool) if free is None else free
        self._nodes = [wiring.nodes_for(row.responses.values()) for row in self.rows]
        # By row, masks of the variables that it may depend on: through the models, and in all.
        self._through = np.zeros((len(self.rows), len(self.space.names)), bool)
        for through, row in zip(self._through, self.rows):
            through[self.inputs] = wiring.reaches[list(row.responses.values())].any(axis=0)
        self.depends = self._through.copy()
        for depends, row in zip(self.depends, self.rows):
            depends[list(row.variables.values())] = True

    def with_source(self, source: Source, free: Array) -> "Problem":
        return Problem(self.definition, self.measures, self.wiring, source, free)

    def with_modes(self, modes: Sequence[Mode]) -> "Problem":
        """With these in its margins, in place of any that it had."""
        other, rows = copy.copy(self), list(self.measures.rows)
        for row in {row for mode in modes for row in mode.rows}:
            rows[row] = ModalRow(**vars(rows[row]), number=row, modes=tuple(m for m in modes if row in m.rows))
        other.rows, other.modes = tuple(rows), tuple(modes)
        return other

    def nodes_of(self, rows: Iterable[int]) -> tuple[Node, ...]:
        """The models that must run for these rows, each in its case."""
        return self.wiring.with_upstream({node for row in rows for node in self._nodes[row]})

    def crash_is_failure(self, row: int) -> bool:
        """A row that needs no model follows the setting of them all."""
        if nodes := self.nodes_of([row]):
            return any(node.model.spec.on_failure == "unsafe" for node in nodes)
        return all(model.spec.on_failure == "unsafe" for model in self.definition.models)

    def is_free(self, row: int) -> bool:
        return bool(self._free[self.responses_of([row])].all())

    def responses_of(self, rows: Iterable[int]) -> list[int]:
        return sorted({response for row in rows for response in self.rows[row].responses.values()})

    def point(self, design: Array, site: Site) -> Array:
        return self.space.means(design) if site.u is None else self.space.points(design, site.u[None], site.z)[0]

    def points_over(self, designs: Array, site: Site) -> Array:
        if any(variable.scatter for variable in self.space.design):
            return np.array([self.point(design, site) for design in designs])
        x = np.tile(self.point(designs[0], site), (len(designs), 1))
        x[:, : designs.shape[1]] = designs
        return x

    def sample(self, design: Array, u: Array, rows: Sequence[int], z: Array | None = None) -> Array:
        """Margins at many points, one row of the answer for each of `rows`. One model call serves them all."""
        return self.sample_at(self.space.points(design, u, z), rows)

    def sample_at(self, x: Array, rows: Sequence[int]) -> Array:
        only = self.responses_of(rows)
        y = self.source.sample(x[:, self.inputs], only) if only else x
        return np.array([self.rows[row].margin(x, y) for row in rows])

    def _batches(self, sites: Sequence[Site]) -> list[tuple[list[int], list[int]]]:
        """The sites that need the same models, and the responses that they need."""
        together: dict[tuple[Node, ...], list[int]] = {}
        for i, site in enumerate(sites):
            together.setdefault(self._nodes[site.row], []).append(i)
        return [(some, self.responses_of(sites[i].row for i in some)) for nodes, some in together.items() if nodes]

    def _at(self, design: Array, sites: Sequence[Site]) -> tuple[Array, Array]:
        x = np.array([self.point(design, site) for site in sites]).reshape(len(sites), len(self.space.names))
        y = np.zeros((len(sites), self.wiring.width))
        for some, responses in self._batches(sites):
            y[some] = self.source.values(x[some][:, self.inputs], responses)
        return x, y

    def margins(self, design: Array, sites: Sequence[Site]) -> Array:
        x, y = self._at(design, sites)
        margins = np.array([self.rows[site.row].margin(x[i : i + 1], y[i : i + 1])[0] for i, site in enumerate(sites)])
        return np.where(np.isfinite(margins), margins, np.nan)

    def margins_over(self, designs: Array, site: Site) -> Array:
        """At one site of many designs."""
        x, responses = self.points_over(designs, site), self.responses_of([site.row])
        return self.rows[site.row].margin(x, self.source.values(x[:, self.inputs], responses) if responses else x)

    def tangents(
        self, design: Array, sites: Sequence[Site], by_design: bool = True, by_u: bool = True
    ) -> list[Tangent]:
        """Gradients that are not asked for cost no runs, and are not to be relied on."""
        space, scales = self.space, self.space.scales(design)
        asked = np.zeros(len(space.names), bool)
        asked[: len(design)] = by_design & (space.upper > space.lower)
        at_means = asked.copy()
        asked[space.uncertain] |= by_u
        asked[space.interval_columns] = by_u
        x, y = self._at(design, sites)
        slopes = [np.zeros((0, len(space.names)))] * len(sites)  # of each site's own responses
        for some, responses in self._batches(sites):
            masks = [(at_means if sites[i].u is None else asked) & self._through[sites[i].row] for i in some]
            wanted = [np.flatnonzero(mask[self.inputs]) for mask in masks]
            found = self.source.gradients(x[some][:, self.inputs], wanted, scales[self.inputs], responses)
            for i, by_input in zip(some, found):
                own = self.responses_of([sites[i].row])
                slopes[i] = np.zeros((len(own), len(space.names)))
                slopes[i][:, self.inputs] = by_input[own]
        return [self._tangent(design, site, x[i], y[i], slopes[i], scales) for i, site in enumerate(sites)]

    def _tangent(self, design: Array, site: Site, x: Array, y: Array, slopes: Array, scales: Array) -> Tangent:
        """The chain rule, by moving each variable together with the responses that follow it."""
        space, columns = self.space, np.flatnonzero(self.depends[site.row])
        steps, count = _STEP * scales[columns], len(columns)
        dx = np.zeros((count, len(x)))
        dx[np.arange(count), columns] = steps
        own = self.responses_of([site.row])
        dy, digits = np.zeros((count, len(y))), np.zeros((len(own), len(y)))
        dy[:, own] = (slopes[:, columns] * steps).T
        digits[np.arange(len(own)), own] = (self.source.rounding * np.abs(y))[own]
        moved = self.rows[site.row].margin(
            x + np.vstack([dx, -dx, np.zeros((len(digits) + 1, len(x)))]),
            y + np.vstack([dy, -dy, digits, 0 * y]),
        )
        by_x = np.zeros(len(x))
        with np.errstate(invalid="ignore"):
            by_x[columns] = (moved[:count] - moved[count : 2 * count]) / (2 * steps)
            noise = float(np.abs(moved[2 * count :] - moved[-1]).sum()) / 2
        if site.u is None:
            return Tangent(
                float(moved[-1]), np.zeros(space.dimension), by_x[: len(design)], by_x[space.interval_columns], noise
            )
        x_by_u, x_by_mean = space.slopes(design, site.u)
        return Tangent(
            float(moved[-1]),
            by_x[space.uncertain] @ x_by_u,
            by_x[: len(design)] * x_by_mean,
            by_x[space.interval_columns],
            noise,
        )

    def tangent(self, design: Array, site: Site, by_design: bool = False) -> Tangent:
        return self.tangents(design, [site], by_design)[0]

    def hessian(self, row: int, design: Array, steps: Array) -> Array:
        """By central differences, at the means, for a row that uses no response."""
        x, shifts = self.space.means(design), np.eye(len(design), len(self.space.names)) * steps[:, None]
        rows = []
        for shift in shifts:
            corners = self.rows[row].margin(
                x + np.vstack([shift + shifts, shift - shifts, shifts - shift, -shift - shifts]), x
            )
            rows.append([1, -1, -1, 1] @ corners.reshape(4, -1))
        return np.array(rows).reshape(len(design), len(design)) / (4 * np.outer(steps, steps))

    def second_derivatives(self, row: int, design: Array, steps: Array) -> Array:
        """The diagonal of the `hessian`."""
        x, shifts = self.space.means(design), np.eye(len(design), len(self.space.names)) * steps[:, None]
        margins = self.rows[row].margin(x + np.vstack([shifts, -shifts, 0 * x]), x)
        return np.asarray((margins[:-1].reshape(2, -1) - margins[-1]).sum(axis=0) / steps**2)

    def magnitude(self, row: int, x: Array, y: Array, design: Array) -> float:
        """How much a margin would change if each number in it changed by its own size: the scale of its rounding."""
        sizes = np.concatenate([np.maximum(np.abs(x), self.space.scales(design)), np.abs(y)])
        used = [*sorted(self.rows[row].variables.values()), *(len(x) + i for i in self.responses_of([row]))]
        moved = np.tile(np.concatenate([x, y]), (len(used) + 1, 1))
        moved[np.arange(len(used)), used] += _STEP * sizes[used]
        margins = self.rows[row].margin(moved[:, : len(x)], moved[:, len(x) :])
        return float(np.nansum(np.abs(margins - margins[-1])) / _STEP)
