"""How far a design may step from the centre of local surrogates, and where their asymptotes lie."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from ..probability.choices import choices_of
from ..probability.space import Space
from .stars import OTHER_ROWS

# Factors on a variable's bend after it has turned back and after it has gone on, and its limits. Svanberg widens by
# 1.2, but a redundant member leaves a truss only as fast as its asymptote recedes, and each step costs many runs.
NEARER, FARTHER, LIMITS = 1 / 0.7, 1 / 1.5, (0.15, 6.0)
SHORT_OF_ASYMPTOTE = 0.9
MOST_OPTIONS = 1000


@dataclass(frozen=True)
class Centre:
    """A design, the way that each variable was last `heading`, and by how much its first bend has been scaled."""

    space: Space
    design: Array
    heading: Array
    factors: Array

    @classmethod
    def at(cls, space: Space, design: Array) -> "Centre":
        return cls(space, design, np.zeros(len(design)), np.ones(len(design)))

    @property
    def scales(self) -> Array:
        return self.space.scales(self.design)[: len(self.design)]

    @property
    def bends(self) -> Array:
        """As those of a `Frame`. At first a size has an asymptote at zero, and no other variable has any."""
        is_size, extra = self.space.lower > 0, np.maximum(self.factors - 1, 0)
        shares = np.where(is_size, self.scales / np.where(is_size, self.design, 1), 1)
        return np.asarray(shares * np.vstack([np.where(is_size, self.factors, extra), -extra]))

    def moved_to(self, design: Array) -> "Centre":
        step = design - self.design
        turn = step * self.heading
        factors = np.clip(self.factors * np.select([turn < 0, turn > 0], [NEARER, FARTHER], 1), *LIMITS)
        return Centre(self.space, design, np.where(step != 0, step, self.heading), factors)

    def box(self, radius: float, holds_sizes: bool) -> tuple[Array, Array]:
        """A size shrinks by no larger a factor than it may grow. A discrete one may go to the next, unless held."""
        design = self.design
        down, up = np.minimum(radius, SHORT_OF_ASYMPTOTE / np.maximum(np.abs(self.bends), 1e-9)) * self.scales
        lower, upper = (
            np.maximum(design - down, np.where(self.space.lower > 0, design / (1 + radius), -np.inf)),
            design + up,
        )
        for choice in choices_of(self.space):
            own, columns = design[choice.columns], choice.columns
            options = own[None] if holds_sizes else choice.around(own, MOST_OPTIONS)
            is_taken = ((options >= lower[columns]) & (options <= upper[columns])).all(axis=1)
            is_taken[: 1 + min(len(own), OTHER_ROWS)] = True
            is_taken[np.argmax(np.hstack([options < own, options > own]), axis=0)] = True
            lower[columns], upper[columns] = options[is_taken].min(axis=0), options[is_taken].max(axis=0)
        return lower, upper

    def distance(self, design: Array) -> float:
        """The radius that would just allow it."""
        scales = np.minimum(self.scales, self.space.scales(design)[: len(design)])
        return float(np.max(np.abs(design - self.design) / scales))
