"""What every stage of a command works with."""

import functools
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from ..arrays import Array
from ..evaluation.catalogue import Interpolated, catalogue_inputs
from ..evaluation.differences import TrueModels
from ..evaluation.discovery import discover
from ..evaluation.ledger import Ledger
from ..evaluation.network import Network, Port
from ..evaluation.simulators import Simulators
from ..evaluation.trail import finest_scales
from ..learning import Learner, LocalLearner
from ..learning.noisy import Noisy
from ..problem import FailureEvent, Measures, Nominal, Problem, formulate
from ..progress import Event, Progress
from ..screening import Screen
from ..solvers import Solver, solver_for
from ..study import Options
from ..study.definition import Definition
from ..surrogates import surrogate_named
from ..verification.verifier import Verifier
from .choice import discrete_search_for, method_for, surrogate_for, wants_surrogate
from .clock import Plan
from .provenance import starting_set_keys


def _judges(command: str, problem: Problem, network: Network, options: Options) -> tuple[Verifier, Screen]:
    verifier = Verifier(problem, network.ledger, network.rounds, options)
    groups = [tuple(events) for events in verifier.by_models(verifier.paid)]
    return verifier, Screen(problem, network, groups, command == "run", options.seed, options.batch)


@dataclass(frozen=True)
class Context:
    """`problem` is on the true models. Only the record of runs grows: in the network, and in the learner's fits."""

    command: str
    definition: Definition
    options: Options
    progress: Progress
    network: Network
    problem: Problem
    verifier: Verifier
    screen: Screen
    screening_rng: np.random.Generator
    start: Array
    seemed_safe: list[Array] = field(default_factory=list)  # the designs on a solver's way that met their targets
    learner: Learner | None = None

    @classmethod
    def of(
        cls,
        command: str,
        definition: Definition,
        options: Options,
        progress: Progress,
        simulators: Simulators,
        design: Array,
    ) -> "Context":
        """It may run each model once at the design, to learn what it returns."""
        is_about_every_model = command in ("check", "sensitivity")

        @functools.cache
        def record_starting_sets() -> None:
            """Or that run would be taken for an earlier study's."""
            if command == "sensitivity" or (command == "run" and wants_surrogate(definition, options)):
                for evaluator in simulators.evaluators.values():
                    fingerprints = starting_set_keys(definition, options, command, design, evaluator.model)
                    evaluator.starting_set(*fingerprints)

        responses = discover(definition, simulators, design, is_about_every_model, record_starting_sets)
        also = definition.models if command == "check" else ()
        measures, wiring = formulate(definition, responses, also, every_response=command == "sensitivity")
        network = Network(simulators, wiring, finest_scales(definition.space, design))
        models, sizes = TrueModels(network, definition.space), catalogue_inputs(definition.space, wiring.inputs)
        source = Interpolated(models, sizes) if sizes else models
        problem = Problem(definition, measures, wiring, source, rounds=network.rounds)
        verifier, screen = _judges(command, problem, network, options)
        rng = np.random.default_rng([options.seed, 4])
        return cls(command, definition, options, progress, network, problem, verifier, screen, rng, design)

    def with_targets(self, targets: Mapping[str, float]) -> "Context":
        """Before anything is screened, since the screen starts afresh."""
        problem = self.problem.with_targets(targets)
        verifier, screen = _judges(self.command, problem, self.network, self.options)
        return replace(self, problem=problem, verifier=verifier, screen=screen)

    @property
    def measures(self) -> Measures:
        return self.problem.measures

    @property
    def ledger(self) -> Ledger:
        return self.network.ledger

    @property
    def approximated(self) -> Problem:
        """The problem on the surrogate, or without one on the true models."""
        return self.learner.problem if self.learner else self.problem

    @property
    def first_order_solver(self) -> Solver:
        return solver_for(self.definition, method_for(self.definition, self.options), self.options.as_published)

    @property
    def has_exact_objective(self) -> bool:
        """Whether it is known without a run or a sample."""
        objective = self.measures.objective
        is_nominal = isinstance(objective, Nominal) and not self.measures.statistical
        return is_nominal and not self.problem.responses_of(objective.rows)

    def is_noisy(self, rows: Iterable[int]) -> bool:
        """Whether they need a model that has, or has shown, noise of its own."""
        return any(self.network.ports[node.model].evaluator.is_noisy for node in self.problem.nodes_of(rows))

    def is_quick(self, event: FailureEvent) -> bool:
        """Whether many samples of it, on a surrogate or on the models, are one call."""
        return event in self.verifier.paid or self.verifier.takes_batches(event)

    def stage(self, text: str, plan: Plan | None = None) -> None:
        """No time is foretold where all models are cheap, since it is then not theirs that counts."""
        self.progress(Event("stage", text, {"plan": plan} if plan and not self.definition.cheap else {}))

    @property
    def _surrogate(self) -> tuple[str, str | None]:
        return surrogate_for(self.problem, self.network, self.options, self.command != "verify")

    @property
    def surrogate_name(self) -> str:
        return self._surrogate[0]

    @property
    def choices(self) -> list[str]:
        """What the study's size has decided, in words."""
        search = discrete_search_for(self.definition) if self.command != "verify" else None
        return [text for text in (self._surrogate[1], search) if text]

    def earlier_runs(self, port: Port) -> tuple[Array, Array]:
        """The inputs and responses of the runs that a model had when the study first ran."""
        keys = starting_set_keys(self.definition, self.options, self.command, self.start, port.model)
        return port.arrays_of(port.evaluator.starting_set(*keys))

    def with_surrogate(self, design: Array, fixed: bool) -> "Context":
        """After its first runs. With `fixed` the design will not move, and only the checks need surrogates."""
        if self.surrogate_name == "none":
            return self
        rows = [row for event in self.measures.events for row in event.rows] if fixed else range(len(self.problem.rows))
        if fixed and self.measures.statistical:
            rows = [*rows, *self.measures.statistical.moment_rows]
        kind = LocalLearner if self.surrogate_name == "local" else Learner
        learner = kind(self.problem, self.network, design, self.options.seed)
        name = self.surrogate_name
        if name == "kriging" and not (fixed or self.definition.has_seeds):
            name = "resonant"
        learner.begin(surrogate_named(name), rows, fixed, self.earlier_runs)
        return replace(self, learner=learner)

    def noisy(self, design: Array) -> Noisy | None:
        """The surrogates with the noise that their runs show near a design, if any model has some."""
        noisy = self.learner and Noisy.near(self.learner, design)
        return noisy if noisy and noisy.noises else None

    def searching_widely(self) -> "Context":
        """With searches for design points that sample cheap vectorised models all around, as they do a surrogate."""
        source, wiring = self.problem.source, self.problem.wiring
        if not isinstance(source, TrueModels):  # samples are not interpolated between catalogue sizes
            return self
        free = [all(node.model.takes_batches for node in wiring.nodes_for([i])) for i in range(wiring.width)]
        return replace(self, problem=self.problem.with_source(source, np.array(free, bool)))
