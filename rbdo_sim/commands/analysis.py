"""`analyze`: failure probabilities at one design by a chosen method, without a verdict."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from rbdo_adapters.errors import suggest

from ..arrays import Array
from ..errors import BudgetSpent, StudyError
from ..pipeline.judgement import record_points
from ..pipeline.session import Session, conduct
from ..probability.normal import FARTHEST, beta_of, pf_of
from ..progress import Progress
from ..reliability.form import direct_search, reliability_index
from ..reliability.inverse import DesignPoint
from ..reliability.msr import Msr, bicomponent_bounds
from ..reliability.plausibility import evidence_of_failure
from ..reliability.sampling import Mixture, importance_density
from ..reliability.sorm import curvatures, second_order_pf
from ..reliability.subset import subset_simulation
from ..result import Check, Result
from ..study import Options
from ..study.definition import Definition, System
from ..verification.events import Events, FailureEvent, failure_events
from ..verification.importance import sample_by_importance
from ..verification.intervals import RISK, Estimate, StoppingRule
from ..verification.plain import sample_plainly
from ..verification.verifier import PRECISION_CHEAP, PRECISION_EXPENSIVE
from ..verification.worst_case import best_case, placed

METHODS = ("form", "sorm", "msr", "mcs", "importance", "subset")
MOST_RUNS = 20_000  # of an expensive model, for one importance-sampling estimate


class _Analysis:
    def __init__(self, session: Session, design: Array, method: str) -> None:
        self._session, self._problem, self._design, self._method = session, session.problem, design, method
        self._definition, self._seed = session.definition, session.options.seed
        self._precision = session.options.precision or (
            PRECISION_CHEAP if self._definition.cheap else PRECISION_EXPENSIVE
        )
        self._rows = [row for row, quantity in enumerate(self._definition.quantities) if row and quantity.random]
        self._points: dict[int, DesignPoint] = {}

    def _add(
        self, name: str, target: float | None, pf: float | None, beta: float | None = None, **details: Any
    ) -> None:
        if pf is None:
            self._session.warn(f"{name}: no answer, because {details['trouble']}.")
        beta = beta_of(pf) if beta is None and pf and pf < 1 else beta
        self._session.record(checks=self._session.result.checks | {name: Check(target, pf, beta, details=details)})

    def _search(self) -> None:
        self._session.model.free = self._session.evaluator.parallel and not self._session.options.max_calls
        self._points = {row: direct_search(self._problem, self._design, row) for row in self._rows}
        record_points(
            self._session, self._problem, self._design, {row: [p] for row, p in self._points.items() if not p.trouble}
        )

    def _approximate(self) -> None:
        self._search()
        for row, point in self._points.items():
            quantity, beta = self._definition.quantities[row], reliability_index(point)
            if point.trouble:
                self._add(quantity.name, quantity.target, None, trouble=point.trouble)
            elif abs(beta) >= FARTHEST:
                self._add(
                    quantity.name, quantity.target, pf_of(beta), beta, note=f"no design point lies within {FARTHEST:g}"
                )
            elif self._method == "sorm":
                kappa = curvatures(self._problem, self._design, point)
                pf = second_order_pf(beta, kappa)
                trouble = (
                    {"trouble": "the surface curves too much for SORM; use a sampling method"} if pf is None else {}
                )
                self._add(quantity.name, quantity.target, pf, None, first_order_beta=beta, curvatures=kappa, **trouble)
            else:
                self._add(quantity.name, quantity.target, pf_of(beta), beta)
        for system in self._definition.systems:
            self._system(system)

    def _system(self, system: System) -> None:
        found = [self._session.result.checks[name] for name in system.event.components]
        if any(check.pf is None for check in found):
            return self._add(system.name, system.target, None, trouble="a component has none")
        betas = np.array([np.clip(beta_of(check.pf or 0), -FARTHEST, FARTHEST) for check in found])
        units = np.array([p.tangent.by_u / (p.tangent.slope or 1) for p in (self._points[row] for row in system.rows)])
        correlation = units @ units.T
        np.fill_diagonal(correlation, 1)
        msr = Msr(system.event, betas, correlation)
        probability, names = msr(betas), system.event.components
        details = {
            "common_sources": msr.sources,
            "fit_error": msr.fit_error,
            "integration": "sampled" if msr.sampled else "quadrature",
            "conditional_importance": dict(zip(names, probability.importance)),
            "pf_by_component_beta": dict(zip(names, probability.by_beta)),
        }
        if system.event.is_series:
            details["bicomponent_bounds"] = bicomponent_bounds(betas, correlation)
        self._add(system.name, system.target, probability.pf, None, **details)

    def _evidence(self) -> None:
        space, worst = self._problem.space, {}
        self._session.model.free = self._session.evaluator.parallel and not self._session.options.max_calls
        for row in self._rows:
            quantity, found, focal = (
                self._definition.quantities[row],
                evidence_of_failure(self._problem, self._design, row),
                space.focal,
            )
            if found.trouble:
                self._add(quantity.name, quantity.target, None, trouble=found.trouble)
                continue
            worst[row], pf = found.worst, float(focal.masses @ found.possible)
            elements = [
                {
                    "intervals": dict(zip(space.intervals, zip(low, high))),
                    "mass": mass,
                    "belief": certain,
                    "plausibility": possible,
                    "share": mass * possible / pf,
                }
                for low, high, mass, certain, possible in zip(
                    focal.lower, focal.upper, focal.masses, found.certain, found.possible
                )
            ]
            self._add(
                quantity.name,
                quantity.target,
                pf,
                None,
                plausibility=pf,
                belief=focal.masses @ found.certain,
                focal_elements=elements,
            )
        record_points(self._session, self._problem, self._design, worst)

    def _by_importance(self, events: Events, subject: FailureEvent, rng: np.random.Generator) -> Estimate | None:
        margin, rule = events.margin_of(subject), StoppingRule(subject.target, self._precision, to_precision=True)
        if self._definition.cheap:
            mixture, subset = importance_density(margin, events.dimension, 1e-12, rng)
            rule.target = max(subset.probability, 1e-12)
            return sample_by_importance(margin, mixture, rule, rng, lambda: self._session.ledger.remaining)
        points = [self._points[row] for row in subject.rows]
        near = [point for point in points if point.beta <= min(p.beta for p in points) + 1.5 and point.tangent.finite]
        rule.target = min(rule.target, max(pf_of(min((p.beta for p in near), default=0)), rule.target / 100))
        mixture = Mixture.about(np.array([point.u * (point.beta > 0) for point in near] or [0 * points[0].u]))
        return sample_by_importance(margin, mixture, rule, rng, lambda: self._session.ledger.remaining, MOST_RUNS)

    def _by_subsets(self, events: Events, subject: FailureEvent, rng: np.random.Generator) -> Estimate:
        size = (
            int(np.clip(20 / self._precision**2, 500, 200_000))
            if self._definition.cheap
            else int(max(5 / self._precision**2, 200))
        )
        margin, unknown = events.margin_of(subject), []

        def unknown_as_failed(u: Array) -> Array:
            margins = margin(u)
            unknown.append(int(np.isnan(margins).sum()))
            return margins

        def unknown_as_safe(u: Array) -> Array:
            return np.nan_to_num(margin(u), nan=np.inf)

        # An unknown sample may have failed or not, so each end of the interval takes a simulation of its own.
        upper = subset_simulation(unknown_as_failed, events.dimension, size, rng, floor=1e-12)
        known = subset_simulation(unknown_as_safe, events.dimension, size, rng, floor=1e-12) if any(unknown) else upper
        pf = known.probability if known.level <= 0 else 0.0

        def bounds(risk: float) -> tuple[float, float, float]:
            factors = [float(np.exp(beta_of(risk) * min(found.spread, 5))) for found in (known, upper)]
            known_high, high = (
                min(found.probability * factor, 1) if found.probability else 3 / size
                for found, factor in zip((known, upper), factors)
            )
            return pf / factors[0], max(high, known_high), known_high

        samples = upper.samples + (known.samples if any(unknown) else 0)
        return Estimate(pf, bounds, "subset", samples, sum(unknown), (0, 0))

    def _estimates(self, events: Events, index: int) -> list[Estimate | None]:
        session, rng = self._session, np.random.default_rng([self._seed, 7, index])
        if self._method == "mcs":
            rules = [StoppingRule(s.target, self._precision, to_precision=True) for s in events.subjects]
            return [
                *sample_plainly(
                    events,
                    rules,
                    [self._seed, 7, index],
                    lambda: session.ledger.remaining,
                    session.evaluator.parallel,
                )
            ]
        way: Callable[..., Estimate | None] = self._by_importance if self._method == "importance" else self._by_subsets
        return [way(events, subject, rng) for subject in events.subjects]

    def _sample(self) -> None:
        session, space = self._session, self._problem.space
        subjects = tuple(subject for subject in failure_events(self._definition) if subject.rows != (0,))
        unsafe = self._definition.spec.model.on_failure == "unsafe"
        events = Events(self._problem, space, self._design, subjects, failure_is_unsafe=unsafe).with_units()
        if self._method == "importance" and not self._definition.cheap:
            self._search()
        for index, group in enumerate(placed(events, True)):
            beliefs = self._estimates(best_case(group), index) if space.intervals else []
            for i, (subject, estimate) in enumerate(zip(group.subjects, self._estimates(group, index))):
                if estimate:
                    low, high, _ = estimate.bounds(RISK)
                    belief = {"belief": best.pf} if beliefs and (best := beliefs[i]) else {}
                    self._add(subject.name, subject.target, estimate.pf, None, failed_runs=estimate.failed, **belief)
                    check = replace(
                        session.result.checks[subject.name],
                        low=low,
                        high=high,
                        sampling=estimate.sampling,
                        samples=estimate.samples,
                    )
                    session.record(checks=session.result.checks | {subject.name: check})
        if session.ledger.spent:
            raise BudgetSpent(session.ledger.complaint)

    def finish(self) -> None:
        session = self._session
        session.ledger.fix_design()
        session.record(method=self._method, checks={})
        session.stage(f"Analysing by {self._method}")
        session.run_at_means(self._design)
        if self._method in ("mcs", "importance", "subset"):
            self._sample()
        else:
            self._evidence() if self._problem.space.intervals else self._approximate()
        session.record(
            status="analyzed", converged=all(check.pf is not None for check in session.result.checks.values())
        )


def analyze(definition: Definition, options: Options, progress: Progress, design: Array, method: str | None) -> Result:
    method = (method or ("msr" if definition.systems else "form")).lower()
    if method not in METHODS:
        raise StudyError(f"method: analyze has no {method!r}.{suggest(method, METHODS)}")
    if not definition.spec.limit_states:
        raise StudyError("There is nothing to analyze: the study has no [limit_states].")
    if definition.space.intervals and (method in ("sorm", "msr") or (method != "form" and not definition.cheap)):
        raise StudyError(
            f"method: {method} does not suit this study's interval variables. Use form, or the command verify."
        )
    return conduct(
        definition, options, progress, "analyze", design, lambda session: _Analysis(session, design, method).finish()
    )
