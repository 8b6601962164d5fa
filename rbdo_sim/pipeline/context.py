"""What every stage of a command works with."""

from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Array
from ..evaluation.catalogue import Interpolated
from ..evaluation.differences import TrueModel
from ..evaluation.evaluator import Evaluator
from ..evaluation.ledger import Ledger
from ..learning import Learner
from ..problem import Measures, Problem, formulate
from ..progress import Event, Progress
from ..study import Options
from ..study.definition import Definition
from ..verification.verifier import Verifier
from .provenance import study_fingerprints


@dataclass(frozen=True)
class Context:
    """`problem` is on the true models. Only the record of runs grows: in the evaluator, and in the learner's fit."""

    command: str
    definition: Definition
    options: Options
    progress: Progress
    evaluator: Evaluator
    problem: Problem
    verifier: Verifier
    screening_rng: np.random.Generator
    learner: Learner | None = None

    @classmethod
    def of(
        cls, command: str, definition: Definition, options: Options, progress: Progress, evaluator: Evaluator
    ) -> "Context":
        model = TrueModel(evaluator, definition)
        sizes = any(v.discrete and not v.scatter and v.name in definition.model.inputs for v in definition.space.design)
        problem = Problem(definition, formulate(definition), Interpolated(model, definition) if sizes else model)
        verifier, rng = Verifier(problem, evaluator, options), np.random.default_rng([options.seed, 4])
        return cls(command, definition, options, progress, evaluator, problem, verifier, rng)

    @property
    def measures(self) -> Measures:
        return self.problem.measures

    @property
    def ledger(self) -> Ledger:
        return self.evaluator.ledger

    def stage(self, text: str) -> None:
        self.progress(Event("stage", text))

    @property
    def surrogate_name(self) -> str:
        """Of the surrogate that the options call for, if anything depends on a model."""
        definition, asked = self.definition, self.options.surrogate
        if not (definition.responses and definition.model.inputs):
            return "none"
        if asked == "auto":
            return "none" if definition.cheap else "kriging"
        return asked

    def with_surrogate(self, design: Array, fixed: bool) -> "Context":
        """After its first runs. With `fixed` the design will not move."""
        if self.surrogate_name == "none":
            return self
        earlier = self.evaluator.starting_set(*study_fingerprints(self.definition, self.options, self.command, design))
        learner = Learner(self.problem, self.evaluator, design, self.options.seed, earlier)
        learner.begin(design, fixed)
        return replace(self, learner=learner)

    def searching_widely(self) -> "Context":
        """With searches for design points that sample a cheap vectorised model all around, as they do a surrogate."""
        source = self.problem.source
        if not isinstance(source, TrueModel):  # samples are not interpolated between catalogue sizes
            return self
        free = np.full(len(self.definition.responses), self.evaluator.parallel)
        return replace(self, problem=self.problem.with_source(source, free))
