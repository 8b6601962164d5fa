"""An objective with statistics in it, measured on the true model at one design, with its interval."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import stdtrit

from ..arrays import Array
from ..probability.normal import FARTHEST, beta_of
from ..problem import Site
from ..problem.statistical import Statistical, Values
from ..result import Check, Result, with_details, with_warnings
from ..study.constants import Case
from ..study.statistics import MOMENTS, OF_FAILURE, Term
from ..study.variables import Inputs
from ..verification.intervals import RISK
from ..verification.moments import BATCH, BATCHES, FEWEST_RUNS, MOST_BATCHES, MOST_NOISY_RUNS, MOST_RUNS, Moments
from ..verification.verifier import PRECISION_CHEAP, PRECISION_EXPENSIVE
from .context import Context

FINER = 10  # an objective is measured so many times more closely than a probability
MOST_LOST = 1e-3  # the probability of the samples that may fail, and be left out
VAGUE = 0.25  # a half-width, over the objective's size, beyond which it has not been measured
ASTRAY = 0.02  # by which the objective may be worse than was expected, beyond its interval


@dataclass(frozen=True)
class _Measured:
    """`resamples` has many variants of the moments. `ends` are the least and the greatest index of each event."""

    objective: Statistical
    values: Values
    resamples: Values
    ends: Mapping[str, tuple[float, float]]
    units: int

    def _half_width(self, variants: Array) -> Array:
        return np.asarray(stdtrit(max(self.units - 1, 1), 1 - RISK) * variants.std(axis=-1))

    @cached_property
    def _variants(self) -> Array:
        """The margin in each resample. They know that a square is never negative."""
        return np.asarray(self.objective.margins(self.resamples).min(axis=0))

    @property
    def half_width(self) -> float:
        """Of the margin, from the moments alone."""
        return float(self._half_width(self._variants))

    @property
    def size(self) -> float:
        """Its value; or if that is near zero, what a standard deviation in each mean would make of it."""
        values, margin = self.values, self.objective.margin(self.values)
        moved = values._replace(expected={row: mean + values.std[row] for row, mean in values.expected.items()})
        return float(np.fmax(abs(margin), abs(self.objective.margin(moved) - margin)))

    def interval(self) -> tuple[float, float]:
        """Of the margin. Probabilities may share their runs, so the effects of their intervals add in full."""
        margin, values = self.objective.margin(self.values), self.values
        low = max(margin - self.half_width, min(float(self._variants.min()), margin))
        high = min(margin + self.half_width, max(float(self._variants.max()), margin))
        for name, ends in self.ends.items():
            moved = [self.objective.margin(values.with_index(name, end)) for end in ends]
            low, high = low + min(*moved, margin) - margin, high + max(*moved, margin) - margin
        return low, high

    def of_a_moment(self, term: Term, case: Case) -> dict[str, Any]:
        value = self.objective.value_of(term, case, self.values)[..., 0]
        half = self._half_width(self.objective.value_of(term, case, self.resamples))
        low = np.maximum(value - half, 0) if term.kind == "std" else value - half
        return {"value": value.tolist(), "low": low.tolist(), "high": (value + half).tolist()}


def _index(pf: float | None) -> float:
    return float(np.clip(beta_of(pf or 0.0), -FARTHEST, FARTHEST))


def _with_moments(values: Values, rows: Sequence[int], means: Array, stds: Array) -> Values:
    return values._replace(
        expected={**values.expected, **dict(zip(rows, means))}, std={**values.std, **dict(zip(rows, stds))}
    )


def _measured(
    objective: Statistical, known: Values, checks: Mapping[str, Check], parts: Sequence[Moments]
) -> _Measured:
    values, resamples, rng = known, known, np.random.default_rng(0)
    for part in parts:
        values = _with_moments(values, part.rows, *part.estimate())
        resamples = _with_moments(resamples, part.rows, *part.resampled(rng))
    ends = {name: (_index(checks[name].high), _index(checks[name].low)) for name in known.indices}
    return _Measured(objective, values, resamples, ends, min((len(part.units) for part in parts), default=0))


def _parts(context: Context, design: Array, rng: np.random.Generator) -> Iterator[Moments]:
    """Of the rows that need an expensive run, and of the others."""
    problem, objective = context.problem, context.measures.statistical
    assert objective
    is_paid = {row: not all(node.model.cheap for node in problem.nodes_of([row])) for row in objective.moment_rows}
    for paid in sorted(set(is_paid.values())):
        rows = [row for row in is_paid if is_paid[row] == paid]
        surrogate = context.learner.smooth if paid and context.learner else None
        yield Moments.begun(problem, surrogate, problem.space, design, rows, rng)


def _with_more(context: Context, part: Moments, shortfall: float, rng: np.random.Generator) -> Moments:
    """Enough to narrow its interval so many times, within its limits; at first, its fewest."""
    fewest, most, size = BATCHES, MOST_BATCHES, BATCH
    if part.surrogate:
        fewest, most, size = FEWEST_RUNS, MOST_NOISY_RUNS if context.is_noisy(part.rows) else MOST_RUNS, 1
        most = math.ceil(most * max(PRECISION_EXPENSIVE / (context.options.precision or 1.0), 1))
    drawn = part.samples // size
    wanted = min(max(math.ceil(drawn * min(1.1 * shortfall**2, 4)), fewest), most)
    return part.with_units(wanted - drawn, size, rng) if wanted > drawn else part


def _sampled(
    context: Context, design: Array, known: Values, checks: Mapping[str, Check]
) -> tuple[_Measured | None, list[Moments]]:
    """Until the moments are known closely enough. Nothing is measured if too many samples fail."""
    objective, options = context.measures.statistical, context.options
    assert objective
    rng = np.random.default_rng([options.seed, 14, context.ledger.calls().reused])
    parts, shortfall = list(_parts(context, design, rng)), 1.0
    usual = PRECISION_EXPENSIVE if any(part.surrogate for part in parts) else PRECISION_CHEAP
    while True:
        drawn = sum(part.samples for part in parts)
        with context.screen.tolerant_of_far_crashes():
            parts = [_with_more(context, part, shortfall, rng) for part in parts]
        if any(part.failed_weight > MOST_LOST * part.samples for part in parts):
            return None, parts
        found = _measured(objective, known, checks, parts)
        shortfall = found.half_width / ((options.precision or usual) / FINER * found.size or math.inf)
        if not shortfall > 1 or drawn == sum(part.samples for part in parts):
            return found, parts


def _terms(found: _Measured, checks: Mapping[str, Check], parts: Sequence[Moments]) -> dict[str, Any]:
    """In the load case that governs."""
    objective, terms = found.objective, {}
    case = objective.cases[int(np.argmin(objective.margins(found.values)[:, 0]))]
    for term in objective.statistics.of_kinds(MOMENTS):
        part = next(part for part in parts if np.ravel(objective.rows[term.subject, case])[0] in part.rows)
        sampling = "control variate" if part.surrogate else "importance"
        terms[term.text] = found.of_a_moment(term, case) | {"samples": part.samples, "sampling": sampling}
    for term in objective.statistics.of_kinds(OF_FAILURE):
        check = checks[objective.events[term.subject]]
        figures = (
            [check.pf, check.low, check.high]
            if term.kind == "pf"
            else [*map(_index, (check.pf, check.high, check.low))]
        )
        terms[term.text] = dict(zip(("value", "low", "high"), figures)) | {
            "samples": check.samples,
            "sampling": check.sampling,
        }
    return terms


def _assumptions(parts: Sequence[Moments], inputs: Inputs) -> list[str]:
    of_fits = ["in a mean or a standard deviation, a fit to few tests is its own family with the predictive variance"]
    has_fits = parts and any(marginal.tests for marginal in inputs.marginals.values())
    return (of_fits if has_fits else []) + [
        f"no region that is too rare to show in {part.samples:,} samples, with a probability under about "
        f"{3 / part.samples:.1g}, makes the model fail, or gives values large enough to change a mean or a "
        "standard deviation"
        for part in parts[-1:]
    ]


def with_measured_objective(result: Result, context: Context, design: Array, expected: float | None) -> Result:
    """After the checks. If it cannot be measured, the result is not verified. `expected` is the margin sought."""
    objective, definition, checks = context.measures.statistical, context.definition, result.checks
    assert objective

    def unmeasured(why: str) -> Result:
        reasons = [result.reason, f"the objective was not measured: {why}"]
        return replace(result, status="unverified", reason="; ".join(filter(None, reasons)))

    if lacking := [name for name in context.measures.priced if checks[name].pf is None]:
        return unmeasured(f"{lacking[0]} was not sampled")
    rows = objective.nominal_rows
    nominal = dict(zip(rows, context.problem.margins(design, [Site(row) for row in rows]).tolist()))
    known = Values(nominal, {}, {}, {name: _index(checks[name].pf) for name in context.measures.priced})
    found, parts = _sampled(context, design, known, checks)
    failed = sum(part.failed for part in parts)
    if not found:
        return unmeasured(
            f"{failed:,} of its {sum(part.samples for part in parts):,} samples failed, or are not numbers"
        )
    if heavy := [row for part in parts for row in part.heavy_rows]:
        text = context.problem.rows[heavy[0]].expression.text
        return unmeasured(f"{text} has so long a tail that its variance may be infinite. Truncate its inputs")
    margin, (low, high) = objective.margin(found.values), found.interval()
    if not np.isfinite([margin, low, high]).all():
        return unmeasured("it is not a finite number throughout the intervals of its terms")
    value, ends = definition.objective_of(margin), sorted(map(definition.objective_of, (low, high)))
    measured = {"value": value, "low": ends[0], "high": ends[1], "confidence": 1 - 2 * RISK}
    measured_terms = {"terms": _terms(found, checks, parts), "assumptions": _assumptions(parts, definition.inputs)}
    result = with_details(replace(result, objective=value), measured_objective=measured | measured_terms)
    if len(objective.cases) > 1 and np.ptp(by_case := objective.margins(found.values)[:, 0]):
        result = with_details(result, objective={"governing_case": objective.cases[int(np.argmin(by_case))]})
    if failed:
        result = with_warnings(
            result, f"{failed:,} unlikely samples failed, and are left out of the objective's moments."
        )
    if found.half_width > VAGUE * found.size:
        return unmeasured(f"it lies anywhere from {ends[0]:.4g} to {ends[1]:.4g}, as it may if a tail is very long")
    for name in (name for name, index in known.indices.items() if index >= FARTHEST):
        if objective.margin(found.values.with_index(name, 2 * FARTHEST)) > margin + 1e-6 * found.size:
            result = with_warnings(
                result, f"{name} is too safe to measure: the objective takes its index as {FARTHEST:g}."
            )
            expected = None
    for name in (name for name, index in known.indices.items() if index < 0):
        result = with_warnings(result, f"{name} is likelier to fail than not at this design. It has no target to meet.")
    if expected is not None and high < expected - ASTRAY * found.size:
        result = with_warnings(
            result,
            f"The design was made for an objective of {definition.objective_of(expected):.4g}, and the true model "
            f"gives {value:.4g}. A better design may exist: run again with this one as --start.",
        )
    return result
