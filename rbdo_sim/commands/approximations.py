"""`analyze` by design points: FORM, SORM, matrix-based system reliability, and evidence."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from ..arrays import Array
from ..pipeline.system_figures import component_figures, with_exact_slopes, with_notes
from ..probability.normal import FARTHEST, beta_of, pf_of
from ..problem import Problem, SystemProbability
from ..reliability.form import reliability_index
from ..reliability.inverse import DesignPoint
from ..reliability.msr import Msr, bicomponent_bounds
from ..reliability.plausibility import Evidence
from ..reliability.series import series_probability
from ..reliability.sorm import curvatures, second_order_pf
from ..reliability.system_slopes import correlation_of, first_order
from ..result import Check


def answer(target: float | None, pf: float | None, beta: float | None = None, **details: Any) -> Check:
    """Without a `pf`, the details must name the `trouble`."""
    if beta is None and pf and pf < 1:
        beta = beta_of(pf)
    return Check(target, pf, beta, details=details)


def component(problem: Problem, design: Array, point: DesignPoint, target: float | None, second_order: bool) -> Check:
    beta = reliability_index(point)
    if point.trouble:
        return answer(target, None, trouble=point.trouble)
    if abs(beta) >= FARTHEST:
        return answer(target, pf_of(beta), beta, note=f"no design point lies within {FARTHEST:g}")
    if not second_order:
        return answer(target, pf_of(beta), beta)
    kappa = curvatures(problem, design, point)
    pf = second_order_pf(beta, kappa)
    trouble = {"trouble": "the surface curves too much for SORM; use a sampling method"} if pf is None else {}
    return answer(target, pf, None, first_order_beta=beta, curvatures=kappa, **trouble)


def series(target: float | None, points: Sequence[DesignPoint], components: Sequence[Check]) -> Check:
    """A limit state that fails if any of its elements and cases does."""
    if len(components) == 1:
        return components[0]
    if unanswered := [check for check in components if check.pf is None]:
        return answer(target, None, trouble=unanswered[0].details["trouble"])
    return answer(target, series_probability(np.array([beta_of(check.pf or 0) for check in components]), points))


def _indices(measure: SystemProbability, components: Mapping[int, Check]) -> Array:
    return np.clip([beta_of(components[row].pf or 0) for row in measure.rows], -FARTHEST, FARTHEST)


def system(measure: SystemProbability, points: Mapping[int, DesignPoint], components: Mapping[int, Check]) -> Check:
    if any(components[row].pf is None for row in measure.rows):
        return answer(measure.target, None, trouble="a component has none")
    betas = _indices(measure, components)
    correlation = correlation_of([points[row] for row in measure.rows])
    msr = Msr(measure.event, betas, correlation)
    probability = msr(betas)
    details = {
        "common_sources": msr.sources,
        "fit_error": msr.fit_error,
        "integration": "sampled" if msr.sampled else "quadrature",
        **component_figures(measure, probability.importance, probability.by_beta),
    }
    if measure.event.is_series:
        details["bicomponent_bounds"] = bicomponent_bounds(betas, correlation)
    return answer(measure.target, probability.pf, None, **details)


def systems(
    problem: Problem, design: Array, points: Mapping[int, DesignPoint], components: Mapping[int, Check]
) -> Iterator[tuple[str, Check]]:
    """Each check by its name, and then again with its derivatives, whose runs a budget may cut short."""
    checks = {measure: system(measure, points, components) for measure in problem.measures.systems}
    yield from ((measure.name, check) for measure, check in checks.items())
    for measure, check in checks.items():
        if check.pf is not None and len(design):
            found = first_order(measure.event, [points[row] for row in measure.rows], _indices(measure, components))
            # Its derivatives by the indices are the smoother, where the sources are sampled.
            check = with_notes(check, **component_figures(measure, found.importance, found.by_beta))
            yield measure.name, with_exact_slopes(check, problem, design, found)


def evidence(problem: Problem, found: Evidence, target: float | None) -> Check:
    """A plausibility stands without its belief, which no target is about."""
    if np.isnan(found.possible).any():
        return answer(target, None, trouble=found.trouble)
    focal = problem.space.focal
    pf = float(focal.masses @ found.possible)
    elements = [
        {
            "intervals": dict(zip(problem.space.intervals, zip(low, high))),
            "mass": mass,
            "belief": None if np.isnan(certain) else certain,
            "plausibility": possible,
            "share": mass * possible / pf,
        }
        for low, high, mass, certain, possible in zip(
            focal.lower, focal.upper, focal.masses, found.certain, found.possible
        )
    ]
    belief: dict[str, Any] = {"belief": focal.masses @ found.certain}
    if found.trouble:
        belief = {"belief": None, "first_order_notes": [f"The belief is missing, because {found.trouble}."]}
    return answer(target, pf, None, plausibility=pf, **belief, focal_elements=elements)
