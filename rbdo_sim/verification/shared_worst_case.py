"""The one place in its box where a sample is worst for a system whose components want different places.

With each member at its own worst case, a cut set's margin is a bound that no shared place can undercut. The cut sets
are searched in the order of those bounds, until none is left that could be worse than the worst place so far.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from ..arrays import Array
from ..probability.corners import box_corners
from ..problem import SystemProbability
from ..reliability.minimax import minimax, most_calls, resolution
from .bisection import HALVINGS, bisected
from .events import FAILED, Events, Placement
from .line_search import GRID

# In units of the margins' scatter. A sample that is sure to lie farther from the limit than this is not searched.
NEAR_ON_A_MODEL, NEAR_ON_A_SURROGATE = 0.25, 1.5  # a surrogate's margins are also read by their size
TOLERANCE = 5e-4  # in those units: 0.2 % of the probability at beta = 3
PAIRS, INSIDE = 8, 4  # starts of a search: pairs of opposite corners, and places inside for each variable
TRIES, NEAR_MISS = 3, 0.25  # searches for one cut set, of which the later are only for a margin below this
ELSEWHERE = 0.2  # of the box: how far a start must lie from an earlier search to be worth one
BLOCK = 2_000_000  # numbers at a time

RowsAt = Callable[[Array, Array], Array]  # from shares of some samples' boxes, and their numbers, to the rows' margins


@dataclass(frozen=True)
class SharedWorst:
    """`parts` are rows with their own worst case. `shares` are the places that all agree on, by element and variable.

    The variables on which they do not are `searched`. It is `exact` if the `surrogate` is the true model.
    """

    surrogate: Events
    system: SystemProbability
    parts: Sequence[tuple[tuple[int, ...], Placement]]
    shares: Array
    searched: Array
    exact: bool
    level_row: int | None = None  # one whose plateau the search cannot be trusted to cross

    @property
    def cost(self) -> int:
        """For a sample with one cut set to search. Nearly all have none."""
        searches = TRIES * most_calls(self._starts.shape[1]) + HALVINGS
        return sum(place.cost for _, place in self.parts) + len(self._starts) + searches + 1

    @cached_property
    def _columns(self) -> Array:
        return np.flatnonzero(self.searched.any(axis=0))

    @cached_property
    def _starts(self) -> Array:
        size = len(self._columns)
        if size == 1:
            return GRID[:, None]
        inside = np.random.default_rng(0).random((INSIDE * size, size))
        return np.vstack([np.full(size, 0.5), box_corners(np.ones(size, bool), PAIRS), inside])

    def of_row(self, row: int) -> Placement:
        return next(place for rows, place in self.parts if row in rows)

    def at(self, design: Array) -> "SharedWorst":
        return replace(self, surrogate=replace(self.surrogate, design=design))

    def __call__(self, u: Array, elements: Array) -> Array:
        return self._worst(u, elements, np.zeros((len(self.system.rows), len(u))))

    def corrected(self, events: Events, u: Array, elements: Array, z: Array, margins: Array) -> Array | None:
        """The rows' margins at the true worst case, as far as true `margins` at the surrogate's, `z`, can tell.

        Where two components are equal, any error of the surrogate makes one of them safer at z, so those runs alone
        would understate failure. Each row is therefore moved by its residual, and the search is made again.
        """
        if self.exact or events.sampler is self.surrogate.sampler:
            return None
        rows, own = self.system.rows, [events.rows.index(row) for row in self.system.rows]
        residuals = margins[own] - self.surrogate.row_margins(u, rows, z)
        residuals[~np.isfinite(residuals)] = 0
        moved = margins.copy()
        moved[own] = self.surrogate.row_margins(u, rows, self._worst(u, elements, residuals)) + residuals
        return moved

    def _literals(self, margins: Array) -> Array:
        """Where the model fails the sample is an unknown, so that place is sought like a failure."""
        return np.asarray(np.nan_to_num(self.system.event.all_cut_sets.literals(margins), nan=FAILED))

    def _system(self, margins: Array) -> Array:
        return np.asarray(np.nan_to_num(self.system.event.margin(margins), nan=FAILED))

    def _worst(self, u: Array, elements: Array, residuals: Array) -> Array:
        surrogate, rows, columns = self.surrogate, self.system.rows, self._columns
        focal, everyone = surrogate.space.focal, np.arange(len(u))
        low, width, agreed = focal.lower[elements], (focal.upper - focal.lower)[elements], self.shares[elements]

        def places(shares: Array, some: Array) -> Array:
            whole = agreed[some]
            whole[:, columns] = shares
            return np.asarray(low[some] + whole * width[some])

        def rows_at(shares: Array, some: Array) -> Array:
            margins = surrogate.row_margins(u[some], rows, places(shares, some))
            return surrogate.in_units(rows, margins + residuals[:, some])

        own = np.array([(place(u, elements) - low) / np.where(width > 0, width, 1) for _, place in self.parts])
        own = np.where(self.searched[elements], own, agreed)[..., columns]
        margins = np.array([rows_at(shares, everyone) for shares in own])
        systems = np.array([*map(self._system, margins)])
        worst, sets = own[systems.argmin(axis=0), everyone], self.system.event.all_cut_sets
        near = NEAR_ON_A_MODEL if self.exact else NEAR_ON_A_SURROGATE
        may_fail = (np.min([*map(self._literals, margins)], axis=0) < near).sum(axis=0) >= sets.sizes.min()
        pending = np.flatnonzero(may_fail & (systems.min(axis=0) > -near))
        size = max(BLOCK // (sets.members.size + len(sets.signs) * (len(own) + len(self._starts))), 1)
        for some in (pending[first : first + size] for first in range(0, len(pending), size)):
            worst[some] = self._searched(rows_at, some, own[:, some], margins[:, :, some], near)
        return places(worst, everyone)

    def _searched(self, rows_at: RowsAt, samples: Array, own: Array, at_own: Array, near: float) -> Array:
        """From the parts' `own` places, and the rows' margins there."""
        members, each = self.system.event.all_cut_sets.members, np.arange(len(samples))
        fixed = np.repeat(self._starts[:, None], len(samples), axis=1)
        starts, margins = np.vstack([own, fixed]), [*at_own, *(rows_at(shares, samples) for shares in fixed)]
        systems, literals = np.array([*map(self._system, margins)]), np.array([*map(self._literals, margins)])
        worst, least = starts[systems.argmin(axis=0), each], systems.min(axis=0)
        bounds = literals.min(axis=0)[members].max(axis=1)

        def are_open() -> Array:
            return (bounds.min(axis=0) < np.minimum(least - resolution(least, TOLERANCE), near)) & (least > -near)

        while len(some := np.flatnonzero(are_open())):
            chosen = bounds[:, some].argmin(axis=0)
            may_fail, bounds[chosen, some] = bounds[chosen, some] < 0, np.inf
            at_starts = literals[:, members[chosen], some[:, None]]
            found, values = self._of_sets(rows_at, samples[some], members[chosen], starts[:, some], at_starts, may_fail)
            is_worse = values < least[some]
            worst[some[is_worse]], least[some[is_worse]] = found[is_worse], values[is_worse]
        return np.asarray(worst)

    def _of_sets(
        self, rows_at: RowsAt, samples: Array, members: Array, starts: Array, at_starts: Array, may_fail: Array
    ) -> tuple[Array, Array]:
        """The worst place for each sample's own cut set, and its margin there.

        A near miss may be only a local minimum, so it is searched again from starts that lie elsewhere.
        """

        def values_at(pending: Array, shares: Array, some: Array) -> Array:
            literals = self._literals(rows_at(shares, samples[pending[some]]))
            return np.take_along_axis(literals.T, members[pending[some]], axis=1)

        worst, least = starts[0].copy(), np.full(len(samples), np.inf)
        untried, pending = at_starts.max(axis=2), np.arange(len(samples))
        for _ in range(TRIES):
            first = untried[:, pending].argmin(axis=0)
            start = starts[first, pending]
            found, values = minimax(partial(values_at, pending), start, at_starts[first, pending], TOLERANCE)
            is_worse = values < least[pending]
            worst[pending[is_worse]], least[pending[is_worse]] = found[is_worse], values[is_worse]
            away = np.min([np.abs(starts[:, pending] - place).max(axis=2) for place in (start, found)], axis=0)
            untried[:, pending] = np.where(away > ELSEWHERE, untried[:, pending], np.inf)
            pending = np.flatnonzero(may_fail & (least >= 0) & (least < NEAR_MISS) & np.isfinite(untried).any(axis=0))
            if not len(pending):
                break
        if len(pending := np.flatnonzero(may_fail & (least >= 0))):
            found, values = bisected(partial(values_at, pending), starts[:, pending], at_starts[:, pending])
            is_worse = values < least[pending]
            worst[pending[is_worse]], least[pending[is_worse]] = found[is_worse], values[is_worse]
        return worst, least
