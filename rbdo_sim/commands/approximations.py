"""`analyze` by design points: FORM, SORM, matrix-based system reliability, and evidence."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..arrays import Array
from ..probability.normal import FARTHEST, beta_of, pf_of
from ..problem import Problem, SystemProbability
from ..reliability.form import reliability_index
from ..reliability.inverse import DesignPoint
from ..reliability.msr import Msr, bicomponent_bounds
from ..reliability.plausibility import Evidence
from ..reliability.series import series_probability
from ..reliability.sorm import curvatures, second_order_pf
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


def system(measure: SystemProbability, points: Mapping[int, DesignPoint], components: Mapping[int, Check]) -> Check:
    found = [components[row] for row in measure.rows]
    if any(check.pf is None for check in found):
        return answer(measure.target, None, trouble="a component has none")
    betas = np.array([np.clip(beta_of(check.pf or 0), -FARTHEST, FARTHEST) for check in found])
    units = np.array([points[row].tangent.by_u / (points[row].tangent.slope or 1) for row in measure.rows])
    correlation = units @ units.T
    np.fill_diagonal(correlation, 1)
    msr = Msr(measure.event, betas, correlation)
    probability, names = msr(betas), measure.event.components
    details = {
        "common_sources": msr.sources,
        "fit_error": msr.fit_error,
        "integration": "sampled" if msr.sampled else "quadrature",
        "conditional_importance": dict(zip(names, probability.importance)),
        "pf_by_component_beta": dict(zip(names, probability.by_beta)),
    }
    if measure.event.is_series:
        details["bicomponent_bounds"] = bicomponent_bounds(betas, correlation)
    return answer(measure.target, probability.pf, None, **details)


def evidence(problem: Problem, found: Evidence, target: float | None) -> Check:
    if found.trouble:
        return answer(target, None, trouble=found.trouble)
    focal = problem.space.focal
    pf = float(focal.masses @ found.possible)
    elements = [
        {
            "intervals": dict(zip(problem.space.intervals, zip(low, high))),
            "mass": mass,
            "belief": certain,
            "plausibility": possible,
            "share": mass * possible / pf,
        }
        for low, high, mass, certain, possible in zip(
            focal.lower, focal.upper, focal.masses, found.certain, found.possible
        )
    ]
    return answer(target, pf, None, plausibility=pf, belief=focal.masses @ found.certain, focal_elements=elements)
