"""Where in its focal box each sample is worst.

A pilot sorts each interval variable, for each row and focal element, by how it acts: always worst at its low end,
always at its high end, without effect, or otherwise. Only the last kind is searched for every sample.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TypeVar

import numpy as np

from ..arrays import Array
from ..probability.corners import box_corners
from ..problem import FailureEvent, SystemProbability
from ..screening.bench import radius_for
from .events import Events, Placement
from .line_search import GRID, MOST_CALLS, lowest_along
from .shared_worst_case import SharedWorst

Member = TypeVar("Member")

PILOT, PILOT_CORNERS = 64, 256
SWEEPS = 3  # over the searched variables, one at a time
PAIRS = 16  # of opposite corners, the worst of which they start from
APART = 8  # rows of one event that are searched one by one; more, with one variable to search, are searched together
LEVEL, OFTEN = 1e-3, 0.2  # of a margin: its change between two places on a plateau; and the share of lines with one
LOW, HIGH, IDLE, SEARCHED = 0.0, 1.0, 0.5, -1.0  # the first three are also the place in the interval


def _least_margin(surrogate: Events, rows: Sequence[int], u: Array, z: Array, in_units: bool) -> Array:
    margins = surrogate.row_margins(u, rows, z)
    return np.asarray((surrogate.in_units(rows, margins) if in_units else margins).min(axis=0))


@dataclass(frozen=True)
class WorstOf:
    """For an event whose rows are worst in different places: the place of those that are nearest to failure there."""

    surrogate: Events
    parts: Sequence[tuple[tuple[int, ...], Placement]]  # rows, and their worst case

    @property
    def cost(self) -> int:
        return sum(place.cost for _, place in self.parts) + 1

    def of_row(self, row: int) -> Placement:
        return next(place for rows, place in self.parts if row in rows)

    def __call__(self, u: Array, elements: Array) -> Array:
        z = np.array([place(u, elements) for _, place in self.parts])
        margins = [_least_margin(self.surrogate, rows, u, one, True) for (rows, _), one in zip(self.parts, z)]
        return np.asarray(z[np.nan_to_num(margins, nan=-1e100).argmin(axis=0), np.arange(len(u))])


@dataclass(frozen=True)
class Placer:
    """`kinds` is by element and variable. With a `sign` of -1 it finds the best case.

    The margin is the least of the `rows`, or that of their `system`.
    """

    surrogate: Events
    rows: tuple[int, ...]
    kinds: Array
    sign: float = 1.0
    system: SystemProbability | None = None

    @property
    def cost(self) -> int:
        """The most calls of the surrogate for a sample, the last one included."""
        searched = int((self.kinds == SEARCHED).any(axis=0).sum())
        return searched * min(searched, SWEEPS) * MOST_CALLS + len(self._corners) + (searched > 1) + 1

    @cached_property
    def _corners(self) -> Array:
        return box_corners((self.kinds == SEARCHED).any(axis=0), PAIRS)

    def _margin(self, u: Array, z: Array) -> Array:
        if not self.system:
            return _least_margin(self.surrogate, self.rows, u, z, len(self.rows) > 1)
        return self.system.event.margin(self.surrogate.in_units(self.rows, self.surrogate.row_margins(u, self.rows, z)))

    def __call__(self, u: Array, elements: Array) -> Array:
        focal, kinds = self.surrogate.space.focal, self.kinds[elements]
        low, width = focal.lower[elements], (focal.upper - focal.lower)[elements]
        shares = np.where(kinds == SEARCHED, IDLE, kinds if self.sign > 0 else 1 - kinds)
        searched = np.flatnonzero((self.kinds == SEARCHED).any(axis=0))

        def margins(i: Array | int, share: Array | float, some: Array | slice = slice(None)) -> Array:
            moved = shares[some].copy()
            moved[:, i] = share
            z = low[some] + moved * width[some]
            found = self._margin(u[some], z)
            return np.nan_to_num(self.sign * found, nan=-1e100)  # where the model fails, the sample is an unknown

        if len(self._corners):  # no move of one variable leads from a corner to the opposite one
            starts = np.vstack([np.full(len(searched), IDLE), self._corners[:, searched]])
            shares[:, searched] = starts[np.argmin([margins(searched, start) for start in starts], axis=0)]
        for i in np.tile(searched, min(len(searched), SWEEPS)):
            shares[:, i] = lowest_along(partial(margins, i), len(u))
        return np.asarray(low + shares * width)


def _kind(margins: Array, tolerance: float) -> float:
    """From a row's margins along the grid of one variable, at each pilot point."""
    margins = margins[:, np.isfinite(margins).any(axis=0)]
    rises, slight = np.diff(margins, axis=0), tolerance * margins[0].std() if margins.size else 0.0
    rising, falling = (np.minimum(side * rises, 0).sum(axis=0).min(initial=0) >= -slight for side in (1, -1))
    if rising:
        return IDLE if falling else LOW
    return HIGH if falling else SEARCHED


def _pilot(surrogate: Events, event: FailureEvent, exact: bool, rng: np.random.Generator) -> Array:
    """Points in u. A model that is cheap is also tried at corners, where a threshold far in the tail shows."""
    dimension = surrogate.space.dimension
    u = rng.standard_normal((PILOT, dimension)) * np.linspace(0.5, np.sqrt(1 + 16 / max(dimension, 1)), PILOT)[:, None]
    if not exact or not dimension:
        return np.asarray(u)
    radii = np.linspace(0.5, 1.2, PILOT_CORNERS)[:, None] * radius_for(event.target)
    return np.vstack([u, radii * rng.choice([-1, 1], (PILOT_CORNERS, dimension))])


def _along_grids(surrogate: Events, event: FailureEvent, exact: bool) -> Iterator[tuple[int, int, Array]]:
    """For each focal element and variable, the margins by row, place on the grid, and pilot point."""
    focal, rng = surrogate.space.focal, np.random.default_rng(0)
    u = _pilot(surrogate, event, exact, rng)
    for element, i in np.ndindex(focal.lower.shape):
        shares = np.clip(rng.uniform(-0.5, 1.5, (len(u), len(surrogate.space.intervals))), 0, 1)
        shares[PILOT::2] = shares[PILOT::2].round()
        shares = np.tile(shares, (len(GRID), 1))
        shares[:, i] = np.repeat(GRID, len(u))
        z = focal.lower[element] + shares * (focal.upper - focal.lower)[element]
        margins = surrogate.row_margins(np.tile(u, (len(GRID), 1)), event.rows, z)
        yield element, i, margins.reshape(len(event.rows), len(GRID), len(u))


def _kinds(surrogate: Events, event: FailureEvent, exact: bool) -> Array:
    """By row, focal element and variable. A surrogate's slightest slopes are errors."""
    kinds = np.empty((len(event.rows), *surrogate.space.focal.lower.shape))
    for element, i, margins in _along_grids(surrogate, event, exact):
        kinds[:, element, i] = [_kind(row, 1e-12 if exact else 0.005) for row in margins]
    return kinds


def _level_row(truth: Events, system: SystemProbability) -> int | None:
    """A member of a joint cut set that is level where it saves the system, on lines along which it also fails it."""
    sets = system.event.all_cut_sets
    crossings, plateaus = np.zeros((2, len(sets.signs)))
    for _, _, margins in _along_grids(truth, system, True):
        literals = sets.signs[:, None, None] * margins[sets.components]
        crosses = (literals < 0).any(axis=1) & (literals > 0).any(axis=1)
        is_level = (np.abs(np.diff(literals, axis=1)) < LEVEL * literals[:, 1:]).any(axis=1)
        crossings, plateaus = crossings + crosses.sum(axis=1), plateaus + (crosses & is_level).sum(axis=1)
    found = np.flatnonzero((plateaus > OFTEN * crossings) & np.isin(sets.components, sets.joint))
    return system.rows[sets.components[found[0]]] if len(found) else None


def _join(groups: list[tuple[Array, list[Member]]], kinds: Array, member: Member, searched_too: bool = False) -> None:
    """Put the member in the first group whose worst case is also its own, or else in a new one."""
    for shared, members in groups:
        may_share = searched_too or (SEARCHED not in kinds and SEARCHED not in shared)
        merged = np.where(kinds == IDLE, shared, kinds)
        if may_share and ((merged == shared) | (shared == IDLE)).all() and (merged == SEARCHED).any(axis=0).sum() <= 1:
            shared[:] = merged
            members.append(member)
            return
    groups.append((kinds, [member]))


def _opposite(kinds: Array) -> Array:
    return np.where(kinds == SEARCHED, SEARCHED, 1 - kinds)


def _agreed(kinds: Array) -> Array:
    """Of several rows' kinds: the end that all want which care, and otherwise a search."""
    has_low, has_high = ((kinds == end).any(axis=0) for end in (LOW, HIGH))
    is_contested = (has_low & has_high) | (kinds == SEARCHED).any(axis=0)
    return np.select([is_contested, has_low, has_high], [SEARCHED, LOW, HIGH], IDLE)


def _of_cut_sets(surrogate: Events, system: SystemProbability, by_row: Array, exact: bool) -> Array | SharedWorst:
    """The kinds, if one corner is the worst for all components. Under a negation that is a component's best."""
    sets, signs = system.event.all_cut_sets, system.event.all_cut_sets.signs
    wanted = np.where(signs[:, None, None] > 0, by_row[sets.components], _opposite(by_row[sets.components]))
    if SEARCHED not in (agreed := _agreed(wanted)):
        return agreed
    groups: list[tuple[Array, list[int]]] = []
    for literal, kinds in enumerate(wanted):
        _join(groups, kinds.copy(), literal)
    parts = []
    for kinds, literals in groups:
        rows, sign = tuple(system.rows[i] for i in sets.components[literals]), float(signs[literals[0]])
        parts.append((rows, Placer(surrogate, rows, kinds if sign > 0 else _opposite(kinds), sign)))
    searched = agreed == SEARCHED
    # Along one variable a bisection crosses any plateau. With more, the failing corner of the box can hide behind one.
    level_row = _level_row(surrogate, system) if exact and searched.sum(axis=1).max() > 1 else None
    return SharedWorst(surrogate, system, parts, np.where(searched, IDLE, agreed), searched, exact, level_row)


def placed(surrogate: Events, exact: bool) -> list[Events]:
    """The members in groups that share a worst case, and so their runs."""
    if not surrogate.space.intervals:
        return [surrogate]
    groups: list[tuple[Array, list[FailureEvent]]] = []
    alone = []
    for event in surrogate.members:
        by_row = _kinds(surrogate, event, exact)
        if isinstance(event, SystemProbability) and not event.event.is_series:
            found = _of_cut_sets(surrogate, event, by_row, exact)
            if isinstance(found, SharedWorst):
                alone.append(replace(surrogate, members=(event,), place=found))
            else:
                _join(groups, found, event)
            continue
        many_searched = (by_row == SEARCHED).any(axis=(1, 2)).sum() > APART
        parts: list[tuple[Array, list[int]]] = []
        for row, kinds in zip(event.rows, by_row):
            _join(parts, kinds, row, many_searched)
        if len(parts) == 1:
            _join(groups, parts[0][0], event)
        else:
            places = [(tuple(rows), Placer(surrogate, tuple(rows), kinds)) for kinds, rows in parts]
            alone.append(replace(surrogate, members=(event,), place=WorstOf(surrogate, places)))
    shared = [
        replace(surrogate, members=tuple(some), place=Placer(surrogate, some[0].rows, kinds)) for kinds, some in groups
    ]
    return shared + alone


def best_case(events: Events) -> Events:
    """The same events with each sample at its best, which gives the belief."""
    place = events.place
    if isinstance(place, SharedWorst):
        kinds = np.where(place.searched, SEARCHED, place.shares)
        return replace(events, place=Placer(place.surrogate, place.system.rows, kinds, -1.0, place.system))
    if isinstance(place, WorstOf) and (own := [one.kinds for _, one in place.parts if isinstance(one, Placer)]):
        # Where the rows pull a variable opposite ways, the best lies between.
        place = Placer(place.surrogate, tuple(events.rows), np.where(np.ptp(own, axis=0) == 0, own[0], SEARCHED))
    return replace(events, place=replace(place, sign=-1.0)) if isinstance(place, Placer) else events
