"""Choosing how each check of a design is sampled, and sampling it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Array
from ..evaluation.ledger import Ledger
from ..evaluation.wiring import Node
from ..problem import FailureEvent, Mode, Problem
from ..reliability.sampling import importance_density
from ..result import Check
from ..study import Options
from .events import Events, Sampler
from .importance import sample_by_importance
from .intervals import Look, Measurement, StoppingRule, plain_samples_needed, unmeasured
from .plain import expected_samples, sample_plainly
from .planes import Planes
from .regions import density_for_truth
from .stratified import Outdated, Review, Stratified, expected_runs
from .tally import Tally
from .worst_case import best_case, placed

PRECISION_CHEAP, PRECISION_EXPENSIVE = 0.02, 0.1
# The most samples for which plain Monte Carlo is chosen unasked: of arrays, of a cheap model's single calls, of runs.
PLAIN_ARRAYS, PLAIN_CALLS, PLAIN_RUNS = 50_000_000, 200_000, 60
BELIEF_SAMPLES = 20_000
LESSONS = 40  # samples of a failed check that the surrogate learns from


@dataclass(frozen=True)
class Group:
    """Events that share their samples. `surrogate` is `truth` itself if that costs no expensive run."""

    surrogate: Events
    truth: Events

    @property
    def direct(self) -> bool:
        return self.surrogate.sampler is self.truth.sampler


@dataclass(frozen=True)
class Lesson:
    """The inputs of true samples that the surrogate judged worst, and the rows that they were run for."""

    x: Array
    rows: Sequence[int]


@dataclass(frozen=True)
class Verdict:
    """By check. One that was not sampled has no measurement."""

    checks: Mapping[str, Check]
    measurements: Mapping[str, Measurement]
    tallies: Mapping[str, Tally]
    lessons: Sequence[Lesson]
    is_outdated: bool = False  # whether the sampling was broken off, for a new mode or a poor surrogate

    @property
    def can_be_mended(self) -> bool:
        """Whether a safer design would help a check that is not met."""
        unmet = (found for name, found in self.measurements.items() if self.checks[name].verdict != "met")
        return self.is_outdated or any(not found.hangs_on_failed_runs for found in unmet)


def events_of(problem: Problem, design: Array, members: Sequence[FailureEvent], threshold: float = 0.0) -> Events:
    """On the problem's own source."""
    unsafe = frozenset(row for event in members for row in event.rows if problem.crash_is_failure(row))
    parts = frozenset(i for i, row in enumerate(problem.rows) if row.label != row.statement)
    elements = [i for i in problem.space.uncertain if problem.space.names[i] not in problem.definition.sizes]
    over_arrays = frozenset(np.flatnonzero(problem.depends[:, elements].sum(axis=1) > 1).tolist())
    events = Events(problem, problem.space, design, tuple(members), threshold)
    return replace(events, unsafe_rows=unsafe, parts=parts, over_arrays=over_arrays)


class Verifier:
    """`paid` are the events that need an expensive model."""

    def __init__(self, problem: Problem, ledger: Ledger, options: Options) -> None:
        self._problem, self._ledger, self._options = problem, ledger, options
        self._events = problem.measures.events
        self._nodes = {event: problem.nodes_of(event.rows) for event in self._events}
        self.paid = [event for event, nodes in self._nodes.items() if not all(node.model.cheap for node in nodes)]
        self.precisions = {
            event.name: options.precision or (PRECISION_EXPENSIVE if event in self.paid else PRECISION_CHEAP)
            for event in self._events
        }

    def calls_per_sample(self, event: FailureEvent) -> int:
        return sum(self._ledger.charges(node.model) for node in self._nodes[event])

    def takes_batches(self, event: FailureEvent) -> bool:
        return all(node.model.takes_batches for node in self._nodes[event])

    def by_models(self, events: Sequence[FailureEvent]) -> list[list[FailureEvent]]:
        """In sets that need the same runs, the cheapest first. An event must not run a model that it does not need."""
        sets: dict[tuple[Node, ...], list[FailureEvent]] = {}
        for event in sorted(events, key=lambda event: (event in self.paid, bool(self._nodes[event]))):
            dear = tuple(node for node in self._nodes[event] if event not in self.paid or not node.model.cheap)
            sets.setdefault(dear, []).append(event)
        return list(sets.values())

    def groups(
        self,
        design: Array,
        threshold: float,
        surrogate: Sampler | None,
        modes: Sequence[Mode],
        noise: Mapping[int, float],
    ) -> list[Group]:
        problem, found = self._problem, []
        for members in self.by_models(self._events):
            truth = events_of(problem, design, members, threshold)
            if members[0] not in self.paid:
                found += [Group(part, part) for part in placed(truth.with_units(), True)]
            elif surrogate is None:  # plain Monte Carlo needs none
                found.append(Group(truth, truth))
            else:
                own = tuple(mode for mode in modes if not set(mode.rows).isdisjoint(truth.rows))
                approximate = replace(truth, sampler=surrogate, modes=own, noise=noise).with_units()
                parts = surrogate.placed(approximate) if isinstance(surrogate, Planes) else placed(approximate, False)
                found += [Group(part, replace(part, sampler=problem, modes=())) for part in parts]
        return found

    def _plainly(self, event: FailureEvent) -> bool:
        if self._options.sampling != "auto":
            return self._options.sampling == "mcs"
        arrays = self.takes_batches(event)
        most = PLAIN_RUNS if event in self.paid else PLAIN_ARRAYS if arrays else PLAIN_CALLS
        return plain_samples_needed(event.target, self.precisions[event.name]) <= most

    def expected_cost(self, guesses: Mapping[str, float]) -> int:
        """Calls of the model, if the probabilities are about these and the surrogate is good."""
        total = max(self.calls_per_sample(event) for event in self._events) if self._events else 0  # at the means
        for members in self.by_models(self._events):
            plain, aimed = [0], [0]
            for event in members:
                rule, pf = (
                    StoppingRule(event.target, self.precisions[event.name]),
                    guesses.get(event.name, event.target),
                )
                if self._plainly(event):
                    plain.append(expected_samples(rule, pf))
                elif event in self.paid:
                    aimed.append(round(1.15 * expected_runs(rule, pf)))
                else:
                    aimed.append(int(30 / rule.precision**2))
            total += (max(plain) + sum(aimed)) * self.calls_per_sample(members[0])
        return max(total, 1)

    def measure(
        self, groups: Sequence[Group], look: Look, decisive: bool = False, review: Review | None = None
    ) -> Verdict:
        """On fresh samples."""
        checks, lessons = {event.name: unmeasured(event.target) for event in self._events}, []
        measured, tallies = {}, {}
        rules = {e: self._rule(e, look, decisive) for e in self._events}
        for index, group in enumerate(groups):
            # Runs reused from the cache change the seed, so that none of them can be drawn again as a sample.
            seed = [self._options.seed, 5, look.round + 100 * look.attempt, index, self._ledger.calls().reused]
            tally = Tally(self._problem)
            has_choices = any(len(event.rows) > 1 for event in group.truth.members)
            truth = replace(group.truth, sampler=tally) if has_choices else group.truth
            measurements, learnt = self._sample(group, truth, rules, seed, review)
            if measurements is None:
                return Verdict({e.name: unmeasured(e.target) for e in self._events}, {}, {}, learnt, is_outdated=True)
            lessons += learnt
            for event, measurement in measurements.items():
                check = measurement.check()
                if self._problem.space.intervals:
                    belief = self._belief(group, event, measurement.estimate.pf)
                    check = replace(check, details=check.details | {"belief": belief})
                checks[event.name], measured[event.name], tallies[event.name] = check, measurement, tally
            if decisive and any(check.verdict == "missed" for check in checks.values()):
                break
        return Verdict(checks, measured, tallies, lessons)

    def _rule(self, event: FailureEvent, look: Look, decisive: bool) -> StoppingRule:
        is_thrifty = event in self.paid and self._options.precision is None and not self._plainly(event)
        return StoppingRule(event.target, self.precisions[event.name], look.risk, decisive, is_thrifty=is_thrifty)

    def _sample(
        self,
        group: Group,
        truth: Events,
        rules: Mapping[FailureEvent, StoppingRule],
        seed: list[int],
        review: Review | None,
    ) -> tuple[dict[FailureEvent, Measurement] | None, list[Lesson]]:
        """No measurements if the review broke the sampling off."""
        per_sample = self.calls_per_sample(truth.members[0]) * (truth.place.cost if group.direct and truth.place else 1)

        def affordable() -> float:
            return self._ledger.remaining / per_sample if per_sample else np.inf

        rng = np.random.default_rng([*seed, 1000])
        found: dict[FailureEvent, Measurement] = {}
        plain = [event for event in truth.members if self._plainly(event)]
        aimed = [event for event in truth.members if event not in plain]
        if plain:
            parallel = self.takes_batches(plain[0])
            found |= zip(
                plain, sample_plainly(truth.only(*plain), [rules[e] for e in plain], seed, affordable, parallel)
            )
        if aimed and not group.direct:
            surrogate = group.surrogate.only(*aimed)
            sampler = Stratified(surrogate, truth.only(*aimed), rules[aimed[0]].precision, rng, review)
            try:
                found |= zip(aimed, sampler.sample([rules[event] for event in aimed], affordable))
            except Outdated:
                return None, self._lessons(surrogate, sampler)
            return found, self._lessons(surrogate, sampler)
        for event in aimed:
            located, weight = density_for_truth(group.truth, event, event.target / 2, rng)
            measured = sample_by_importance(
                truth.margin_of(event), located.density, rules[event], rng, affordable, weight
            )
            if measured:
                found[event] = measured
        return found, []

    def _belief(self, group: Group, event: FailureEvent, plausibility: float) -> float | None:
        """No verdict rests on it, so it is taken from the surrogate, and not at the price of a small budget."""
        best = best_case(group.surrogate.only(event))
        needed = 1e6 if group.direct else 0
        if best.place is group.surrogate.place or (self.calls_per_sample(event) and self._ledger.remaining <= needed):
            return None
        rng = np.random.default_rng([self._options.seed, 6])
        mixture, subset = importance_density(best.margin_of(event), best.dimension, event.target * 1e-4, rng)
        u, weights, _ = mixture.draw(BELIEF_SAMPLES, rng)
        return 0.0 if subset.level > 0 else min(float(np.mean(weights * (best(u)[0] < 0))), plausibility)

    def _lessons(self, surrogate: Events, sampler: Stratified) -> list[Lesson]:
        """Those on the wrong side come first."""
        if not len(sampler.drawn):
            return []
        u = sampler.population.u[sampler.drawn]
        guessed, true = surrogate(u), sampler.margins
        errors = np.nan_to_num(np.abs(guessed - true)) / np.maximum(guessed.std(axis=1, keepdims=True), 1e-300)
        surprise = (np.minimum(errors, 10) + 10 * (guessed * true < 0)).max(axis=0)
        x = surrogate.space.points(surrogate.design, *surrogate.split(u))
        return [Lesson(x[np.argsort(-surprise, kind="stable")[:LESSONS]][:, self._problem.inputs], surrogate.rows)]
