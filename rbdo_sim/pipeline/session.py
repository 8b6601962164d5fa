"""One command's use of a study: the open cache and workers, and the result as far as it has come."""

import contextlib
import functools
import platform
from collections.abc import Callable
from dataclasses import replace
from importlib import metadata
from typing import Any

import numpy as np
from rbdo_adapters.digests import digest
from rbdo_adapters.expressions import TIE
from threadpoolctl import ThreadpoolController

from ..arrays import Array
from ..errors import BudgetSpent, ModelFailed
from ..evaluation.catalogue import Interpolated
from ..evaluation.differences import TrueModel
from ..evaluation.evaluator import Evaluator
from ..evaluation.runner import failure_report
from ..evaluation.steps import Steps
from ..learning import Learner
from ..problem import Problem, Site
from ..progress import Event, Progress
from ..result import Result
from ..study import Options
from ..study.definition import Definition
from ..study.slips import slips
from ..verification.intervals import unmeasured
from .cautions import cautions

# Options that cannot change which points a study asks for.
_OFF_PATH = {"jobs", "scheduler", "max_calls", "pause", "out", "cache", "keep_runs", "retry_failed"}
ROUNDING = 1e-7  # a constraint holds if it is missed by no more than this share of the sizes in it
CLEARANCE = 1e-4  # by which a strict constraint is kept from equality; the solvers resolve no less


@functools.cache
def _versions() -> dict[str, str]:
    return {name: metadata.version(name) for name in ("rbdo-sim", "numpy", "scipy", "scikit-learn")} | {
        "python": platform.python_version()
    }


@functools.cache
def _thread_pools() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  # it brings its own BLAS, which must be loaded to be found

    return ThreadpoolController()


class Session:
    def __init__(
        self, definition: Definition, options: Options, progress: Progress, stack: contextlib.ExitStack, draft: Result
    ) -> None:
        self.definition, self.options, self.progress, self.result = definition, options, progress, draft
        self.evaluator = Evaluator(definition, options, progress, stack)
        self.ledger = self.evaluator.ledger
        self.model = TrueModel(self.evaluator, definition)
        discrete = any(
            v.discrete and not v.scatter and v.name in definition.model.inputs for v in definition.space.design
        )
        self.problem = Problem(definition, Interpolated(self.model, definition) if discrete else self.model)
        self.learner: Learner | None = None
        self.steps = Steps(definition, self.evaluator, np.array(list(draft.design.values()), float))
        self._rounded = self.steps.rounded_away()

    def stage(self, text: str) -> None:
        self.progress(Event("stage", text))

    def record(self, **fields: Any) -> None:
        self.result = replace(self.result, **fields)

    def detail(self, **details: Any) -> None:
        self.record(details=self.result.details | details)

    def warn(self, text: str) -> None:
        if text not in self.result.warnings:
            self.record(warnings=[*self.result.warnings, text])

    def start_surrogate(self, design: Array, fixed: bool) -> None:
        """If the options call for one, and something depends on the model."""
        wanted = self.options.surrogate == "kriging" or (self.options.surrogate == "auto" and not self.definition.cheap)
        if wanted and self.definition.responses and self.definition.model.inputs:
            self.record(surrogate="kriging")
            command = self.result.provenance["command"]
            earlier = self.evaluator.starting_set(*_study_fingerprints(self.definition, self.options, command, design))
            learner = Learner(self.definition, self.evaluator, design, self.options.seed, earlier)
            learner.begin(design, fixed)
            self.learner = learner

    def run_at_means(self, design: Array) -> dict[int, float] | None:
        """Record the objective and constraints from a true run. Returns the broken ones' misses; None if it failed."""
        problem, definition = self.problem, self.definition
        x = problem.space.means(design)
        if definition.responses:
            run = self.evaluator.runs(x[None, problem.inputs])[0]
            self.record(responses=run.responses)
            if not self.evaluator.archive.usable(run):
                self.warn(f"The model failed at the design's means, {failure_report(run)}")
                return None
        y = self.evaluator.values(x[None, problem.inputs]) if definition.responses else np.zeros((1, 0))
        broken: dict[int, float] = {}
        constraints = {}
        for row, quantity in enumerate(definition.quantities):
            if quantity.random:
                continue
            margin = float(problem.margins(design, [Site(row)])[0])
            if row == 0:
                self.record(
                    objective=definition.objective_of(margin)
                    if definition.spec.objective and np.isfinite(margin)
                    else None
                )
                if not np.isfinite(margin):
                    return None
                continue
            magnitude, is_tie = problem.magnitude(row, x, y[0], design), margin == TIE
            holds = margin >= -ROUNDING * magnitude and not is_tie
            constraints[quantity.name] = {"margin": 0.0 if is_tie else margin, "holds": holds}
            if not holds:
                broken[row] = CLEARANCE * (magnitude or 1.0) if is_tie else -margin
        self.record(constraints=constraints)
        return broken

    def _forewarnings(self) -> list[str]:
        return [*slips(self.definition), *self.evaluator.cautions.values()]

    def forewarn(self) -> None:
        """Show at once the warnings that need no run, since a study may take days."""
        for warning in [*self._forewarnings(), *self._rounded.values()]:
            self.progress(Event("note", f"Warning: {warning}"))

    def _gather_warnings(self) -> None:
        evaluator, design = self.evaluator, np.array(list(self.result.design.values()), float)
        asked = evaluator.asked()
        at_end = Steps(self.definition, evaluator, design).rounded_away()
        warnings = [*self._forewarnings(), *(at_end | self._rounded).values()]
        warnings += self.steps.findings([*evaluator.stored(np.vstack([self.steps.line, self.steps.stepped])), *asked])
        warnings += cautions(self.problem, design, [run for run in asked if evaluator.archive.usable(run)])
        for name, check in self.result.checks.items() if not self.ledger.failed else ():
            if unknown := check.details.get("failed_runs"):
                warnings.append(f"{name} is not a number in {unknown:,} samples, which count as unknown.")
        for warning in warnings:
            self.warn(warning)

    def finished(self) -> Result:
        if self.ledger.failed and self.evaluator.failures and self.result.status != "model-failed":
            self.warn(f"{self.ledger.failed:,} runs failed, the first {failure_report(self.evaluator.failures[0])}")
        self._gather_warnings()
        if seconds := self.evaluator.durations():
            self.record(provenance=self.result.provenance | {"seconds_per_run": float(np.median(seconds))})
        return replace(self.result, calls=self.ledger.calls())


def _study_fingerprints(definition: Definition, options: Options, command: str, design: Array) -> tuple[str, str]:
    """Of all that decides which points a command asks for: now, and in cache format 1."""
    tables = definition.spec.model_dump(
        exclude={"title": True, "options": True, "model": {"python", "timeout", "retries"}}
    )
    study = command, design.tolist(), tables, definition.targets, options.model_dump(exclude=_OFF_PATH)
    return (
        digest(*study, definition.model_fingerprint, definition.model.reading),
        digest(*study, definition.former_fingerprint, definition.model.former_reading),
    )


def _draft(definition: Definition, options: Options, command: str, design: Array) -> Result:
    provenance = {
        "command": command,
        "seed": options.seed,
        "options": options.model_dump(exclude=_OFF_PATH),
        "study_fingerprint": _study_fingerprints(definition, options, command, design)[0],
        "model": definition.model.label,
        "model_fingerprint": definition.model_fingerprint,
        "versions": _versions(),
    }
    return Result(
        "unverified",
        title=definition.spec.title,
        design=definition.named(design),
        bounds={v.name: [v.lower, v.upper] for v in definition.space.design},
        checks={name: unmeasured(target) for name, target in definition.targets.items()},
        provenance=provenance,
    )


def conduct(
    definition: Definition,
    options: Options,
    progress: Progress,
    command: str,
    design: Array,
    work: Callable[[Session], None],
) -> Result:
    """Do a command's work. A spent budget or a broken model ends it with the result so far."""
    draft = _draft(definition, options, command, design)
    with contextlib.ExitStack() as stack:
        # Our matrices are small: threads slow them down, and would make the last digits depend on the machine.
        stack.enter_context(_thread_pools().limit(limits=1, user_api="blas"))
        try:
            session = Session(definition, options, progress, stack, draft)
        except ModelFailed as failure:
            return replace(draft, status="model-failed", reason=str(failure), warnings=slips(definition))
        try:
            with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
                if command != "check":
                    session.forewarn()
                work(session)
        except BudgetSpent as spent:
            session.record(status="unverified", reason=str(spent))
        except ModelFailed as failure:
            session.record(status="model-failed", reason=str(failure))
        with np.errstate(all="ignore"):
            return session.finished()
