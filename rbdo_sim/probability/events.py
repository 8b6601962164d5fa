"""Boolean combinations of failure modes, as reduced ordered binary decision diagrams (Bryant 1986).

A diagram's paths are disjoint, so it is a compressed form of the event vector of matrix-based system reliability:
it has n nodes for a series system of n components, where the vector has 2^n entries.
"""

import ast
import functools
from collections.abc import Sequence

import numpy as np
from rbdo_adapters.errors import SetupError, suggest
from rbdo_adapters.expressions import syntax_tree

from ..arrays import Array
from .implicants import FAILED, SAFE, CutSets, cut_sets_of

MAX_COMPONENTS = 300
MAX_NODES = 5_000
MAX_STEPS = 500_000  # of building the diagram: about a second
_TOO_LARGE = (
    f"the event is too large to evaluate (over {MAX_NODES:,} decision nodes). "
    "Name components that act together next to each other, or split the system"
)


def _bad_count(count: int, events: Sequence[ast.expr]) -> str:
    message = f"at_least({count}, ...) needs a count from 1 to the number of its events, which is {len(events)}"
    names = [event.id for event in events if isinstance(event, ast.Name) and event.id.isidentifier()]
    if count > len(events) and names:
        message += f". An array counts as one event; to count its elements, write {names[0]}[:]"
    return message


class _Builder:
    def __init__(self, known: Sequence[str]) -> None:
        self.known = known
        self.order: list[str] = []
        self.nodes = [(MAX_COMPONENTS, SAFE, SAFE), (MAX_COMPONENTS, FAILED, FAILED)]  # (component, if safe, if failed)
        self._unique: dict[tuple[int, int, int], int] = {}
        self._done: dict[tuple[int, int, int], int] = {}
        self.has_negation = False

    def _node(self, component: int, safe: int, failed: int) -> int:
        if safe == failed:
            return safe
        if (key := (component, safe, failed)) not in self._unique:
            self._unique[key] = len(self.nodes)
            self.nodes.append(key)
        return self._unique[key]

    def _choose(self, test: int, yes: int, no: int) -> int:
        """If-then-else, from which every connective follows."""
        if test <= FAILED or yes == no:
            return yes if test else no
        if (key := (test, yes, no)) not in self._done:
            if len(self._done) > MAX_STEPS:
                raise SetupError(_TOO_LARGE)
            top = min(self.nodes[node][0] for node in key)
            safe, failed = ([self.nodes[n][side] if self.nodes[n][0] == top else n for n in key] for side in (1, 2))
            self._done[key] = self._node(top, self._choose(*safe), self._choose(*failed))
        return self._done[key]

    def _at_least(self, count: int, parts: list[int]) -> int:
        reached = [FAILED] + [SAFE] * count  # reached[k]: at least k of the parts seen so far
        for part in reversed(parts):
            reached = [FAILED] + [self._choose(part, reached[k], reached[k + 1]) for k in range(count)]
        return reached[count]

    def build(self, tree: ast.expr) -> int:
        match tree:
            case ast.Name(name):
                if name not in self.known:
                    raise SetupError(f"{name!r} is not a limit state.{suggest(name, self.known)}")
                if name not in self.order:
                    self.order.append(name)
                if len(self.order) > MAX_COMPONENTS:
                    raise SetupError(f"a system may have at most {MAX_COMPONENTS} components")
                return self._node(self.order.index(name), SAFE, FAILED)
            case ast.UnaryOp(ast.Not(), operand):
                self.has_negation = True
                return self._choose(self.build(operand), SAFE, FAILED)
            case ast.BoolOp(ast.Or(), values):
                return self._at_least(1, [self.build(value) for value in values])
            case ast.BoolOp(ast.And(), values):
                parts = [self.build(value) for value in values]
                return functools.reduce(lambda rest, part: self._choose(part, rest, SAFE), reversed(parts))
            case ast.Call(ast.Name(name), [ast.Constant(int(count)), *values], []) if name.lower() == "at_least":
                if not 1 <= count <= len(values):
                    raise SetupError(_bad_count(count, values))
                return self._at_least(count, [self.build(value) for value in values])
        raise SetupError("join limit-state names only with and, or, not and at_least(k, ...)")


class SystemEvent:
    """True when the system has failed. Arrays have one row for each of its `components`."""

    def __init__(self, text: str, known: Sequence[str], tree: ast.expr | None = None) -> None:
        builder = _Builder(known)
        try:
            root = builder.build(tree or syntax_tree(text))
        except RecursionError:
            raise SetupError("the event is nested too deeply") from None
        if root <= FAILED:
            raise SetupError(f"the event is {'always' if root else 'never'} true, whichever components fail")
        used = {root}
        for node in range(root, FAILED, -1):
            if node in used:
                used.update(builder.nodes[node][1:])
        if len(used) > MAX_NODES:
            raise SetupError(_TOO_LARGE)
        number = {node: i for i, node in enumerate(sorted(used))}
        inner = [builder.nodes[node] for node in sorted(used)[2:]]
        levels = sorted({level for level, _, _ in inner})
        self.text, self.has_negation = text, builder.has_negation
        self.components = tuple(builder.order[level] for level in levels)  # those that can change the outcome
        self._nodes = [(levels.index(level), number[safe], number[failed]) for level, safe, failed in inner]
        self.size = len(self._nodes)
        self.is_series = self.size == len(levels) and all(failed == FAILED for _, _, failed in self._nodes)

    @functools.cached_property
    def all_cut_sets(self) -> CutSets:
        return cut_sets_of(self._nodes)

    def _below(self, p: Array) -> list[Array]:
        """The probability that the system fails, from each node on."""
        below = [np.zeros(p.shape[1:]), np.ones(p.shape[1:])]
        for component, safe, failed in self._nodes:
            below.append((1 - p[component]) * below[safe] + p[component] * below[failed])
        return below

    def cut_sets(self, p: Array, count: int, rng: np.random.Generator) -> Array:
        """Masks of the failed components in `count` failures of the system, if they are independent."""
        below, sets = self._below(p), np.zeros((count, len(p)), bool)
        at = np.full(count, len(below) - 1)
        for node, (component, safe, failed) in reversed(list(enumerate(self._nodes, 2))):
            here = np.flatnonzero(at == node)
            fails = rng.random(len(here)) * below[node] < p[component] * below[failed]
            sets[here, component], at[here] = fails, np.where(fails, failed, safe)
        return sets

    def probability(self, p: Array) -> tuple[Array, Array]:
        """For independent components that fail with `p`: the system's probability, and its derivative by each."""
        below, q = self._below(p), 1 - p
        reach, slopes = np.zeros((len(below), *p.shape[1:])), np.zeros_like(p)
        reach[-1] = 1
        for node, (component, safe, failed) in reversed(list(enumerate(self._nodes, 2))):
            slopes[component] += reach[node] * (below[failed] - below[safe])
            reach[safe] += reach[node] * q[component]
            reach[failed] += reach[node] * p[component]
        return below[-1], slopes

    def margin(self, margins: Array) -> Array:
        """The least that all margins must be free to move for the outcome to flip; negative where it has failed.

        It is NaN only where the outcome hangs on a component whose margin is NaN.
        """
        unknown = np.isnan(margins)
        to_fail, to_mend = np.where(unknown, 0, np.maximum(margins, 0)), np.where(unknown, 0, np.maximum(-margins, 0))

        def distance(end: int) -> Array:
            cost = [np.full(margins.shape[1:], 0.0 if node == end else np.inf) for node in (SAFE, FAILED)]
            for c, safe, failed in self._nodes:
                cost.append(np.minimum(np.maximum(to_mend[c], cost[safe]), np.maximum(to_fail[c], cost[failed])))
            return cost[-1]

        margin = distance(FAILED) - distance(SAFE)
        return np.where((margin == 0) & unknown.any(axis=0), np.nan, margin)
