"""A study bound to a source of responses: margins and their gradients at a design and a standard normal point."""

import copy
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from ..arrays import Array
from ..evaluation.rounds import Item, Outcome, Rounds
from ..evaluation.wiring import Node, Wiring
from ..study.definition import Definition
from .measures import Measures
from .modes import ModalRow, Mode

_STEP = 1e-6  # for central differences of expressions, as a share of each variable's scale
MOST_SLOPES = 400_000  # asked at once: sites times responses times inputs. A site needs few of the responses.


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


class _Batch(NamedTuple):
    """Points `x` with their responses `y`, of which these are needed. `sharers` are the sites at each point."""

    sharers: list[list[int]]
    responses: list[int]
    x: Array
    y: Array


class Problem:
    """`free` marks the responses that cost nothing to ask for. A search looks more widely where it needs no others.

    Its `rounds` send the runs of the true models.
    """

    def __init__(
        self,
        definition: Definition,
        measures: Measures,
        wiring: Wiring,
        source: Source,
        free: Array | None = None,
        rounds: Rounds | None = None,
    ) -> None:
        self._rounds = rounds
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
        self.depends = self.space.with_causes(self.depends)

    def with_source(self, source: Source, free: Array) -> "Problem":
        """It keeps the `rounds` if some responses are still paid for."""
        return Problem(self.definition, self.measures, self.wiring, source, free, None if free.all() else self._rounds)

    def with_targets(self, targets: Mapping[str, float]) -> "Problem":
        other = copy.copy(self)
        other.measures = self.measures.with_targets(targets)
        return other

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

    def paid_nodes_of(self, rows: Iterable[int]) -> set[Node]:
        """Those of them that are expensive."""
        return {node for node in self.nodes_of(rows) if not node.model.cheap}

    def across_models(
        self, work: Callable[[Item], Outcome], items: Sequence[Item], row_of: Callable[[Item], int]
    ) -> list[Outcome]:
        """The work on each item. Those whose rows need other models than each other's go side by side."""
        if not (self._rounds and self._rounds.is_eager):
            return [work(item) for item in items]
        strands: dict[tuple[Node, ...], list[int]] = {}
        for i, item in enumerate(items):
            strands.setdefault(self._nodes[row_of(item)], []).append(i)
        done = self._rounds.side_by_side(lambda some: {i: work(items[i]) for i in some}, strands.values())
        found = {i: outcome for some in done for i, outcome in some.items()}
        return [found[i] for i in range(len(items))]

    def by_row(self, work: Callable[[int], Outcome], rows: Collection[int]) -> dict[int, Outcome]:
        return dict(zip(rows, self.across_models(work, list(rows), int)))

    def design_inputs(self, node: Node) -> Array:
        """A mask of those of a node's inputs that are design variables."""
        return np.asarray(np.r_[self.inputs < len(self.space.design), np.zeros(self.wiring.width, bool)][node.inputs])

    def design_count(self, node: Node) -> int:
        """Of the design variables that may change a model's responses."""
        is_design = self.inputs < len(self.space.design)
        return int(np.count_nonzero(is_design & self.wiring.reaches[node.outputs].any(axis=0)))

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
        if site.u is None:
            return self.space.means(design)
        return self.space.points(design, site.u[None], site.z, relaxed=True)[0]

    def points_over(self, designs: Array, site: Site) -> Array:
        if self.space.scatter_follows_design:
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

    def _on_batches(self, work: Callable[[_Batch], Outcome], design: Array, sites: Sequence[Site]) -> list[Outcome]:
        """Of sites that need the same models. The elements of an array often share a point, which is asked for once."""
        together: dict[tuple[Node, ...], dict[tuple[bytes | None, ...], list[int]]] = {}
        for i, site in enumerate(sites):
            place = tuple(None if part is None else part.tobytes() for part in (site.u, site.z))
            together.setdefault(self._nodes[site.row], {}).setdefault(place, []).append(i)
        size = max(MOST_SLOPES // (self.wiring.width * len(self.inputs) or 1), 1)

        def on_batch(some: list[list[int]]) -> Outcome:
            x = np.array([self.point(design, sites[sharers[0]]) for sharers in some])
            responses = self.responses_of(sites[i].row for sharers in some for i in sharers)
            y = self.source.values(x[:, self.inputs], responses) if responses else np.zeros((len(x), self.wiring.width))
            return work(_Batch(some, responses, x, y))

        by_models = [list(by_place.values()) for by_place in together.values()]
        batches = [places[first : first + size] for places in by_models for first in range(0, len(places), size)]
        return self.across_models(on_batch, batches, lambda some: sites[some[0][0]].row)

    def margins(self, design: Array, sites: Sequence[Site]) -> Array:
        margins = np.empty(len(sites))

        def fill_in(batch: _Batch) -> None:
            for sharers, x, y in zip(batch.sharers, batch.x[:, None], batch.y[:, None]):
                margins[sharers] = [self.rows[sites[i].row].margin(x, y)[0] for i in sharers]

        self._on_batches(fill_in, design, sites)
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
        asked[space.spread_columns] |= by_design
        asked[space.interval_columns] = by_u
        found: dict[int, Tangent] = {}

        def fill_in(batch: _Batch) -> None:
            rounding = np.zeros(0)
            firsts, slopes = [sites[some[0]] for some in batch.sharers], np.zeros((len(batch.x), 0, len(self.inputs)))
            if batch.responses:
                reached = [self._through[[sites[i].row for i in some]].any(axis=0) for some in batch.sharers]
                masks = [(at_means if site.u is None else asked) & mask for site, mask in zip(firsts, reached)]
                wanted = [np.flatnonzero(mask[self.inputs]) for mask in masks]
                slopes = self.source.gradients(batch.x[:, self.inputs], wanted, scales[self.inputs], batch.responses)
                rounding = self.source.rounding
            for first, sharers, x, y, by_input in zip(firsts, batch.sharers, batch.x, batch.y, slopes):
                frame = None if first.u is None else space.slopes(design, first.u)
                spreading = None
                if first.u is not None and by_design and len(space.spread_columns):
                    spreading = space.spread_slopes(design, first.u)
                for i in sharers:
                    own = self.responses_of([sites[i].row])
                    by_x, margin, noise = self._slopes(sites[i].row, x, y, by_input[own], scales, rounding[own])
                    to_u = np.zeros(space.dimension) if frame is None else by_x[space.uncertain] @ frame[0]
                    to_design = by_x[: len(design)] * (1.0 if frame is None else frame[1])
                    if spreading is not None:
                        to_design = to_design + by_x[space.spread_columns] @ spreading
                    found[i] = Tangent(margin, to_u, to_design, by_x[space.interval_columns], noise)

        batches = self._on_batches(lambda batch: batch, design, sites)
        self.across_models(fill_in, batches, lambda batch: sites[batch.sharers[0][0]].row)
        return [found[i] for i in range(len(sites))]

    def _slopes(
        self, row: int, x: Array, y: Array, by_input: Array, scales: Array, rounding: Array
    ) -> tuple[Array, float, float]:
        """A margin's, by each variable moved together with the responses that follow it; its value; and its noise."""
        columns, own = np.flatnonzero(self.depends[row]), self.responses_of([row])
        steps, count = _STEP * scales[columns], len(columns)
        slopes = np.zeros((len(own), len(x)))
        slopes[:, self.inputs] = by_input
        moved_x = np.tile(x, (2 * count + len(own) + 1, 1))
        moved_x[np.arange(2 * count), np.tile(columns, 2)] += np.r_[steps, -steps]
        changes, moved_y = (slopes[:, columns] * steps).T, np.zeros((len(y), len(moved_x))).T
        moved_y[:, own] = y[own] + np.vstack(
            [changes, -changes, np.diag(rounding * np.abs(y[own])), np.zeros(len(own))]
        )
        moved, by_x = self.rows[row].margin(moved_x, moved_y), np.zeros(len(x))
        with np.errstate(invalid="ignore"):
            by_x[columns] = (moved[:count] - moved[count : 2 * count]) / (2 * steps)
            return by_x, float(moved[-1]), float(np.abs(moved[2 * count :] - moved[-1]).sum()) / 2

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
