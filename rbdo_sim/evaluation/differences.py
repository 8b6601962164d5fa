"""The true models as a source of responses, with their own gradients, or differences that suit their digits."""

from collections.abc import Sequence

import numpy as np

from ..arrays import Array
from ..probability.space import Space
from .chain import Chain
from .network import Network
from .wiring import Node

# Steps as shares of a variable's scale. A simulator may be noisy even when it prints every digit.
STEP_EXACT, STEP_SIMULATED, STEP_LARGEST = 1e-6, 1e-3, 0.1
FEWEST_DIGITS = 4  # fewer are taken for a round number, and not for rounding
FULL_DIGITS = 13
DIGIT_RUNS = 40  # that show how many digits are printed: not all of them will end in a zero


def digits_of(value: float) -> int:
    return len(f"{abs(value):.14e}".partition("e")[0].replace(".", "").rstrip("0"))


def rounding_of(y: Array) -> Array:
    """For each column, the relative size of its last printed digit at worst; zero if it is printed in full."""
    digits = [max((digits_of(v) for v in column[:DIGIT_RUNS] if np.isfinite(v)), default=0) for column in y.T]
    return np.array([10.0 ** (1 - d) if FEWEST_DIGITS - 1 <= d < FULL_DIGITS else 0.0 for d in digits])


def _step_share(is_exact: bool, rounding: Array) -> float:
    """Rounding and truncation errors balance near the square root of the rounding."""
    return STEP_EXACT if is_exact else float(max(STEP_SIMULATED, min(np.sqrt(rounding.max(initial=0)), 0.01)))


class _Differences:
    """Forward differences through some nodes, which cost one run an input. A step that fails is taken the other way."""

    def __init__(self, network: Network, nodes: Sequence[Node], upper: Array) -> None:
        self._network, self._nodes, self._upper = network, nodes, upper
        self.columns = np.concatenate([node.outputs for node in nodes])
        self._exact = all(node.model.is_formulas for node in nodes)
        self._is_wide = self._exact and any(network.ports[node.model].is_wide for node in nodes)
        # The decks of a model that another feeds are not known without a run, unless that one is formulas.
        first = [n for n in nodes if not n.model.is_formulas and all(m.model.is_formulas for m in n.upstream)]
        specs = [node.model.spec for node in first]
        self._decked = first if any(spec.templates or spec.command or spec.steps for spec in specs) else []
        self._in_decks = {int(i) for n in self._decked for m in (n, *n.upstream) for i in m.inputs}
        self._widening = np.ones(len(upper))
        self._tested = np.zeros(len(upper), bool)
        self._seen = np.empty((0, len(self.columns)))
        self.rounding = np.zeros(len(self.columns))

    def columns_for(self, only: Sequence[int]) -> Array:
        """The responses that are given where these are asked for."""
        return np.array(only, int) if self._is_wide else self.columns

    def values(self, x: Array, only: Sequence[int]) -> Array:
        y = self._network.values(x, self._nodes, only)[:, self.columns_for(only)]
        if not self._exact and len(self._seen) < DIGIT_RUNS:
            self._seen = np.vstack([self._seen, y])
            self.rounding = rounding_of(self._seen)
        return y

    def _keys(self, x: Array) -> list[str | None]:
        keys = []
        for node in self._decked:
            port, own = self._network.ports[node.model], self._network.inputs_at_hand(node, x)
            keys.append(None if own is None else port.evaluator.job(port.inputs.point(own)).key)
        return keys

    def _steps(self, x: Array, columns: Array, scales: Array) -> Array:
        share = _step_share(self._exact, self.rounding)
        for i in (i for i in columns if i in self._in_decks and not self._tested[i]):
            # A narrow field in a deck must resolve a twentieth of the step. Asking costs no run.
            nudge, keys = np.eye(1, len(x), i)[0] * share * scales[i] / 20, self._keys(x)
            while share * self._widening[i] < STEP_LARGEST:
                if keys not in (self._keys(x + side * nudge * self._widening[i]) for side in (1, -1)):
                    break
                self._widening[i] *= 2
        steps = np.minimum(share * self._widening, STEP_LARGEST) * scales
        return np.where(x + steps > self._upper, -steps, steps)

    def gradients(self, x: Array, wanted: Sequence[Array], scales: Array, only: Sequence[int]) -> Array:
        """By point, response and input; zero for the inputs that are not wanted at a point."""
        base = self.values(x, only)
        slopes = np.zeros((len(x), base.shape[1], x.shape[1]))
        pairs = [(p, i) for p, columns in enumerate(wanted) if np.isfinite(base[p]).any() for i in columns.tolist()]
        side = 1.0
        while pairs:
            points, inputs = np.array(pairs).T
            sizes = {p: self._steps(x[p], inputs[points == p], scales) for p in set(points)}
            steps = side * np.array([sizes[p][i] for p, i in pairs])
            moved = x[points]
            moved[np.arange(len(pairs)), inputs] += steps
            change = self.values(moved, only) - base[points]
            slopes[points, :, inputs] = change / steps[:, None]
            failed = (np.isnan(change) & np.isfinite(base[points])).any(axis=1) & (side > 0)
            # No change at all may be rounding. Each input gets one try with a step ten times as long.
            still = ~change.any(axis=1) & ~self._tested[inputs] & (not self._exact)
            self._tested[inputs] = True
            self._widening[inputs[still]] *= 10
            pairs = [pair for pair, again in zip(pairs, failed | still) if again]
            side = -1.0 if failed.any() else side
        return slopes


class TrueModels:
    """A `Source` that runs only the models which the responses in `only` need."""

    def __init__(self, network: Network, space: Space) -> None:
        self._network, self._wiring = network, network.wiring
        limits = {v.name: v.upper for v in space.design if not v.scatter}
        limits |= dict(zip(space.intervals, space.focal.upper.max(axis=0)))
        self._upper = np.array([limits.get(space.names[column], np.inf) for column in self._wiring.inputs])
        columns = {column for catalogue in space.catalogues for column in catalogue.columns}
        self.row_inputs = {i for i, column in enumerate(self._wiring.inputs) if column in columns}  # never stepped
        self._parts: dict[tuple[Node, ...], _Differences] = {}

    def _part(self, only: Sequence[int]) -> _Differences:
        nodes = self._wiring.nodes_for(only)
        if nodes not in self._parts:
            self._parts[nodes] = _Differences(self._network, nodes, self._upper)
        return self._parts[nodes]

    @property
    def rounding(self) -> Array:
        rounding = np.zeros(self._wiring.width)
        for part in self._parts.values():
            rounding[part.columns] = np.maximum(rounding[part.columns], part.rounding)
        return rounding

    def values(self, x: Array, only: Sequence[int]) -> Array:
        part, y = self._part(only), np.zeros((len(x), self._wiring.width))
        y[:, part.columns_for(only)] = part.values(x, only)
        return y

    def sample(self, x: Array, only: Sequence[int]) -> Array:
        return self._network.sample(x, self._wiring.nodes_for(only), only)

    def gradients(self, x: Array, wanted: Sequence[Array], scales: Array, only: Sequence[int]) -> Array:
        nodes = self._wiring.nodes_for(only)
        if not any(self._network.ports[node.model].gives_gradients for node in nodes):
            return self._differences(x, wanted, scales, only)

        def through(node: Node, points: Array, columns: Sequence[Array]) -> Array:
            return self._differences(points, columns, scales, node.outputs.tolist())[:, node.outputs]

        y, rounding = self.values(x, [*only, *self._wiring.fed_responses(nodes)]), self.rounding
        shares = {node: _step_share(node.model.is_formulas, rounding[node.outputs]) for node in nodes}
        return Chain(self._network, shares, only, self._upper, through).gradients(x, y, wanted, scales)

    def _differences(self, x: Array, wanted: Sequence[Array], scales: Array, only: Sequence[int]) -> Array:
        part, slopes = self._part(only), np.zeros((len(x), self._wiring.width, x.shape[1]))
        slopes[:, part.columns_for(only)] = part.gradients(x, wanted, scales, only)
        return slopes
