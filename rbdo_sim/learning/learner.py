"""The surrogates of a study's models, and the true runs that teach them. Points are the wiring's inputs."""

import contextlib
import copy
import functools
import itertools
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np

from ..arrays import Array
from ..evaluation.catalogue import catalogue_inputs
from ..evaluation.network import Network, Port
from ..evaluation.record import ANYWHERE, follow
from ..evaluation.wiring import Node
from ..probability.choices import choices_of
from ..problem import Cliff, Mode, Problem
from ..study.models import BoundModel
from ..surrogates import Surrogate, Uncertainty, Warping
from ..surrogates.resonant import Resonant
from .cliffs import Cliffs
from .emulator import Emulator
from .first_runs import Star, spanning, star
from .training import Training

Earlier = Callable[[Port], tuple[Array, Array]]  # the inputs and responses of a model's cached runs
Lesson = tuple[Array, Array, Array]  # those of new runs, and which of them may belong to another mode


class Learner:
    """`smooth` is the study on the surrogates, and `problem` has the modes too that a design is made against.

    Beside an expensive model, a cheap one gets no surrogate.
    """

    def __init__(self, truth: Problem, network: Network, design: Array, seed: int) -> None:
        self._network, self._wiring, self._space = network, network.wiring, truth.space
        self.first_design = design
        self.rng = np.random.default_rng([seed, 1])
        self.trainings: dict[BoundModel, Training] = {}
        self.emulator = Emulator(network, self.trainings)
        self._modes: Sequence[Mode] = ()
        self._steering: Sequence[Mode] = ()
        self.problem = self.smooth = truth.with_source(self.emulator, np.ones(self._wiring.width, bool))
        self.cliffs = Cliffs(self.smooth, self.emulator, self._points_of)
        self._warping = Warping.of_variables(self._space, design).take(self._wiring.inputs)
        self.scales = self._warping.scales
        listed = self._wiring.inputs[list(catalogue_inputs(self._space, self._wiring.inputs))]
        self._choices = [choice for choice in choices_of(self._space) if np.isin(choice.columns, listed).any()]
        self.moves = 0  # how often the runs so far were given up
        self.misled: Counter[int] = Counter()  # by row, the short steps that its slopes have spoilt
        self._tried: set[tuple[Node, bytes]] = set()

    def begin(self, surrogate: Surrogate, rows: Iterable[int], fixed: bool, earlier: Earlier) -> None:
        """For the models of these rows: earlier runs, and if those are too few, a star about the start."""
        first_runs = functools.cache(lambda: star(self._space, self._wiring.inputs, self.first_design, fixed, self.rng))
        is_known: dict[BoundModel, bool] = {}

        def begin_with(node: Node) -> None:
            model, port = node.model, self._network.ports[node.model]
            if model in self.trainings:  # in another case, which feeds it other values
                if not is_known[model]:
                    self.run_nodes(first_runs().centre[None], [[node]])
                return
            training = self.trainings[model] = Training(
                port, surrogate, self._warpings(node, first_runs), earlier(port)
            )
            if not fixed:
                self.cliffs.watch(model, training)
            is_known[model] = training.reuse_widely() and not fixed
            if not is_known[model]:
                self._run_star(node, first_runs())
            if not len(training.posterior.x):
                port.evaluator.failures.give_up()

        self._network.rounds.side_by_side(begin_with, self._charged_nodes(rows), self.sharing_a_fit)

    def sharing_a_fit(self, node: Node) -> list[Node]:
        """The nodes of this one's model, and of those that feed it."""
        models = {other.model for other in (node, *node.upstream)}
        return [other for other in self._wiring.nodes if other.model in models]

    def _charged_nodes(self, rows: Iterable[int]) -> list[Node]:
        nodes = self.problem.nodes_of(rows)
        return [node for node in nodes if self._network.ledger.charges(node.model) and len(node.inputs)]

    def _warpings(self, node: Node, first_runs: Callable[[], Star]) -> list[Warping]:
        warping = self._warping
        if node.upstream:
            points = np.vstack([first_runs().centre, first_runs().stepped])
            y = self.emulator.values(points, sorted(self._wiring.fed_responses([node])))
            warping = warping.beside(Warping.of_responses(np.nan_to_num(y[0]), y[1:]))
        return warping.take(node.inputs).choices(self.smooth.design_inputs(node))

    def _run_star(self, node: Node, points: Star) -> None:
        read = {int(column) for other in (node, *node.upstream) for column in other.inputs}
        steps = np.array([i for i in range(len(points.centre)) if i in read], int)
        if node.upstream and len(steps) > len(node.inputs):
            metric = self.trainings[node.model].metric
            own = metric(self.emulator.own_inputs(node, np.vstack([points.centre, points.stepped[steps]])))
            steps = steps[spanning(own[1:] - own[0])]
        failed = self.run_nodes(np.vstack([points.centre, points.stepped[steps]]), [[node]] * (len(steps) + 1))[1:]
        if failed.any():
            self.run_nodes(points.retried[steps[failed]], [[node]] * failed.sum())

    def run_nodes(self, x: Array, nodes: Sequence[Iterable[Node]]) -> Array:
        """At each point run its true models, and those that feed them, and learn. Says where a run failed."""
        x, failed = follow("training points", self._allowed(x), ANYWHERE * self.scales), np.zeros(len(x), bool)
        together: dict[tuple[Node, ...], list[int]] = {}
        for i, some in enumerate(nodes):
            together.setdefault(self._wiring.with_upstream(some), []).append(i)

        def run_some(needed: tuple[Node, ...]) -> list[tuple[Node, Lesson]]:
            points, found = together[needed], dict[Node, Lesson]()

            def respond(node: Node, own: Array) -> Array:
                y = self._network.ports[node.model].values(own)
                found[node] = own, y, self._near_a_mode(node, own) | self._past_a_jump(node, own, y)
                return y

            failed[points] = np.isnan(self._network.forward(x[points], needed, respond)).any(axis=1)
            self._tried |= {(node, x[i].tobytes()) for node in needed for i in points}
            return [(node, found[node]) for node in needed if node in found]

        lessons: dict[BoundModel, list[Lesson]] = {}
        for node, lesson in itertools.chain(*self._network.rounds.together(run_some, together)):
            lessons.setdefault(node.model, []).append(lesson)
        for model, runs in lessons.items():
            if model in self.trainings:
                self.trainings[model].learn(*map(np.concatenate, zip(*runs)))
        return failed

    def _points_of(self, node: Node, own: Array) -> Array:
        """Whole points for a node's inputs, with the variables that it does not read at their means."""
        x, is_direct = (
            np.tile(self._space.means(self.first_design), (len(own), 1)),
            node.inputs < len(self._wiring.inputs),
        )
        x[:, self._wiring.inputs[node.inputs[is_direct]]] = own[:, is_direct]
        return x

    def _near_a_mode(self, node: Node, own: Array) -> Array:
        near = np.zeros(len(own), bool)
        for mode in (mode for mode in self._modes if node in self.smooth.nodes_of(mode.rows) and not node.upstream):
            near |= mode.is_near(self._points_of(node, own))
        return near

    def _past_a_jump(self, node: Node, own: Array, found: Array) -> Array:
        """Which runs have lost much of the margin that a known jump takes, wherever they lie.

        Not one that fails where it was expected to hold: away from the mode, only the surrogate can account for it.
        """
        past = np.zeros(len(own), bool)
        for mode in (mode for mode in self._modes if np.isfinite(mode.drop) and not node.upstream):
            if node in self.approximated(mode.rows[:1]):
                x, row = self._points_of(node, own), self.smooth.rows[mode.rows[0]]
                y = self.emulator.values(x[:, self._wiring.inputs], self.smooth.responses_of(mode.rows[:1]))
                expected = row.margin(x, y).copy()
                y[:, node.outputs] = found
                true = row.margin(x, y)
                past |= (expected - true > mode.drop / 2) & ((true < mode.level) == (expected < mode.level))
        return past

    def take_in(self, modes: Sequence[Mode], steering: Sequence[Mode]) -> None:
        """The modes that are known, and those of them that a design is made against."""
        modes, self._steering = ([mode for mode in some if not isinstance(mode, Cliff)] for some in (modes, steering))
        is_news, self._modes = len(modes) != len(self._modes), modes
        self._steer()
        for node in self.approximated(range(len(self.smooth.rows))) if is_news else ():
            self.trainings[node.model].reconsider(functools.partial(self._near_a_mode, node))

    def _steer(self) -> None:
        self.problem = self.smooth.with_modes([*(mode.for_a_solver() for mode in self._steering), *self.cliffs.modes])

    def classify(self, design: Array) -> None:
        """Fit the cliffs to the runs so far, as they are near this design."""
        had_some = bool(self.cliffs.modes)
        self.cliffs.fit(design, self._near_a_mode, self.rng)
        if had_some or self.cliffs.modes:
            self._steer()

    def tried_out(self, node: Node, x: Array, rows: Sequence[int]) -> Array:
        """Margins by whole point and row, with this model run and the others predicted. Nothing is learnt."""
        inputs, nodes = self._allowed(x[:, self._wiring.inputs]), self._wiring.with_upstream([node])
        true = self._network.values(inputs, nodes)  # first, since other models may learn meanwhile
        y = self.emulator.values(inputs, self.smooth.responses_of(rows))
        y[:, node.outputs] = true[:, node.outputs]
        return np.column_stack([self.smooth.rows[row].margin(x, y) for row in rows])

    def given_runs_of(self, node: Node, rows: Sequence[int]) -> tuple[Array, Array]:
        """Whole points for all the runs of a model that none feeds, and the margins there with the others predicted."""
        port = self._network.ports[node.model]
        own, true = port.arrays_of(port.evaluator.asked())
        x = self._points_of(node, own)
        y = self.emulator.given(node, true, x[:, self._wiring.inputs], self.smooth.responses_of(rows))
        return x, np.column_stack([self.smooth.rows[row].margin(x, y) for row in rows])

    def left_out(self, rows: Sequence[int]) -> tuple[Array, Array]:
        """The points of the runs, and by how much each row's margin there is lower than the other runs predict."""
        points, residuals = [np.zeros((0, len(self._space.names)))], [np.zeros((0, len(rows)))]
        for node in (node for node in self.approximated(rows) if not node.upstream):
            posterior = self.trainings[node.model].posterior
            x = self._points_of(node, posterior.x)
            y, margins = self.emulator.values(x[:, self._wiring.inputs], self.smooth.responses_of(rows)), []
            for own in (posterior.left_out(), posterior.y):
                y[:, node.outputs] = own
                margins.append(np.column_stack([self.smooth.rows[row].margin(x, y) for row in rows]))
            points.append(x)
            residuals.append(margins[0] - margins[1])
        return np.vstack(points), np.vstack(residuals)

    @contextlib.contextmanager
    def _for_a_while(self) -> Iterator[None]:
        """The fits are put back afterwards. Runs that were made meanwhile stay in the cache."""
        kept = {model: copy.copy(training) for model, training in self.trainings.items()}
        modes = self._modes
        try:
            yield
        finally:
            self.trainings.update(kept)
            self._modes = modes

    @contextlib.contextmanager
    def without(self, x: Array) -> Iterator[None]:
        """For a while, as if the models had not been run at this whole point."""
        with self._for_a_while():
            for node in (node for node in self._wiring.nodes if node.model in self.trainings and not node.upstream):
                training, own = self.trainings[node.model], x[self._wiring.inputs[node.inputs]]
                training.posterior = training.without((training.posterior.x == own).all(axis=1))
            yield

    def left_out_with(self, x: Array, rows: Sequence[int]) -> Array:
        """The residuals of `left_out`, if these whole points were learnt too, whatever mode they belong to."""
        with self._for_a_while():
            self._modes = ()
            self.run(x[:, self._wiring.inputs], [rows] * len(x))
            return self.left_out(rows)[1]

    def run(self, x: Array, rows: Sequence[Iterable[int]]) -> Array:
        """At each point, the models of its rows."""
        return self.run_nodes(x, [self.approximated(some) for some in rows])

    def approximated(self, rows: Iterable[int]) -> list[Node]:
        return [node for node in self.problem.nodes_of(rows) if node.model in self.trainings]

    def approximates(self, row: int) -> bool:
        return bool(self.approximated([row]))

    def std(self, row: int, x: Array) -> Uncertainty:
        """Of a row's margin, at full points x."""
        return self.emulator.std(self.problem.rows[row], x)

    @property
    def runs(self) -> int:
        return sum(len(training.posterior.x) for training in self.trainings.values())

    @property
    def affordable(self) -> float:
        """Points at which the budget would still pay for all its models."""
        return self._network.ledger.remaining / max(len(self.approximated(range(len(self.problem.rows)))), 1)

    @property
    def resonant(self) -> list[str]:
        """The responses in which resonances were fitted."""
        fits = ((one.port.names, one.posterior) for one in self.trainings.values())
        return [names[i] for names, fit in fits if isinstance(fit, Resonant) for i in fit.poles]

    def near_a_pole(self, x: Array) -> Array:
        """Of whole points."""
        near = np.zeros(len(x), bool)
        for node in (node for node in self._wiring.nodes if node.model in self.trainings):
            if isinstance(fit := self.trainings[node.model].posterior, Resonant) and fit.poles:
                near |= fit.is_near_a_pole(self.emulator.own_inputs(node, x[:, self._wiring.inputs]))
        return near

    @property
    def failures(self) -> int:
        return sum(len(training.failed) for training in self.trainings.values())

    def _allowed(self, x: Array) -> Array:
        """With discrete inputs at their nearest catalogue size, and counts whole."""
        whole = np.full((len(x), len(self._space.names)), np.nan)
        whole[:, self._wiring.inputs] = x
        for choice in self._choices:
            whole[:, choice.columns] = [choice.nearest(own) for own in whole[:, choice.columns]] or 0
        whole[:, self._space.counts] = np.round(whole[:, self._space.counts])
        return np.asarray(whole[:, self._wiring.inputs])

    def _own(self, point: Array, row: int) -> list[tuple[Node, Training, Array]]:
        """For each surrogate of a row, the point in its own inputs, where those are numbers."""
        found = [
            (n, self.trainings[n.model], self.emulator.own_inputs(n, point[None])[0]) for n in self.approximated([row])
        ]
        return [(node, training, own) for node, training, own in found if np.isfinite(own).all()]

    def gap(self, point: Array, row: int) -> float:
        """To the nearest run, in that model of the row in which it is farthest."""
        own = self._own(self._allowed(point[None])[0], row)
        return max((float(training.gaps(inputs[None])[0]) for _, training, inputs in own), default=0.0)

    def is_new(self, point: Array, row: int) -> bool:
        own = self._own(point, row)
        return any(t.is_new(inputs) and (node, point.tobytes()) not in self._tried for node, t, inputs in own)

    def runnable(self, point: Array, row: int) -> Array:
        """At catalogue sizes, and away from the points at which the row's models have failed."""
        point = point.copy()
        for node, training, own in self._own(point, row):
            is_direct = node.inputs < len(point)
            cleared = training.clear_of_failures(own)
            if cleared is not own:
                point[node.inputs[is_direct]] = cleared[is_direct]
        return np.asarray(self._allowed(point[None])[0])

    def reuse_near(self, x: Array, rows: Sequence[int]) -> bool:
        """Take in the earlier runs that lie nearer to these points than any in the fit. True if there are some."""
        wanted: dict[Training, list[Array]] = {}
        for point, row in zip(x, rows):
            for _, training, own in self._own(point, row):
                wanted.setdefault(training, []).append(own)
        reused = [training.reuse_near(np.array(points)) for training, points in wanted.items()]
        return any(reused)
