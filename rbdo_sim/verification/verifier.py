"""Choosing how each check of a design is sampled, and sampling it."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Array
from ..evaluation.evaluator import Evaluator
from ..learning import Learner
from ..probability.normal import beta_of
from ..problem import Problem
from ..reliability.sampling import importance_density
from ..result import Check
from ..study import Options
from . import survey
from .events import Events, FailureEvent, Sampler, failure_events
from .importance import sample_by_importance
from .intervals import RISK, Estimate, StoppingRule, plain_samples_needed, unmeasured
from .plain import expected_samples, sample_plainly
from .planes import Planes
from .stratified import Stratified, expected_runs
from .worst_case import best_case, placed

PRECISION_CHEAP, PRECISION_EXPENSIVE = 0.02, 0.1
# The most samples for which plain Monte Carlo is chosen unasked: of arrays, of a cheap model's single calls, of runs.
PLAIN_ARRAYS, PLAIN_CALLS, PLAIN_RUNS = 50_000_000, 200_000, 60
BELIEF_SAMPLES = 20_000
LESSONS = 40  # samples of a failed check that the surrogate learns from


@dataclass(frozen=True)
class Group:
    """Subjects that share their samples. `surrogate` is `truth` itself if that costs no expensive run."""

    surrogate: Events
    truth: Events

    @property
    def direct(self) -> bool:
        return self.surrogate.sampler is self.truth.sampler


class Verifier:
    def __init__(self, problem: Problem, evaluator: Evaluator, learner: Learner | None, options: Options) -> None:
        self._problem, self._evaluator, self._learner, self._options = problem, evaluator, learner, options
        self._definition = problem.definition
        self.subjects = failure_events(problem.definition)
        self._costless = [s for s in self.subjects if not any(problem.uses[row] for row in s.rows)]
        self.paid = [] if self._definition.cheap else [s for s in self.subjects if s not in self._costless]
        self.precisions = {
            s.name: options.precision or (PRECISION_EXPENSIVE if s in self.paid else PRECISION_CHEAP)
            for s in self.subjects
        }
        self._rng = np.random.default_rng([options.seed, 4])
        self._lessons: list[Array] = []
        self.planes: Planes | None = None

    @property
    def needs_planes(self) -> bool:
        return bool(self.paid) and self._learner is None

    def _events(self, sampler: Sampler, design: Array, subjects: list[FailureEvent], level: float) -> Events:
        unsafe = self._definition.spec.model.on_failure == "unsafe"
        return Events(sampler, self._problem.space, design, tuple(subjects), level, failure_is_unsafe=unsafe)

    def groups(self, design: Array, level: float) -> list[Group]:
        cheap = [s for s in self.subjects if s not in self.paid and s not in self._costless]
        found = []
        for subjects in filter(None, (self._costless, cheap)):
            found += [
                Group(e, e) for e in placed(self._events(self._problem, design, subjects, level).with_units(), True)
            ]
        if self.paid:
            sampler = self._learner.problem if self._learner else self.planes
            if sampler is None:  # plain Monte Carlo needs no surrogate
                return [*found, Group(*[self._events(self._problem, design, self.paid, level)] * 2)]
            surrogate = self._events(sampler, design, self.paid, level).with_units()
            surrogates = sampler.placed(surrogate) if isinstance(sampler, Planes) else placed(surrogate, False)
            found += [Group(surrogate, replace(surrogate, sampler=self._problem)) for surrogate in surrogates]
        return found

    def explore(self, design: Array) -> None:
        """Look for failure regions that no search has been led to."""
        if self._learner and self.paid:
            survey.explore(self._learner, self._events(self._learner.problem, design, self.paid, 0.0), self._rng)
        elif self.planes:
            self.planes.explore(max(beta_of(min(s.target for s in self.paid)), 1.0) + 0.3)

    def sharpen(self, design: Array, level: float) -> int:
        if not (self._learner and self.paid):
            return 0
        surrogates = [group.surrogate for group in self.groups(design, level) if not group.direct]
        return survey.sharpen(self._learner, surrogates, self.precisions[self.paid[0].name], self._rng)

    def _plainly(self, subject: FailureEvent) -> bool:
        if self._options.sampling != "auto":
            return self._options.sampling == "mcs"
        arrays = self._evaluator.parallel or subject in self._costless
        most = PLAIN_RUNS if subject in self.paid else PLAIN_ARRAYS if arrays else PLAIN_CALLS
        return plain_samples_needed(subject.target, self.precisions[subject.name]) <= most

    def expected_cost(self, guesses: Mapping[str, float]) -> int:
        """Calls of the model, if the probabilities are about these and a surrogate is good."""
        plain, aimed = [0], [0]
        for subject in (s for s in self.subjects if s not in self._costless):
            rule, pf = (
                StoppingRule(subject.target, self.precisions[subject.name]),
                guesses.get(subject.name, subject.target),
            )
            if self._plainly(subject):
                plain.append(expected_samples(rule, pf))
            else:
                aimed.append(
                    round(1.15 * expected_runs(rule, pf)) if subject in self.paid else int(30 / rule.precision**2)
                )
        return max(plain) + sum(aimed) + 1

    def measure(self, design: Array, level: float, round_: int = 0, decisive: bool = False) -> dict[str, Check]:
        """On fresh samples. Each later round takes a quarter of the risk, so all looks together stay under 5 %."""
        checks = {subject.name: unmeasured(subject.target) for subject in self.subjects}
        rules = {s: StoppingRule(s.target, self.precisions[s.name], RISK / 4**round_, decisive) for s in self.subjects}
        self._lessons = []
        for index, group in enumerate(self.groups(design, level)):
            # Runs reused from the cache change the seed, so that none of them can be drawn again as a sample.
            seed = [self._options.seed, 5, round_, index, self._evaluator.ledger.reused]
            for subject, estimate in self._sample(group, rules, seed).items():
                checks[subject.name] = rules[subject].check(self._with_belief(estimate, group, subject))
            if decisive and any(check.verdict == "missed" for check in checks.values()):
                break
        return checks

    def _sample(
        self, group: Group, rules: Mapping[FailureEvent, StoppingRule], seed: list[int]
    ) -> dict[FailureEvent, Estimate]:
        costless = group.truth.subjects[0] in self._costless
        per_sample = getattr(group.truth.place, "cost", 1) if group.direct else 1

        def affordable() -> float:
            return np.inf if costless else self._evaluator.ledger.remaining / per_sample

        rng = np.random.default_rng([*seed, 1000])
        found: dict[FailureEvent, Estimate] = {}
        plain = [subject for subject in group.truth.subjects if self._plainly(subject)]
        aimed = [subject for subject in group.truth.subjects if subject not in plain]
        if plain:
            parallel = costless or self._evaluator.parallel
            found |= dict(
                zip(
                    plain,
                    sample_plainly(group.truth.only(*plain), [rules[s] for s in plain], seed, affordable, parallel),
                )
            )
        if aimed and not group.direct:
            surrogate = group.surrogate.only(*aimed)
            sampler = Stratified(surrogate, group.truth.only(*aimed), rules[aimed[0]].precision, rng)
            found |= dict(zip(aimed, sampler.sample([rules[s] for s in aimed], affordable)))
            self._note_lessons(surrogate, sampler)
        for subject in aimed if group.direct else ():
            margin = group.truth.margin_of(subject)
            mixture, _ = importance_density(margin, group.truth.dimension, subject.target / 2, rng)
            if estimate := sample_by_importance(margin, mixture, rules[subject], rng, affordable):
                found[subject] = estimate
        return found

    def _with_belief(self, estimate: Estimate, group: Group, subject: FailureEvent) -> Estimate:
        """No verdict rests on the belief, so it is taken from the surrogate."""
        if not self._problem.space.intervals:
            return estimate
        belief = None
        if (
            best := best_case(group.surrogate.only(subject))
        ).place is not group.surrogate.place and self._evaluator.ledger.remaining > 1e6 * group.direct:
            rng = np.random.default_rng([self._options.seed, 6])
            mixture, subset = importance_density(best.margin_of(subject), best.dimension, subject.target * 1e-4, rng)
            u, weights, _ = mixture.draw(BELIEF_SAMPLES, rng)
            belief = 0.0 if subset.level > 0 else min(float(np.mean(weights * (best(u)[0] < 0))), estimate.pf)
        return replace(estimate, details=estimate.details | {"belief": belief})

    def _note_lessons(self, surrogate: Events, sampler: Stratified) -> None:
        """The samples that the surrogate judged worst, those on the wrong side first."""
        if self._learner and len(sampler.drawn):
            u = sampler.population.u[sampler.drawn]
            guessed, true = surrogate(u), sampler.margins
            errors = np.nan_to_num(np.abs(guessed - true)) / np.maximum(guessed.std(axis=1, keepdims=True), 1e-300)
            surprise = (np.minimum(errors, 10) + 10 * (guessed * true < 0)).max(axis=0)
            x = surrogate.space.points(surrogate.design, *surrogate.split(u))
            self._lessons.append(x[np.argsort(-surprise, kind="stable")[:LESSONS]][:, self._problem.inputs])

    def learn(self) -> None:
        if self._learner and self._lessons:
            self._learner.run(np.vstack(self._lessons))
