"""A study bound to a source of responses: margins and their gradients at a design and a standard normal point."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from ..arrays import Array
from ..study.definition import Definition

_STEP = 1e-6  # for central differences of expressions, as a share of each variable's scale


class Source(Protocol):
    """Responses by model inputs: the true model or a surrogate. No solver knows which."""

    @property
    def free(self) -> bool:
        """Whether asking costs no run."""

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
    """Rows are the definition's quantities. A quantity that uses no response costs no run."""

    def __init__(self, definition: Definition, source: Source) -> None:
        self.definition, self.source, self.space = definition, source, definition.space
        self.quantities = definition.quantities
        column = {name: i for i, name in enumerate(self.space.names)}
        model = definition.model
        self.inputs = np.array([column[name] for name in model.inputs], int)
        self._constants = {name: np.float64(value) for name, value in definition.spec.constants.items()}
        names = [quantity.margin.names for quantity in self.quantities]
        self._variables = [{name: column[name] for name in used if name in column} for used in names]
        self.uses = [{name: i for i, name in enumerate(definition.responses) if name in used} for used in names]
        # By row, masks of the variables that it may depend on: through the model, and in all.
        self._through = np.zeros((len(names), len(column)), bool)
        for row, responses in enumerate(self.uses):
            self._through[row, [column[name] for response in responses for name in model.reads(response)]] = True
        self.depends = self._through.copy()
        for row, variables in enumerate(self._variables):
            self.depends[row, list(variables.values())] = True

    def free(self, row: int) -> bool:
        return self.source.free or not self.uses[row]

    def _responses(self, rows: Iterable[int]) -> list[int]:
        return sorted({response for row in rows for response in self.uses[row].values()})

    def point(self, design: Array, site: Site) -> Array:
        return self.space.means(design) if site.u is None else self.space.points(design, site.u[None], site.z)[0]

    def expression(self, row: int, x: Array, y: Array) -> Array:
        """A row's margin from variables and responses, one point a row."""
        values: dict[str, Any] = self._constants | {name: x[:, i] for name, i in self._variables[row].items()}
        values |= {name: y[:, i] for name, i in self.uses[row].items()}
        return np.broadcast_to(self.quantities[row].margin(values), len(x))

    def sample(self, design: Array, u: Array, rows: Sequence[int], z: Array | None = None) -> Array:
        """Margins at many points, one row of the answer for each of `rows`. One model call serves them all."""
        x = self.space.points(design, u, z)
        only = self._responses(rows)
        y = self.source.sample(x[:, self.inputs], only) if only else x
        return np.array([self.expression(row, x, y) for row in rows])

    def _at(self, design: Array, sites: Sequence[Site]) -> tuple[Array, Array, list[int]]:
        x = np.array([self.point(design, site) for site in sites]).reshape(len(sites), len(self.space.names))
        y = np.zeros((len(sites), len(self.definition.responses)))
        paid = [i for i, site in enumerate(sites) if self.uses[site.row]]
        if paid:
            y[paid] = self.source.values(x[paid][:, self.inputs], self._responses(site.row for site in sites))
        return x, y, paid

    def margins(self, design: Array, sites: Sequence[Site]) -> Array:
        x, y, _ = self._at(design, sites)
        margins = np.array([self.expression(site.row, x[i : i + 1], y[i : i + 1])[0] for i, site in enumerate(sites)])
        return np.where(np.isfinite(margins), margins, np.nan)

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
        x, y, paid = self._at(design, sites)
        slopes = np.zeros((len(sites), y.shape[1], len(space.names)))
        if paid:
            masks = [(at_means if sites[i].u is None else asked) & self._through[sites[i].row] for i in paid]
            wanted = [np.flatnonzero(mask[self.inputs]) for mask in masks]
            found = self.source.gradients(
                x[paid][:, self.inputs], wanted, scales[self.inputs], self._responses(site.row for site in sites)
            )
            slopes[np.ix_(np.array(paid), np.arange(y.shape[1]), self.inputs)] = found
        return [self._tangent(design, site, x[i], y[i], slopes[i], scales) for i, site in enumerate(sites)]

    def _tangent(self, design: Array, site: Site, x: Array, y: Array, slopes: Array, scales: Array) -> Tangent:
        """The chain rule, by moving each variable together with the responses that follow it."""
        space, columns = self.space, np.flatnonzero(self.depends[site.row])
        steps, count = _STEP * scales[columns], len(columns)
        dx = np.zeros((count, len(x)))
        dx[np.arange(count), columns] = steps
        dy, digits = (
            (slopes[:, columns] * steps).T,
            np.diag(self.source.rounding * np.abs(y))[list(self.uses[site.row].values())],
        )
        moved = self.expression(
            site.row,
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

    def objective_hessian(self, design: Array, steps: Array) -> Array:
        """By central differences, for an objective that uses no response."""
        x, shifts = self.space.means(design), np.eye(len(design), len(self.space.names)) * steps[:, None]
        rows = []
        for shift in shifts:
            corners = self.expression(
                0, x + np.vstack([shift + shifts, shift - shifts, shifts - shift, -shift - shifts]), x
            )
            rows.append([1, -1, -1, 1] @ corners.reshape(4, -1))
        return np.array(rows).reshape(len(design), len(design)) / (4 * np.outer(steps, steps))

    def magnitude(self, row: int, x: Array, y: Array, design: Array) -> float:
        """How much a margin would change if each number in it changed by its own size: the scale of its rounding."""
        sizes = np.diag(np.concatenate([np.maximum(np.abs(x), self.space.scales(design)), np.abs(y)]))
        moved = np.concatenate([x, y]) + np.vstack([_STEP * sizes, 0 * sizes[:1]])
        margins = self.expression(row, moved[:, : len(x)], moved[:, len(x) :])
        return float(np.nansum(np.abs(margins - margins[-1])) / _STEP)
