"""The cut sets of a Boolean event: the sets of states of components that each make it true."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from rbdo_adapters.errors import SetupError

from ..arrays import Array

MAX_CUT_SETS = 2_000  # each may need a search of its own for a sample's worst case
SAFE, FAILED = 0, 1
Node = tuple[int, int, int]  # of a decision diagram: a component, and the nodes if that is safe and if it has failed
Literal = tuple[int, int]  # a component, and 1 for its failure or -1 for its survival


@dataclass(frozen=True)
class CutSets:
    """A literal is one of the `components` with one of the `signs`. Its margin is the component's times that sign.

    `members` has a row of literals for each set, filled up with repeats.
    """

    components: Array
    signs: Array
    members: Array

    def literals(self, margins: Array) -> Array:
        """Their margins by sample, from the components'."""
        return np.asarray(self.signs[:, None] * margins[self.components])

    @property
    def sizes(self) -> Array:
        return np.asarray(1 + (self.members[:, 1:] != self.members[:, :1]).sum(axis=1))

    @property
    def joint(self) -> Array:
        """The components that must fail, or survive, together with another."""
        return np.unique(self.components[self.members[self.sizes > 1]])


def cut_sets_of(nodes: Sequence[Node]) -> CutSets:
    """From the inner nodes of a diagram, the root last. Without a negation they are the minimal ones (Rauzy 1993)."""

    def branch(node: int, top: int, side: int) -> int:
        return nodes[node - 2][side] if node > FAILED and nodes[node - 2][0] == top else node

    @functools.cache
    def implies(first: int, second: int) -> bool:
        if first in (SAFE, second) or second == FAILED:
            return True
        if first == FAILED or second == SAFE:
            return False
        top = min(nodes[first - 2][0], nodes[second - 2][0])
        return all(implies(branch(first, top, side), branch(second, top, side)) for side in (1, 2))

    below: list[set[tuple[Literal, ...]]] = [set(), {()}]
    for component, safe, failed in nodes:
        either = below[safe] & below[failed]
        for one, other in ((safe, failed), (failed, safe)):
            if implies(one, other):
                either = below[one]
        sides = ((1, failed), (-1, safe))
        below.append(either | {((component, sign), *rest) for sign, node in sides for rest in below[node] - either})
        if len(below[-1]) > MAX_CUT_SETS:
            raise SetupError(
                f"with interval variables a system may have at most {MAX_CUT_SETS:,} cut sets. "
                "Split the system, or make the interval variables random"
            )
    sets = sorted(below[-1])
    number = {literal: i for i, literal in enumerate(sorted({literal for some in sets for literal in some}))}
    longest = max(map(len, sets))
    members = [[number[literal] for literal in (*some, *some[:1] * (longest - len(some)))] for some in sets]
    components, signs = np.array([*number]).T
    return CutSets(components, signs, np.array(members))
