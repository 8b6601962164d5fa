"""Where in its focal box each sample is worst.

A pilot sorts each interval variable, for each limit state and element, by how it acts: always worst at its low end,
always at its high end, without effect, or otherwise. Only the last kind is searched for every sample.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Array
from ..problem import FailureEvent
from .events import Events

PILOT = 64
SWEEPS = 3  # over the searched variables, one at a time
GRID = np.linspace(0, 1, 9)
LOW, HIGH, IDLE, SEARCHED = 0.0, 1.0, 0.5, -1.0  # the first three are also the place in the interval


@dataclass(frozen=True)
class Placer:
    """`kinds` is by element and variable. With a `sign` of -1 it finds the best case."""

    surrogate: Events
    row: int
    kinds: Array
    sign: float = 1.0

    @property
    def cost(self) -> int:
        """Calls of the surrogate for each sample, the last one included."""
        searched = int((self.kinds == SEARCHED).any(axis=0).sum())
        return searched * min(searched, SWEEPS) * (len(GRID) + 1) + 1

    def __call__(self, u: Array, elements: Array) -> Array:
        focal, kinds = self.surrogate.space.focal, self.kinds[elements]
        low, width = focal.lower[elements], (focal.upper - focal.lower)[elements]
        shares = np.where(kinds == SEARCHED, IDLE, kinds if self.sign > 0 else 1 - kinds)
        searched = np.flatnonzero((self.kinds == SEARCHED).any(axis=0))

        def margins(i: int, share: Array | float) -> Array:
            moved = shares.copy()
            moved[:, i] = share
            found = self.surrogate.sampler.sample(self.surrogate.design, u, [self.row], low + moved * width)[0]
            return np.nan_to_num(self.sign * found, nan=-1e100)  # where the model fails, the sample is an unknown

        for i in np.tile(searched, min(len(searched), SWEEPS)):
            scanned = np.array([margins(i, share) for share in GRID])
            middle = np.clip(scanned.argmin(axis=0), 1, len(GRID) - 2)
            left, centre, right = (scanned[middle + k, np.arange(len(u))] for k in (-1, 0, 1))
            bend = left - 2 * centre + right
            vertex = np.clip(GRID[middle] + GRID[1] * (left - right) / (2 * np.where(bend > 0, bend, np.inf)), 0, 1)
            shares[:, i] = np.where(margins(i, vertex) < scanned.min(axis=0), vertex, GRID[scanned.argmin(axis=0)])
        return np.asarray(low + shares * width)


def _kinds(surrogate: Events, event: FailureEvent, tolerance: float) -> Array:
    focal, rng, dimension = surrogate.space.focal, np.random.default_rng(0), surrogate.space.dimension
    u = rng.standard_normal((PILOT, dimension)) * np.linspace(0.5, np.sqrt(1 + 16 / max(dimension, 1)), PILOT)[:, None]
    kinds = np.empty(focal.lower.shape)
    for element, i in np.argwhere(np.ones_like(kinds)):
        shares = np.tile(np.clip(rng.uniform(-0.5, 1.5, (PILOT, len(surrogate.space.intervals))), 0, 1), (len(GRID), 1))
        shares[:, i] = np.repeat(GRID, PILOT)
        z = focal.lower[element] + shares * (focal.upper - focal.lower)[element]
        margins = surrogate.sampler.sample(surrogate.design, np.tile(u, (len(GRID), 1)), event.rows, z).reshape(
            len(GRID), PILOT
        )
        margins = margins[:, np.isfinite(margins).any(axis=0)]
        rises, slight = np.diff(margins, axis=0), tolerance * margins[0].std() if margins.size else 0.0
        rising, falling = (np.minimum(side * rises, 0).sum(axis=0).min(initial=0) >= -slight for side in (1, -1))
        kinds[element, i] = IDLE if rising and falling else LOW if rising else HIGH if falling else SEARCHED
    return kinds


def placed(surrogate: Events, exact: bool) -> list[Events]:
    """The members in groups that share a worst case, and so their runs. A surrogate's slightest slopes are errors."""
    if not surrogate.space.intervals:
        return [surrogate]
    groups: list[tuple[Array, list[FailureEvent]]] = []
    for event in surrogate.members:
        kinds = _kinds(surrogate, event, 1e-12 if exact else 0.005)
        for shared, members in groups:
            if (
                SEARCHED not in kinds
                and SEARCHED not in shared
                and ((kinds == shared) | (kinds == IDLE) | (shared == IDLE)).all()
            ):
                shared[kinds != IDLE] = kinds[kinds != IDLE]
                members.append(event)
                break
        else:
            groups.append((kinds, [event]))
    return [
        replace(surrogate, members=tuple(members), place=Placer(surrogate, members[0].rows[0], kinds))
        for kinds, members in groups
    ]


def best_case(events: Events) -> Events:
    """The same events with each sample at its best, which gives the belief."""
    return replace(events, place=replace(events.place, sign=-1.0)) if isinstance(events.place, Placer) else events
