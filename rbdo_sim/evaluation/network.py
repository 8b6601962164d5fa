"""The true models, wired together, on vectors."""

import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np
from rbdo_adapters.models.gradients import Gradients
from rbdo_adapters.values import Value, described, size_of
from rbdo_cache import Run

from ..arrays import Array
from ..errors import StudyError
from ..result import shown
from ..study.models import BoundModel
from .batches import Piece
from .evaluator import Evaluator
from .jacobians import Recent, jacobians_of
from .layout import Layout
from .peaks import Peaks
from .simulators import Simulators
from .trail import Trail
from .wiring import Node, Respond, Wiring

WIDE = 40  # inputs and responses of formulas, beyond which a run costs far more to store than to work out again
FINE = (1e-14, 1e-9)  # of an input's size: a range that is no mere last bit, and that twelve digits may not carry
LEVELS = 50  # into which a model must be able to tell that range


class Port:
    """One model on vectors: of its own inputs, and of the elements that are needed of it. A failed run is NaN."""

    def __init__(self, evaluator: Evaluator, wiring: Wiring, peaks: Peaks, trail: Trail) -> None:
        self.evaluator, self.model, self._trail = evaluator, evaluator.model, trail
        self.inputs, self.outputs = wiring.input_layout(self.model), wiring.output_layout(self.model)
        self.names = wiring.output_names(self.model)
        self._counts = [i for i, name in enumerate(self.inputs.names) if name in wiring.counts]
        self._peaks, watched = peaks, [name for name in self.outputs.sizes if name in peaks.signs]
        self._watches = {name: peaks.watch(self.model, name, len(self.inputs.names)) for name in watched}
        self._groups = Layout({name: peaks.groups[name] for name in watched if f"{name}[0]" in self.names})
        given = self.outputs.names + self._groups.names
        place = {name: i for i, name in enumerate(given)}
        self._width, self._chosen = len(given), slice(None) if self.names == given else [place[n] for n in self.names]
        evaluator.require(tuple(self.outputs.sizes), [name for name, size in self.outputs.sizes.items() if not size])
        self._recent, self._is_distrusted = Recent(), np.zeros(len(self.names), bool)
        self.is_wide = self.model.is_formulas and self.model.cheap and len(self.inputs.names) + len(self.names) > WIDE
        elements = [(name, i if size else None) for name, size in self.outputs.sizes.items() for i in range(size or 1)]
        self._elements = [elements[place[name]] for name in self.names] if self.is_wide else []
        self.lost: dict[int, float] = {}  # by input that scatters in digits which it is not given, its relative range

    def _other_size(self, name: str, size: int | None, where: str) -> StudyError:
        return StudyError(
            f"{self.model.key}: {name} is {described(size)}{where}, but {described(self.outputs.sizes[name])} in an "
            "earlier run. A response must keep its size in every run and case: if the mesh changes, return its max"
        )

    def table(self, runs: Sequence[Run]) -> Array:
        rows = []
        for run in runs:
            if not self.outputs.fits(run.responses):
                for name, size in self.outputs.sizes.items():
                    if name in run.responses and size_of(run.responses[name]) != size:
                        point = ", ".join(f"{key} = {shown(value, 6)}" for key, value in run.inputs.items())
                        case = f" in case {self.model.case}" if self.model.case else ""
                        raise self._other_size(name, size_of(run.responses[name]), f"{case} at {point}")
            unknown: dict[str, Value] = {
                k: [np.nan] * n if n else np.nan for k, n in self.outputs.sizes.items() if k not in run.responses
            }
            rows.append([*self.outputs.vector(run.responses | unknown), *self._groups_of(run)])
        return np.array(rows, float).reshape(len(runs), self._width)[:, self._chosen]

    def _groups_of(self, run: Run) -> Iterator[float]:
        for name, count in self._groups.sizes.items():
            if isinstance(value := run.responses.get(name), int | float):
                x, rows = np.array(self.inputs.vector(run.inputs)), self.evaluator.archive.rows(run, name)
                yield from self._watches[name].groups(run.key, x, value, rows)
            else:
                yield from [np.nan] * (count or 1)

    def reported(self, run: Run) -> dict[str, Value]:
        """Its responses, for a result. Programs that read those of a study without arrays expect only numbers."""
        if self.model.name or self.model.adapter.responses or self.inputs.has_arrays or self.outputs.has_arrays:
            return run.responses
        return {name: value for name, value in run.responses.items() if not isinstance(value, list)}

    def runs(self, x: Array, afresh: bool = False) -> list[Run]:
        if self._counts:  # whoever asks, a run is stored under the whole numbers that the model gets
            x = x.copy()
            x[:, self._counts] = np.round(x[:, self._counts]) + 0.0
        x = self._trail.followed(x)
        runs = self.evaluator.runs([self.inputs.point(point) for point in x], afresh)
        if self._peaks.is_watching and self._watches:
            for (point, run), (name, watch) in itertools.product(zip(x, runs), self._watches.items()):
                if name in run.responses and watch.is_steady:
                    watch.see(run.key, point.copy(), self.evaluator.archive.rows(run, name))
            self._peaks.decide()
        return runs

    def tells_apart(self, point: Array, move: Array) -> bool:
        """Whether the model would get other decks after this move, either way. Asking costs no run."""
        keys = [self.evaluator.job(self.inputs.point(point + side * move)).key for side in (0, 1, -1)]
        return keys[0] not in keys[1:]

    def _note_lost_scatter(self, x: Array) -> None:
        shares = np.ptp(x, axis=0) / np.maximum(np.abs(x).max(axis=0), 1e-300) if len(x) else np.zeros(0)
        for i in np.flatnonzero((shares > FINE[0]) & (shares < FINE[1])).tolist():
            if i not in self.lost and not self.tells_apart(
                x[0], np.eye(1, len(shares), i)[0] * np.ptp(x[:, i]) / LEVELS
            ):
                self.lost[i] = float(shares[i])

    def values(self, x: Array) -> Array:
        if self.model.takes_batches and self.gives_gradients:
            return np.array([y for y, _ in self._recent.at(x, self._with_jacobians)]).reshape(len(x), len(self.names))
        if self.model.takes_batches and (self.inputs.has_arrays or self.outputs.has_arrays):
            return self.sample(x)  # to store whole arrays would cost far more than to work them out again
        return self.table(self.runs(x))

    @property
    def gives_gradients(self) -> bool:
        return self.model.adapter.gives_gradients and not self._is_distrusted.all()

    def jacobians(self, x: Array) -> Array:
        """The model's own, by point, name and input; NaN where it gives none or fails. No point is run again."""
        matrices = np.full((len(x), len(self.names), len(self.inputs.names)), np.nan)
        if self.gives_gradients and self.model.takes_batches:
            for i, (_, matrix) in enumerate(self._recent.at(x, self._with_jacobians)):
                matrices[i] = matrix
        elif self.gives_gradients:
            points = [self.inputs.point(point) for point in self._trail.followed(x)]
            for i, run in enumerate(self.evaluator.known_runs(points)):
                if self.outputs.fits(run.responses):
                    matrices[i] = self._laid_out(self.evaluator.archive.gradients(run), 1)[0]
        matrices[:, self._is_distrusted] = np.nan
        return matrices

    def distrust(self, names: Sequence[bool]) -> None:
        """From now on, the gradients of these count as not given."""
        self._is_distrusted |= names

    def _laid_out(self, gradients: Gradients, points: int) -> Array:
        def complain(fault: str) -> None:
            stop = "" if fault.endswith((".", "?")) else "."
            self.evaluator.caution(f"{self.model.key}.gradients: {fault}{stop} Differences are used instead.")

        return jacobians_of(gradients, self.inputs, self.outputs, points, complain)[:, self._chosen]

    def _with_jacobians(self, x: Array) -> tuple[Array, Array]:
        """Of a model that takes batches."""
        pieces: list[Piece] = []
        y = self.sample(x, pieces)
        matrices = np.concatenate([self._laid_out(one.gradients, one.given)[: one.asked] for one in pieces])
        matrices[np.isnan(y)] = np.nan
        return y, matrices

    def _from_columns(self, columns: dict[str, Array], count: int) -> Array:
        rows = []
        for name, size in self.outputs.sizes.items():
            column = columns.get(name, np.full((count, size) if size else count, np.nan))
            if column.shape[1:] != ((size,) if size else ()):
                raise self._other_size(name, column.shape[1] if column.ndim > 1 else None, f" among {count} points")
            rows.append(column.T)
        return np.vstack(rows)[self._chosen].T if rows else np.zeros((count, 0))

    def sample(self, x: Array, pieces: list[Piece] | None = None) -> Array:
        """As `values`, but a cheap model's samples are only counted, and a noisy one's are each a run of its own."""
        evaluator = self.evaluator
        if not self.model.cheap or self.model.adapter.rereads:
            self._note_lost_scatter(x)
        if not self.model.cheap:
            return self.table(self.runs(x, afresh=evaluator.is_noisy))
        if self.model.takes_batches:
            y = self._from_columns(dict(evaluator.sample_batch(self.inputs.columns(x), len(x), pieces)), len(x))
        else:
            y = self.table(evaluator.sample_singly([self.inputs.point(point) for point in x]))
        return self._noted(x, y)

    def some(self, x: Array, places: Array) -> Array:
        """As `sample`, of formulas that are `is_wide`. Only these responses are worked out, and the others are zero."""
        elements = [self._elements[place] for place in places.tolist()]
        names = tuple(dict.fromkeys(name for name, _ in elements))
        found = self.evaluator.sample_batch(self.inputs.columns(x), len(x), names=names)
        y = np.zeros((len(self.names), len(x))).T
        y[:, places] = self._noted(
            x, np.array([found[name] if i is None else found[name][:, i] for name, i in elements]).T
        )
        return y

    def _noted(self, x: Array, y: Array) -> Array:
        """With NaN for what is not finite, which the evaluator is told of."""
        evaluator, finite = self.evaluator, np.isfinite(y)
        if not (finite.all() and evaluator.has_worked):
            y[~finite] = np.nan
            worked = finite.all(axis=1)
            good, bad = (self.inputs.point(x[np.argmax(mask)]) if mask.any() else None for mask in (worked, ~worked))
            evaluator.note_samples(good, bad, int((~worked).sum()))
        return y

    def uncounted(self, x: Array) -> Array:
        """For formulas."""
        found = self.model.adapter.evaluate(self.inputs.columns(x), tuple(self.outputs.sizes))
        columns = {name: np.broadcast_to(value, (len(x), *np.shape(value)[1:])) for name, value in found.items()}
        return self._from_columns(columns, len(x))

    def arrays_of(self, runs: Sequence[Run]) -> tuple[Array, Array]:
        """The inputs and the responses of those runs that are good, and of this study's sizes."""
        good = [run for run in runs if self.inputs.fits(run.inputs) and self.outputs.fits(run.responses)]
        for name in self._groups.sizes:  # a guess at its rows would mislead a surrogate
            good = [run for run in good if self._watches[name].fits(self.evaluator.archive.rows(run, name))]
        x = np.array([self.inputs.vector(run.inputs) for run in good], float)
        return x.reshape(len(good), len(self.inputs.names)), self.table(good)


class Network:
    """Rows of x follow the wiring's inputs. Only the given nodes are run."""

    def __init__(self, simulators: Simulators, wiring: Wiring, scales: Mapping[str, float]) -> None:
        self.simulators, self.wiring, self.ledger = simulators, wiring, simulators.ledger
        self.rounds = simulators.rounds
        self.ports: dict[BoundModel, Port] = {}
        for model in dict.fromkeys(node.model for node in wiring.nodes):
            evaluator = simulators.evaluators[model]
            trail = Trail(simulators.record, evaluator, wiring.input_layout(model), scales)
            self.ports[model] = Port(evaluator, wiring, simulators.peaks, trail)

    def each(self, work: Callable[[Node], None], nodes: Sequence[Node]) -> None:
        """Together, each after those that feed it."""
        self.rounds.together(work, nodes, lambda node: node.upstream)

    def forward(self, x: Array, nodes: Sequence[Node], respond: Respond) -> Array:
        """As the wiring's, for a `respond` that runs the true models."""
        paid = [node for node in nodes if not node.model.cheap]
        if len(paid) < 2:
            return self.wiring.forward(x, nodes, respond)
        later = {node for node in paid if not node.upstream.isdisjoint(paid)}

        def as_promised(node: Node, own: Array) -> Array:
            if node in later:
                later.remove(node)
                self.ledger.promised -= len(x)
            return respond(node, own)

        self.ledger.promised += len(x) * len(later)
        try:
            return self.wiring.forward(x, nodes, as_promised, each=self.each)
        finally:
            self.ledger.promised -= len(x) * len(later)

    def _forward(
        self, x: Array, nodes: Sequence[Node], only: Sequence[int] | None, whole: Callable[[Port, Array], Array]
    ) -> Array:
        def respond(node: Node, own: Array) -> Array:
            port = self.ports[node.model]
            if only is None or not port.is_wide:
                return whole(port, own)
            places = np.array(sorted({*only, *self.wiring.fed_responses(nodes)}), int) - node.outputs[0]
            return port.some(own, places[(places >= 0) & (places < len(node.outputs))])

        return self.forward(x, nodes, respond)

    def values(self, x: Array, nodes: Sequence[Node], only: Sequence[int] | None = None) -> Array:
        """Responses outside `only` may be anything."""
        return self._forward(x, nodes, only, Port.values)

    def sample(self, x: Array, nodes: Sequence[Node], only: Sequence[int] | None = None) -> Array:
        return self._forward(x, nodes, only, Port.sample)

    def runs(self, point: Array, nodes: Sequence[Node]) -> tuple[dict[Node, Run], Array]:
        """Each node's run at one point, unless one that feeds it has failed; and the responses."""
        found = {}

        def respond(node: Node, own: Array) -> Array:
            found[node] = self.ports[node.model].runs(own)[0]
            return self.ports[node.model].table([found[node]])

        y = self.forward(point[None], nodes, respond)[0]
        return {node: found[node] for node in nodes if node in found}, y

    def inputs_at_hand(self, node: Node, point: Array) -> Array | None:
        """A node's own inputs, if formulas and the runs made so far give them."""

        def respond(feeder: Node, own: Array) -> Array:
            port = self.ports[feeder.model]
            if feeder.model.is_formulas:
                return port.uncounted(own)
            runs = port.evaluator.stored([port.inputs.point(own[0])])
            return (
                port.table(runs)
                if runs and port.outputs.fits(runs[0].responses)
                else np.full((1, len(port.names)), np.nan)
            )

        y = self.wiring.forward(point[None], self.wiring.with_upstream(node.upstream), respond)
        own = self.wiring.own_inputs(node, point[None], y)[0]
        return own if np.isfinite(own).all() else None
