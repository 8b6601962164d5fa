"""The box about a design within which the surrogate is solved."""

from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Array
from ..probability.space import Space
from ..solvers import Goal, Solution, unreported

FIRST_RADIUS = 0.6  # as a share of the design's scales; a power law fitted to first steps holds about that far
CAUTIOUS_RADIUS = FIRST_RADIUS / 3  # after a bolder search has been led astray
LARGEST_RADIUS = 4.0  # lets a size grow fivefold in one step
ON_EDGE = 1e-6  # of the box: the optimiser's shortest step


@dataclass(frozen=True)
class TrustRegion:
    """It does not bound discrete variables, whose next size may lie anywhere."""

    space: Space
    goal: Goal
    centre: Array
    radius: float

    @property
    def bounds(self) -> tuple[Array, Array]:
        """A size shrinks by no larger a factor than it may grow, since responses are steepest near zero."""
        goal, centre = self.goal, self.centre
        reach = self.radius * self.space.scales(centre)[: len(centre)]
        lower = np.maximum(centre - reach, np.where(goal.lower > 0, centre / (1 + 2 * self.radius), -np.inf))
        discrete = np.array([variable.discrete for variable in self.space.design])
        lower, upper = np.where(discrete, -np.inf, lower), np.where(discrete, np.inf, centre + reach)
        return np.maximum(goal.lower, lower), np.minimum(goal.upper, upper)

    def local_goal(self, warm: Solution | None) -> Goal:
        lower, upper = self.bounds
        return replace(self.goal, start=self.centre, lower=lower, upper=upper, warm=warm, report=unreported)

    def holds_back(self, design: Array) -> bool:
        """Whether the design lies on an edge that is not one of the study's own bounds."""
        lower, upper = self.bounds
        gap = ON_EDGE * (upper - lower)
        at_lower = (design <= lower + gap) & (lower > self.goal.lower)
        at_upper = (design >= upper - gap) & (upper < self.goal.upper)
        return bool((at_lower | at_upper).any())

    @property
    def can_grow(self) -> bool:
        return self.radius < LARGEST_RADIUS

    def grown(self) -> "TrustRegion":
        return replace(self, radius=min(2 * self.radius, LARGEST_RADIUS))
