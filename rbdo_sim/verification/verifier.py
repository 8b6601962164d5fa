"""Choosing how each check of a design is sampled, and sampling it."""

import copy
import functools
import itertools
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Array
from ..evaluation.ledger import Ledger
from ..evaluation.rounds import Rounds
from ..evaluation.wiring import Node
from ..problem import FailureEvent, Mode, Problem, rows_of
from ..reliability.sampling import importance_density
from ..study import Options
from .events import Events, Sampler
from .importance import sample_by_importance
from .intervals import ATTEMPTS, Look, Measurement, StoppingRule, plain_samples_needed
from .noise import Noisiness
from .plain import sample_plainly
from .planes import Planes
from .regions import density_for_truth
from .residuals import Residuals
from .review import Outdated, Review
from .shared_worst_case import SharedWorst
from .stratified import Stratified
from .tally import Tally
from .verdict import Finding, Lesson, Verdict
from .worst_case import best_case, placed

PRECISION_CHEAP, PRECISION_WIDE, PRECISION_EXPENSIVE = 0.02, 0.05, 0.1
NARROW = 50  # variables and margins, of which the usual ten million samples take five seconds
# The most samples for which plain Monte Carlo is chosen unasked: of arrays, of a cheap model's single calls, of runs.
PLAIN_ARRAYS, PLAIN_CALLS, PLAIN_RUNS = 50_000_000, 200_000, 60
BELIEF_SAMPLES = 20_000
# Of a target. Likelier modes need samples of their own, since a wedge can hold 300 times what its traced plane does.
FAINT = 1e-5
RELEARNINGS = 5  # attempts that a poor surrogate may break off; after those, more runs hardly improve it
LESSONS, NOISY_LESSONS = 40, 300  # samples of a failed check that the surrogate learns from


@dataclass(frozen=True)
class Group:
    """Events that share their samples. `surrogate` is `truth` itself if that costs no expensive run."""

    surrogate: Events
    truth: Events

    @property
    def direct(self) -> bool:
        return self.surrogate.sampler is self.truth.sampler

    def modes_of(self, event: FailureEvent) -> tuple[Mode, ...]:
        return tuple(mode for mode in self.surrogate.modes if not set(mode.rows).isdisjoint(event.rows))


@dataclass(frozen=True)
class _Job:
    """The `pending` checks of the group with this index."""

    group: Group
    index: int
    pending: Sequence[FailureEvent]
    decisive: bool
    review: Review
    cleared: Mapping[str, float]


def events_of(problem: Problem, design: Array, members: Sequence[FailureEvent], threshold: float = 0.0) -> Events:
    """On the problem's own source."""
    unsafe = frozenset(row for event in members for row in event.rows if problem.crash_is_failure(row))
    parts = frozenset(i for i, row in enumerate(problem.rows) if row.label != row.statement)
    elements = [i for i in problem.space.uncertain if problem.space.names[i] not in problem.definition.sizes]
    over_arrays = frozenset(np.flatnonzero(problem.depends[:, elements].sum(axis=1) > 1).tolist())
    seeded = frozenset(row for row in rows_of(members) if any(node.model.spec.seed for node in problem.nodes_of([row])))
    events = Events(problem, problem.space, design, tuple(members), threshold, seeded_rows=seeded)
    return replace(events, unsafe_rows=unsafe, parts=parts, over_arrays=over_arrays)


class Verifier:
    """`paid` are the events that need an expensive model."""

    def __init__(self, problem: Problem, ledger: Ledger, rounds: Rounds, options: Options) -> None:
        self._problem, self._ledger, self._rounds, self._options = problem, ledger, rounds, options
        self._events = problem.measures.events
        self._nodes = {event: problem.nodes_of(event.rows) for event in self._events}
        self.paid = [event for event, nodes in self._nodes.items() if not all(node.model.cheap for node in nodes)]
        self.level_rows: dict[str, int] = {}  # by system, a component that has been seen to hide its worst case
        self.precisions = {event.name: options.precision or self._usual_precision(event) for event in self._events}

    def _usual_precision(self, event: FailureEvent) -> float:
        """A wide study's samples are slow. Fewer of them cost its design a little, and its verdict nothing."""
        if event in self.paid:
            return PRECISION_EXPENSIVE
        width = len(self._problem.space.names) + len(event.rows)
        return float(np.clip(PRECISION_CHEAP * np.sqrt(width / NARROW), PRECISION_CHEAP, PRECISION_WIDE))

    def with_precisions(self, precisions: Mapping[str, float]) -> "Verifier":
        other = copy.copy(self)
        other.precisions = dict(precisions)
        return other

    @property
    def only_counts(self) -> bool:
        return self._options.sampling != "auto"

    def calls_per_sample(self, event: FailureEvent) -> int:
        return sum(self._ledger.charges(node.model) for node in self._nodes[event])

    def takes_batches(self, event: FailureEvent) -> bool:
        return all(node.model.takes_batches for node in self._nodes[event])

    def _dear_nodes(self, event: FailureEvent) -> tuple[Node, ...]:
        return tuple(node for node in self._nodes[event] if event not in self.paid or not node.model.cheap)

    def _bystanders(self, event: FailureEvent) -> list[int]:
        """The rows of other groups whose margins come with the runs for this event."""
        paid = self._dear_nodes(event) if event in self.paid else ()
        others = [other for other in self.paid if paid and self._dear_nodes(other) != paid]
        needs = {row: self._problem.paid_nodes_of([row]) for row in rows_of(others)}
        return [row for row, nodes in needs.items() if nodes and nodes.issubset(paid)]

    def by_models(self, events: Sequence[FailureEvent]) -> list[list[FailureEvent]]:
        """In sets that need the same runs, the cheapest first. An event must not run a model that it does not need."""
        sets: dict[tuple[Node, ...], list[FailureEvent]] = {}
        for event in sorted(events, key=lambda event: (event in self.paid, bool(self._nodes[event]))):
            sets.setdefault(self._dear_nodes(event), []).append(event)
        return list(sets.values())

    def groups(
        self,
        design: Array,
        threshold: float,
        surrogate: Sampler | None,
        modes: Sequence[Mode],
        noise: Mapping[int, float],
        steps: Mapping[int, float],
        rivals: Mapping[int, Array],
    ) -> list[Group]:
        problem, found = self._problem, []
        for members in self.by_models(self._events):
            truth = events_of(problem, design, members, threshold)
            if members[0] not in self.paid:
                for part in placed(truth.with_units(), True):
                    found.append(Group(part, part))
                    if isinstance(part.place, SharedWorst) and part.place.level_row is not None:
                        self.level_rows[part.place.system.name] = part.place.level_row
            elif surrogate is None:  # plain Monte Carlo needs none
                found.append(Group(truth, truth))
            else:
                own = tuple(mode for mode in modes if not set(mode.rows).isdisjoint(truth.rows))
                approximate = replace(truth, sampler=surrogate, modes=own, noise=noise, steps=steps).with_units()
                parts = surrogate.placed(approximate) if isinstance(surrogate, Planes) else placed(approximate, False)
                found += [Group(part, replace(part, sampler=problem, modes=(), rivals=rivals)) for part in parts]
        return found

    def samples_plainly(self, event: FailureEvent) -> bool:
        if self._options.sampling != "auto":
            return self._options.sampling == "mcs"
        arrays = self.takes_batches(event)
        most = PLAIN_RUNS if event in self.paid else PLAIN_ARRAYS if arrays else PLAIN_CALLS
        return plain_samples_needed(event.target, self.precisions[event.name]) <= most

    def allows_residuals(self, event: FailureEvent) -> bool:
        is_aimed = self._options.sampling == "auto" and not self.samples_plainly(event)
        return is_aimed and bool(self._problem.space.dimension)

    def unsampled(self, round_: int) -> Verdict:
        return Verdict(dict.fromkeys(self._events, Look(round_)))

    def measure(
        self, groups: Sequence[Group], before: Verdict, decisive: bool, review: Review, cleared: Mapping[str, float]
    ) -> Verdict:
        """On fresh samples, the checks that have no finding that stands. `cleared` is as for `Residuals.sample`."""
        modes = {event: group.modes_of(event) for group in groups for event in group.truth.members}
        verdict = Verdict(
            before.looks, {e: found for e, found in before.findings.items() if found.modes == modes.get(e)}
        )

        def sample(indices: Iterable[int]) -> None:
            nonlocal verdict
            for index, step in itertools.product(indices, (self._by_residuals, self._by_counting)):
                if verdict.is_outdated or (decisive and verdict.has_a_miss):
                    return
                truth = groups[index].truth
                unsettled = (event for event in truth.members if event not in verdict.findings)
                if pending := [event for event in unsettled if verdict.looks[event].attempt < len(ATTEMPTS)]:
                    own = review._replace(watched=truth.rows, bystanders=self._bystanders(pending[0]))
                    job = _Job(groups[index], index, pending, decisive, own, cleared)
                    settled = step(job, {event: verdict.looks[event] for event in truth.members})
                    verdict = verdict.then(settled)

        # Groups that need the same runs share their leads, and so take turns.
        by_runs = itertools.groupby(range(len(groups)), lambda index: self._dear_nodes(groups[index].truth.members[0]))
        self._rounds.side_by_side(sample, [list(indices) for _, indices in by_runs])
        return verdict

    def rule(self, event: FailureEvent, risk: float, decisive: bool) -> StoppingRule:
        if event.name in self._problem.measures.priced:
            return StoppingRule(event.target, self.precisions[event.name], risk, to_precision=True)
        is_thrifty = event in self.paid and self._options.precision is None and not self.samples_plainly(event)
        return StoppingRule(event.target, self.precisions[event.name], risk, decisive, is_thrifty=is_thrifty)

    def _seed(self, job: _Job, looks: Sequence[Look]) -> list[int]:
        """Runs reused from the cache change it, so that none of them can be drawn again as a sample."""
        round_, attempts, *trials = np.max(looks, axis=0).tolist()
        return [
            self._options.seed,
            5,
            round_ + 100 * attempts + 1000 * sum(trials),
            job.index,
            self._ledger.calls().reused,
        ]

    def _affordable(self, group: Group) -> float:
        """Samples."""
        truth = group.truth
        per_sample = self.calls_per_sample(truth.members[0]) * (
            truth.place.cost if group.direct and truth.place else truth.visits
        )
        return (self._ledger.remaining - self._ledger.promised) / per_sample if per_sample else np.inf

    def _tallied(self, group: Group) -> tuple[Events, Tally]:
        tally, has_choices = Tally(self._problem), any(len(event.rows) > 1 for event in group.truth.members)
        return replace(group.truth, sampler=tally) if has_choices else group.truth, tally

    def _findings(
        self, group: Group, measured: Mapping[FailureEvent, Measurement], tally: Tally
    ) -> dict[FailureEvent, Finding]:
        findings = {}
        for event, measurement in measured.items():
            check = measurement.check()
            if self._problem.space.intervals:
                belief = self._belief(group, event, measurement.estimate.pf)
                check = replace(check, details=check.details | {"belief": belief})
            findings[event] = Finding(check, measurement, tally, group.modes_of(event))
        return findings

    def _may_try_residuals(self, group: Group, event: FailureEvent) -> bool:
        is_fitted = not group.direct and not isinstance(group.surrogate.sampler, Planes)
        if not (is_fitted and self.allows_residuals(event)) or group.surrogate.step_of(event):
            return False
        if Noisiness.of(group.surrogate, event, self.only_counts).matters:
            return False
        return sum(mode.probability(group.truth.design) for mode in group.modes_of(event)) < FAINT * event.target

    def _by_residuals(self, job: _Job, looks: Mapping[FailureEvent, Look]) -> Verdict:
        """It is broken off if some were too large, and the surrogate can learn from them for another trial."""
        group = job.group
        events = [e for e in job.pending if looks[e].trial_risk and self._may_try_residuals(group, e)]
        if not events:
            return Verdict(looks)
        (truth, tally), surrogate = self._tallied(group), group.surrogate.only(*events)
        rng = np.random.default_rng([*self._seed(job, [looks[e] for e in truth.members]), 2000])
        sampler = Residuals(surrogate, truth.only(*events), self.precisions[events[0].name], rng, job.review)
        rules = [self.rule(event, looks[event].trial_risk, job.decisive) for event in events]
        try:
            measured = sampler.sample(rules, job.cleared, lambda: self._affordable(group))
            verdict = Verdict(looks, self._findings(group, measured, tally))
        except Outdated:
            measured, verdict = {}, Verdict(looks, is_outdated=True)
        looks = {**looks, **{e: looks[e].after_trial() for e in sampler.tried}}
        goes_on = self._affordable(group) >= 1 and not (job.decisive and verdict.has_a_miss)
        refuted = (looks[event] for event in sampler.tried if event not in measured)
        is_retried = goes_on and any(look.trial_risk and not look.attempt for look in refuted)
        lessons = self._lessons(surrogate, sampler)
        return replace(verdict, looks=looks, lessons=lessons, is_outdated=verdict.is_outdated or is_retried)

    def _by_counting(self, job: _Job, looks: Mapping[FailureEvent, Look]) -> Verdict:
        """By samples that say only safe or failed. The last attempt goes on whatever it meets, and weighs it."""
        group, (truth, tally) = job.group, self._tallied(job.group)
        attempts, seed = max(looks[e].attempt for e in job.pending), self._seed(job, [looks[e] for e in truth.members])
        review = job.review._replace(can_relearn=job.review.can_relearn and attempts < RELEARNINGS)
        rules = {event: self.rule(event, looks[event].risk, job.decisive) for event in job.pending}
        measured, lessons = self._sample(group, truth, rules, seed, review if attempts + 1 < len(ATTEMPTS) else None)
        looks = {**looks, **{e: looks[e].after_attempt() for e in job.pending}}
        return Verdict(looks, self._findings(group, measured or {}, tally), lessons, is_outdated=measured is None)

    def _sample(
        self,
        group: Group,
        truth: Events,
        rules: Mapping[FailureEvent, StoppingRule],
        seed: list[int],
        review: Review | None,
    ) -> tuple[dict[FailureEvent, Measurement] | None, list[Lesson]]:
        """No measurements if the review broke the sampling off."""
        rng, affordable = np.random.default_rng([*seed, 1000]), functools.partial(self._affordable, group)
        found: dict[FailureEvent, Measurement] = {}
        plain = [event for event in rules if self.samples_plainly(event)]
        aimed = [event for event in rules if event not in plain]
        if plain:
            parallel = self.takes_batches(plain[0])
            found |= zip(
                plain, sample_plainly(truth.only(*plain), [rules[e] for e in plain], seed, affordable, parallel)
            )
        if aimed and not group.direct:
            surrogate = group.surrogate.only(*aimed)
            precision = min(rules[aimed[0]].precision, self._options.precision or PRECISION_EXPENSIVE)
            sampler = Stratified(surrogate, truth.only(*aimed), precision, rng, review, self.only_counts)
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

    def _lessons(self, surrogate: Events, sampler: Stratified | Residuals) -> list[Lesson]:
        """Those on the wrong side come first. In noise they would pass for its usual size, so they are not picked."""
        if not sampler.margins.size:
            return []
        u = sampler.u[: sampler.margins.shape[1]]
        guessed, true = surrogate(u), sampler.margins
        errors = np.nan_to_num(np.abs(guessed - true)) / np.maximum(guessed.std(axis=1, keepdims=True), 1e-300)
        surprise = (np.minimum(errors, 10) + 10 * (guessed * true < 0)).max(axis=0)
        x = surrogate.points(*surrogate.split(u))
        if any(Noisiness.of(surrogate, event, self.only_counts).matters for event in surrogate.members):
            return [Lesson(x[-NOISY_LESSONS:, self._problem.inputs], surrogate.rows)]
        return [Lesson(x[np.argsort(-surprise, kind="stable")[:LESSONS]][:, self._problem.inputs], surrogate.rows)]
