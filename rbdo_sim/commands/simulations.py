"""`analyze` by sampling the true model: plainly, by importance, or by subsets."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ..arrays import Array
from ..pipeline.context import Context
from ..probability.normal import beta_of, pf_of
from ..problem import FailureEvent
from ..reliability.inverse import DesignPoint
from ..reliability.sampling import Mixture
from ..reliability.subset import subset_simulation
from ..verification.events import Events
from ..verification.importance import sample_by_importance
from ..verification.intervals import Bounds, Estimate, StoppingRule
from ..verification.plain import sample_plainly
from ..verification.regions import density_for_truth, regions

MOST_RUNS = 20_000  # of an expensive model, for one importance-sampling estimate
RAREST = 1e-12  # the probability at which a search for failure gives up
NEAR = 1.5  # a design point this much farther out than the nearest adds under a hundredth


def _affordable(context: Context, event: FailureEvent) -> float:
    """How many more samples the budget allows."""
    calls = context.verifier.calls_per_sample(event)
    return context.ledger.remaining / calls if calls else np.inf


def _by_importance(
    context: Context, events: Events, event: FailureEvent, points: Mapping[int, DesignPoint], rng: np.random.Generator
) -> Estimate | None:
    margin = events.margin_of(event)
    rule = StoppingRule(event.target, context.verifier.precisions[event.name], to_precision=True)

    def affordable() -> float:
        return _affordable(context, event)

    if event in context.verifier.paid:
        own = [points[row] for row in event.rows]
        near = [point for point in own if point.beta <= min(p.beta for p in own) + NEAR and point.tangent.finite]
        likely = max(pf_of(min((point.beta for point in near), default=0)), rule.target / 100)
        mixture = Mixture.about(np.array([point.u * (point.beta > 0) for point in near] or [0 * own[0].u]))
        found = sample_by_importance(
            margin, mixture, replace(rule, target=min(rule.target, likely)), rng, affordable, most=MOST_RUNS
        )
    else:
        located, weight = density_for_truth(events, event, RAREST, rng)
        rule = replace(rule, target=max(located.probability, RAREST))
        found = sample_by_importance(margin, located.density, rule, rng, affordable, weight)
    return found.estimate if found else None


def needs_slopes(events: Events, event: FailureEvent) -> bool:
    """Whether it has elements or cases. Subset simulation compares them by their slopes near failure."""
    return len(event.rows) > 1 and not events.parts.isdisjoint(event.rows)


def _by_subsets(
    context: Context, events: Events, event: FailureEvent, points: Mapping[int, DesignPoint], rng: np.random.Generator
) -> Estimate:
    if needs_slopes(events, event):
        slopes = {row: point.tangent.slope for row, point in points.items() if point.tangent.slope > 0}
        units = slopes if points else regions(events, event, RAREST, rng).units
        events = events.in_new_units(units)
    precision = context.verifier.precisions[event.name]
    size = int(
        max(5 / precision**2, 200) if event in context.verifier.paid else np.clip(20 / precision**2, 500, 200_000)
    )
    margin, unknown = events.margin_of(event), []

    def unknown_as_failed(u: Array) -> Array:
        margins = margin(u)
        unknown.append(int(np.isnan(margins).sum()))
        return margins

    def unknown_as_safe(u: Array) -> Array:
        return np.nan_to_num(margin(u), nan=np.inf)

    # An unknown sample may have failed or not, so each end of the interval takes a simulation of its own.
    upper = subset_simulation(unknown_as_failed, events.dimension, size, rng, floor=RAREST)
    known = subset_simulation(unknown_as_safe, events.dimension, size, rng, floor=RAREST) if any(unknown) else upper
    pf = known.probability if known.level <= 0 else 0.0

    def bounds(risk: float) -> Bounds:
        factors = [float(np.exp(beta_of(risk) * min(found.spread, 5))) for found in (known, upper)]
        known_high, high = (
            min(found.probability * factor, 1) if found.probability else 3 / size
            for found, factor in zip((known, upper), factors)
        )
        return Bounds(pf / factors[0], max(high, known_high), known_high)

    samples = upper.samples + (known.samples if any(unknown) else 0)
    return Estimate(pf, bounds, "subset", samples, sum(unknown), (0, 0))


def simulate(
    context: Context, method: str, events: Events, points: Mapping[int, DesignPoint], stream: int
) -> list[Estimate | None]:
    """One estimate for each of the members; None, or none at all, where the budget allowed no sample."""
    seed = [context.options.seed, 7, stream]
    if method == "mcs":
        first = events.members[0]
        rules = [StoppingRule(e.target, context.verifier.precisions[e.name], to_precision=True) for e in events.members]
        found = sample_plainly(
            events, rules, seed, lambda: _affordable(context, first), context.verifier.takes_batches(first)
        )
        return [measurement.estimate for measurement in found]
    rng = np.random.default_rng(seed)
    if method == "importance":
        return [_by_importance(context, events, event, points, rng) for event in events.members]
    return [_by_subsets(context, events, event, points, rng) for event in events.members]
